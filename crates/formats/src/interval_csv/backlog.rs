//! Holds a file's values back until the rows around them show what they are: the use in which
//! interval, or running totals.

use std::collections::{HashMap, VecDeque};

use gridseal_protocol::reading::{Channel, Reading};
use jiff::ToSpan;
use jiff::tz::TimeZone;

use super::columns::{Columns, name_of};
use super::spacing::{Length, SHORT_DAY, lengths, usual_step};
use super::timing::{Place, STAMPS_FLAG, Timing};
use super::trend::Trend;
use super::values::{Amount, Cell};
use super::vocabulary::Flow;
use super::words::Words;
use crate::sink::{Meter, Sink};
use crate::table::Row;
use crate::time::{DAY, instant, kind_of, span};
use crate::unit::GAS_ENERGY_NOTICE;
use crate::{CsvOptions, Edge, Error, Fluid, Values};

/// Values are released this many at a time, with as many before and after them in view.
const BATCH: usize = 4096;
const VALUES_FLAG: &str = "--values register|interval";

/// A meter, a column and what it measures. Tariffs may take turns, so they share a series.
type Series = (u32, usize, Flow, Option<Fluid>);

/// One cell of one row.
pub(super) struct Entry {
    pub(super) line: u64,
    pub(super) meter: Meter,
    pub(super) series: Series,
    pub(super) place: Place,
    pub(super) cell: Cell,
}

impl Entry {
    /// Some meters log an empty row at an odd second, between two intervals.
    fn is_interval(&self) -> bool {
        !matches!(self.cell, Cell::Missing) || self.place.time % 60 == 0
    }
}

/// The first and last times of a file, which show whether they are starts or ends.
#[derive(Default)]
struct Outline {
    /// Each with its time of day.
    earliest: Option<(i64, u32)>,
    latest: Option<(i64, u32)>,
    second_earliest: Option<i64>,
    has_24_00: bool,
}

impl Outline {
    fn note(&mut self, Place { time, clock, .. }: Place) {
        let earliest = self.earliest.unwrap_or((time, clock));
        if time != earliest.0 {
            let later = time.max(earliest.0);
            self.second_earliest = Some(self.second_earliest.unwrap_or(later).min(later));
        }
        self.earliest = Some(earliest.min((time, clock)));
        self.latest = self.latest.max(Some((time, clock)));
        self.has_24_00 |= clock == DAY;
    }

    fn opens_one_step_into_a_day(&self) -> bool {
        let first_two = self.earliest.zip(self.second_earliest);
        first_two.is_some_and(|((time, clock), next)| next - time == i64::from(clock))
    }

    fn closes_at_midnight(&self) -> bool {
        let first_two = self.earliest.zip(self.second_earliest);
        first_two.is_some_and(|((time, _), next)| next - time < SHORT_DAY)
            && self.latest.is_some_and(|(_, clock)| clock == 0)
    }

    fn shows_ends(&self) -> bool {
        self.has_24_00 || self.opens_one_step_into_a_day() && self.closes_at_midnight()
    }
}

pub(super) struct Backlog {
    entries: VecDeque<Entry>,
    /// The times of the last batch.
    released: Vec<(Series, i64)>,
    outline: Outline,
    trend: Trend,
    given_edge: Option<Edge>,
    given_values: Option<Values>,
    given_seconds: Option<i64>,
    /// The interval of a known layout, for a file too short to show it.
    published_seconds: Option<i64>,
    /// These two are settled by the first batch.
    edge: Option<Edge>,
    values: Option<Values>,
    is_newest_first: bool,
    zone: Option<TimeZone>,
    header: Row,
    /// A column whose header says that it holds running totals.
    register_column: Option<usize>,
}

impl Backlog {
    pub(super) fn new(
        header: &Row,
        columns: &Columns,
        timing: &Timing,
        options: &CsvOptions,
    ) -> Self {
        let mut indexes = columns.values.iter().map(|column| column.index);
        Self {
            entries: VecDeque::new(),
            released: Vec::new(),
            outline: Outline::default(),
            trend: Trend::default(),
            given_edge: timing.edge,
            given_values: options.values,
            given_seconds: (options.interval_length).map(|minutes| i64::from(minutes.get()) * 60),
            published_seconds: timing.published_seconds,
            edge: timing.edge,
            values: options.values,
            is_newest_first: timing.is_newest_first,
            zone: timing.zone.clone(),
            header: header.clone(),
            register_column: indexes
                .find(|index| Words::new(header.cell(*index)).names_registers()),
        }
    }

