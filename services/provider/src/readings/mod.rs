//! Readings, stored once each: in blocks on sled, and as rows in PostgreSQL.

mod api;
mod block;
pub(crate) mod feed;
mod insert;
mod select;
mod sql;
#[cfg(test)]
mod tests;

use gridseal_api::Result;
use gridseal_protocol::reading::{Channel, Reading};
use gridseal_store::{Span, Table, Txn, key};

use self::block::{Block, Position};
pub(crate) use self::insert::insert;
pub use self::sql::MIGRATIONS;

/// By meter, channel and the time of the block's first reading.
pub(crate) const BLOCKS: Table<Block> = Table::new("readings");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stored {
    pub(crate) reading: Reading,
    /// When a station received this value's first copy to arrive here.
    pub(crate) received_at: u64,
    /// When one received its latest copy. What was received before that cannot correct it.
    confirmed_at: u64,
}

impl Stored {
    pub(crate) fn new(reading: Reading, received_at: u64) -> Self {
        Self {
            reading,
            received_at,
            confirmed_at: received_at,
        }
    }
}

fn block_key(meter: &str, channel: Channel, time: u32) -> Vec<u8> {
    key(meter, Position { channel, time }.to_bytes())
}

fn channel_span(meter: &str, channel: Channel) -> Span {
    Span::all()
        .from(block_key(meter, channel, 0))
        .through(block_key(meter, channel, u32::MAX))
}

/// The block in which a reading at `time` is, or would go: the last that starts no later, or else the first.
fn block_at(
    txn: &Txn,
    meter: &str,
    channel: Channel,
    time: u32,
) -> Result<Option<(Vec<u8>, Block)>> {
    let span = channel_span(meter, channel);
    match txn.first(
        &BLOCKS,
        span.clone()
            .through(block_key(meter, channel, time))
            .backwards(),
    )? {
        None => Ok(txn.first(&BLOCKS, span)?),
        found => Ok(found),
    }
}

fn start_of(block_key: &[u8]) -> Result<Position> {
    Position::ending(block_key).ok_or_else(block::damaged)
}

/// Deletes up to `blocks` blocks' worth of a meter's readings, and returns how many.
pub(crate) fn erase_some(txn: &mut Txn, meter: &str, blocks: usize) -> Result<u64> {
    if let Some(sql) = txn.sql() {
        return sql::delete(sql, meter, u64::MAX, blocks * block::MAX_READINGS);
    }
    Ok(txn
        .delete_span(&BLOCKS, Span::of(meter), blocks)?
        .iter()
        .map(|block| block.len() as u64)
        .sum())
}

/// Deletes a block's readings from before `cutoff`.
pub(crate) fn trim(txn: &mut Txn, key: &[u8], block: Block, cutoff: u64) -> Result<()> {
    let start = start_of(key)?;
    if u64::from(start.time) >= cutoff {
        return Ok(());
    }
    txn.delete(&BLOCKS, key);
    let mut kept = block.unpack(start.channel)?;
    kept.retain(|stored| u64::from(stored.reading.time) >= cutoff);
    if let Some(first) = kept.first() {
        let position = Position::of(first).to_bytes();
        txn.put(
            &BLOCKS,
            [&key[..key.len() - position.len()], &position].concat(),
            &Block::pack(&kept),
        );
    }
    Ok(())
}

/// Deletes a meter's rows from before `cutoff`.
pub(crate) fn trim_rows(txn: &Txn, meter: &str, cutoff: u64) -> Result<()> {
    txn.sql().map_or(Ok(()), |sql| {
        sql::delete(sql, meter, cutoff, usize::MAX).map(drop)
    })
}

/// Copies a provider's store on sled into an empty one in PostgreSQL.
pub fn copy_into_sql(from: &Txn, to: &Txn) -> Result<()> {
    to.copy_from(from, Some(&BLOCKS))?;
    let mut rest = Span::all();
    while let (Some(sql), Some((key, block))) = (to.sql(), from.first(&BLOCKS, rest)?) {
        let meter = key
            .split(|byte| *byte == 0)
            .next()
            .and_then(|name| str::from_utf8(name).ok());
        sql::write(
            sql,
            meter.ok_or_else(block::damaged)?,
            &block.unpack(start_of(&key)?.channel)?,
        )?;
        rest = Span::all().after(key);
    }
    Ok(())
}
