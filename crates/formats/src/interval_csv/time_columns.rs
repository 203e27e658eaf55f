//! Which columns give a row's time.

use std::collections::HashMap;

use jiff::tz::Offset;

use super::columns::{Sample, name_of};
use super::stamp::Stamp;
use super::vocabulary::Role;
use super::words::Words;
use crate::error::quoted;
use crate::table::Row;
use crate::time::{HOUR, unix};
use crate::{CsvOptions, DateOrder, Edge, Error};

/// The most numbered periods in a day: quarter hours, when the clocks go back.
const MAX_PERIODS: u32 = 100;

/// The one or two columns that give a time.
#[derive(Clone, Copy, Default)]
pub(super) struct When {
    pub(super) date: Option<usize>,
    pub(super) clock: Option<usize>,
    /// The seconds in a period, if `clock` holds the numbers of periods.
    pub(super) period: Option<u32>,
}

pub(super) struct TimeColumns {
    pub(super) when: When,
    /// The edge of its interval that `when` is, if a header says.
    pub(super) edge: Option<Edge>,
    pub(super) until: When,
    rivals: Vec<Rival>,
}

/// A column that could have been chosen as well. That does not matter as long as the two agree.
struct Rival {
    chosen: Candidate,
    other: Candidate,
    names: String,
}

/// A column of times, and what the first rows have in it.
#[derive(Clone, Copy)]
struct Candidate {
    index: usize,
    edge: Option<Edge>,
    has_date: bool,
    has_clock: bool,
    /// Its times need no zone.
    is_absolute: bool,
}

impl When {
    /// The stamp in these columns, and the end if a cell holds a range.
    pub(super) fn read(self, row: &Row) -> Result<(Stamp, Option<Stamp>), String> {
        let refuse = |index| format!("{} is not a date or time", quoted(row.cell(index)));
        let read = |index| Stamp::parse_range(row.cell(index)).ok_or_else(|| refuse(index));
        let read_clock = |index| match self.period {
            None => read(index),
            Some(period) => {
                let number = period_number(row.cell(index)).ok_or_else(|| refuse(index))?;
                let clock = Some(number * period);
                Ok((
                    Stamp {
                        clock,
                        ..Stamp::default()
                    },
                    None,
                ))
            }
        };
        match (
            self.date.map(read).transpose()?,
            self.clock.map(read_clock).transpose()?,
        ) {
            (Some((day, _)), Some((time, end))) => Ok((
                Stamp {
                    date: day.date,
                    ..time
                },
                end,
            )),
            (day, time) => day.or(time).ok_or_else(|| "the row has no time".into()),
        }
    }

    pub(super) fn is_given(self) -> bool {
        self.date.or(self.clock).is_some()
    }
}

fn period_number(cell: &str) -> Option<u32> {
    cell.parse()
        .ok()
        .filter(|number| *number <= MAX_PERIODS && cell.len() <= 3)
}

impl Candidate {
    fn of(sample: &Sample, index: usize) -> Option<Self> {
        let parse = |cell| Some(Stamp::parse_range(cell)?.0);
        let stamps: Vec<_> = sample.cells(index).filter_map(parse).collect();
        let dated = stamps.iter().filter(|stamp| stamp.date.is_some()).count();
        let name = sample.header.cell(index);
        (!stamps.is_empty()).then(|| Self {
            index,
            edge: match Role::of(name) {
                Some(Role::Time(edge)) => edge,
                _ => None,
            },
            has_date: dated * 2 >= stamps.len(),
            has_clock: stamps.iter().any(|stamp| stamp.time_of_day().is_some()),
            is_absolute: stamps.iter().any(|stamp| stamp.offset.is_some())
                || Words::new(name).has("utc gmt"),
        })
    }
}

/// The best date and time of day among `candidates`, the earlier of equals.
fn choose(candidates: &[Candidate]) -> (Option<Candidate>, Option<Candidate>) {
    let dates = candidates.iter().filter(|c| c.has_date);
    // Of a local and a UTC column, the one that needs no zone is better.
    let date = dates.min_by_key(|c| (!c.has_clock, !c.is_absolute));
    let clock = candidates.iter().find(|c| !c.has_date);
    let clock = clock.filter(|_| !date.is_some_and(|date| date.has_clock));
    (date.copied(), clock.copied())
}

