//! What a meter that seals has numbered. It is kept after it is sent, so that whatever its provider
//! turns out to lack can be sent again, and it is kept unsealed, so that new keys can seal it.
//!
//! Readings and alarms come here from the outbox. Each series has a volume, whose oldest items leave
//! when it is over its size.

mod refiling;
mod results;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use gridseal_delivery::Priority;
use gridseal_protocol::payload::{self, Contents, Item, Uplink};
use gridseal_protocol::reading::{Origin, Reading};
use gridseal_protocol::seal::{MAX_CONTENTS, Notice};
use gridseal_store::{Span, Table, Txn};

use crate::outbox::{self, as_reading};

/// By series and number.
const ENTRIES: Table<Entry> = Table::new("journal");
const JOURNAL: Table<Journal> = Table::new("journal volumes");

/// So many payloads of the outbox are numbered at once.
const BATCH: usize = 256;
/// What an entry takes on disk beside its contents.
const ENTRY_OVERHEAD: u64 = 32;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Entry {
    #[prost(uint32, tag = "1")]
    pub(crate) number: u32,
    #[prost(bool, tag = "2")]
    pub(crate) is_urgent: bool,
    #[prost(bytes, tag = "3")]
    pub(crate) contents: Vec<u8>,
}

/// How far the sending of a volume has got. Losing it costs only some repeats.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Progress {
    /// A station has acknowledged every item below this number.
    #[prost(uint32, tag = "1")]
    pub(crate) sent: u32,
    /// The last receipt has confirmed every item below this number.
    #[prost(uint32, tag = "2")]
    pub(crate) confirmed: u32,
    /// That receipt's.
    #[prost(uint64, tag = "3")]
    pub(crate) counter: u64,
}

/// The latest progress, by series. It is stored along with the next items, which saves a commit.
#[derive(Clone, Default)]
pub(crate) struct LatestProgress(Arc<Mutex<BTreeMap<u64, Progress>>>);

impl LatestProgress {
    pub(crate) fn set(&self, series: u64, progress: Progress) {
        self.lock().insert(series, progress);
    }

    fn lock(&self) -> std::sync::MutexGuard<'_, BTreeMap<u64, Progress>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Volume {
    #[prost(uint64, tag = "1")]
    pub(crate) series: u64,
    /// Absent for the present series, which takes whatever no earlier one does.
    #[prost(uint64, optional, tag = "2")]
    takes_before: Option<u64>,
    /// The number of its next item.
    #[prost(uint32, tag = "3")]
    pub(crate) next: u32,
    #[prost(uint64, tag = "4")]
    bytes: u64,
    #[prost(message, required, tag = "5")]
    pub(crate) progress: Progress,
}

impl Volume {
    pub(crate) fn is_present(&self) -> bool {
        self.takes_before.is_none()
    }

    fn append(&mut self, txn: &mut Txn, contents: &[u8], is_urgent: bool) -> Result<()> {
        let entry = Entry {
            number: self.next,
            is_urgent,
            contents: contents.to_vec(),
        };
        let next = self.next.checked_add(1).filter(|next| *next < u32::MAX);
        self.next = next.context("the series has no numbers left; enrol the meter again")?;
        self.bytes += size(&entry);
        txn.put(&ENTRIES, key(self.series, entry.number), &entry);
        Ok(())
    }

    fn delete(&mut self, txn: &mut Txn, entry: &Entry) {
        txn.delete(&ENTRIES, key(self.series, entry.number));
        self.bytes = self.bytes.saturating_sub(size(entry));
    }

    /// Its oldest item, if that may leave. The present series waits for a receipt; a former provider
    /// may be gone for good, and must hold nothing up.
    fn evictable(&self, txn: &Txn) -> Result<Option<Entry>> {
        let Progress {
            sent, confirmed, ..
        } = self.progress;
        let end = if self.is_present() {
            confirmed.min(sent)
        } else {
            sent
        };
        Ok(entries(txn, self.series, 0..end, 1)?.pop())
    }
}

/// It has no volumes unless the meter seals.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Journal {
    /// Oldest first.
    #[prost(message, repeated, tag = "1")]
    pub(crate) volumes: Vec<Volume>,
    /// For each volume.
    #[prost(uint64, tag = "2")]
    limit_bytes: u64,
}

impl Journal {
    pub(crate) fn load(txn: &Txn, latest: &LatestProgress) -> Result<Self> {
        let (mut journal, latest) = (txn.get(&JOURNAL, "")?.unwrap_or_default(), latest.lock());
        for volume in &mut journal.volumes {
            volume.progress = *latest.get(&volume.series).unwrap_or(&volume.progress);
        }
        Ok(journal)
    }

    /// Stores it, less the items that are past its size.
    pub(crate) fn save(mut self, txn: &mut Txn) -> Result<()> {
        for volume in &mut self.volumes {
            while volume.bytes > self.limit_bytes
                && let Some(oldest) = volume.evictable(txn)?
            {
                volume.delete(txn, &oldest);
            }
        }
        if txn.get(&JOURNAL, "")?.unwrap_or_default() != self {
            txn.put(&JOURNAL, "", &self);
        }
        Ok(())
    }

    /// How many items no station has acknowledged yet.
    pub(crate) fn unsent(&self) -> u64 {
        let unsent = |volume: &Volume| volume.next.saturating_sub(volume.progress.sent);
        self.volumes.iter().map(unsent).map(u64::from).sum()
    }

