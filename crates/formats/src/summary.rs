//! What an input holds, in a few numbers.

use std::collections::BTreeMap;

use gridseal_protocol::reading::{Channel, Kind, Quantity, Reading};
use serde::Serialize;

use crate::decimal::Fixed;
use crate::series::{Consumption, counted_channels};
use crate::sink::Sink;
use crate::time::instant;
use crate::{Format, Milli, names};

/// The ids and totals of at most this many meters are listed.
const MAX_LISTED: usize = 1000;

/// The summary of an input. What the input does not have is left out of the JSON; it is never zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    pub format: Format,
    /// Values of active import and export.
    pub readings: u64,
    /// Also counts other quantities, and series that are not read, such as demand.
    pub readings_all_channels: u64,
    pub meters: usize,
    /// For a live format the last telegram's registers; otherwise the use over the whole input.
    #[serde(flatten)]
    pub amounts: Amounts,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first_start_utc: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_end_utc: Option<String>,
    /// Present for 2 to 1,000 meters.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub import_wh_per_meter: BTreeMap<String, Milli>,
    /// How many of `readings` have each quality.
    pub quality: BTreeMap<&'static str, u64>,
    /// Good telegrams of a live format.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub telegrams: Option<u64>,
    /// The first good telegram.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub first: Option<Amounts>,
    /// The last good telegram.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last: Option<Amounts>,
    pub empty_values: u64,
    pub duplicates: u64,
    pub conflicts: u64,
    pub bad_rows: u64,
    pub dropped_telegrams: u64,
}

/// The totals of an input, or the registers of a telegram.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Amounts {
    /// What the meter's clock said, plausible or not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timestamp_utc: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub import_wh: Option<Milli>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub export_wh: Option<Milli>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gas_litres: Option<Milli>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub water_litres: Option<Milli>,
}

impl Amounts {
    pub(crate) fn new(time: Option<u32>, total: impl Fn(Quantity) -> Option<u128>) -> Self {
        Self {
            timestamp_utc: time.map(|time| instant(time).to_string()),
            import_wh: total(Quantity::Import).map(Fixed),
            export_wh: total(Quantity::Export).map(Fixed),
            gas_litres: total(Quantity::Gas).map(Fixed),
            water_litres: total(Quantity::Water).map(Fixed),
        }
    }
}

/// The counts behind a [`Summary`].
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) other_readings: u64,
    pub(crate) empty_values: u64,
    pub(crate) duplicates: u64,
    pub(crate) conflicts: u64,
    pub(crate) bad_rows: u64,
    pub(crate) dropped_telegrams: u64,
    telegrams: u64,
    first_and_last: Option<(Amounts, Amounts)>,
    quality: BTreeMap<&'static str, u64>,
    span: Option<(u32, u32)>,
    used: BTreeMap<(u32, Channel), u128>,
    registers: BTreeMap<(u32, Channel), (Consumption, Reading)>,
}

impl Tally {
    pub(crate) fn add(&mut self, meter: u32, reading: Reading) {
        self.count(&reading);
        self.widen(reading.time, reading.seconds);
        let used = match reading.channel.kind {
            Kind::Interval => reading.value,
            Kind::Register => self.register_use(meter, reading),
        };
        *self.used.entry((meter, reading.channel)).or_default() += u128::from(used);
    }

    fn register_use(&mut self, meter: u32, reading: Reading) -> u64 {
        let start = || (Consumption::default(), reading);
        let (consumption, earliest) = self
            .registers
            .entry((meter, reading.channel))
            .or_insert_with(start);
        // A file may list the newest first, or its months in any order.
        if reading.time < earliest.time {
            let later = std::mem::replace(earliest, reading);
            return later.value.saturating_sub(reading.value);
        }
        consumption.push(reading).unwrap_or(0)
    }

    /// Takes back a reading that a better one replaces.
    pub(crate) fn remove(&mut self, meter: u32, reading: Reading) {
        *self.counter(&reading) -= 1;
        if reading.channel.kind == Kind::Interval {
            *self.used.entry((meter, reading.channel)).or_default() -= u128::from(reading.value);
        }
    }

    /// Values of any quantity so far.
    pub(crate) fn readings(&self) -> u64 {
        self.quality.values().sum::<u64>() + self.other_readings
    }

    pub(crate) fn count(&mut self, reading: &Reading) {
        *self.counter(reading) += 1;
    }

    fn counter(&mut self, reading: &Reading) -> &mut u64 {
        match reading.channel.quantity {
            Quantity::Import | Quantity::Export => self
                .quality
                .entry(names::quality(reading.quality))
                .or_default(),
            _ => &mut self.other_readings,
        }
    }

    pub(crate) fn widen(&mut self, time: u32, seconds: u32) {
        let end = time.saturating_add(seconds);
        let (first, last) = self.span.unwrap_or((time, end));
        self.span = Some((first.min(time), last.max(end)));
    }

    pub(crate) fn telegram(&mut self, amounts: Amounts) {
        self.telegrams += 1;
        self.first_and_last = Some(match self.first_and_last.take() {
            Some((first, _)) => (first, amounts),
            None => (amounts.clone(), amounts),
        });
    }

    fn total(&self, meter: u32, quantity: Quantity) -> Option<u128> {
        let lowest = Channel::total(Quantity::Import, Kind::Interval);
        let channels = self
            .used
            .range((meter, lowest)..(meter + 1, lowest))
            .map(|(key, _)| key.1);
        let counted = counted_channels(channels, quantity);
        counted
            .into_iter()
            .filter_map(|channel| self.used.get(&(meter, channel)).copied())
            .reduce(|a, b| a + b)
    }
}

impl Summary {
    pub(crate) fn new(format: Format, sink: &Sink) -> Self {
        let tally = &sink.tally;
        let meters = sink.meter_ids().count();
        let (first, last) = tally.first_and_last.clone().unzip();
        let of_all_meters = |quantity| {
            sink.meter_ids()
                .filter_map(|(meter, _)| tally.total(meter, quantity))
                .reduce(|a, b| a + b)
        };
        let import_wh_per_meter = sink
            .meter_ids()
            .filter(|_| (2..=MAX_LISTED).contains(&meters))
            .filter_map(|(meter, id)| {
                Some((id.to_owned(), Fixed(tally.total(meter, Quantity::Import)?)))
            })
            .collect();
        let readings = tally.quality.values().sum();
        let mut quality = tally.quality.clone();
        quality.retain(|_, count| *count > 0);
        Self {
            format,
            readings,
            readings_all_channels: tally.readings(),
            meters: meters.max(usize::from(last.is_some())),
            amounts: last
                .clone()
                .unwrap_or_else(|| Amounts::new(None, of_all_meters)),
            first_start_utc: tally.span.map(|(start, _)| instant(start).to_string()),
            last_end_utc: tally.span.map(|(_, end)| instant(end).to_string()),
            import_wh_per_meter,
            quality,
            telegrams: format.is_live().then_some(tally.telegrams),
            first,
            last,
            empty_values: tally.empty_values,
            duplicates: tally.duplicates,
            conflicts: tally.conflicts,
            bad_rows: tally.bad_rows,
            dropped_telegrams: tally.dropped_telegrams,
        }
    }
}
