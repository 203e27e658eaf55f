//! One meter's stored readings, as the calculation of use takes them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use gridseal_api::{Error, Result, names};
use gridseal_formats::series::{self, Figure, Periods, Piece, Source};
use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};
use gridseal_store::{Store, Txn};

use crate::Provider;
use crate::readings::{Limit, Storage, Stored};

/// One transaction covers at most so many readings and so much time, since writers wait for it.
const WINDOW_READINGS: usize = 32_768;
const WINDOW_SECONDS: u32 = 366 * 86_400;
/// With the readings outside it on which its edges depend.
const MAX_READINGS: usize = 2_000_000;

/// What a meter has reported of one quantity.
pub(super) struct Reported {
    pub(super) channels: Vec<Channel>,
    /// From its first reading to the end of its last.
    pub(super) extent: Range<u32>,
}

/// When the value of one reading came.
pub(super) struct Arrival {
    pub(super) time: u32,
    pub(super) kind: Kind,
    pub(super) received_at: u64,
}

pub(crate) struct Meter {
    pub(super) reported: BTreeMap<Quantity, Reported>,
    /// The channels of its sub-meters.
    pub(super) sub_meters: Vec<Channel>,
    store: Store,
    readings: Readings,
}

impl Meter {
    pub(crate) async fn open(provider: &Provider, name: &str) -> Result<Self> {
        let (store, storage, name) = (provider.store().clone(), provider.readings, Arc::from(name));
        let open = move |txn: &Txn| {
            let readings = Readings {
                limit: Limit::of(txn, &name)?,
                storage,
                name,
            };
            let (mut reported, mut sub_meters) = (BTreeMap::new(), Vec::new());
            let mut last = None;
            while let Some(channel) = storage.next_channel(txn, &readings.name, last)? {
                last = Some(channel);
                if channel.device != 0 {
                    sub_meters.push(channel);
                } else if let Some(extent) = series::extent(&mut readings.source(txn), channel)? {
                    let known = reported.entry(channel.quantity).or_insert(Reported {
                        channels: Vec::new(),
                        extent: extent.clone(),
                    });
                    known.channels.push(channel);
                    known.extent = hull(known.extent.clone(), extent);
                }
            }
            Ok(Self {
                reported,
                sub_meters,
                store,
                readings,
            })
        };
        provider.store().read(open).await
    }

    /// From the first to the last of its readings of `quantities`.
    pub(super) fn extent(&self, quantities: &[Quantity]) -> Option<Range<u32>> {
        let reported = quantities.iter().filter_map(|q| self.reported.get(q));
        reported.map(|known| known.extent.clone()).reduce(hull)
    }

    /// The pieces of the first part of `times`, which then starts after them; `None` at the end.
    pub(super) async fn next_pieces(
        &self,
        quantity: Quantity,
        times: &mut Range<u32>,
    ) -> Result<Option<Vec<Piece>>> {
        let counted = self.count(quantity, times, None).await?;
        Ok(counted.map(|(pieces, _)| pieces))
    }

    /// The same, with the arrivals of at least the readings that they come from, in no order.
    pub(super) async fn next_pieces_and_arrivals(
        &self,
        quantity: Quantity,
        times: &mut Range<u32>,
    ) -> Result<Option<(Vec<Piece>, Vec<Arrival>)>> {
        self.count(quantity, times, Some(Vec::new())).await
    }

    async fn count(
        &self,
        quantity: Quantity,
        times: &mut Range<u32>,
        arrivals: Option<Vec<Arrival>>,
    ) -> Result<Option<(Vec<Piece>, Vec<Arrival>)>> {
        let Some(Reported { channels, extent }) = self.reported.get(&quantity) else {
            return Ok(None);
        };
        let Range { start, end } = overlap(times, extent);
        if start >= end {
            return Ok(None);
        }
        let window = start..end.min(start.saturating_add(WINDOW_SECONDS));
        let (readings, channels) = (self.readings.clone(), channels.clone());
        let count = move |txn: &Txn| -> Result<_> {
            let mut source = InTransaction {
                arrivals,
                ..readings.source(txn)
            };
            let counted = series::count(&mut source, &channels, window, WINDOW_READINGS)?;
            Ok((counted, source.arrivals.unwrap_or_default()))
        };
        let (counted, arrivals) = self.store.read(count).await?;
        times.start = counted.end;
        Ok(Some((counted.pieces, arrivals)))
    }

