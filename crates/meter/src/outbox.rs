//! What the meter has yet to deliver. Entries are payloads, so each is valid and fits a frame.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use gridseal_delivery::Priority;
use gridseal_protocol::payload::{Alarm, CommandResult, Contents, Item, Uplink};
use gridseal_protocol::reading::{Origin, Reading};
use gridseal_store::{Error, Queue, Store, Table, Txn};

use crate::consumption::Recent;
use crate::journal::{Journal, LatestProgress};

const PAYLOADS: Table<Vec<u8>> = Table::new("outbox");

/// More than the readings of one telegram take.
const MAX_ROUTINE_PAYLOADS: usize = 4;
const FULL_PAUSE: std::time::Duration = std::time::Duration::from_millis(200);

pub(crate) fn queue(priority: Priority) -> Queue<Vec<u8>> {
    match priority {
        Priority::Urgent => Queue::new(PAYLOADS, "urgent"),
        Priority::Bulk => Queue::new(PAYLOADS, "readings"),
    }
}

/// The way into a meter's outbox.
#[derive(Clone)]
pub struct Outbox {
    pub(crate) store: Store,
    pub(crate) limit_bytes: u64,
    /// By [`Priority`], the position before which all is acknowledged. That is deleted along with
    /// the next readings, which saves a commit. After a crash it is sent again, and stored once.
    delivered: Arc<[AtomicU64; 2]>,
    /// The same for a meter that seals.
    pub(crate) progress: LatestProgress,
}

impl Outbox {
    pub(crate) fn new(store: Store, limit_bytes: u64) -> Self {
        Self {
            store,
            limit_bytes,
            delivered: Arc::default(),
            progress: LatestProgress::default(),
        }
    }

    /// Returns once `readings` are on disk. While the outbox or the disk is full, it waits.
    pub async fn add(&self, readings: &[Reading]) -> Result<()> {
        self.add_with_origins(&without_origins(readings)).await
    }

    /// As [`Outbox::add`], for readings whose equipment, version or time of loading is known.
    pub async fn add_with_origins(&self, readings: &[(Reading, Origin)]) -> Result<()> {
        if !self.offer_with_origins(readings, self.limit_bytes).await? {
            tracing::warn!("the outbox is full; the input waits");
            while !self.offer_with_origins(readings, self.limit_bytes).await? {
                tokio::time::sleep(FULL_PAUSE).await;
            }
        }
        Ok(())
    }

    /// Puts `readings` on disk, unless that is full or `limit` bytes wait already, and says whether it did.
    pub(crate) async fn offer(&self, readings: &[Reading], limit: u64) -> Result<bool> {
        self.offer_with_origins(&without_origins(readings), limit)
            .await
    }

    async fn offer_with_origins(&self, readings: &[(Reading, Origin)], limit: u64) -> Result<bool> {
        let (payloads, recent) = (pack(readings)?, Recent::of(readings));
        // A deletion may use the disk's reserve, and new readings must not slip in with it.
        let delivered = if self.store.has_room() {
            self.delivered_before(Priority::Bulk)
        } else {
            0
        };
        let (progress, queue) = (self.progress.clone(), queue(Priority::Bulk));
        let added = self.store.write(move |txn| -> Result<()> {
            forget_before(txn, Priority::Bulk, delivered)?;
            let is_routine = payloads.len() <= MAX_ROUTINE_PAYLOADS;
            if is_routine {
                txn.mark_routine();
            }
            if queue.bytes(txn)? >= limit {
                return Err(Error::DiskFull.into());
            }
            // A report that can leave at once is numbered at once, which saves a commit.
            let mut journal = Journal::load(txn, &progress)?;
            if is_routine && queue.count(txn)? == 0 && journal.wants_readings(txn)? {
                recent.store(txn)?;
                journal.add_bulk(txn, &payloads)?;
                return journal.save(txn);
            }
            Ok(push_readings(txn, &payloads, recent)?)
        });
        match added.await {
            Err(error) if matches!(error.downcast_ref(), Some(Error::DiskFull)) => Ok(false),
            added => added.map(|()| true),
        }
    }

