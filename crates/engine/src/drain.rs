//! The way out of one queue of the outbox, for a meter that does not seal.

use alloc::vec::Vec;
use core::time::Duration;

use gridseal_delivery::Priority;
use gridseal_protocol::payload;

use crate::{Result, Room, Storage, Tables, queue};

/// So many delivered readings may wait so long for the next ones, with which they are deleted.
const MAX_LINGERING: u64 = 8;
const LINGER: Duration = Duration::from_secs(20 * 60);

/// How much of the queue a payload holds.
#[derive(Clone, Copy, Default)]
struct Parcel {
    entries: usize,
    readings: usize,
}

pub(crate) struct Drain {
    priority: Priority,
    /// All before it is acknowledged.
    pub(crate) position: u64,
    /// What [`Drain::oldest`] last gave.
    offered: Parcel,
    delivered_at: Duration,
}

impl Drain {
    pub(crate) fn new(priority: Priority) -> Self {
        Self {
            priority,
            position: 0,
            offered: Parcel::default(),
            delivered_at: Duration::ZERO,
        }
    }

    pub(crate) fn is_empty(&self, tables: &mut dyn Tables) -> Result<bool> {
        let stored = queue::extent(tables, self.priority)?;
        Ok(stored.head.max(self.position) >= stored.tail)
    }

    /// Deletes what is delivered, once that is a `batch` or all there is, unless it can wait.
    pub(crate) fn tidy(
        &self,
        storage: &mut impl Storage,
        batch: usize,
        now: Duration,
    ) -> Result<()> {
        let stored = storage.read(|tables| queue::extent(tables, self.priority))?;
        let lingering = self.position.saturating_sub(stored.head);
        let can_wait = self.priority == Priority::Bulk
            && lingering <= MAX_LINGERING
            && now.saturating_sub(self.delivered_at) < LINGER;
        let is_due = lingering >= batch as u64 || self.position >= stored.tail;
        if lingering > 0 && is_due && !can_wait {
            self.forget_delivered(storage)?;
        }
        Ok(())
    }

    /// A payload made of the oldest entries. They stay until they are [delivered](Drain::delivered).
    pub(crate) fn oldest(&mut self, tables: &mut dyn Tables) -> Result<Option<Vec<u8>>> {
        let (stored, mut outcome) = (queue::extent(tables, self.priority)?, Ok(()));
        self.position = self.position.max(stored.head);
        let repacked = payload::repack((self.position..stored.tail).map_while(|position| {
            let entry = queue::get(tables, self.priority, position);
            entry.map_err(|error| outcome = Err(error)).ok()
        }));
        outcome?;
        self.offered = Parcel {
            entries: repacked.entries,
            readings: repacked.readings,
        };
        Ok((repacked.entries > 0).then_some(repacked.payload))
    }

    /// Notes that the last payload is acknowledged, and says how many readings it held.
    pub(crate) fn delivered(&mut self, now: Duration) -> usize {
        let parcel = core::mem::take(&mut self.offered);
        (self.position, self.delivered_at) = (self.position + parcel.entries as u64, now);
        parcel.readings
    }

    pub(crate) fn forget_delivered(&self, storage: &mut impl Storage) -> Result<()> {
        let (priority, position) = (self.priority, self.position);
        storage.write(Room::Reserve, move |tables| {
            queue::forget_before(tables, priority, position)
        })
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec;

    use gridseal_protocol::payload::Item;
    use gridseal_protocol::reading::{Origin, Quantity, Reading};

    use super::*;
    use crate::{Limits, Marks, MemoryStorage, outbox};

    const NOW: Duration = Duration::ZERO;

    fn half_hour(n: u32) -> Reading {
        Reading::interval(Quantity::Import, 1800 * n, 1800, 1000 * u64::from(400 + n))
    }

    fn add(storage: &mut MemoryStorage, drain: &Drain, n: u32) {
        let payloads = outbox::pack(&[(half_hour(n), Origin::default())]).unwrap();
        let marks = Marks {
            delivered: [0, drain.position],
            ..Marks::default()
        };
        outbox::add_readings(storage, &payloads, &marks, Limits::LARGE).unwrap();
    }

    fn deliver_all(storage: &mut MemoryStorage, drain: &mut Drain) -> Vec<Vec<u8>> {
        let mut payloads = Vec::new();
        while let Some(payload) = drain.oldest(storage).unwrap() {
            payloads.push(payload);
            drain.delivered(NOW);
            drain.tidy(storage, 256, NOW).unwrap();
        }
        payloads
    }

    fn items(payloads: &[Vec<u8>]) -> impl Iterator<Item = Item> {
        (payloads.iter()).flat_map(|payload| payload::decode(payload).unwrap())
    }

    fn stored(storage: &mut MemoryStorage) -> u64 {
        let extent = queue::extent(storage, Priority::Bulk).unwrap();
        extent.tail - extent.head
    }

    #[test]
    fn readings_stored_one_by_one_leave_packed_and_only_once_delivered() {
        let (storage, drain) = &mut (MemoryStorage::default(), Drain::new(Priority::Bulk));
        (0..60).for_each(|n| add(storage, drain, n));

        let first = drain.oldest(storage).unwrap().unwrap();
        assert!(payload::decode(&first).unwrap().len() >= 20);
        let payloads = deliver_all(storage, drain);
        assert_eq!(payloads[0], first);
        assert!(items(&payloads).eq((0..60).map(half_hour).map(Item::Reading)));
        assert_eq!(queue::extent(storage, Priority::Bulk).unwrap().bytes, 0);
    }

    #[test]
    fn a_delivered_report_is_deleted_with_the_next_and_nothing_else_is() {
        let (storage, drain) = &mut (MemoryStorage::default(), Drain::new(Priority::Bulk));
        for n in [0, 2, 4] {
            add(storage, drain, n);
            let in_flight = drain.oldest(storage).unwrap().unwrap();
            add(storage, drain, n + 1);
            drain.delivered(NOW);
            assert!(!drain.is_empty(storage).unwrap());
            let sent = [vec![in_flight], deliver_all(storage, drain)].concat();
            assert!(items(&sent).eq([n, n + 1].map(half_hour).map(Item::Reading)));
            assert_eq!((stored(storage), drain.is_empty(storage)), (2, Ok(true)));
        }
        drain.tidy(storage, 256, LINGER).unwrap();
        assert_eq!(stored(storage), 0);
    }

    #[test]
    fn an_entry_that_cannot_be_read_leaves_as_it_is_and_holds_nothing_up() {
        for odd in [[1, 200, 0], [0x7f, 1, 0]] {
            let (storage, drain) = &mut (MemoryStorage::default(), Drain::new(Priority::Bulk));
            add(storage, drain, 0);
            queue::push(storage, Priority::Bulk, &odd).unwrap();
            add(storage, drain, 1);

            let payloads = deliver_all(storage, drain);
            assert_eq!(payloads[1], odd);
            assert!(items(&payloads[2..]).eq([Item::Reading(half_hour(1))]));
        }
    }
}