    /// Does [`Periods::share_out`] with the use in `times`, which lie in the range of `periods`.
    pub(super) async fn share_out(
        &self,
        quantity: Quantity,
        mut times: Range<u32>,
        periods: &mut Periods,
        mut add: impl FnMut(&Range<u32>, Figure) -> Result<()>,
    ) -> Result<()> {
        while let Some(pieces) = self.next_pieces(quantity, &mut times).await? {
            periods.share_out(&pieces, &mut add)?;
        }
        Ok(())
    }

    /// The use in all of `times`.
    pub(crate) async fn used(&self, quantity: Quantity, times: Range<u32>) -> Result<u64> {
        let (mut periods, mut sum) = (Periods::new(times.clone(), None), Figure::default());
        let add = |_: &Range<u32>, figure| {
            sum += figure;
            Ok(())
        };
        self.share_out(quantity, times, &mut periods, add).await?;
        Ok(sum.value)
    }

    /// How many readings of `channel` start in `times`.
    pub(super) async fn count_readings(
        &self,
        channel: Channel,
        mut times: Range<u64>,
    ) -> Result<u64> {
        let mut count = 0;
        loop {
            let (readings, rest) = (self.readings.clone(), times.clone());
            let read = move |txn: &Txn| readings.source(txn).read(channel, rest, WINDOW_READINGS);
            let page = self.store.read(read).await?;
            let Some(last) = page.last() else {
                return Ok(count);
            };
            count += page.len() as u64;
            times.start = u64::from(last.time) + 1;
        }
    }
}

/// The shortest range that holds both.
pub(super) fn hull(a: Range<u32>, b: Range<u32>) -> Range<u32> {
    a.start.min(b.start)..a.end.max(b.end)
}

/// The time that is in both, which may be empty.
pub(super) fn overlap(a: &Range<u32>, b: &Range<u32>) -> Range<u32> {
    a.start.max(b.start)..a.end.min(b.end)
}

#[derive(Clone)]
struct Readings {
    storage: &'static dyn Storage,
    name: Arc<str>,
    limit: Limit,
}

impl Readings {
    fn source<'a, 'b>(&'a self, txn: &'a Txn<'b>) -> InTransaction<'a, 'b> {
        InTransaction {
            readings: self,
            txn,
            given: 0,
            arrivals: None,
        }
    }
}

struct InTransaction<'a, 'b> {
    readings: &'a Readings,
    txn: &'a Txn<'b>,
    given: usize,
    /// Of the readings given, if they are wanted.
    arrivals: Option<Vec<Arrival>>,
}

impl InTransaction<'_, '_> {
    fn give(&mut self, page: Vec<Stored>) -> Result<Vec<Reading>> {
        self.given += page.len();
        if self.given > MAX_READINGS {
            return Err(Error::Full(format!(
                "the use of {} at one moment depends on more than {MAX_READINGS} readings; \
                 void the register reading or the long interval that spans them",
                names::quote(&self.readings.name)
            )));
        }
        if let Some(arrivals) = &mut self.arrivals {
            let counting = page.iter().filter(|stored| stored.left_out().is_none());
            arrivals.extend(counting.map(|stored| Arrival {
                time: stored.reading.time,
                kind: stored.reading.channel.kind,
                received_at: stored.received_at,
            }));
        }
        // A reading that is left out holds no data, but may still mark a restart.
        let reading = |stored: &Stored| match stored.left_out() {
            None => stored.reading,
            Some(_) => Reading {
                seconds: 0,
                value: 0,
                quality: Quality::Null,
                ..stored.reading
            },
        };
        Ok(page.iter().map(reading).collect())
    }
}

impl Source for InTransaction<'_, '_> {
    type Error = Error;

    fn read(&mut self, channel: Channel, times: Range<u64>, limit: usize) -> Result<Vec<Reading>> {
        let Readings { storage, name, .. } = self.readings;
        self.give(storage.read(self.txn, name, channel, times, limit)?)
    }

    fn read_before(&mut self, channel: Channel, end: u64, limit: usize) -> Result<Vec<Reading>> {
        let Readings { storage, name, .. } = self.readings;
        self.give(storage.read_before(self.txn, name, channel, end, limit)?)
    }

    fn is_possible(&self, kind: Kind, amount: u64, seconds: u32) -> bool {
        self.readings.limit.allows(kind, amount, seconds)
    }
}
