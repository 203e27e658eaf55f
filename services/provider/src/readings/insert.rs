use gridseal_api::Result;
use gridseal_protocol::reading::{Kind, Quality};
use gridseal_store::Txn;
use gridseal_store::postgres::Sql;

use super::block::{Block, MAX_READINGS, Position};
use super::{BLOCKS, Stored, block_at, block_key, channel_span, sql, start_of};

/// What arriving readings did to those that were stored.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Changes {
    /// The readings that were added or are corrections, by channel and time.
    pub(crate) changed: Vec<Stored>,
    pub(crate) corrections: u64,
    /// The times at which a register fell or changed equipment.
    pub(crate) register_resets: Vec<u32>,
}

/// Stores `arrived`, which is in order of arrival. A repeat only confirms the stored value. A
/// different value corrects it, unless the station received that before the last confirmation.
pub(crate) fn insert(txn: &mut Txn, meter: &str, mut arrived: Vec<Stored>) -> Result<Changes> {
    arrived.sort_by_key(Position::of);
    let mut changes = Changes::default();
    for mut rest in arrived.chunk_by(|a, b| a.reading.channel == b.reading.channel) {
        if let Some(sql) = txn.sql() {
            insert_rows(sql, meter, rest, &mut changes)?;
            continue;
        }
        while !rest.is_empty() {
            rest = insert_into_block(txn, meter, rest, &mut changes)?;
        }
    }
    Ok(changes)
}

fn insert_rows(
    sql: &dyn Sql,
    meter: &str,
    arrived: &[Stored],
    changes: &mut Changes,
) -> Result<()> {
    let (mut readings, mut rows) = (sql::neighbours(sql, meter, arrived)?, Vec::new());
    for new in arrived {
        if let Some(row) = merge(&mut readings, *new, changes) {
            push_latest(&mut rows, row);
        }
    }
    sql::write(sql, meter, &rows)
}

/// The block in which a reading belongs. A channel without blocks has an empty one.
#[derive(Default)]
struct Place {
    key: Option<Vec<u8>>,
    readings: Vec<Stored>,
    /// The time at which the channel's next block begins, if it has one.
    next_start: Option<u32>,
}

impl Place {
    fn of(txn: &Txn, meter: &str, Position { channel, time }: Position) -> Result<Self> {
        let span = channel_span(meter, channel);
        // Most readings are their channel's newest, and then one look is enough.
        let (found, is_last) = match txn.first(&BLOCKS, span.clone().backwards())? {
            Some((key, _)) if time < start_of(&key)?.time => {
                (block_at(txn, meter, channel, time)?, false)
            }
            last => (last, true),
        };
        let Some((key, block)) = found else {
            return Ok(Self::default());
        };
        let next = if is_last {
            None
        } else {
            txn.first(&BLOCKS, span.after(&key))?
        };
        Ok(Self {
            key: Some(key),
            readings: block.unpack(channel)?,
            next_start: next
                .map(|(key, _)| start_of(&key))
                .transpose()?
                .map(|start| start.time),
        })
    }
}

/// Merges the readings that belong in the same block as the first, and returns the others.
fn insert_into_block<'a>(
    txn: &mut Txn,
    meter: &str,
    arrived: &'a [Stored],
    changes: &mut Changes,
) -> Result<&'a [Stored]> {
    let channel = arrived[0].reading.channel;
    let Place {
        key: old_key,
        mut readings,
        next_start,
    } = Place::of(txn, meter, Position::of(&arrived[0]))?;
    let (here, later) =
        arrived
            .split_at(arrived.partition_point(|stored| {
                next_start.is_none_or(|next| stored.reading.time < next)
            }));

    let merged = here
        .iter()
        .filter_map(|new| merge(&mut readings, *new, changes));
    if merged.count() == 0 {
        return Ok(later);
    }
    // The last block is filled, since time goes on; others are split evenly, to leave room.
    let size = if next_start.is_none() {
        MAX_READINGS
    } else {
        readings
            .len()
            .div_ceil(readings.len().div_ceil(MAX_READINGS))
    };
    old_key.into_iter().for_each(|key| txn.delete(&BLOCKS, key));
    for chunk in readings.chunks(size) {
        txn.put(
            &BLOCKS,
            block_key(meter, channel, chunk[0].reading.time),
            &Block::pack(chunk),
        );
    }
    Ok(later)
}

/// Returns what is now stored at the time of `new`, if that is not what it was.
fn merge(readings: &mut Vec<Stored>, mut new: Stored, changes: &mut Changes) -> Option<Stored> {
    match readings.binary_search_by_key(&new.reading.time, |stored| stored.reading.time) {
        Ok(index) => {
            let held = &mut readings[index];
            // A file that is read again does not know of the swap that a live port once saw.
            new.reading.restarted |= held.reading.restarted;
            if new.reading == held.reading {
                return (new.received_at > held.confirmed_at).then(|| {
                    held.confirmed_at = new.received_at;
                    *held
                });
            }
            if new.received_at < held.confirmed_at {
                return None;
            }
            *held = new;
            changes.corrections += 1;
        }
        Err(index) => {
            let fell = readings[..index]
                .last()
                .is_some_and(|earlier| new.reading.value < earlier.reading.value);
            if new.reading.channel.kind == Kind::Register
                && new.reading.quality != Quality::Null
                && (fell || new.reading.restarted)
            {
                changes.register_resets.push(new.reading.time);
            }
            readings.insert(index, new);
        }
    }
    push_latest(&mut changes.changed, new);
    Some(new)
}

/// Appends to a list in order of position, in place of an earlier state of the same reading.
fn push_latest(list: &mut Vec<Stored>, stored: Stored) {
    list.pop_if(|last| Position::of(last) == Position::of(&stored));
    list.push(stored);
}