impl TimeColumns {
    pub(super) fn find(sample: &Sample, options: &CsvOptions) -> Result<Self, Error> {
        let timed = (sample.roles.iter()).filter(|(_, role)| matches!(role, Role::Time(_)));
        let timed: Vec<_> = timed.map(|(index, _)| *index).collect();
        let all: Vec<_> = (timed
            .iter()
            .filter_map(|index| Candidate::of(sample, *index)))
        .collect();
        let with_edge = |edge| Vec::from_iter(all.iter().copied().filter(|c| c.edge == edge));
        let [starts, plain, mut ends] = [Some(Edge::Start), None, Some(Edge::End)].map(with_edge);
        let has_clock = |group: &[Candidate]| group.iter().any(|c| c.has_clock);
        // The group with a time of day is the row's own; dates alone may be those of a bill.
        let groups = [&starts, &plain, &ends];
        let group = (groups.into_iter().find(|group| has_clock(group)))
            .or_else(|| [&starts, &ends].into_iter().find(|group| !group.is_empty()))
            .unwrap_or(&plain);
        let (mut date, mut clock) = choose(group);
        if date.is_none() {
            date = groups.into_iter().find_map(|group| choose(group).0);
        }
        let mut doubted: Vec<_> = date.into_iter().chain(clock).collect();

        let named_date = sample.named_by(&options.date_column)?;
        let named_time = sample.named_by(&options.time_column)?;
        if let Some(index) = named_time {
            match Candidate::of(sample, index) {
                Some(whole) if whole.has_date && named_date.is_none() => {
                    (date, clock) = (Some(whole), None);
                    doubted.clear();
                }
                found => {
                    clock = found;
                    doubted.retain(|c| c.has_date);
                }
            }
        }
        if let Some(index) = named_date {
            date = Candidate::of(sample, index);
            doubted.retain(|c| !c.has_date);
            if named_time.is_none() && date.is_some_and(|date| !date.has_clock) {
                clock =
                    clock.or_else(|| groups.into_iter().flatten().copied().find(|c| !c.has_date));
            }
        }
        if let (None, Some(row)) = (date, sample.rows.first()) {
            let index = named_date.or(named_time).or(timed.first().copied());
            let doubt = format!(
                "no column holds dates in a known form (line {} has {})",
                row.line(),
                quoted(row.cell(index.unwrap_or(0)))
            );
            let flag = "--time-column COLUMN, or write them as 2024-01-31 13:30";
            return Err(Error::ambiguous(doubt, flag));
        }

        let chosen = || clock.into_iter().chain(date);
        let is_timed = chosen().any(|c| c.has_clock);
        let mut edge = chosen().find_map(|c| c.edge);
        let mut when = When {
            date: date.map(|c| c.index),
            clock: clock.map(|c| c.index),
            period: None,
        };
        let numbered = named_time.map_or(timed, |index| vec![index]);
        let is_numbered = |index: &usize| numbers_periods(sample, when, *index);
        if let Some(index) = numbered.into_iter().filter(|_| !is_timed).find(is_numbered) {
            when.clock = Some(index);
            when.period = Some(period_seconds(sample, index, options)?);
            if let Some(Role::Time(named)) = Role::of(sample.header.cell(index)) {
                edge = named;
            }
            ends.clear();
        }

        // Of two tables side by side, each has its end to the right of its start.
        let own = chosen().map(|c| c.index).max().unwrap_or(0);
        let next_start = starts.iter().find(|c| c.has_date && c.index > own);
        ends.retain(|end| next_start.is_none_or(|start| end.index < start.index));
        if ends.iter().any(|end| end.index > own) {
            ends.retain(|end| end.index > own);
        }
        let has_end = match edge {
            Some(Edge::End) => false,
            Some(Edge::Start) if !is_timed => true,
            Some(Edge::Start) => ends.iter().any(|end| sample.has_clocks(end.index)),
            None => named_time.is_none() && has_clock(&ends),
        };
        let (end_date, end_clock) = choose(if has_end { &ends } else { &[] });

        let mut rivals = Vec::new();
        for chosen in doubted {
            let is_rival = |other: &&Candidate| {
                other.edge == chosen.edge
                    && ![when.date, when.clock].contains(&Some(other.index))
                    && (other.has_date == chosen.has_date || chosen.has_clock && other.has_clock)
            };
            rivals.extend(all.iter().filter(is_rival).map(|other| {
                Rival {
                    chosen,
                    other: *other,
                    names: [chosen, *other]
                        .map(|c| name_of(sample.header, c.index))
                        .join(" and "),
                }
            }));
        }
        Ok(Self {
            when,
            edge,
            until: When {
                date: end_date.map(|c| c.index),
                clock: end_clock.map(|c| c.index),
                period: None,
            },
            rivals,
        })
    }

