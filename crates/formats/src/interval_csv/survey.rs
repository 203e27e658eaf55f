//! Settles from the first rows what the flags and the header leave open.

use std::collections::{BTreeMap, HashMap, HashSet};

use jiff::tz::{Offset, TimeZone};

use super::columns::Columns;
use super::publisher;
use super::stamp::{Stamp, WrittenDate};
use super::timing::{DATE_ORDER_FLAG, Length, Timing};
use super::values::{Interpreter, Memo, is_volume, split_unit};
use super::vocabulary::{Meaning, Words, unit_in};
use crate::decimal::{Decimal, evident_mark};
use crate::error::quoted;
use crate::sink::Sink;
use crate::table::Row;
use crate::time::{DAY, unix};
use crate::{DateOrder, DecimalMark, Edge, Error, ReadOptions, Values, parse_zone};

pub(super) struct Survey<'a> {
    pub(super) options: &'a ReadOptions,
    pub(super) titles: &'a [Row],
    pub(super) header: &'a Row,
    pub(super) delimiter: char,
    pub(super) columns: &'a Columns,
    pub(super) rows: &'a [&'a Row],
}

/// Two rows of one series that follow each other, and the seconds from the first to the second.
type Pair<'a> = (&'a Row, &'a Row, i64);

impl Survey<'_> {
    pub(super) fn interpreter(&self) -> Interpreter {
        let (columns, options) = (self.columns, &self.options.csv);
        let title_cells = || self.titles.iter().flat_map(Row::cells);
        // A lone W or L in a title is more likely part of an address.
        let mut units = title_cells()
            .filter(|cell| Words::new(cell).has("kwh wh mwh kw m3 m³"))
            .filter_map(unit_in);
        let title_unit = units
            .next()
            .filter(|first| units.all(|unit| unit == *first));
        let unit_cells = || {
            columns
                .unit
                .iter()
                .flat_map(|index| self.rows.iter().map(|row| row.cell(*index)))
        };
        Interpreter {
            label: columns.label,
            unit_column: columns.unit,
            status: columns.status,
            given_unit: options.unit,
            title_unit,
            has_volume_rows: unit_cells().any(is_volume) && !self.labels_name_fluids(),
            fluid: options.fluid,
            mark: self.mark(),
            labels: Memo::new(),
            statuses: Memo::new(),
        }
    }

    fn labels_name_fluids(&self) -> bool {
        let labels: HashSet<_> = self
            .columns
            .label
            .iter()
            .flat_map(|i| self.rows.iter().map(|row| row.cell(*i)))
            .collect();
        labels
            .into_iter()
            .filter_map(Meaning::of_label)
            .any(|meaning| meaning.fluid.is_some())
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
        let stamps: Vec<_> = self
            .rows
            .iter()
            .filter_map(|row| Some((*row, self.columns.when.read(row).ok()?.0)))
            .collect();
        let order = self.date_order(&stamps, sink)?;
        let pairs = self.pairs(&stamps, order);
        self.refuse_mixed_series(&pairs)?;
        let length = match self.holds_registers(&pairs)? {
            true => Length::Instant,
            false => self.length(&pairs),
        };
        let has_range = self
            .rows
            .iter()
            .take(20)
            .any(|row| matches!(self.columns.when.read(row), Ok((_, Some(_)))));
        let edge = match self.options.csv.stamps.or(self.columns.edge) {
            _ if has_range || self.columns.until.is_given() || length == Length::Instant => {
                Edge::Start
            }
            Some(edge) => edge,
            None if stamps.iter().any(|(_, stamp)| stamp.clock == Some(DAY)) => {
                sink.notice("times are taken as the ends of intervals, since 24:00 occurs; --stamps start changes that");
                Edge::End
            }
            None => {
                sink.notice(
                    "times are taken as the starts of intervals; --stamps end changes that",
                );
                Edge::Start
            }
        };
        let steps = |wanted: i64| {
            pairs
                .iter()
                .filter(|(.., seconds)| seconds.signum() == wanted)
                .count()
        };
        let needs_zone = stamps.iter().any(|(_, stamp)| stamp.offset.is_none());
        Ok(Timing {
            when: self.columns.when,
            until: self.columns.until,
            edge,
            length,
            order,
            zone: self.zone(needs_zone, sink),
            is_newest_first: steps(-1) > steps(1),
            open_folds: HashSet::new(),
        })
    }

    fn time_header(&self) -> Words {
        let when = self.columns.when;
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
        let publisher = publisher::recognise(self.header)?;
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
            ("yy mm dd", DateOrder::Ymd),
            ("dd mm", DateOrder::Dmy),
            ("mm dd", DateOrder::Mdy),
        ];
        if let Some((_, order)) = spelled
            .into_iter()
            .find(|(phrase, _)| header.has_phrase(phrase))
        {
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
            (0, 0) => publisher::recognise(self.header)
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

    fn pairs<'a>(&self, stamps: &[(&'a Row, Stamp)], order: Option<DateOrder>) -> Vec<Pair<'a>> {
        let mut latest = HashMap::new();
        let mut pairs = Vec::new();
        let selection = self.options.select.as_deref().zip(self.columns.meter);
        let is_selected = |row: &Row| selection.is_none_or(|(id, index)| row.cell(index) == id);
        for (row, stamp) in stamps.iter().filter(|(row, _)| is_selected(row)) {
            let Some(wall) = stamp.wall(order) else {
                continue;
            };
            let time = unix(wall, stamp.offset.unwrap_or(Offset::UTC));
            if let Some((before, then)) = latest.insert(self.columns.series(row), (*row, time)) {
                pairs.push((before, *row, time - then));
            }
        }
        pairs
    }

    /// Mostly different values for the same time mean that a column was missed.
    fn refuse_mixed_series(&self, pairs: &[Pair]) -> Result<(), Error> {
        let differs = |a: &Row, b: &Row| {
            self.columns
                .values
                .iter()
                .any(|c| a.cell(c.index) != b.cell(c.index))
        };
        let clashes: Vec<_> = pairs
            .iter()
            .filter(|(a, b, seconds)| *seconds == 0 && differs(a, b))
            .collect();
        match clashes.first() {
            Some((a, b, _)) if clashes.len() >= 10 && clashes.len() * 3 > pairs.len() => {
                Err(Error::ambiguous(
                    format!(
                        "many rows share a time, such as lines {} and {}, and no known column tells them apart",
                        a.line(),
                        b.line()
                    ),
                    "--meter-column COLUMN or --time-column COLUMN",
                ))
            }
            _ => Ok(()),
        }
    }

    fn holds_registers(&self, pairs: &[Pair]) -> Result<bool, Error> {
        if let Some(values) = self.options.csv.values {
            return Ok(values == Values::Register);
        }
        let mark = self.mark().unwrap_or(DecimalMark::Point);
        for column in &self.columns.values {
            let name = self.header.cell(column.index);
            let value = |row: &Row| {
                Decimal::parse_with(split_unit(row.cell(column.index)).0, mark)?.scaled(1000, 1)
            };
            let in_time_order = pairs
                .iter()
                .filter_map(|(a, b, seconds)| match seconds.signum() {
                    1 => value(a).zip(value(b)),
                    -1 => value(b).zip(value(a)),
                    _ => None,
                });
            let steps: Vec<_> = in_time_order.collect();
            // A running total never falls, and is far larger than its steps.
            let is_creeping = |(before, after): &(u64, u64)| {
                *before >= 100_000 && (*before..before + before / 20).contains(after)
            };
            let rises = steps
                .iter()
                .filter(|(before, after)| after > before)
                .count();
            let creeps = rises >= 5
                && steps.iter().filter(|step| is_creeping(step)).count() * 100 >= steps.len() * 99;
            if creeps || Words::new(name).names_registers() {
                let doubt = format!(
                    "the column {} looks like a running total, not the use in each interval",
                    quoted(name)
                );
                return Err(Error::ambiguous(doubt, "--values register|interval"));
            }
        }
        Ok(false)
    }

    fn length(&self, pairs: &[Pair]) -> Length {
        let mut counts = BTreeMap::new();
        for (.., seconds) in pairs.iter().filter(|(.., seconds)| *seconds != 0) {
            *counts.entry(seconds.unsigned_abs()).or_insert(0usize) += 1;
        }
        // A stray row between two intervals makes two odd steps.
        let is_round =
            |seconds: &u64| u64::from(DAY).is_multiple_of(*seconds) || *seconds > u64::from(DAY);
        if counts.keys().any(is_round) {
            counts.retain(|seconds, _| is_round(seconds));
        }
        // The shortest step that is not rare: longer ones are gaps.
        let most = counts.values().copied().max().unwrap_or(0);
        let usual = counts
            .iter()
            .find(|(_, count)| **count * 4 >= most)
            .map(|(seconds, _)| *seconds);
        let given = self
            .options
            .csv
            .interval_length
            .map(|minutes| u64::from(minutes.get()) * 60);
        if let (None, Some(index)) = (given, self.columns.duration) {
            let words = Words::new(self.header.cell(index));
            let first = self
                .rows
                .iter()
                .find_map(|row| row.cell(index).parse::<u64>().ok());
            let named = [
                ("seconds secs sec s", 1),
                ("minutes mins min", 60),
                ("hours h", 3600),
            ];
            let unit = named
                .into_iter()
                .find(|(names, _)| words.has(names))
                .map(|(_, unit)| unit);
            let fitting = [1, 60]
                .into_iter()
                .find(|unit| first.is_some_and(|n| n.checked_mul(*unit) == usual));
            if let Some(unit) = unit.or(fitting) {
                return Length::Column(index, unit);
            }
        }
        let published = publisher::recognise(self.header).and_then(|known| known.interval);
        match given
            .or(usual)
            .or(published)
            .and_then(|seconds| u32::try_from(seconds).ok())
        {
            Some(DAY) => Length::Day,
            Some(seconds) if given.is_none() && (28 * DAY..=31 * DAY).contains(&seconds) => {
                Length::Month
            }
            Some(seconds) => Length::Seconds(seconds),
            None => Length::Unknown,
        }
    }
}
