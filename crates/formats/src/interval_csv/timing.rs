//! From a row's wall-clock times to the interval that it covers.

use std::collections::HashSet;

use jiff::ToSpan;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use super::Fault;
use super::columns::When;
use super::stamp::{Stamp, WrittenDate};
use crate::decimal::Decimal;
use crate::error::quoted;
use crate::table::Row;
use crate::time::{HOUR, span, unix};
use crate::{DateOrder, Edge, Error};

/// How many times in a repeated hour may wait for their second occurrence.
const MAX_OPEN_FOLDS: usize = 65_536;

pub(super) const DATE_ORDER_FLAG: &str = "--date-order dmy|mdy|ymd";

/// Where the length of an interval comes from, when its row gives no end.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Length {
    Seconds(u32),
    /// A column, and the seconds in its unit.
    Column(usize, u64),
    Day,
    Month,
    /// A register has none.
    Instant,
    Unknown,
}

pub(super) struct Timing {
    pub(super) when: When,
    pub(super) until: When,
    pub(super) edge: Edge,
    pub(super) length: Length,
    pub(super) order: Option<DateOrder>,
    pub(super) zone: Option<TimeZone>,
    pub(super) is_newest_first: bool,
    /// Times in the repeated hour that a series has had once.
    pub(super) open_folds: HashSet<(u64, DateTime)>,
}