    /// Without room, readings wait in the outbox until a receipt makes some.
    pub(crate) fn has_room(&self, txn: &Txn) -> Result<bool> {
        let Some(present) = self.volumes.last() else {
            return Ok(false);
        };
        Ok(present.bytes <= self.limit_bytes || present.evictable(txn)?.is_some())
    }

    /// Readings are numbered only when they can leave at once, so that a backlog leaves as full frames.
    pub(crate) fn wants_readings(&self, txn: &Txn) -> Result<bool> {
        Ok(self.unsent() == 0 && self.has_room(txn)?)
    }

    /// Numbers the oldest readings of the outbox.
    pub(crate) fn take_readings(&mut self, txn: &mut Txn) -> Result<()> {
        let payloads = take(txn, Priority::Bulk)?;
        self.add_bulk(txn, &payloads)
    }

    /// Numbers the alarms and results of the outbox. For a result that it holds already, it gives the
    /// series and the number of that item.
    pub(crate) fn take_urgent(&mut self, txn: &mut Txn) -> Result<Vec<(u64, u32)>> {
        let mut repeated = Vec::new();
        for payload in take(txn, Priority::Urgent)? {
            match payload::decode(&payload).as_deref() {
                Ok([Item::CommandResult(result)]) => {
                    repeated.extend(self.add_result(txn, result, &payload)?);
                }
                _ => self.add_whole(txn, &payload, true)?,
            }
        }
        Ok(repeated)
    }

    pub(crate) fn add_notice(&mut self, txn: &mut Txn, series: u64, notice: &Notice) -> Result<()> {
        match self
            .volumes
            .iter_mut()
            .find(|volume| volume.series == series)
        {
            Some(volume) => volume.append(txn, &notice.to_contents(), true),
            None => Ok(()),
        }
    }

    /// Packs readings anew. A payload that holds anything else is kept as it is.
    pub(crate) fn add_bulk(&mut self, txn: &mut Txn, payloads: &[Vec<u8>]) -> Result<()> {
        let mut readings = Vec::new();
        for payload in payloads {
            let Contents { items, unread, .. } = Contents::of(payload);
            let all: Option<Vec<_>> = items.into_iter().map(as_reading).collect();
            match all.filter(|_| unread.is_empty()) {
                Some(more) => readings.extend(more),
                None => {
                    self.add_readings(txn, &std::mem::take(&mut readings))?;
                    self.add_whole(txn, payload, false)?;
                }
            }
        }
        self.add_readings(txn, &readings)
    }

    fn add_readings(&mut self, txn: &mut Txn, mut readings: &[(Reading, Origin)]) -> Result<()> {
        while let Some((first, _)) = readings.first() {
            let at = self.place_for(Some(first.time))?;
            let goes_there = |(reading, _): &&(Reading, Origin)| {
                self.place_for(Some(reading.time))
                    .is_ok_and(|place| place == at)
            };
            let near = readings.iter().take(payload::MAX_READINGS);
            let (count, mut uplink) = (near.take_while(goes_there).count(), Uplink::new());
            readings = &readings[uplink.push_for_sealing(&readings[..count])?..];
            self.volumes[at].append(txn, uplink.as_bytes(), false)?;
        }
        Ok(())
    }

    /// Only damage makes such a payload too long, and then its provider keeps the pieces unread.
    fn add_whole(&mut self, txn: &mut Txn, payload: &[u8], is_urgent: bool) -> Result<()> {
        let time = match payload::decode(payload).as_deref() {
            Ok([Item::Alarm(alarm)]) => Some(alarm.time),
            _ => None,
        };
        let at = self.place_for(time)?;
        let mut pieces = payload.chunks(MAX_CONTENTS);
        pieces.try_for_each(|piece| self.volumes[at].append(txn, piece, is_urgent))
    }

    /// The volume of whoever was the meter's provider at `time`, or else the present one.
    fn place_for(&self, time: Option<u32>) -> Result<usize> {
        let time = time.map_or(u64::MAX, u64::from);
        let takes_it = |volume: &Volume| volume.takes_before.is_none_or(|end| time < end);
        let place = self.volumes.iter().position(takes_it);
        place.context("the profile has no present series")
    }
}

/// The first `limit` entries of a series that have one of `numbers`.
pub(crate) fn entries(
    txn: &Txn,
    series: u64,
    numbers: Range<u32>,
    limit: usize,
) -> Result<Vec<Entry>> {
    let span = Span::all().from(key(series, numbers.start));
    let rows = txn.scan(&ENTRIES, span.before(key(series, numbers.end)), limit)?;
    Ok(rows.into_iter().map(|(_, entry)| entry).collect())
}

fn key(series: u64, number: u32) -> Vec<u8> {
    [&series.to_be_bytes()[..], &number.to_be_bytes()].concat()
}

fn size(entry: &Entry) -> u64 {
    entry.contents.len() as u64 + ENTRY_OVERHEAD
}

fn take(txn: &mut Txn, priority: Priority) -> Result<Vec<Vec<u8>>> {
    let queue = outbox::queue(priority);
    let payloads = queue.front(txn, BATCH)?;
    if !payloads.is_empty() {
        queue.pop(txn, payloads.len())?;
    }
    Ok(payloads)
}