    /// Fails if it matters for `row` which of two columns was chosen.
    pub(super) fn check_rivals(&self, row: &Row) -> Result<(), Error> {
        let Some(rival) = self.rivals.iter().find(|rival| !rival.agrees(row)) else {
            return Ok(());
        };
        let doubt = format!(
            "the columns {} differ on line {}, and either could be the reading's time",
            rival.names,
            row.line()
        );
        let flag = "--time-column COLUMN, or --date-column COLUMN for a date whose time of day has its own";
        Err(Error::ambiguous(doubt, flag))
    }
}

impl Rival {
    fn agrees(&self, row: &Row) -> bool {
        let read = |c: Candidate| Stamp::parse_range(row.cell(c.index)).map(|(stamp, _)| stamp);
        let (Some(mut a), Some(mut b)) = (read(self.chosen), read(self.other)) else {
            return true;
        };
        let has_clocks = self.chosen.has_clock && self.other.has_clock;
        if !has_clocks {
            (a.clock, b.clock) = (None, None);
        }
        let agree = |order| {
            let seconds = |stamp: Stamp| match a.date.and(b.date) {
                Some(_) => Some(unix(stamp.wall(Some(order))?, Offset::UTC)),
                None => stamp.clock.map(i64::from),
            };
            let apart = seconds(a).zip(seconds(b)).map(|(a, b)| a.abs_diff(b));
            // One may be the other in another zone.
            let may_shift = self.chosen.is_absolute || self.other.is_absolute;
            let most = u64::from(HOUR) * if may_shift { 24 } else { 0 };
            apart.is_some_and(|apart| apart <= most && apart % 900 == 0)
        };
        [DateOrder::Dmy, DateOrder::Mdy].into_iter().any(agree)
    }
}

impl Sample<'_> {
    fn has_clocks(&self, index: usize) -> bool {
        let mut stamps = self.cells(index).filter_map(Stamp::parse_range);
        stamps.any(|(stamp, _)| stamp.clock.is_some())
    }
}

/// Whether the column `index` has small numbers that differ within one date.
fn numbers_periods(sample: &Sample, when: When, index: usize) -> bool {
    let mut first_of_date = HashMap::new();
    sample.rows.iter().any(|row| {
        let date = when.date.map(|date| row.cell(date));
        period_number(row.cell(index))
            .is_some_and(|number| *first_of_date.entry(date).or_insert(number) != number)
    })
}

fn period_seconds(sample: &Sample, index: usize, options: &CsvOptions) -> Result<u32, Error> {
    if let Some(minutes) = options.interval_length {
        return Ok(u32::from(minutes.get()) * 60);
    }
    let is_hour = Words::new(sample.header.cell(index)).has("hour hora heure uur stunde ora");
    let has_second_day = sample
        .cells(index)
        .filter(|cell| period_number(cell) == Some(1))
        .count()
        > 1;
    match sample.cells(index).filter_map(period_number).max() {
        Some(0..=25) if is_hour => Ok(HOUR),
        Some(23..=25) if has_second_day => Ok(HOUR),
        Some(46..=50) if has_second_day => Ok(HOUR / 2),
        Some(92..) => Ok(HOUR / 4),
        _ => Err(Error::ambiguous(
            format!(
                "the column {} numbers periods, and does not show how long they are",
                name_of(sample.header, index)
            ),
            "--interval-length MINUTES",
        )),
    }
}
