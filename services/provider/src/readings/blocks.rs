//! Readings in blocks, in a table of the store.

use std::ops::Range;
use std::time::Duration;

use gridseal_api::{Result, time};
use gridseal_protocol::reading::Channel;
use gridseal_runtime::Node;
use gridseal_store::{Span, Table, Txn, key, name_in};

use super::block::{Block, MAX_READINGS, Position, damaged};
use super::stored::MAX_AHEAD;
use super::{Storage, Stored};

const BLOCKS_PER_TRANSACTION: usize = 512;
/// A tail is found under this time. No other block can start then, since none could follow it.
const TAIL: u32 = u32::MAX;
/// A tail that gains no more readings than this at a time is rewritten often, and so is kept short.
const TRICKLE: usize = 16;
/// How short. It differs from meter to meter, so that a fleet's tails are not all long at once.
const TAIL_READINGS: Range<usize> = 32..96;

/// The table is by meter, channel and the time of the block's first reading.
#[derive(Clone, Copy)]
pub(crate) struct Blocks(pub(super) Table<Block>, pub(super) Ending);

/// How a channel's last block is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    /// As any other.
    Plain,
    /// As its *tail*, under a key that does not change, so that adding a reading takes no search.
    /// A channel may lack one until it is next written to.
    Tail,
}

/// Neighbouring blocks of one channel, with their keys.
struct Neighbours {
    blocks: Vec<(Vec<u8>, Block)>,
    ends_channel: bool,
}

impl Storage for Blocks {
    fn next_channel(
        &self,
        txn: &Txn,
        meter: &str,
        after: Option<Channel>,
    ) -> Result<Option<Channel>> {
        let span = after.map_or_else(
            || Span::of(meter),
            |after| Span::of(meter).after(block_key(meter, after, u32::MAX)),
        );
        txn.first(&self.0, span)?
            .map(|(key, _)| Ok(start_of(&key)?.channel))
            .transpose()
    }

    fn read(
        &self,
        txn: &Txn,
        meter: &str,
        channel: Channel,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Stored>> {
        let Some(time) = u32::try_from(range.start)
            .ok()
            .filter(|_| !range.is_empty())
        else {
            return Ok(Vec::new());
        };
        let (mut readings, mut next) = (Vec::new(), self.block_at(txn, meter, channel, time)?);
        while let Some((key, block)) = next {
            let held = block.unpack(channel)?.into_iter();
            readings.extend(held.filter(|stored| range.contains(&stored.reading.time.into())));
            if readings.len() >= limit || block.last_time() >= range.end {
                break;
            }
            next = self.block_after(txn, meter, channel, &key)?;
        }
        readings.truncate(limit);
        Ok(readings)
    }

    fn read_before(
        &self,
        txn: &Txn,
        meter: &str,
        channel: Channel,
        end: u64,
        limit: usize,
    ) -> Result<Vec<Stored>> {
        let (mut readings, mut span) = (Vec::new(), channel_span(meter, channel).backwards());
        if let Ok(end) = u32::try_from(end) {
            span = span.before(block_key(meter, channel, end));
        }
        // Its key does not tell where it starts.
        let mut tail = self.tail(txn, meter, channel)?;
        tail = tail.filter(|(_, block)| block.first_time() < end);
        while readings.len() < limit
            && let Some((key, block)) = match tail.take() {
                None => txn.first(&self.0, span.clone())?,
                tail => tail,
            }
        {
            let held = block.unpack(channel)?.into_iter().rev();
            readings.extend(held.filter(|stored| u64::from(stored.reading.time) < end));
            span = span.resume(key);
        }
        readings.truncate(limit);
        Ok(readings)
    }

    fn edit(
        &self,
        txn: &mut Txn,
        meter: &str,
        channel: Channel,
        range: Range<u64>,
        change: &mut dyn FnMut(&mut Vec<Stored>),
    ) -> Result<()> {
        let old = self.around(txn, meter, channel, range)?;
        let mut readings = Vec::new();
        for (_, block) in &old.blocks {
            readings.extend(block.unpack(channel)?);
        }
        let before = readings.clone();
        change(&mut readings);
        if readings == before {
            return Ok(());
        }
        // The last block is filled, since time goes on; others are split evenly, to leave room.
        let size = if old.ends_channel || readings.is_empty() {
            MAX_READINGS
        } else {
            readings
                .len()
                .div_ceil(readings.len().div_ceil(MAX_READINGS))
        };
        let pack = |chunk: &[Stored]| {
            let key = block_key(meter, channel, chunk[0].reading.time);
            (key, Block::pack(chunk))
        };
        let (closed, tail) = readings.split_at(if old.ends_channel && self.1 == Ending::Tail {
            let added = readings.len().saturating_sub(before.len());
            start_of_tail(meter, readings.len(), added)
        } else {
            readings.len()
        });
        let mut new: Vec<_> = closed.chunks(size).map(pack).collect();
        if !tail.is_empty() {
            new.push((block_key(meter, channel, TAIL), Block::pack(tail)));
        }
        let both = old.blocks.iter().zip(&new);
        let unchanged = both.take_while(|(old, new)| old == new).count();
        for (key, _) in &old.blocks[unchanged..] {
            txn.delete(&self.0, key);
        }
        for (key, block) in &new[unchanged..] {
            txn.put(&self.0, key, block);
        }
        Ok(())
    }

    fn erase_some(&self, txn: &mut Txn, meter: &str) -> Result<u64> {
        let blocks = txn.delete_span(&self.0, Span::of(meter), BLOCKS_PER_TRANSACTION)?;
        Ok(blocks.iter().map(|block| block.len() as u64).sum())
    }

    fn enforce_retention(&self, node: &Node, retention: Duration) {
        let blocks = *self;
        node.sweep(
            crate::sweep_interval(retention),
            self.0,
            move |txn, key, block| {
                blocks.trim(
                    txn,
                    key,
                    &block,
                    crate::cutoff(retention)..time::now() + MAX_AHEAD,
                )
            },
        );
    }
}

impl Blocks {
    fn tail(self, txn: &Txn, meter: &str, channel: Channel) -> Result<Option<(Vec<u8>, Block)>> {
        if self.1 == Ending::Plain {
            return Ok(None);
        }
        let key = block_key(meter, channel, TAIL);
        Ok(txn.get(&self.0, &key)?.map(|block| (key, block)))
    }

