//! Periods by the clock and calendar of a time zone.

use std::ops::Range;

use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

use crate::time::{DAY, HOUR, instant};

/// A unit of the clock or the calendar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Period {
    #[cfg_attr(feature = "clap", value(skip))]
    Second,
    QuarterHour,
    HalfHour,
    Hour,
    Day,
    Week,
    Month,
}

/// Divides time into periods.
#[derive(Clone, Debug)]
pub struct Calendar {
    period: Period,
    count: u32,
    zone: TimeZone,
    /// A time in which the zone's offset stays the same, and that offset. It spares most look-ups.
    steady: (Range<i64>, i64),
}

impl Calendar {
    pub fn new(period: Period, zone: TimeZone) -> Self {
        Self::of_several(1, period, zone)
    }

    /// With `count` periods to each, counted from the start of 1970.
    pub fn of_several(count: u32, period: Period, zone: TimeZone) -> Self {
        Self {
            period,
            count: count.max(1),
            zone,
            steady: (0..0, 0),
        }
    }

    /// How many of which period make one of its own, and in which zone.
    pub fn parts(&self) -> (u32, Period, &TimeZone) {
        (self.count, self.period, &self.zone)
    }

    /// The period that holds `time`, in Unix seconds.
    pub fn at(&mut self, time: u32) -> Range<u32> {
        let time = i64::from(time);
        let Range { start, end } = match self.period {
            Period::Second => self.by_clock(time, 1),
            Period::QuarterHour => self.by_clock(time, HOUR / 4),
            Period::HalfHour => self.by_clock(time, HOUR / 2),
            Period::Hour => self.by_clock(time, HOUR),
            Period::Day | Period::Week | Period::Month => self.by_date(time),
        };
        start.clamp(0, time) as u32..end.max(time + 1).min(u32::MAX.into()) as u32
    }

    /// By offset and not by wall clock, so that a repeated hour is two hours.
    fn by_clock(&mut self, time: i64, unit: u32) -> Range<i64> {
        if !self.steady.0.contains(&time) {
            let before = self.zone.preceding(instant(time + 1)).next();
            let after = self.zone.following(instant(time)).next();
            self.steady = (
                before.map_or(i64::MIN, |change| change.timestamp().as_second())
                    ..after.map_or(i64::MAX, |change| change.timestamp().as_second()),
                self.zone.to_offset(instant(time)).seconds().into(),
            );
        }
        let ((steady, offset), length) = (&self.steady, i64::from(unit) * i64::from(self.count));
        let start = time - (time + offset).rem_euclid(length);
        start.max(steady.start)..(start + length).min(steady.end)
    }

    fn by_date(&self, time: i64) -> Range<i64> {
        let date = self.zone.to_datetime(instant(time)).date();
        let day = date.duration_since(Date::constant(1970, 1, 1)).as_secs() / i64::from(DAY);
        let number = match self.period {
            Period::Month => (i64::from(date.year()) - 1970) * 12 + i64::from(date.month()) - 1,
            // 1970 began on a Thursday.
            Period::Week => (day + 3).div_euclid(7),
            _ => day,
        };
        let count = i64::from(self.count);
        let mut first = number - number.rem_euclid(count);
        // A clock that is put back across midnight shows a date whose day is over.
        if self.start_of(first + count) <= time {
            first += count;
        }
        self.start_of(first)..self.start_of(first + count)
    }

    /// When the day, week or month with this number begins.
    fn start_of(&self, number: i64) -> i64 {
        let day = |day: i64| {
            TimeZone::UTC
                .to_datetime(instant(day * i64::from(DAY)))
                .date()
        };
        let date = match self.period {
            Period::Month => i16::try_from(1970 + number.div_euclid(12))
                .ok()
                .and_then(|year| Date::new(year, number.rem_euclid(12) as i8 + 1, 1).ok()),
            Period::Week => Some(day(number * 7 - 3)),
            _ => Some(day(number)),
        };
        let midnight = |date: Date| self.zone.to_timestamp(date.to_datetime(Time::midnight()));
        let start = date.filter(|date| (1900..2200).contains(&date.year()));
        match start.map(midnight) {
            Some(Ok(start)) => start.as_second(),
            _ if number < 0 => i64::MIN,
            _ => i64::MAX,
        }
    }
}