    pub(super) fn push(&mut self, entry: Entry) {
        if !entry.place.is_start && entry.is_interval() {
            self.outline.note(entry.place);
        }
        if let Cell::Amount(Amount {
            channel,
            number,
            unit,
            ..
        }) = entry.cell
            && let Some(value) = unit.value(number, 0).filter(|_| !unit.is_power)
        {
            let series = (entry.meter.number, channel);
            self.trend
                .note(series, entry.series.1, entry.place.time, value);
        }
        self.entries.push_back(entry);
    }

    /// Releases a batch if enough has come after it.
    pub(super) fn release_some(&mut self, sink: &mut Sink) -> Result<(), Error> {
        if self.entries.len() < 2 * BATCH {
            return Ok(());
        }
        // Only one end of the file has been seen.
        let are_ends = self.outline.has_24_00
            || match self.is_newest_first {
                true => self.outline.closes_at_midnight(),
                false => self.outline.opens_one_step_into_a_day(),
            };
        self.guess(are_ends, sink);
        self.release(BATCH, sink)
    }

    pub(super) fn release_all(&mut self, sink: &mut Sink) -> Result<(), Error> {
        self.guess(self.outline.shows_ends(), sink);
        self.release(self.entries.len(), sink)
    }

    fn guess(&mut self, are_ends: bool, sink: &mut Sink) {
        if self.values.is_none() {
            // Of a row with two times, nothing says at which one a total was read.
            let is_register = self.trend.proves_registers()
                && self
                    .entries
                    .iter()
                    .all(|entry| entry.place.seconds.is_none());
            if is_register {
                sink.notice("the values are taken as running totals, since they are large and never fall; --values interval changes that");
            }
            self.values = Some(if is_register {
                Values::Register
            } else {
                Values::Interval
            });
        }
        let matters = self.values == Some(Values::Interval) && self.outline.earliest.is_some();
        if self.edge.is_none() && matters {
            sink.notice(match are_ends {
                true => "times are taken as the ends of intervals, since the days end at midnight; --stamps start changes that",
                false => "times are taken as the starts of intervals; --stamps end changes that",
            });
            self.edge = Some(if are_ends { Edge::End } else { Edge::Start });
        }
    }

    /// Fails if the whole file contradicts what its first batch suggested.
    pub(super) fn verify(&self) -> Result<(), Error> {
        let name = |index| name_of(&self.header, index);
        if self.values == Some(Values::Register) {
            let Some(column) = self.trend.falling_column() else {
                return Ok(());
            };
            let doubt = format!(
                "the column {} falls too often to be one running total",
                name(column)
            );
            let flag = "--values interval, or --label-column COLUMN if it holds several";
            return Err(Error::ambiguous(doubt, flag));
        }
        let has_starts = self.given_edge == Some(Edge::Start) || self.outline.earliest.is_none();
        if self.given_values.is_none()
            && let Some(column) = self
                .register_column
                .or(self.trend.rising_column(has_starts))
        {
            let doubt = format!(
                "the column {} looks like a running total, not the use in each interval",
                name(column)
            );
            return Err(Error::ambiguous(doubt, VALUES_FLAG));
        }
        if self.given_edge.is_none() && self.outline.shows_ends() != (self.edge == Some(Edge::End))
        {
            let doubt = "the first and last rows disagree on whether times are the starts or the ends of intervals";
            return Err(Error::ambiguous(doubt, STAMPS_FLAG));
        }
        Ok(())
    }

    /// 1 if an interval runs on from its row's time, and -1 if it runs back.
    fn direction(&self) -> i64 {
        if self.edge == Some(Edge::End) { -1 } else { 1 }
    }

