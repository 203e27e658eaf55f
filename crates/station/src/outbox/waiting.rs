//! The deliveries that have not been offered to the service above yet, first in, first out.

use gridseal_api::Result;
use gridseal_api::v1::{Batch, Delivery};
use gridseal_store::{Queue, Table, Txn};
use prost::Message;

use super::{Priority, into_entries};

const URGENT: Table<Batch> = Table::new("outbox urgent");
const BULK: Table<Batch> = Table::new("outbox");

#[derive(Clone)]
pub(crate) struct Waiting(Queue<Batch>);

impl Waiting {
    pub(super) fn new(upstream: &str, priority: Priority) -> Self {
        let table = match priority {
            Priority::Urgent => URGENT,
            Priority::Bulk => BULK,
        };
        Self(Queue::new(table, upstream))
    }

    pub(super) fn push(
        &self,
        txn: &mut Txn,
        deliveries: Vec<Delivery>,
        trace_parent: &str,
    ) -> Result<()> {
        for entry in into_entries(deliveries, trace_parent) {
            self.0.push(txn, &entry)?;
        }
        Ok(())
    }

    pub(crate) fn bytes(&self, txn: &Txn) -> Result<u64> {
        Ok(self.0.bytes(txn)?)
    }

    /// When the station of its meter received the first delivery.
    pub(crate) fn oldest(&self, txn: &Txn) -> Result<Option<u64>> {
        let front = self.0.front(txn, 1)?;
        let deliveries = front.iter().flat_map(|entry| &entry.deliveries);
        Ok(deliveries.map(|delivery| delivery.received_at).min())
    }

    /// The first entry and those after it that fit in `max_bytes`, and whether more wait behind them.
    pub(crate) fn front(&self, txn: &Txn, max_bytes: usize) -> Result<(Vec<Batch>, bool)> {
        let count = self.0.count(txn)?;
        let mean_bytes = (self.0.bytes(txn)? / count.max(1)).max(16) as usize;
        let mut entries = self.0.front(txn, 1 + max_bytes / mean_bytes)?;
        let mut bytes = 0;
        entries.retain(|entry| {
            let is_first = bytes == 0;
            bytes += entry.encoded_len();
            is_first || bytes <= max_bytes
        });
        let has_more = (entries.len() as u64) < count;
        Ok((entries, has_more))
    }

    pub(crate) fn pop(&self, txn: &mut Txn, entries: usize) -> Result<()> {
        Ok(self.0.pop(txn, entries)?)
    }
}