    pub(crate) fn holds_readings(&self) -> Result<bool> {
        Ok(self.waiting(Priority::Bulk)? > 0)
    }

    /// How many payloads are not acknowledged yet. All that the journal has numbered count as bulk.
    pub(crate) fn waiting(&self, priority: Priority) -> Result<u64> {
        let stored = self.store.peek(|txn| queue(priority).positions(txn))?;
        let first = stored.start.max(self.delivered_before(priority));
        let numbered = match priority {
            Priority::Urgent => 0,
            Priority::Bulk => self.journal()?.unsent(),
        };
        Ok(stored.end.saturating_sub(first) + numbered)
    }

    pub(crate) fn journal(&self) -> Result<Journal> {
        self.store.peek(|txn| Journal::load(txn, &self.progress))
    }

    /// Runs `change` on the journal, in one commit. That only moves data, so a full disk must allow it.
    pub(crate) async fn change_journal<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Txn, &mut Journal) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let progress = self.progress.clone();
        let changed = self.store.write(move |txn| {
            txn.use_reserve();
            let mut journal = Journal::load(txn, &progress)?;
            let outcome = change(txn, &mut journal)?;
            journal.save(txn).map(|()| outcome)
        });
        changed.await
    }

    pub(crate) fn delivered_before(&self, priority: Priority) -> u64 {
        self.delivered[priority as usize].load(Relaxed)
    }

    pub(crate) fn note_delivered_before(&self, priority: Priority, position: u64) {
        self.delivered[priority as usize].store(position, Relaxed);
    }

    pub(crate) async fn add_alarm(&self, alarm: Alarm) -> Result<()> {
        Ok(self
            .store
            .write(move |txn| push_urgent(txn, |uplink| uplink.push_alarm(&alarm)))
            .await?)
    }

    pub(crate) fn add_result(txn: &mut Txn, result: &CommandResult) -> Result<(), Error> {
        push_urgent(txn, |uplink| uplink.push_result(result))
    }
}

/// Deletes the entries before `position`.
pub(crate) fn forget_before(txn: &mut Txn, priority: Priority, position: u64) -> Result<(), Error> {
    let queue = queue(priority);
    match position.saturating_sub(queue.positions(txn)?.start) {
        0 => Ok(()),
        count => queue.pop(txn, count as usize),
    }
}

pub(crate) fn pack(readings: &[(Reading, Origin)]) -> Result<Vec<Vec<u8>>> {
    let (mut payloads, mut rest) = (Vec::new(), readings);
    while !rest.is_empty() {
        let mut uplink = Uplink::new();
        rest = &rest[uplink.push_with_origins(rest)?..];
        payloads.push(uplink.as_bytes().to_vec());
    }
    Ok(payloads)
}

/// The readings that were given to [`pack`].
pub(crate) fn unpack(payloads: &[Vec<u8>]) -> Vec<(Reading, Origin)> {
    let items = payloads
        .iter()
        .flat_map(|payload| Contents::of(payload).items);
    items.filter_map(as_reading).collect()
}

pub(crate) fn as_reading((item, origin): (Item, Origin)) -> Option<(Reading, Origin)> {
    match item {
        Item::Reading(reading) => Some((reading, origin)),
        _ => None,
    }
}

/// Adds the `payloads` of some readings, however much waits already.
pub(crate) fn push_readings(
    txn: &mut Txn,
    payloads: &[Vec<u8>],
    recent: Recent,
) -> Result<(), Error> {
    recent.store(txn)?;
    let queue = queue(Priority::Bulk);
    payloads
        .iter()
        .try_for_each(|payload| queue.push(txn, payload))
}

fn without_origins(readings: &[Reading]) -> Vec<(Reading, Origin)> {
    readings
        .iter()
        .map(|reading| (*reading, Origin::default()))
        .collect()
}

fn push_urgent(txn: &mut Txn, fill: impl FnOnce(&mut Uplink) -> bool) -> Result<(), Error> {
    let mut uplink = Uplink::new();
    let fitted = fill(&mut uplink);
    debug_assert!(fitted, "an empty payload has room for any one item");
    txn.use_reserve();
    queue(Priority::Urgent).push(txn, &uplink.as_bytes().to_vec())
}
