//! What has lately been added, corrected or voided, in order, for other systems to follow. It has a fixed
//! size: a reader that falls further behind is told so, and catches up from the stored readings.

use std::ops::Range;

use gridseal_api::v1::{MeterReadings, WatchReadingsRequest, WatchReadingsResponse};
use gridseal_api::{Error, Result, time};
use gridseal_runtime::{Node, ResponseStream};
use gridseal_store::{Span, Table, Txn};
use prost::Message;

use super::Stored;
use super::block::{Block, MAX_READINGS, Position};
use super::blocks::start_of;

/// By cursor.
pub(crate) const FEED: Table<Entry> = Table::new("feed");
const EXTENT: Table<Extent> = Table::new("feed extent");
const CURSOR: &str = "feed";
const ENTRY_BYTES: usize = 2000;
const MAX_DROPPED_AT_ONCE: usize = 4096;

#[derive(Message)]
pub(crate) struct Entry {
    #[prost(uint64, tag = "1")]
    pub(crate) cursor: u64,
    #[prost(message, repeated, tag = "2")]
    runs: Vec<Run>,
}

#[derive(Message)]
struct Run {
    #[prost(string, tag = "1")]
    meter: String,
    #[prost(bytes, tag = "2")]
    start: Vec<u8>,
    #[prost(message, required, tag = "3")]
    block: Block,
}

impl Run {
    /// `readings` are of one channel, and there is at least one.
    fn new(meter: &str, readings: &[Stored]) -> Self {
        Self {
            meter: meter.to_owned(),
            start: Position::of(&readings[0]).to_bytes(),
            block: Block::pack(readings),
        }
    }

    fn readings(&self) -> Result<Vec<Stored>> {
        self.block.unpack(start_of(&self.start)?.channel)
    }
}

#[derive(Message)]
struct Extent {
    #[prost(uint64, tag = "1")]
    bytes: u64,
    /// The last cursor that has been let go.
    #[prost(uint64, tag = "2")]
    dropped: u64,
}

/// Collects the news of one transaction.
#[derive(Default)]
pub(crate) struct News(Vec<Run>);

impl News {
    pub(crate) fn add(&mut self, meter: &str, changed: &[Stored]) {
        for chunk in changed
            .chunk_by(|a, b| a.reading.channel == b.reading.channel)
            .flat_map(|channel| channel.chunks(MAX_READINGS))
        {
            self.0.push(Run::new(meter, chunk));
        }
    }

    pub(crate) fn publish(self, txn: &mut Txn, limit_bytes: u64) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        // About as many entries must go as have come.
        let bytes: usize = self.0.iter().map(Message::encoded_len).sum();
        let page = bytes / ENTRY_BYTES + 2;
        txn.expect(&EXTENT, "");
        txn.expect_counter(CURSOR);
        txn.expect_span(&FEED, &Span::all(), page);
        txn.defer(move |txn| self.append(txn, limit_bytes, page))
    }

    /// Cursors are given under the lock that orders commits, so a reader never passes one that is still to come.
    fn append(self, txn: &mut Txn, limit_bytes: u64, mut page: usize) -> Result<()> {
        let (mut extent, mut runs) = (
            txn.get(&EXTENT, "")?.unwrap_or_default(),
            self.0.into_iter(),
        );
        // Room is made first, so that the newest entries can always be read.
        while extent.bytes > limit_bytes {
            let oldest = txn.scan(&FEED, Span::all().after(extent.dropped.to_be_bytes()), page)?;
            if oldest.is_empty() {
                break;
            }
            for (_, entry) in &oldest {
                if extent.bytes > limit_bytes {
                    extent.drop_entry(txn, entry);
                }
            }
            page = (page * 16).min(MAX_DROPPED_AT_ONCE);
        }
        while runs.len() > 0 {
            // Above the clock, so that a cursor still works after a restore.
            let (mut entry, mut bytes) = (
                Entry {
                    cursor: txn.next(CURSOR, time::now_micros())?,
                    runs: Vec::new(),
                },
                0,
            );
            while bytes < ENTRY_BYTES
                && let Some(run) = runs.next()
            {
                bytes += run.encoded_len();
                entry.runs.push(run);
            }
            extent.bytes += entry.encoded_len() as u64;
            txn.put(&FEED, entry.cursor.to_be_bytes(), &entry);
        }
        txn.put(&EXTENT, "", &extent);
        Ok(())
    }
}

