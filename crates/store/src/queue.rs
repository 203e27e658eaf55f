//! Durable queues.

use prost::Message;

use crate::{Error, Span, Table, Txn, key};

/// Where each queue begins and ends.
const EXTENTS: Table<Extent> = Table::new("queues");

#[derive(Message)]
struct Extent {
    #[prost(uint64, tag = "1")]
    head: u64,
    #[prost(uint64, tag = "2")]
    tail: u64,
    #[prost(uint64, tag = "3")]
    bytes: u64,
}

/// A first-in, first-out queue with one consumer, which removes entries once it is done with them.
/// Entries should stay below about 4 KiB, so that sled's pages stay in its log.
pub struct Queue<V> {
    table: Table<V>,
    name: String,
}

impl<V> Clone for Queue<V> {
    fn clone(&self) -> Self {
        Self {
            table: self.table,
            name: self.name.clone(),
        }
    }
}

impl<V: Message + Default> Queue<V> {
    /// The queue called `name` among those that `table` holds.
    pub fn new(table: Table<V>, name: &str) -> Self {
        Self {
            table,
            name: name.to_owned(),
        }
    }

    pub fn push(&self, txn: &mut Txn, entry: &V) -> Result<(), Error> {
        let mut extent = self.extent(txn)?;
        txn.put(&self.table, self.key(extent.tail), entry);
        extent.tail += 1;
        extent.bytes += entry.encoded_len() as u64;
        txn.put(&EXTENTS, self.extent_key(), &extent);
        Ok(())
    }

    /// The oldest entries, at most `limit` of them.
    pub fn front(&self, txn: &Txn, limit: usize) -> Result<Vec<V>, Error> {
        let Extent { head, tail, .. } = self.extent(txn)?;
        let span = Span::all().from(self.key(head)).before(self.key(tail));
        Ok(txn
            .scan(&self.table, span, limit)?
            .into_iter()
            .map(|(_, entry)| entry)
            .collect())
    }

    /// Removes the `count` oldest entries.
    pub fn pop(&self, txn: &mut Txn, count: usize) -> Result<(), Error> {
        txn.use_reserve();
        let mut extent = self.extent(txn)?;
        for entry in self.front(txn, count)? {
            txn.delete(&self.table, self.key(extent.head));
            extent.head += 1;
            extent.bytes = extent.bytes.saturating_sub(entry.encoded_len() as u64);
        }
        txn.put(&EXTENTS, self.extent_key(), &extent);
        Ok(())
    }

    /// How many entries wait.
    pub fn count(&self, txn: &Txn) -> Result<u64, Error> {
        self.extent(txn).map(|extent| extent.tail - extent.head)
    }

    /// The encoded size of the entries that wait.
    pub fn bytes(&self, txn: &Txn) -> Result<u64, Error> {
        self.extent(txn).map(|extent| extent.bytes)
    }

    fn extent(&self, txn: &Txn) -> Result<Extent, Error> {
        Ok(txn.get(&EXTENTS, self.extent_key())?.unwrap_or_default())
    }

    fn extent_key(&self) -> Vec<u8> {
        key(self.table.name, &self.name)
    }

    fn key(&self, position: u64) -> Vec<u8> {
        key(&self.name, position.to_be_bytes())
    }
}
