//! What a meter that seals has numbered. It is kept after it is sent, so that whatever its provider
//! turns out to lack can be sent again, and it is kept unsealed, so that new keys can seal it.
//!
//! Readings and alarms come here from the outbox. Each series has a volume, whose oldest items leave
//! when it is over its size.

mod packing;
mod refiling;
mod results;
#[cfg(test)]
mod tests;

use alloc::vec::Vec;
use core::ops::Range;

use gridseal_delivery::Priority;
use gridseal_protocol::payload::{self, Item};
use gridseal_protocol::seal::{MAX_CONTENTS, Notice};

use self::packing::Packer;
use crate::{Error, Limits, Marks, Result, Room, Storage, Table, Tables, protobuf, queue};

/// What an entry takes in storage beside its contents.
const ENTRY_OVERHEAD: u64 = 32;

message! {
    pub(crate) struct Entry {
        1 => pub(crate) number: u32,
        2 => pub(crate) is_urgent: bool,
        3 => pub(crate) contents: Vec<u8>,
    }
}

impl Entry {
    pub(crate) fn priority(&self) -> Priority {
        match self.is_urgent {
            true => Priority::Urgent,
            false => Priority::Bulk,
        }
    }

    fn size(&self) -> u64 {
        self.contents.len() as u64 + ENTRY_OVERHEAD
    }
}

message! {
    /// How far the sending of a volume has got. Losing it costs only some repeats.
    #[derive(Copy)]
    pub(crate) struct Progress {
        /// A station has acknowledged every item below this number.
        1 => pub(crate) sent: u32,
        /// The last receipt has confirmed every item below this number.
        2 => pub(crate) confirmed: u32,
        /// That receipt's.
        3 => pub(crate) counter: u64,
    }
}

message! {
    #[derive(Copy)]
    pub(crate) struct Volume {
        1 => pub(crate) series: u64,
        /// Absent for the present series, which takes whatever no earlier one does.
        2 => takes_before: Option<u64>,
        /// The number of its next item.
        3 => pub(crate) next: u32,
        4 => bytes: u64,
        5 => pub(crate) progress: Progress,
    }
}

impl Volume {
    pub(crate) fn is_present(&self) -> bool {
        self.takes_before.is_none()
    }

    fn append(&mut self, tables: &mut dyn Tables, contents: &[u8], is_urgent: bool) -> Result<()> {
        let entry = Entry {
            number: self.next,
            is_urgent,
            contents: contents.to_vec(),
        };
        let next = self.next.checked_add(1).filter(|next| *next < u32::MAX);
        self.next = next.ok_or(Error::Unusable(
            "the series has no numbers left; enrol the meter again",
        ))?;
        self.bytes += entry.size();
        let key = key(self.series, entry.number);
        protobuf::put(tables, Table::Items, &key, &entry)
    }

    fn delete(&mut self, tables: &mut dyn Tables, entry: &Entry) -> Result<()> {
        self.bytes = self.bytes.saturating_sub(entry.size());
        tables.delete(Table::Items, &key(self.series, entry.number))
    }

    /// Its oldest item from `start` on, if that may leave. The present series waits for a receipt; a
    /// former provider may be gone for good, and must hold nothing up.
    fn evictable(&self, tables: &mut dyn Tables, start: u32) -> Result<Option<Entry>> {
        let Progress {
            sent, confirmed, ..
        } = self.progress;
        let end = if self.is_present() {
            confirmed.min(sent)
        } else {
            sent
        };
        next_entry(tables, self.series, &mut (start..end))
    }
}

message! {
    struct Stored {
        1 => volumes: Vec<Volume>,
        2 => limit_bytes: u64,
    }
}

/// It has no volumes unless the meter seals.
#[derive(Clone)]
pub(crate) struct Journal {
    /// Oldest first.
    pub(crate) volumes: Vec<Volume>,
    /// Its `journal_bytes` are those that it was last told to [follow](Journal::follow).
    limits: Limits,
}

impl Journal {
    pub(crate) fn load(tables: &mut dyn Tables, marks: &Marks, limits: Limits) -> Result<Self> {
        let mut stored: Stored = protobuf::get(tables, Table::Volumes, &[])?;
        for volume in &mut stored.volumes {
            let latest = marks.progress.iter().find(|it| it.0 == volume.series);
            volume.progress = latest.map_or(volume.progress, |it| it.1);
        }
        Ok(Self {
            volumes: stored.volumes,
            limits: Limits {
                journal_bytes: stored.limit_bytes,
                ..limits.at_least_one()
            },
        })
    }

    /// For reading only.
    pub(crate) fn view(tables: &mut dyn Tables, marks: &Marks) -> Result<Self> {
        Self::load(tables, marks, Limits::SMALL)
    }

    /// Runs `change` on the journal, in one commit. That only moves data, so full storage must allow it.
    pub(crate) fn change<T: Send + 'static>(
        storage: &mut impl Storage,
        marks: Marks,
        limits: Limits,
        change: impl FnOnce(&mut dyn Tables, &mut Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        storage.write(Room::Reserve, move |tables| {
            let mut journal = Self::load(tables, &marks, limits)?;
            let outcome = change(tables, &mut journal)?;
            journal.save(tables).map(|()| outcome)
        })
    }

    /// Stores it, less the items that are past its size.
    pub(crate) fn save(self, tables: &mut dyn Tables) -> Result<()> {
        let (mut volumes, limit_bytes) = (self.volumes, self.limits.journal_bytes);
        for volume in &mut volumes {
            let mut start = 0;
            while volume.bytes > limit_bytes
                && let Some(oldest) = volume.evictable(tables, start)?
            {
                volume.delete(tables, &oldest)?;
                start = oldest.number;
            }
        }
        let stored = Stored {
            volumes,
            limit_bytes,
        };
        if tables.get(Table::Volumes, &[])?.unwrap_or_default() != protobuf::encode(&stored) {
            protobuf::put(tables, Table::Volumes, &[], &stored)?;
        }
        Ok(())
    }