    /// The lengths of the intervals in view, by series and time.
    fn measure(&self, sink: &mut Sink) -> HashMap<Series, (Vec<i64>, Vec<Length>)> {
        let direction = self.direction();
        let mut all: HashMap<Series, (Vec<i64>, bool)> = HashMap::new();
        for (series, time) in &self.released {
            all.entry(*series).or_default().0.push(time * direction);
        }
        for entry in self.entries.iter().filter(|entry| entry.is_interval()) {
            let (times, is_power) = all.entry(entry.series).or_default();
            times.push(entry.place.time * direction);
            *is_power |= matches!(entry.cell, Cell::Amount(amount) if amount.unit.is_power);
        }
        let steps = |times: &[i64]| Vec::from_iter(times.windows(2).map(|pair| pair[1] - pair[0]));
        for (times, _) in all.values_mut() {
            times.sort_unstable();
            times.dedup();
        }
        // A series of one row is taken to be like the others.
        let usual = all
            .values()
            .filter_map(|(times, _)| usual_step(&steps(times)))
            .min();
        let usual = usual
            .or(self.published_seconds)
            .map_or(Length::Unknown, Length::About);
        let measure = |(series, (times, is_power)): (Series, (Vec<i64>, bool))| {
            let lengths = match times.len() {
                1 => vec![usual],
                _ => lengths(&steps(&times), is_power),
            };
            let changes = |pair: &[Length]| match pair {
                [Length::Exactly(a), Length::Exactly(b)] => a.max(b) * 2 >= a.min(b) * 3,
                _ => false,
            };
            if lengths.windows(2).any(changes) {
                sink.notice("the distance between rows changes, and is taken as the length of their intervals; --interval-length changes that");
            }
            (series, (times, lengths))
        };
        all.into_iter().map(measure).collect()
    }

    fn release(&mut self, count: usize, sink: &mut Sink) -> Result<(), Error> {
        let is_register = self.values == Some(Values::Register);
        let is_open = |entry: &Entry| entry.place.seconds.is_none();
        let measured = match !is_register
            && self.given_seconds.is_none()
            && self.entries.iter().any(is_open)
        {
            true => self.measure(sink),
            false => HashMap::new(),
        };
        for entry in self.entries.range(..count) {
            let measured = || {
                let (times, lengths) = measured.get(&entry.series)?;
                let position = times.binary_search(&(entry.place.time * self.direction()));
                lengths.get(position.ok()?).copied()
            };
            let length = match (entry.place.seconds, self.given_seconds) {
                _ if is_register => Length::Exactly(0),
                (Some(seconds), _) => Length::Exactly(seconds),
                (None, Some(seconds)) if seconds == i64::from(DAY) => Length::About(seconds),
                (None, Some(seconds)) => Length::Exactly(seconds),
                (None, None) => measured().unwrap_or(Length::Exactly(0)),
            };
            let Some(other) = self.other_edge(entry.place, length) else {
                let doubt = format!(
                    "the rows do not show how long the interval on line {} is",
                    entry.line
                );
                return Err(Error::ambiguous(doubt, "--interval-length MINUTES"));
            };
            let time = entry.place.time;
            span(time.min(other), time.max(other))
                .and_then(|interval| emit(entry, interval, sink))
                .unwrap_or_else(|message| sink.bad_row(entry.line, message));
        }
        let intervals = self.entries.drain(..count).filter(Entry::is_interval);
        self.released.clear();
        (self.released).extend(intervals.map(|entry| (entry.series, entry.place.time)));
        Ok(())
    }

    fn other_edge(&self, place: Place, length: Length) -> Option<i64> {
        let direction = if place.is_start { 1 } else { self.direction() };
        let seconds = match length {
            Length::About(seconds) if seconds >= SHORT_DAY => seconds,
            Length::About(seconds) | Length::Exactly(seconds) => {
                return Some(place.time + direction * seconds);
            }
            Length::Unknown => return None,
        };
        let step = match (seconds + i64::from(DAY / 2)) / i64::from(DAY) {
            28..=31 => direction.months(),
            days => (direction * days).days(),
        };
        let zone = place.offset.map(TimeZone::fixed).or(self.zone.clone())?;
        let other = instant(place.time)
            .to_zoned_datetime(zone)
            .saturating_add(step);
        Some(other.timestamp().as_second())
    }
}

fn emit(entry: &Entry, (time, seconds): (u32, u32), sink: &mut Sink) -> Result<(), String> {
    let Cell::Amount(amount) = entry.cell else {
        match entry.cell {
            Cell::Missing => sink.empty(entry.line, time, seconds),
            Cell::GasEnergy => sink.unread(1, GAS_ENERGY_NOTICE),
            Cell::Amount(_) | Cell::Bad => {}
        }
        return Ok(());
    };
    if amount.unit.is_power && seconds == 0 {
        return Err("a power cannot be a running total".into());
    }
    let value = amount.unit.value(amount.number, seconds);
    let reading = Reading {
        channel: Channel {
            kind: kind_of(seconds),
            ..amount.channel
        },
        time,
        seconds,
        value: value.ok_or("the value is too large")?,
        quality: amount.quality,
        restarted: false,
    };
    sink.net_reading(&entry.meter, entry.line, reading, amount.opposite);
    Ok(())
}
