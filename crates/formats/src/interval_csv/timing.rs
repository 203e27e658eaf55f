//! From a row's wall-clock times to its place in time.

use std::collections::HashSet;

use jiff::ToSpan;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use super::Fault;
use super::stamp::{Stamp, WrittenDate};
use super::time_columns::When;
use crate::decimal::Decimal;
use crate::error::quoted;
use crate::table::Row;
use crate::time::{DAY, HOUR, span, unix};
use crate::{DateOrder, Edge, Error};

/// How many times in a repeated hour may wait for their second occurrence.
const MAX_OPEN_FOLDS: usize = 65_536;

pub(super) const DATE_ORDER_FLAG: &str = "--date-order dmy|mdy|ymd";
pub(super) const STAMPS_FLAG: &str = "--stamps start|end";

/// What a row says about its own interval.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// Unix seconds.
    pub(super) time: i64,
    /// The seconds since midnight on the wall clock, up to 24:00.
    pub(super) clock: u32,
    /// The offset that the stamp carries.
    pub(super) offset: Option<Offset>,
    pub(super) seconds: Option<i64>,
    /// The row gives both edges, and `time` is the first.
    pub(super) is_start: bool,
}

pub(super) struct Timing {
    pub(super) when: When,
    pub(super) until: When,
    /// The edge of its interval that a time is, if a flag or the header says.
    pub(super) edge: Option<Edge>,
    /// A column of durations, and the seconds in its unit.
    pub(super) duration: Option<(usize, u64)>,
    /// The interval of a known layout.
    pub(super) published_seconds: Option<i64>,
    pub(super) is_register: bool,
    /// Numbered periods count the time that has passed since midnight, whatever the clocks do.
    pub(super) is_counted: bool,
    /// 00:00 is written for 24:00.
    pub(super) midnight_ends_day: bool,
    pub(super) order: Option<DateOrder>,
    pub(super) zone: Option<TimeZone>,
    pub(super) is_newest_first: bool,
    /// Times in the repeated hour that a series has had once.
    pub(super) open_folds: HashSet<(u64, DateTime)>,
}

impl Timing {
    /// The place of `row`, or why the clocks never showed its time. `series` tells apart the rows
    /// of one time.
    pub(super) fn place(
        &mut self,
        row: &Row,
        (mut stamp, mut end): (Stamp, Option<Stamp>),
        series: impl FnOnce() -> u64,
    ) -> Result<Result<Place, String>, Fault> {
        if let Some(period) = self.when.period.filter(|_| self.is_counted) {
            return self.counted_place(row, stamp, period, series).map(Ok);
        } else if stamp.clock > Some(DAY) {
            let message = "the number of the period is past the end of the day";
            return Err(Fault::Misfit(
                message.into(),
                Some("--interval-length MINUTES"),
            ));
        } else if self.midnight_ends_day && stamp.clock == Some(0) {
            stamp.clock = Some(DAY);
        }
        if self.until.is_given() && !self.is_register {
            end = Some(self.until.read(row)?.0);
        }
        let wall = self.wall(stamp, row)?;
        let offsets = self.offsets(stamp, wall, row)?;
        let may_be_end = end.is_none() && self.edge != Some(Edge::Start);
        let offset = match offsets {
            AmbiguousOffset::Unambiguous { offset } => offset,
            AmbiguousOffset::Fold { before, after } => {
                match self.is_second_occurrence(series(), wall)? == self.is_newest_first {
                    true => before,
                    false => after,
                }
            }
            // An interval may end at the moment at which the clocks jump.
            AmbiguousOffset::Gap { before, .. }
                if may_be_end && self.starts_gap(stamp, wall, row) =>
            {
                before
            }
            AmbiguousOffset::Gap { .. } => {
                return Ok(Err(format!(
                    "{wall} does not exist in this zone, whose clocks went forward"
                )));
            }
        };
        let time = unix(wall, offset);
        span(time, time)?;
        let seconds = match (end, self.duration) {
            _ if self.is_register => None,
            (Some(end), _) => {
                let is_repeated = matches!(offsets, AmbiguousOffset::Fold { .. });
                let end = Stamp {
                    date: end.date.or(stamp.date),
                    offset: end.offset.or(stamp.offset),
                    ..end
                };
                Some(self.seconds_until(end, (wall, time), is_repeated, row)?)
            }
            (None, Some((index, unit))) => Some(duration(row.cell(index), unit)?),
            (None, None) => self.when.period.map(i64::from),
        };
        Ok(Ok(Place {
            time,
            clock: stamp.clock.unwrap_or(0),
            offset: stamp.offset,
            seconds,
            is_start: end.is_some(),
        }))
    }

    /// The place of a period that is numbered from 1, in a day that may have 23 or 25 hours.
    fn counted_place(
        &mut self,
        row: &Row,
        stamp: Stamp,
        period: u32,
        series: impl FnOnce() -> u64,
    ) -> Result<Place, Fault> {
        let passed = i64::from(stamp.clock.unwrap_or(0));
        let day = self.wall(
            Stamp {
                clock: None,
                ..stamp
            },
            row,
        )?;
        let [midnight, _] = self.instants(stamp, day, row)?;
        let [next, _] = self.instants(stamp, day.saturating_add(1.day()), row)?;
        let is_repeated = next - midnight > DAY.into()
            && self.is_second_occurrence(series(), day.saturating_add(passed.seconds()))?;
        if passed == 0 || midnight + passed > next || is_repeated {
            let doubt = format!(
                "line {}: the periods of {} are not counted from 1 to its end in this zone",
                row.line(),
                day.date()
            );
            let flag =
                "--stamps start|end if they are numbered by the clock, or another --timezone";
            return Err(Error::ambiguous(doubt, flag).into());
        }
        let (end, seconds) = (midnight + passed, i64::from(period));
        Ok(Place {
            time: if self.is_register { end } else { end - seconds },
            clock: 0,
            offset: None,
            seconds: Some(seconds),
            is_start: true,
        })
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
        stamp.wall(self.order).ok_or_else(|| {
            let fits = |order| stamp.wall(Some(order)).is_some();
            match fits(DateOrder::Dmy) || fits(DateOrder::Mdy) {
                true => Fault::Misfit(
                    format!("{} has its day and month in another order", cell()),
                    Some(DATE_ORDER_FLAG),
                ),
                false => format!("{} is not a date", cell()).into(),
            }
        })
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

fn duration(cell: &str, unit: u64) -> Result<i64, String> {
    Decimal::parse(cell)
        .filter(|number| !number.is_negative())
        .and_then(|number| number.scaled(unit, 1))
        .and_then(|seconds| u32::try_from(seconds).ok())
        .filter(|seconds| *seconds > 0)
        .map(i64::from)
        .ok_or_else(|| format!("{} is not a duration", quoted(cell)))
}
