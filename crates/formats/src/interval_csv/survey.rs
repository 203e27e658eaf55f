//! Guesses from the first rows what the flags and the header leave open.

use std::collections::{HashMap, HashSet};

use jiff::tz::{Offset, TimeZone};

use super::columns::{Columns, name_of};
use super::labels::Labels;
use super::publisher::Publisher;
use super::stamp::{Stamp, WrittenDate};
use super::timing::{DATE_ORDER_FLAG, STAMPS_FLAG, Timing};
use super::values::{Interpreter, is_number, is_volume, split_unit};
use super::vocabulary::{Flow, Meaning, Role, unit_in};
use super::words::Words;
use crate::decimal::evident_mark;
use crate::error::quoted;
use crate::sink::Sink;
use crate::table::Row;
use crate::time::{DAY, HOUR, unix};
use crate::{DateOrder, DecimalMark, Edge, Error, ReadOptions, Unit, Values, parse_zone};

pub(super) struct Survey<'a> {
    pub(super) options: &'a ReadOptions,
    pub(super) titles: &'a [Row],
    /// The name of the sheet, or of the file in its archive.
    pub(super) part: Option<&'a str>,
    pub(super) header: &'a Row,
    pub(super) publisher: Option<&'static Publisher>,
    pub(super) delimiter: char,
    pub(super) columns: &'a Columns,
    pub(super) labels: &'a Labels,
    pub(super) rows: &'a [&'a Row],
}

const MAX_TITLE_CELLS: usize = 64;

/// The times of two rows of one series that follow each other, in seconds on the wall clock.
type Pair = (i64, i64);

