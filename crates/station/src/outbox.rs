use std::collections::BTreeMap;

use gridseal_api::v1::{Batch, Delivery, OutboxStatus};
use gridseal_api::{Result, time};
use gridseal_link::BATCH_BYTES;
use gridseal_store::{Queue, Table, Txn};
use prost::Message;

const WAITING: Table<Batch> = Table::new("outbox");
/// What the service above did not take. It is set aside, so that it holds nothing else up.
const REFUSED: Table<Batch> = Table::new("outbox refused");

const ENTRY_BYTES: usize = 4000;

/// What waits for the services above, in one pair of queues for each.
pub(crate) struct Outbox {
    limit_bytes: u64,
}

impl Outbox {
    pub(crate) fn new(limit_bytes: u64) -> Self {
        Self { limit_bytes }
    }

    fn has_room(&self, txn: &Txn, upstream: &str) -> Result<bool> {
        Ok(
            Pile::waiting(upstream).0.bytes(txn)? + Pile::refused(upstream).0.bytes(txn)?
                < self.limit_bytes,
        )
    }

    pub(crate) fn status(txn: &Txn, upstream: &str, linked: bool) -> Result<OutboxStatus> {
        let (waiting, refused) = (Pile::waiting(upstream).0, Pile::refused(upstream).0);
        let fronts = [waiting.front(txn, 1)?, refused.front(txn, 1)?].concat();
        let oldest = fronts
            .iter()
            .flat_map(|entry| &entry.deliveries)
            .map(|delivery| delivery.received_at)
            .min();
        Ok(OutboxStatus {
            upstream: upstream.to_owned(),
            linked,
            waiting_bytes: waiting.bytes(txn)?,
            refused_bytes: refused.bytes(txn)?,
            oldest: oldest.and_then(time::timestamp),
        })
    }
}

/// What one transaction adds to the outbox, by upstream. One that has no room has no lane.
#[derive(Default)]
pub(crate) struct Lanes(BTreeMap<String, Option<Vec<Delivery>>>);

impl Lanes {
    /// Takes those that have no room out of `upstreams`.
    pub(crate) fn keep_open(
        &mut self,
        txn: &Txn,
        outbox: &Outbox,
        upstreams: &mut Vec<String>,
    ) -> Result<()> {
        for upstream in &*upstreams {
            if !self.0.contains_key(upstream) {
                let lane = outbox.has_room(txn, upstream)?.then(Vec::new);
                self.0.insert(upstream.clone(), lane);
            }
        }
        upstreams.retain(|upstream| self.0[upstream].is_some());
        Ok(())
    }

    /// `upstreams` are those that [`Lanes::keep_open`] has left.
    pub(crate) fn add(&mut self, upstreams: &[String], delivery: Delivery) {
        let copies = std::iter::repeat_n(delivery, upstreams.len());
        for (upstream, delivery) in upstreams.iter().zip(copies) {
            if let Some(Some(lane)) = self.0.get_mut(upstream) {
                lane.push(delivery);
            }
        }
    }

    pub(crate) fn push(self, txn: &mut Txn, trace_parent: &str) -> Result<()> {
        self.0.into_iter().try_for_each(|(upstream, lane)| {
            Pile::waiting(&upstream).push(txn, lane.unwrap_or_default(), trace_parent)
        })
    }
}

/// One queue of deliveries.
#[derive(Clone)]
pub(crate) struct Pile(Queue<Batch>);

impl Pile {
    pub(crate) fn waiting(upstream: &str) -> Self {
        Self(Queue::new(WAITING, upstream))
    }

    pub(crate) fn refused(upstream: &str) -> Self {
        Self(Queue::new(REFUSED, upstream))
    }

    pub(crate) fn push(
        &self,
        txn: &mut Txn,
        deliveries: Vec<Delivery>,
        trace_parent: &str,
    ) -> Result<()> {
        let (mut entry, mut bytes) = (Batch::default(), 0);
        let mut deliveries = deliveries.into_iter().peekable();
        while let Some(delivery) = deliveries.next() {
            bytes += delivery.encoded_len();
            entry.deliveries.push(delivery);
            if bytes >= ENTRY_BYTES || deliveries.peek().is_none() {
                entry.trace_parent = trace_parent.to_owned();
                self.0.push(txn, &std::mem::take(&mut entry))?;
                bytes = 0;
            }
        }
        Ok(())
    }

    pub(crate) fn is_empty(&self, txn: &Txn) -> Result<bool> {
        Ok(self.0.count(txn)? == 0)
    }

    /// The oldest entries, as many as make one batch.
    pub(crate) fn front(&self, txn: &Txn) -> Result<Vec<Batch>> {
        let mean_bytes = self.0.bytes(txn)? / self.0.count(txn)?.max(1);
        let (entries, mut bytes) = (
            self.0
                .front(txn, BATCH_BYTES / (mean_bytes as usize).max(64))?,
            0,
        );
        let fits = |entry: &Batch| {
            let has_room = bytes < BATCH_BYTES;
            bytes += entry.encoded_len();
            has_room
        };
        Ok(entries.into_iter().take_while(fits).collect())
    }

    pub(crate) fn pop(&self, txn: &mut Txn, entries: usize) -> Result<()> {
        Ok(self.0.pop(txn, entries)?)
    }
}
