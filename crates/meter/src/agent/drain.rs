//! The way out of one queue of the outbox.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;
use gridseal_delivery::Priority;
use gridseal_protocol::payload;

use crate::outbox::{self, Outbox};

/// Entries are read, and those of a backlog deleted, this many at a time.
const WINDOW: usize = 256;
/// So many delivered readings may wait so long for the next ones, with which they are deleted.
const MAX_LINGERING: u64 = 8;
const LINGER: Duration = Duration::from_secs(20 * 60);

/// How much of the queue a payload holds.
#[derive(Clone, Copy, Default)]
struct Parcel {
    entries: usize,
    readings: usize,
}

pub(super) struct Drain {
    outbox: Outbox,
    priority: Priority,
    /// The entries after the delivered ones, and the position of the first.
    window: VecDeque<Vec<u8>>,
    position: u64,
    /// What [`Drain::oldest`] last gave.
    offered: Parcel,
    delivered_at: Instant,
}

impl Drain {
    pub(super) fn new(outbox: &Outbox, priority: Priority) -> Self {
        Self {
            outbox: outbox.clone(),
            priority,
            window: VecDeque::new(),
            position: 0,
            offered: Parcel::default(),
            delivered_at: Instant::now(),
        }
    }

    pub(super) fn is_empty(&self) -> Result<bool> {
        Ok(self.outbox.waiting(self.priority)? == 0)
    }

    /// Deletes what is delivered, once the window is used up, unless it can wait.
    pub(super) async fn tidy(&mut self) -> Result<()> {
        let can_wait = self.priority == Priority::Bulk
            && self.lingering()? <= MAX_LINGERING
            && self.delivered_at.elapsed() < LINGER;
        if self.window.is_empty() && !can_wait {
            self.forget_delivered().await?;
        }
        Ok(())
    }

    /// A payload made of the oldest entries. They stay until they are [delivered](Drain::delivered).
    pub(super) fn oldest(&mut self) -> Result<Option<Vec<u8>>> {
        if self.window.is_empty() {
            let queue = outbox::queue(self.priority);
            self.outbox.store.peek(|txn| {
                let first = queue.positions(txn)?.start;
                self.position = self.position.max(first);
                let delivered = (self.position - first) as usize;
                self.window = queue
                    .front(txn, delivered + WINDOW)?
                    .into_iter()
                    .skip(delivered)
                    .collect();
                anyhow::Ok(())
            })?;
        }
        let repacked = payload::repack(&self.window);
        self.offered = Parcel {
            entries: repacked.entries,
            readings: repacked.readings,
        };
        Ok((repacked.entries > 0).then_some(repacked.payload))
    }

    /// Notes that the last payload is acknowledged, and says how many readings it held.
    pub(super) fn delivered(&mut self) -> usize {
        let parcel = std::mem::take(&mut self.offered);
        self.window.drain(..parcel.entries);
        (self.position, self.delivered_at) =
            (self.position + parcel.entries as u64, Instant::now());
        self.outbox
            .note_delivered_before(self.priority, self.position);
        parcel.readings
    }

    pub(super) async fn forget_delivered(&mut self) -> Result<()> {
        if self.lingering()? > 0 {
            let (priority, position) = (self.priority, self.position);
            self.outbox
                .store
                .write(move |txn| outbox::forget_before(txn, priority, position))
                .await?;
        }
        Ok(())
    }

    /// How many entries are delivered and not yet deleted.
    fn lingering(&self) -> Result<u64> {
        let stored = self
            .outbox
            .store
            .peek(|txn| outbox::queue(self.priority).positions(txn))?;
        Ok(self.position.saturating_sub(stored.start))
    }
}

#[cfg(test)]
mod tests {
    use gridseal_protocol::payload::Item;
    use gridseal_protocol::reading::{Quantity, Reading};
    use gridseal_store::{Format, Store};

    use super::*;

    fn outbox_in(dir: &tempfile::TempDir) -> Outbox {
        let format = Format {
            kind: "test",
            version: 1,
        };
        Outbox::new(
            Store::open_on_flash(dir.path(), format, 1 << 20).unwrap(),
            1 << 20,
        )
    }

    fn half_hour(n: u32) -> Reading {
        Reading::interval(Quantity::Import, 1800 * n, 1800, 1000 * u64::from(400 + n))
    }

    async fn deliver_all(drain: &mut Drain) -> Vec<Vec<u8>> {
        let mut payloads = Vec::new();
        while let Some(payload) = drain.oldest().unwrap() {
            payloads.push(payload);
            drain.delivered();
            drain.tidy().await.unwrap();
        }
        payloads
    }

    #[tokio::test]
    async fn readings_stored_one_by_one_leave_packed_and_only_once_delivered() {
        let dir = tempfile::tempdir().unwrap();
        let outbox = outbox_in(&dir);
        for n in 0..60 {
            outbox.add(&[half_hour(n)]).await.unwrap();
        }

        let mut drain = Drain::new(&outbox, Priority::Bulk);
        let first = drain.oldest().unwrap().unwrap();
        assert!(payload::decode(&first).unwrap().len() >= 20);
        let payloads = deliver_all(&mut drain).await;
        assert_eq!(payloads[0], first);
        let sent = payloads
            .iter()
            .flat_map(|payload| payload::decode(payload).unwrap());
        assert!(sent.eq((0..60).map(half_hour).map(Item::Reading)));
        drain.forget_delivered().await.unwrap();
        assert!(Drain::new(&outbox, Priority::Bulk).is_empty().unwrap());
    }

    #[tokio::test]
    async fn a_delivered_report_is_deleted_with_the_next_and_nothing_else_is() {
        let dir = tempfile::tempdir().unwrap();
        let outbox = outbox_in(&dir);
        let stored = || {
            outbox
                .store
                .peek(|txn| outbox::queue(Priority::Bulk).count(txn))
                .unwrap()
        };
        let mut drain = Drain::new(&outbox, Priority::Bulk);
        for n in [0, 2, 4] {
            outbox.add(&[half_hour(n)]).await.unwrap();
            let in_flight = drain.oldest().unwrap().unwrap();
            outbox.add(&[half_hour(n + 1)]).await.unwrap();
            drain.delivered();
            assert!(outbox.holds_readings().unwrap());
            let sent = [vec![in_flight], deliver_all(&mut drain).await].concat();
            let sent = sent
                .iter()
                .flat_map(|payload| payload::decode(payload).unwrap());
            assert!(sent.eq([n, n + 1].map(half_hour).map(Item::Reading)));
            assert_eq!((stored(), outbox.holds_readings().unwrap()), (2, false));
        }
        drain.forget_delivered().await.unwrap();
        assert_eq!(stored(), 0);
    }

    #[tokio::test]
    async fn an_entry_that_cannot_be_read_leaves_as_it_is_and_holds_nothing_up() {
        for odd in [vec![1, 200, 0], vec![0x7f, 1, 0]] {
            let dir = tempfile::tempdir().unwrap();
            let (outbox, entry) = (outbox_in(&dir), odd.clone());
            outbox.add(&[half_hour(0)]).await.unwrap();
            let queue = outbox::queue(Priority::Bulk);
            outbox
                .store
                .write(move |txn| queue.push(txn, &entry))
                .await
                .unwrap();
            outbox.add(&[half_hour(1)]).await.unwrap();

            let payloads = deliver_all(&mut Drain::new(&outbox, Priority::Bulk)).await;
            assert_eq!(payloads[1], odd);
            assert_eq!(
                payload::decode(&payloads[2]).unwrap(),
                [Item::Reading(half_hour(1))]
            );
        }
    }
}