impl When {
    /// The stamp in these columns, and the end if a cell holds a range.
    pub(super) fn read(self, row: &Row) -> Result<(Stamp, Option<Stamp>), String> {
        let read = |index| {
            let cell = row.cell(index);
            Stamp::parse_range(cell)
                .ok_or_else(|| format!("{} is not a date or time", quoted(cell)))
        };
        match (
            self.date.map(read).transpose()?,
            self.clock.map(read).transpose()?,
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

impl Timing {
    /// The start and length of the row's interval. `series` tells apart the rows of one time.
    pub(super) fn interval(
        &mut self,
        row: &Row,
        series: impl FnOnce() -> u64,
    ) -> Result<(u32, u32), Fault> {
        let (stamp, mut end) = self.when.read(row)?;
        if self.until.is_given() && self.length != Length::Instant {
            end = Some(self.until.read(row)?.0);
        }
        let wall = self.wall(stamp, row)?;
        let offsets = self.offsets(stamp, wall, row)?;
        let time = match offsets {
            AmbiguousOffset::Unambiguous { offset } => unix(wall, offset),
            AmbiguousOffset::Fold { before, after } => {
                let is_second = self.is_second_occurrence(series(), wall)?;
                unix(
                    wall,
                    if is_second == self.is_newest_first {
                        before
                    } else {
                        after
                    },
                )
            }
            // An interval may end at the moment at which the clocks jump.
            AmbiguousOffset::Gap { before, .. }
                if self.edge == Edge::End && self.starts_gap(stamp, wall, row) =>
            {
                unix(wall, before)
            }
            AmbiguousOffset::Gap { .. } => {
                return Err(format!("{wall} does not exist in this zone, whose clocks went forward; check --timezone").into());
            }
        };
        let sign: i64 = if self.edge == Edge::Start { 1 } else { -1 };
        let other = match (end, self.length) {
            (_, Length::Instant) => return Ok(span(time, time)?),
            (Some(end), _) => {
                let is_repeated = matches!(offsets, AmbiguousOffset::Fold { .. });
                let end = Stamp {
                    date: end.date.or(stamp.date),
                    offset: end.offset.or(stamp.offset),
                    ..end
                };
                return Ok(span(
                    time,
                    time + self.seconds_until(end, (wall, time), is_repeated, row)?,
                )?);
            }
            (_, Length::Seconds(seconds)) => time + sign * i64::from(seconds),
            (_, Length::Column(index, unit)) => {
                let cell = row.cell(index);
                let seconds = Decimal::parse(cell)
                    .filter(|n| !n.is_negative())
                    .and_then(|n| n.scaled(unit, 1));
                let seconds = seconds
                    .filter(|s| *s > 0)
                    .ok_or_else(|| format!("{} is not a duration", quoted(cell)))?;
                time + sign * seconds as i64
            }
            (_, Length::Day | Length::Month) => {
                let step = if self.length == Length::Day {
                    sign.days()
                } else {
                    sign.months()
                };
                self.instants(stamp, wall.saturating_add(step), row)?[0]
            }
            (_, Length::Unknown) => {
                let doubt = format!(
                    "the rows do not show how long the interval on line {} is",
                    row.line()
                );
                return Err(Error::ambiguous(doubt, "--interval-length MINUTES").into());
            }
        };
        match span(time.min(other), time.max(other))? {
            (_, 0) => Err(String::from("the interval has no length").into()),
            interval => Ok(interval),
        }
    }

    fn seconds_until(
        &self,
        end: Stamp,
        (start_wall, start): (DateTime, i64),
        is_repeated: bool,
        row: &Row,
    ) -> Result<i64, Fault> {
        let wall = self.wall(end, row)?;
        let on_the_wall = wall.duration_since(start_wall).as_secs();
        let mut ends = self.instants(end, wall, row)?.to_vec();
        // A time of day without a date may be tomorrow's, and a last day is included.
        if self.until.date.is_none() || end.clock.is_none() {
            ends.extend(self.instants(end, wall.saturating_add(1.day()), row)?);
        }
        let seconds = match ends.into_iter().find(|end| *end > start) {
            _ if is_repeated && (1..=i64::from(HOUR)).contains(&on_the_wall) => on_the_wall,
            Some(end) => end - start,
            None => return Err(String::from("the interval does not end after it starts").into()),
        };
        // Some write the last second or minute of an interval as its end: 00:14 for 00:15.
        Ok(match seconds {
            _ if seconds % 60 == 59 => seconds + 1,
            _ if seconds % 300 == 240 => seconds + 60,
            _ => seconds,
        })
    }

    fn wall(&self, stamp: Stamp, row: &Row) -> Result<DateTime, Fault> {
        let cell = || quoted(row.cell(self.when.date.unwrap_or(0)));
        if self.order.is_none() && matches!(stamp.date, Some(WrittenDate::Numbers { .. })) {
            let doubt = format!(
                "line {}: {} could have the day or the month first",
                row.line(),
                cell()
            );
            return Err(Error::ambiguous(doubt, DATE_ORDER_FLAG).into());
        }
        Ok(stamp
            .wall(self.order)
            .ok_or_else(|| format!("{} is not a date", cell()))?)
    }

    fn offsets(&self, stamp: Stamp, wall: DateTime, row: &Row) -> Result<AmbiguousOffset, Error> {
        match (stamp.offset, &self.zone) {
            (Some(offset), _) => Ok(AmbiguousOffset::Unambiguous { offset }),
            (None, Some(zone)) => Ok(zone.to_ambiguous_timestamp(wall).offset()),
            (None, None) => Err(Error::ambiguous(
                format!(
                    "line {}: the time {wall} has no UTC offset, and the file names no time zone",
                    row.line()
                ),
                "--timezone ZONE, such as UTC or Europe/London",
            )),
        }
    }

    /// The earlier and the later instant that `wall` can mean.
    fn instants(&self, stamp: Stamp, wall: DateTime, row: &Row) -> Result<[i64; 2], Error> {
        let offsets: [Offset; 2] = match self.offsets(stamp, wall, row)? {
            AmbiguousOffset::Unambiguous { offset }
            | AmbiguousOffset::Gap { before: offset, .. } => [offset; 2],
            AmbiguousOffset::Fold { before, after } => [before, after],
        };
        Ok(offsets.map(|offset| unix(wall, offset)))
    }

    fn starts_gap(&self, stamp: Stamp, wall: DateTime, row: &Row) -> bool {
        let just_before = self.offsets(stamp, wall.saturating_sub(1.second()), row);
        matches!(just_before, Ok(AmbiguousOffset::Unambiguous { .. }))
    }

    fn is_second_occurrence(&mut self, series: u64, wall: DateTime) -> Result<bool, Error> {
        if self.open_folds.remove(&(series, wall)) {
            return Ok(true);
        }
        if self.open_folds.len() == MAX_OPEN_FOLDS {
            return Err(Error::Limit(format!(
                "more than the limit of {MAX_OPEN_FOLDS} times in a repeated hour occur only once; check --timezone"
            )));
        }
        self.open_folds.insert((series, wall));
        Ok(false)
    }
}