    /// How many items no station has acknowledged yet.
    pub(crate) fn unsent(&self) -> u64 {
        let unsent = |volume: &Volume| volume.next.saturating_sub(volume.progress.sent);
        self.volumes.iter().map(unsent).map(u64::from).sum()
    }

    /// Without room, readings wait in the outbox until a receipt makes some.
    pub(crate) fn has_room(&self, tables: &mut dyn Tables) -> Result<bool> {
        let Some(present) = self.volumes.last() else {
            return Ok(false);
        };
        Ok(present.bytes <= self.limits.journal_bytes || present.evictable(tables, 0)?.is_some())
    }

    /// Readings are numbered only when they can leave at once, so that a backlog leaves as full frames.
    pub(crate) fn wants_readings(&self, tables: &mut dyn Tables) -> Result<bool> {
        Ok(self.unsent() == 0 && self.has_room(tables)?)
    }

    /// Numbers the oldest readings of the outbox.
    pub(crate) fn take_readings(&mut self, tables: &mut dyn Tables) -> Result<()> {
        let (batch, mut packer) = (self.batch(tables, Priority::Bulk)?, Packer::default());
        for position in batch.clone() {
            let payload = queue::get(tables, Priority::Bulk, position)?;
            packer.add_payload(self, tables, &payload)?;
        }
        packer.flush(self, tables)?;
        queue::forget_before(tables, Priority::Bulk, batch.end)
    }

    /// Numbers the alarms and results of the outbox. For a result that it holds already, it gives the
    /// series and the number of that item.
    pub(crate) fn take_urgent(&mut self, tables: &mut dyn Tables) -> Result<Vec<(u64, u32)>> {
        let (batch, mut repeated) = (self.batch(tables, Priority::Urgent)?, Vec::new());
        for position in batch.clone() {
            let payload = queue::get(tables, Priority::Urgent, position)?;
            match payload::decode(&payload).as_deref() {
                Ok([Item::CommandResult(result)]) => {
                    repeated.extend(self.add_result(tables, result, &payload)?);
                }
                _ => self.add_whole(tables, &payload, true)?,
            }
        }
        queue::forget_before(tables, Priority::Urgent, batch.end)?;
        Ok(repeated)
    }

    /// The positions of the payloads that are numbered at once.
    fn batch(&self, tables: &mut dyn Tables, priority: Priority) -> Result<Range<u64>> {
        let waiting = queue::extent(tables, priority)?;
        let end = waiting.head.saturating_add(self.limits.batch as u64);
        Ok(waiting.head..end.min(waiting.tail))
    }

    pub(crate) fn add_notice(
        &mut self,
        tables: &mut dyn Tables,
        series: u64,
        notice: &Notice,
    ) -> Result<()> {
        match self.volume(series) {
            Some(volume) => volume.append(tables, &notice.to_contents(), true),
            None => Ok(()),
        }
    }

    pub(crate) fn add_bulk(&mut self, tables: &mut dyn Tables, payloads: &[Vec<u8>]) -> Result<()> {
        let mut packer = Packer::default();
        for payload in payloads {
            packer.add_payload(self, tables, payload)?;
        }
        packer.flush(self, tables)
    }

    /// Only damage makes such a payload too long, and then its provider keeps the pieces unread.
    fn add_whole(
        &mut self,
        tables: &mut dyn Tables,
        payload: &[u8],
        is_urgent: bool,
    ) -> Result<()> {
        let time = match payload::decode(payload).as_deref() {
            Ok([Item::Alarm(alarm)]) => Some(alarm.time),
            _ => None,
        };
        let at = self.place_for(time)?;
        let mut pieces = payload.chunks(MAX_CONTENTS);
        pieces.try_for_each(|piece| self.volumes[at].append(tables, piece, is_urgent))
    }

    /// The volume of whoever was the meter's provider at `time`, or else the present one.
    fn place_for(&self, time: Option<u32>) -> Result<usize> {
        let time = time.map_or(u64::MAX, u64::from);
        let takes_it = |volume: &Volume| volume.takes_before.is_none_or(|end| time < end);
        let place = self.volumes.iter().position(takes_it);
        place.ok_or(Error::Unusable("the profile has no present series"))
    }

    fn volume(&mut self, series: u64) -> Option<&mut Volume> {
        (self.volumes.iter_mut()).find(|volume| volume.series == series)
    }
}

/// The first entry of a series that has one of `numbers`, which then begin after it.
pub(crate) fn next_entry(
    tables: &mut dyn Tables,
    series: u64,
    numbers: &mut Range<u32>,
) -> Result<Option<Entry>> {
    if Range::is_empty(numbers) {
        return Ok(None);
    }
    let end = key(series, numbers.end);
    let row = tables.first(Table::Items, &key(series, numbers.start))?;
    let Some((_, row)) = row.filter(|(key, _)| key[..] < end[..]) else {
        return Ok(None);
    };
    let entry: Entry = protobuf::decode_row(&row)?;
    if !numbers.contains(&entry.number) {
        return Err(Error::Damaged("the meter's journal"));
    }
    numbers.start = entry.number + 1;
    Ok(Some(entry))
}

fn key(series: u64, number: u32) -> [u8; 12] {
    let mut key = [0; 12];
    key[..8].copy_from_slice(&series.to_be_bytes());
    key[8..].copy_from_slice(&number.to_be_bytes());
    key
}
