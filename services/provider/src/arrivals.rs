//! Stores what is in one meter's payloads: readings, alarms, results, and what cannot be read yet.

use std::sync::LazyLock;

use gridseal_api::v1::{Alarm, AlarmKind};
use gridseal_api::{Result, time};
use gridseal_protocol::payload::{Contents, Item};
use gridseal_runtime::telemetry;
use gridseal_store::Txn;
use opentelemetry::KeyValue;
use opentelemetry::metrics::Counter;

use crate::readings::feed::News;
use crate::readings::{self, Arrival, Changes, Source, Storage};
use crate::unread::Unread;
use crate::{alarms, commands};

static READINGS: LazyLock<Counter<u64>> =
    LazyLock::new(|| telemetry::counter("gridseal.readings", "Readings stored, by outcome"));

/// Collects a meter's readings, so that each block is rewritten once however many payloads add to it.
pub(crate) struct Arrivals<'a> {
    pub(crate) meter: &'a str,
    readings: Vec<Arrival>,
}

/// What became of readings.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    added: u64,
    pub(crate) corrected: u64,
    outranked: u64,
    withheld: u64,
}

impl<'a> Arrivals<'a> {
    pub(crate) fn new(meter: &'a str) -> Self {
        Self {
            meter,
            readings: Vec::new(),
        }
    }

    /// Takes those of the payload's items that `is_wanted`, and says whether all the rest is safe:
    /// what cannot be read needs room to be kept.
    pub(crate) fn add(
        &mut self,
        txn: &mut Txn,
        payload: &[u8],
        source: Source,
        mut is_wanted: impl FnMut(&Item) -> bool,
    ) -> Result<bool> {
        let (
            meter,
            Contents {
                mut items, unread, ..
            },
        ) = (self.meter, Contents::of(payload));
        items.retain(|(item, _)| is_wanted(item));
        for (item, origin) in items {
            match item {
                Item::Reading(reading) => self.readings.push(Arrival::new(reading, origin, source)),
                Item::Alarm(alarm) => alarms::raise(txn, Alarm::from_meter(meter, alarm))?,
                Item::CommandResult(result) => commands::note_result(txn, meter, &result)?,
                // These are in `unread`.
                Item::Unknown(_) => {}
            }
        }
        if unread
            .first()
            .is_none_or(|kind| !is_wanted(&Item::Unknown(*kind)))
        {
            return Ok(true);
        }
        let alarm = Alarm::about(meter, AlarmKind::UnreadablePayload, source.received_at);
        alarms::raise_daily(txn, alarm)?;
        let unread = Unread {
            meter: meter.to_owned(),
            received_at: source.received_at,
            enrolment: source.enrolment,
            payload: unread,
            item: source.item,
        };
        unread.keep(txn)
    }

    /// Stores the readings of different meters, and says what became of each one's.
    pub(crate) fn store(
        mut all: Vec<Self>,
        txn: &mut Txn,
        storage: &dyn Storage,
        news: &mut News,
    ) -> Result<Vec<Counts>> {
        let by_meter = all
            .iter_mut()
            .map(|it| (it.meter, std::mem::take(&mut it.readings)));
        let changes = readings::insert_all(txn, storage, by_meter.collect())?;
        let each = all.iter().zip(changes);
        each.map(|(it, changes)| it.report(txn, changes, news))
            .collect()
    }

    /// Tells the live stream of `changes`, and raises the alarms that they call for.
    fn report(&self, txn: &mut Txn, mut changes: Changes, news: &mut News) -> Result<Counts> {
        news.add(self.meter, &changes.changed);
        let about = |kind, time| Alarm::about(self.meter, kind, time);
        for time in changes.register_resets {
            alarms::raise(txn, about(AlarmKind::RegisterReset, time.into()))?;
        }
        changes
            .jumps
            .dedup_by_key(|time| u64::from(*time) / alarms::DAY);
        for time in changes.jumps {
            alarms::raise_daily(txn, about(AlarmKind::ImpossibleJump, time.into()))?;
        }
        if let Some(time) = changes.misdated_at {
            alarms::raise_daily(txn, about(AlarmKind::MisdatedReading, time))?;
        }
        if changes.kept_out_unsealed {
            alarms::raise_daily(txn, about(AlarmKind::UnsealedData, time::now()))?;
        }
        Ok(Counts {
            added: changes.added,
            corrected: changes.corrections,
            outranked: changes.outranked,
            withheld: changes.withheld,
        })
    }
}

impl Counts {
    pub(crate) fn add(&mut self, more: Self) {
        self.added += more.added;
        self.corrected += more.corrected;
        self.outranked += more.outranked;
        self.withheld += more.withheld;
    }

    /// Adds them to the metric.
    pub(crate) fn record(self) {
        for (outcome, count) in [
            ("added", self.added),
            ("corrected", self.corrected),
            ("outranked", self.outranked),
            ("withheld", self.withheld),
        ] {
            READINGS.add(count, &[KeyValue::new("outcome", outcome)]);
        }
    }
}