impl Survey<'_> {
    pub(super) fn interpreter(&self, sink: &mut Sink) -> Result<Interpreter, Error> {
        let (columns, options) = (self.columns, &self.options.csv);
        self.refuse_multipliers()?;
        let has_flow = |flow| columns.values.iter().any(|c| c.meaning.flow == Some(flow));
        let has_volumes = |index| self.rows.iter().any(|row| is_volume(row.cell(index)));
        let says_estimated = |index| Words::new(self.header.cell(index)).has("estimated");
        Ok(Interpreter {
            status: columns.status,
            yes_is_estimated: columns.status.is_some_and(says_estimated),
            given_unit: options.unit,
            forced_unit: options.force_unit,
            title_unit: self.title_unit(),
            title_flow: self.title_flow(sink)?,
            has_one_column: columns.values.len() == 1,
            has_both_flows: has_flow(Flow::Import) && has_flow(Flow::Export),
            has_volume_rows: matches!(columns.units[..], [only] if has_volumes(only))
                && self
                    .labels
                    .meanings()
                    .all(|meaning| meaning.fluid.is_none()),
            has_assumed_electricity: false,
            fluid: options.fluid,
            heat: self.options.gas_kwh_per_m3,
            mark: self.mark(),
            last_status: Default::default(),
        })
    }

    fn refuse_multipliers(&self) -> Result<(), Error> {
        let words = |index| Words::new(self.header.cell(index));
        let mut values = self.columns.values.iter().map(|column| column.index);
        if let Some(index) = values.find(|index| words(*index).names_multiplier()) {
            return Err(Error::Unreadable(format!(
                "the column {} has a multiplier, which is not applied; write the values in a plain unit",
                name_of(self.header, index)
            )));
        }
        Ok(())
    }

    /// The unit that the rows above the header agree on.
    fn title_unit(&self) -> Option<Unit> {
        let mut units = Vec::new();
        for (number, row) in self.titles.iter().enumerate() {
            for (index, cell) in row.cells().enumerate().take(MAX_TITLE_CELLS) {
                // A lone W or L is more likely part of an address, unless a cell calls it the unit.
                if Words::new(cell).has("kwh wh mwh kw m3 m³") {
                    // A contracted power is no unit of the values, in whichever cell its figure is.
                    let has_figure = || row.cells().take(MAX_TITLE_CELLS).any(is_number);
                    let is_idle =
                        |unit: &Unit| states_an_amount(cell) || unit.is_power && has_figure();
                    units.extend(unit_in(cell).filter(|unit| !is_idle(unit)));
                } else if matches!(Role::of(cell), Some(Role::Unit)) {
                    let below = self
                        .titles
                        .get(number + 1)
                        .map_or("", |row| row.cell(index));
                    let beside = row.cell(index + 1);
                    units.extend([beside, below].into_iter().find_map(Unit::from_symbol));
                }
            }
        }
        let first = units.first().copied();
        first.filter(|first| units.iter().all(|unit| unit == first))
    }

    /// The direction in the part's name or the rows above the header, if no column names one.
    fn title_flow(&self, sink: &mut Sink) -> Result<Option<Flow>, Error> {
        if self.columns.values.iter().any(|c| c.meaning.flow.is_some()) {
            return Ok(None);
        }
        let flow = |text: &str| Meaning::of_header(text).flow;
        let is_export = |text: &str| flow(text) == Some(Flow::Export);
        // An "export" is often the download itself.
        let says_export = |text: &str| Words::new(text).has("export*");
        let is_plain = |text: &str| Words::new(text).is_plain_label();
        let is_label = |text: &&str| is_plain(text) && !says_export(text);
        let cells = || (self.titles.iter()).flat_map(|row| row.cells().take(MAX_TITLE_CELLS));
        let labels: Vec<_> = cells().chain(self.part).filter(is_label).collect();
        if let Some(label) = labels
            .first()
            .filter(|_| labels.iter().all(|text| is_export(text)))
        {
            sink.notice(format!(
                "the values are taken as feed-in, since their title is {}; --import-column changes that",
                quoted(label)
            ));
            return Ok(Some(Flow::Export));
        }
        let is_doubtful = |name: &&str| is_export(name) && (is_plain(name) || !says_export(name));
        let in_title = || cells().find(|cell| is_export(cell) && Words::new(cell).names_feed_in());
        match self.part.filter(is_doubtful).or_else(in_title) {
            Some(name) if self.labels.meanings().all(|meaning| meaning.flow.is_none()) => {
                Err(Error::ambiguous(
                    format!(
                        "the name {} could mean that the values are feed-in",
                        quoted(name)
                    ),
                    "--import-column or --export-column",
                ))
            }
            _ => Ok(Some(Flow::Import).filter(|import| {
                !labels.is_empty() && labels.iter().all(|text| flow(text) == Some(*import))
            })),
        }
    }

    fn mark(&self) -> Option<DecimalMark> {
        let numbers = || {
            let cells = self
                .rows
                .iter()
                .flat_map(|row| self.columns.values.iter().map(|c| row.cell(c.index)));
            cells.map(|cell| split_unit(cell).0)
        };
        let votes = |mark| {
            numbers()
                .filter(|text| evident_mark(text) == Some(mark))
                .count()
        };
        self.options.csv.decimal.or_else(|| {
            match (votes(DecimalMark::Point), votes(DecimalMark::Comma)) {
                // Between commas, a number with a point and no comma is written the English way.
                (0, 0) => (self.delimiter == ',' && !numbers().any(|text| text.contains(',')))
                    .then_some(DecimalMark::Point),
                (points, commas) if commas > points => Some(DecimalMark::Comma),
                _ => Some(DecimalMark::Point),
            }
        })
    }

    pub(super) fn timing(&self, sink: &mut Sink) -> Result<Timing, Error> {
        let (time, options) = (&self.columns.time, &self.options.csv);
        let read = |row| time.when.read(row).ok().map(|(stamp, _)| (row, stamp));
        let stamps: Vec<_> = self.rows.iter().copied().filter_map(read).collect();
        let order = self.date_order(&stamps, sink)?;
        let pairs = self.pairs(&stamps, order);
        let rises = pairs.iter().filter(|(a, b)| a < b).count();
        let falls = pairs.iter().filter(|(a, b)| a > b).count();
        let is_newest_first = falls > rises;
        let is_in_order = rises.min(falls) * 4 <= rises.max(falls);
        let is_counted = self.is_counted(&stamps)?;
        let edge = options.stamps.or(time.edge);
        let edge = edge.or(time.when.period.map(|_| Edge::Start));
        let needs_zone = stamps.iter().any(|(_, stamp)| stamp.offset.is_none());
        Ok(Timing {
            when: time.when,
            until: time.until,
            edge,
            duration: self.duration(&pairs),
            published_seconds: self.publisher.and_then(|known| known.interval),
            is_register: options.values == Some(Values::Register),
            is_counted,
            midnight_ends_day: edge != Some(Edge::Start)
                && is_in_order
                && midnight_ends_day(&pairs),
            order,
            zone: self.zone(needs_zone, sink),
            is_newest_first,
            open_folds: HashSet::new(),
        })
    }

    /// Whether numbered periods are counted from 1 at midnight, and not read off the clock.
    fn is_counted(&self, stamps: &[(&Row, Stamp)]) -> Result<bool, Error> {
        let time = &self.columns.time;
        let (Some(period), None) = (time.when.period, self.options.csv.stamps) else {
            return Ok(false);
        };
        match stamps.iter().filter_map(|(_, stamp)| stamp.clock).min() {
            Some(0) => Ok(false),
            _ if time.edge == Some(Edge::Start) => Ok(false),
            Some(first) if first == period => Ok(true),
            _ => Err(Error::ambiguous(
                "the periods of a day could be numbered from 0, by their starts, or from 1, by their ends",
                STAMPS_FLAG,
            )),
        }
    }

    fn time_header(&self) -> Words {
        let when = self.columns.time.when;
        let cells: Vec<_> = when
            .date
            .iter()
            .chain(&when.clock)
            .map(|index| self.header.cell(*index))
            .collect();
        Words::new(&cells.join(" "))
    }

    fn zone(&self, is_needed: bool, sink: &mut Sink) -> Option<TimeZone> {
        if self.options.timezone.is_some() {
            return self.options.timezone.clone();
        }
        // "UTC+1" has a number after the word, and is not UTC.
        let header = self.time_header();
        let is_shifted = (0..=14).any(|n| header.has(&format!("{n} {n:02} {n:02}00")));
        if header.has("utc gmt") && !is_shifted && !header.has("bst local") {
            return Some(TimeZone::UTC);
        }
        let publisher = self.publisher?;
        if is_needed {
            sink.notice(format!(
                "the header is that of {}, whose times are in {}; --timezone changes that",
                publisher.name, publisher.zone
            ));
        }
        parse_zone(publisher.zone).ok()
    }

    fn date_order(
        &self,
        stamps: &[(&Row, Stamp)],
        sink: &mut Sink,
    ) -> Result<Option<DateOrder>, Error> {
        let dates = || {
            stamps.iter().filter_map(|(row, stamp)| match stamp.date? {
                date @ WrittenDate::Numbers { parts, dotted } => {
                    Some((*row, date, parts[2] < 100, dotted))
                }
                WrittenDate::Known(_) => None,
            })
        };
        let (None, Some((_, _, is_short, dotted))) = (self.options.csv.date_order, dates().next())
        else {
            return Ok(self.options.csv.date_order);
        };
        let header = self.time_header();
        let spelled = [
            ("yy_mm_dd", DateOrder::Ymd),
            ("dd_mm", DateOrder::Dmy),
            ("mm_dd", DateOrder::Mdy),
        ];
        if let Some((_, order)) = spelled.into_iter().find(|(phrase, _)| header.has(phrase)) {
            return Ok(Some(order));
        }
        if is_short {
            sink.notice(
                "the last number of a date is taken as its year; --date-order ymd changes that",
            );
        }
        // The rows that only `order` can read. One mistyped date must not outvote the rest.
        let only = |order, other| {
            let unique = dates().filter(|(_, date, ..)| date.read(Some(other)).is_none());
            unique
                .filter_map(|(row, date, ..)| date.read(Some(order)).map(|_| row))
                .collect::<Vec<_>>()
        };
        let (day_first, month_first) = (
            only(DateOrder::Dmy, DateOrder::Mdy),
            only(DateOrder::Mdy, DateOrder::Dmy),
        );
        Ok(match (day_first.len(), month_first.len()) {
            (0, 0) => self
                .publisher
                .and_then(|known| known.date_order)
                .or_else(|| {
                    dotted.then(|| {
                        sink.notice(
                            "dates with dots are taken as day first; --date-order changes that",
                        );
                        DateOrder::Dmy
                    })
                }),
            (days, months) if days > 10 * months => Some(DateOrder::Dmy),
            (days, months) if months > 10 * days => Some(DateOrder::Mdy),
            _ => {
                let (day, month) = (day_first[0].line(), month_first[0].line());
                let doubt = format!("line {day} has the day first and line {month} the month");
                return Err(Error::ambiguous(doubt, DATE_ORDER_FLAG));
            }
        })
    }

    fn pairs(&self, stamps: &[(&Row, Stamp)], order: Option<DateOrder>) -> Vec<Pair> {
        let mut latest = HashMap::new();
        let pair = |(row, stamp): &(&Row, Stamp)| {
            let time = unix(stamp.wall(order)?, Offset::UTC);
            let series = self.columns.series(self.labels, row);
            Some((latest.insert(series, time)?, time))
        };
        stamps.iter().filter_map(pair).collect()
    }

    /// The column of durations and the seconds in its unit, which its header or the rows must show.
    fn duration(&self, pairs: &[Pair]) -> Option<(usize, u64)> {
        let index = self.columns.duration;
        let index = index.filter(|_| self.options.csv.interval_length.is_none())?;
        let words = Words::new(self.header.cell(index));
        let units = [
            ("seconds secs sec s", 1),
            ("minutes mins min", 60),
            ("hours h", 3600),
        ];
        let first = (self.rows.iter()).find_map(|row| row.cell(index).parse::<u64>().ok());
        let fits = |unit: u64| {
            let seconds = first.and_then(|number| number.checked_mul(unit));
            let is_step = |(a, b): &Pair| a != b && Some(a.abs_diff(*b)) == seconds;
            pairs.iter().any(is_step)
        };
        let named = units.iter().find(|(names, _)| words.has(names));
        let (_, unit) = named.or_else(|| units[..2].iter().find(|(_, unit)| fits(*unit)))?;
        Some((index, *unit))
    }
}

/// Whether a unit in `text` follows a number, as in `6 kW`.
fn states_an_amount(text: &str) -> bool {
    text.rsplit_once(|c: char| c.is_ascii_digit())
        .and_then(|(_, rest)| rest.trim_start().split(|c: char| !c.is_alphabetic()).next())
        .is_some_and(|word| Unit::from_symbol(word).is_some())
}

/// Whether 00:00 stands next to the late evening of its own date, and never to the early morning.
fn midnight_ends_day(pairs: &[Pair]) -> bool {
    let day = i64::from(DAY);
    let mut neighbours = pairs.iter().filter_map(|(a, b)| {
        let (midnight, clock) = (a.min(b), (a - b).abs());
        (midnight % day == 0 && (1..day).contains(&clock)).then_some(clock)
    });
    let is_late = |clock| clock >= day - i64::from(HOUR);
    neighbours.next().is_some_and(is_late) && neighbours.all(is_late)
}
