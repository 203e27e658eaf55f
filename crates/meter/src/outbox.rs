//! What the meter has yet to deliver. Entries are payloads, so each is valid and fits a frame.

use std::collections::VecDeque;

use anyhow::Result;
use gridseal_protocol::payload::{self, Alarm, CommandResult, Item, MAX_READINGS, Uplink};
use gridseal_protocol::reading::Reading;
use gridseal_store::{Error, Queue, Store, Table, Txn};

use crate::consumption::Recent;

const PAYLOADS: Table<Vec<u8>> = Table::new("outbox");

/// Delivered entries are deleted this many at a time, which saves a sync for each. After a crash
/// they are sent again, and the provider stores them once.
const WINDOW: usize = 256;
const FULL_PAUSE: std::time::Duration = std::time::Duration::from_millis(200);

/// Alarms and results go ahead of any backlog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Urgent,
    Readings,
}

impl Lane {
    fn queue(self) -> Queue<Vec<u8>> {
        Queue::new(
            PAYLOADS,
            if self == Self::Urgent {
                "urgent"
            } else {
                "readings"
            },
        )
    }
}

/// The way into a meter's outbox.
#[derive(Clone)]
pub struct Outbox {
    pub(crate) store: Store,
    pub(crate) limit_bytes: u64,
}

impl Outbox {
    /// Returns once `readings` are on disk. While the outbox or the disk is full, it waits.
    pub async fn add(&self, readings: &[Reading]) -> Result<()> {
        if !self.offer(readings, self.limit_bytes).await? {
            tracing::warn!("the outbox is full; the input waits");
            while !self.offer(readings, self.limit_bytes).await? {
                tokio::time::sleep(FULL_PAUSE).await;
            }
        }
        Ok(())
    }

    /// Puts `readings` on disk, unless that is full or `limit` bytes wait already, and says whether it did.
    pub(crate) async fn offer(&self, readings: &[Reading], limit: u64) -> Result<bool> {
        let (mut payloads, mut rest) = (Vec::new(), readings);
        while !rest.is_empty() {
            let mut uplink = Uplink::new();
            rest = &rest[uplink.push_readings(rest)?..];
            payloads.push(uplink.as_bytes().to_vec());
        }
        let (queue, recent) = (Lane::Readings.queue(), Recent::of(readings));
        let added = self.store.write(move |txn| {
            if queue.bytes(txn)? >= limit {
                return Err(Error::DiskFull);
            }
            recent.store(txn)?;
            payloads
                .iter()
                .try_for_each(|payload| queue.push(txn, payload))
        });
        match added.await {
            Err(Error::DiskFull) => Ok(false),
            added => Ok(added.map(|()| true)?),
        }
    }

    pub(crate) async fn add_alarm(&self, alarm: Alarm) -> Result<()> {
        Ok(self
            .store
            .write(move |txn| push_urgent(txn, |uplink| uplink.push_alarm(&alarm)))
            .await?)
    }

    pub(crate) fn add_result(txn: &mut Txn, result: &CommandResult) -> Result<(), Error> {
        push_urgent(txn, |uplink| uplink.push_result(result))
    }
}

fn push_urgent(txn: &mut Txn, fill: impl FnOnce(&mut Uplink) -> bool) -> Result<(), Error> {
    let mut uplink = Uplink::new();
    let fitted = fill(&mut uplink);
    debug_assert!(fitted, "an empty payload has room for any one item");
    txn.use_reserve();
    Lane::Urgent.queue().push(txn, &uplink.as_bytes().to_vec())
}

/// A payload to send, made of the oldest entries of a lane.
pub(crate) struct Parcel {
    pub(crate) lane: Lane,
    pub(crate) payload: Vec<u8>,
    pub(crate) readings: usize,
    entries: usize,
}

/// The way out of one lane.
pub(crate) struct Drain {
    store: Store,
    lane: Lane,
    /// The entries after the delivered ones.
    window: VecDeque<Vec<u8>>,
    delivered: usize,
}

impl Drain {
    pub(crate) fn new(store: &Store, lane: Lane) -> Self {
        Self {
            store: store.clone(),
            lane,
            window: VecDeque::new(),
            delivered: 0,
        }
    }

    /// The same parcel is given until it is [delivered](Drain::delivered).
    pub(crate) async fn next(&mut self) -> Result<Option<Parcel>> {
        if self.window.is_empty() {
            self.forget_delivered().await?;
            self.window = self
                .store
                .peek(|txn| self.lane.queue().front(txn, WINDOW))?
                .into();
        }
        let Some(first) = self.window.front() else {
            return Ok(None);
        };
        let mut parcel = Parcel {
            lane: self.lane,
            payload: first.clone(),
            readings: 0,
            entries: 1,
        };
        if self.lane == Lane::Readings {
            self.pack(&mut parcel)?;
        }
        Ok(Some(parcel))
    }

    /// Readings that were stored one by one during an outage leave as full frames.
    fn pack(&self, parcel: &mut Parcel) -> Result<()> {
        let mut readings = Vec::new();
        for (entries, entry) in (1..).zip(self.window.iter().take(MAX_READINGS)) {
            readings.extend(
                payload::decode(entry)?
                    .into_iter()
                    .filter_map(|item| match item {
                        Item::Reading(reading) => Some(reading),
                        _ => None,
                    }),
            );
            if entries > 1 {
                let mut uplink = Uplink::new();
                if uplink.push_readings(&readings)? < readings.len() {
                    break;
                }
                parcel.payload = uplink.as_bytes().to_vec();
            }
            (parcel.entries, parcel.readings) = (entries, readings.len());
        }
        Ok(())
    }

    pub(crate) fn delivered(&mut self, parcel: &Parcel) {
        self.window.drain(..parcel.entries);
        self.delivered += parcel.entries;
    }

    pub(crate) async fn forget_delivered(&mut self) -> Result<()> {
        if self.delivered > 0 {
            let (queue, entries) = (self.lane.queue(), std::mem::take(&mut self.delivered));
            self.store.write(move |txn| queue.pop(txn, entries)).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use gridseal_protocol::reading::Quantity;

    use super::*;

    #[tokio::test]
    async fn readings_stored_one_by_one_leave_packed_and_only_once_delivered() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(
            dir.path(),
            gridseal_store::Format {
                kind: "test",
                version: 1,
            },
            1 << 20,
        )
        .unwrap();
        let outbox = Outbox {
            store: store.clone(),
            limit_bytes: 1 << 20,
        };
        let readings: Vec<_> = (0..60)
            .map(|n| Reading::interval(Quantity::Import, 1800 * n, 1800, 1000 * u64::from(400 + n)))
            .collect();
        for reading in &readings {
            outbox.add(&[*reading]).await.unwrap();
        }

        let (mut drain, mut sent) = (Drain::new(&store, Lane::Readings), Vec::new());
        let first = drain.next().await.unwrap().unwrap();
        assert!(first.readings >= 20);
        assert_eq!(drain.next().await.unwrap().unwrap().payload, first.payload);
        while let Some(parcel) = drain.next().await.unwrap() {
            sent.extend(payload::decode(&parcel.payload).unwrap());
            drain.delivered(&parcel);
        }
        assert_eq!(
            sent,
            readings.into_iter().map(Item::Reading).collect::<Vec<_>>()
        );
        assert!(
            Drain::new(&store, Lane::Readings)
                .next()
                .await
                .unwrap()
                .is_none()
        );
    }
}
