//! The two queues of the outbox. An entry keeps its position, and no other gets it.

use alloc::vec::Vec;

use gridseal_delivery::Priority;

use crate::protobuf::{self, Wrapped};
use crate::{Error, Result, Table, Tables};

message! {
    pub(crate) struct Extent {
        /// The position of the oldest entry.
        1 => pub(crate) head: u64,
        /// That of the next one to come.
        2 => pub(crate) tail: u64,
        /// The stored size of the entries.
        3 => pub(crate) bytes: u64,
    }
}

impl Extent {
    pub(crate) fn is_empty(&self) -> bool {
        self.head >= self.tail
    }
}

/// The table of its entries, and that of its extent.
fn tables_of(queue: Priority) -> (Table, Table) {
    match queue {
        Priority::Urgent => (Table::Urgent, Table::UrgentExtent),
        Priority::Bulk => (Table::Readings, Table::ReadingsExtent),
    }
}

pub(crate) fn extent(tables: &mut dyn Tables, queue: Priority) -> Result<Extent> {
    protobuf::get(tables, tables_of(queue).1, &[])
}

pub(crate) fn push(tables: &mut dyn Tables, queue: Priority, payload: &[u8]) -> Result<()> {
    let ((entries, extents), mut extent) = (tables_of(queue), extent(tables, queue)?);
    let bytes = payload.to_vec();
    let row = protobuf::encode(&Wrapped { bytes });
    tables.put(entries, &extent.tail.to_be_bytes(), &row)?;
    extent.tail += 1;
    extent.bytes += row.len() as u64;
    protobuf::put(tables, extents, &[], &extent)
}

/// The payload at `position`, which must be within the extent.
pub(crate) fn get(tables: &mut dyn Tables, queue: Priority, position: u64) -> Result<Vec<u8>> {
    Ok(entry(tables, queue, position)?.bytes)
}

fn entry(tables: &mut dyn Tables, queue: Priority, position: u64) -> Result<Wrapped> {
    let row = tables.get(tables_of(queue).0, &position.to_be_bytes())?;
    protobuf::decode_row(&row.ok_or(Error::Damaged("the meter's outbox"))?)
}

/// Deletes the entries before `position`.
pub(crate) fn forget_before(tables: &mut dyn Tables, queue: Priority, position: u64) -> Result<()> {
    let ((entries, extents), mut extent) = (tables_of(queue), extent(tables, queue)?);
    let forgotten = extent.head..position.min(extent.tail);
    if forgotten.is_empty() {
        return Ok(());
    }
    extent.head = forgotten.end;
    for position in forgotten {
        let size = protobuf::len(&entry(tables, queue, position)?);
        extent.bytes = extent.bytes.saturating_sub(size as u64);
        tables.delete(entries, &position.to_be_bytes())?;
    }
    protobuf::put(tables, extents, &[], &extent)
}