impl Extent {
    fn drop_entry(&mut self, txn: &mut Txn, entry: &Entry) {
        txn.delete(&FEED, entry.cursor.to_be_bytes());
        self.bytes = self.bytes.saturating_sub(entry.encoded_len() as u64);
        self.dropped = self.dropped.max(entry.cursor);
    }
}

/// Lets go of an entry that is past the retention period.
pub(crate) fn expire(txn: &mut Txn, entry: &Entry) -> Result<()> {
    let mut extent = txn.get(&EXTENT, "")?.unwrap_or_default();
    extent.drop_entry(txn, entry);
    txn.put(&EXTENT, "", &extent);
    Ok(())
}

/// Takes a meter's readings of `range` out of an entry.
pub(crate) fn redact(
    txn: &mut Txn,
    mut entry: Entry,
    meter: &str,
    range: &Range<u64>,
) -> Result<()> {
    let (before, mut is_changed) = (entry.encoded_len() as u64, false);
    for run in std::mem::take(&mut entry.runs) {
        if run.meter != meter {
            entry.runs.push(run);
            continue;
        }
        let mut kept = run.readings()?;
        kept.retain(|stored| !range.contains(&stored.reading.time.into()));
        is_changed |= kept.len() < run.block.len();
        if !kept.is_empty() {
            entry.runs.push(Run::new(meter, &kept));
        }
    }
    if is_changed {
        let mut extent = txn.get(&EXTENT, "")?.unwrap_or_default();
        extent.bytes = (extent.bytes + entry.encoded_len() as u64).saturating_sub(before);
        txn.put(&EXTENT, "", &extent);
        txn.put(&FEED, entry.cursor.to_be_bytes(), &entry);
    }
    Ok(())
}

pub(super) async fn watch(
    node: &Node,
    request: WatchReadingsRequest,
) -> Result<ResponseStream<WatchReadingsResponse>> {
    let (store, mut commits) = (node.store().clone(), node.store().commits());
    let start = store.read(move |txn| match request.after {
        None => txn.counter(CURSOR),
        Some(0) => Ok(txn.get(&EXTENT, "")?.unwrap_or_default().dropped),
        Some(after) => Ok(after),
    });
    let mut cursor = start.await?;
    Ok(node.stream(|outlet| async move {
        outlet
            .send(WatchReadingsResponse {
                cursor,
                meters: Vec::new(),
            })
            .await?;
        loop {
            let entries = store.read(move |txn| entries_after(txn, cursor)).await?;
            if entries.is_empty() {
                commits.changed().await.map_err(Error::internal)?;
            }
            for (_, entry) in entries {
                cursor = entry.cursor;
                let runs = entry
                    .runs
                    .into_iter()
                    .filter(|run| request.meter.is_empty() || run.meter == request.meter);
                let meters = runs.map(unpack).collect::<Result<Vec<_>>>()?;
                if !meters.is_empty() {
                    outlet
                        .send(WatchReadingsResponse { cursor, meters })
                        .await?;
                }
            }
        }
    }))
}

fn entries_after(txn: &Txn, cursor: u64) -> Result<Vec<(Vec<u8>, Entry)>> {
    if cursor < txn.get(&EXTENT, "")?.unwrap_or_default().dropped {
        return Err(Error::NotReady("the stream no longer reaches back to that cursor; start a new one, and fill the gap with an export".into()));
    }
    Ok(txn.scan(&FEED, Span::all().after(cursor.to_be_bytes()), 64)?)
}

fn unpack(run: Run) -> Result<MeterReadings> {
    let stored = run.readings()?;
    Ok(MeterReadings {
        meter: run.meter,
        readings: stored.iter().map(Stored::message).collect(),
    })
}