    /// The block in which a reading at `time` is, or would go: the last that starts no later, or else the first.
    fn block_at(
        self,
        txn: &Txn,
        meter: &str,
        channel: Channel,
        time: u32,
    ) -> Result<Option<(Vec<u8>, Block)>> {
        if let Some((key, tail)) = self.tail(txn, meter, channel)?
            && tail.first_time() <= time.into()
        {
            return Ok(Some((key, tail)));
        }
        let span = channel_span(meter, channel);
        let no_later = span.clone().through(block_key(meter, channel, time));
        match txn.first(&self.0, no_later.backwards())? {
            None => Ok(txn.first(&self.0, span)?),
            found => Ok(found),
        }
    }

    fn block_after(
        self,
        txn: &Txn,
        meter: &str,
        channel: Channel,
        key: &[u8],
    ) -> Result<Option<(Vec<u8>, Block)>> {
        if start_of(key)?.time == TAIL {
            return Ok(None);
        }
        Ok(txn.first(&self.0, channel_span(meter, channel).after(key))?)
    }

    /// The blocks that hold the readings of `range` and the nearest one on either side.
    fn around(
        self,
        txn: &Txn,
        meter: &str,
        channel: Channel,
        range: Range<u64>,
    ) -> Result<Neighbours> {
        let just_before = u32::try_from(range.start.saturating_sub(1)).unwrap_or(u32::MAX);
        let mut next = self.block_at(txn, meter, channel, just_before)?;
        let (mut blocks, mut is_past) = (Vec::new(), false);
        while let Some((key, block)) = next.take_if(|_| !is_past) {
            is_past = block.last_time() >= range.end;
            next = self.block_after(txn, meter, channel, &key)?;
            blocks.push((key, block));
        }
        Ok(Neighbours {
            blocks,
            ends_channel: next.is_none(),
        })
    }

    /// Deletes a block's readings from before `young`, and those past it that were received before it.
    pub(super) fn trim(
        self,
        txn: &mut Txn,
        key: &[u8],
        block: &Block,
        young: Range<u64>,
    ) -> Result<()> {
        let start = start_of(key)?;
        if young.contains(&block.first_time()) && young.contains(&block.last_time()) {
            return Ok(());
        }
        let mut kept = block.unpack(start.channel)?;
        kept.retain(|stored| match u64::from(stored.reading.time) {
            time if time < young.end => time >= young.start,
            _ => stored.confirmed_at >= young.start,
        });
        if kept.len() == block.len() {
            return Ok(());
        }
        txn.delete(&self.0, key);
        if let Some(first) = kept.first() {
            // A tail stays one.
            let time = start.time.max(first.reading.time);
            let key = block_key(meter_of(key)?, start.channel, time);
            txn.put(&self.0, key, &Block::pack(&kept));
        }
        Ok(())
    }
}

/// Which of a channel's last `count` readings, of which `added` are new, is the first of its tail.
fn start_of_tail(meter: &str, count: usize, added: usize) -> usize {
    let after_full_blocks = count.saturating_sub(1) / MAX_READINGS * MAX_READINGS;
    let spread = (meter.bytes()).fold(0, |sum, byte| {
        (31 * sum + usize::from(byte)) % TAIL_READINGS.len()
    });
    let is_long = count - after_full_blocks > TAIL_READINGS.start + spread;
    if is_long && (1..=TRICKLE).contains(&added) {
        count - added
    } else {
        after_full_blocks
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

pub(super) fn meter_of(block_key: &[u8]) -> Result<&str> {
    str::from_utf8(name_in(block_key)).map_err(|_| damaged())
}

pub(super) fn start_of(block_key: &[u8]) -> Result<Position> {
    Position::ending(block_key).ok_or_else(damaged)
}
