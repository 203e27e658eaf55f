//! Sums by the clock and calendar of a time zone.

use gridseal_protocol::reading::{Quality, Reading};
use jiff::ToSpan;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

use super::{Consumption, Step};
use crate::repeats::trust;
use crate::time::{HOUR, instant};

/// Use that is shared out over periods is an estimate if it was measured over more than this.
pub(crate) const MAX_EXACT_SPLIT: u32 = 15 * 60;

/// What to sum by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Period {
    HalfHour,
    Hour,
    Day,
    Month,
}

/// The use of one channel in one period.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sum {
    /// An interval that spans the period, with the worst quality of its parts.
    pub reading: Reading,
    /// How much of the period has data. Less than `reading.seconds` means that some is missing.
    pub covered_seconds: u32,
}

/// Sums intervals or registers, ordered by channel and then time. A period without data has no sum.
///
/// Use that straddles periods is shared in proportion to time, and the shares add up exactly.
#[derive(Clone, Debug)]
pub struct Sums {
    period: Period,
    zone: TimeZone,
    consumption: Consumption,
    open: Option<Sum>,
}

impl Sums {
    pub fn new(period: Period, zone: TimeZone) -> Self {
        Self {
            period,
            zone,
            consumption: Consumption::default(),
            open: None,
        }
    }

    /// Calls `emit` for each period that `reading` closes.
    pub fn push<E>(
        &mut self,
        reading: Reading,
        mut emit: impl FnMut(Sum) -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(Step::Used(used)) = self.consumption.push(reading) else {
            return Ok(());
        };
        let is_null = used.quality == Quality::Null;
        if is_null && used.value == 0 {
            return Ok(());
        }
        let end = used.time.saturating_add(used.seconds);
        let used_by = |time: u32| {
            (u128::from(used.value) * u128::from(time - used.time) / u128::from(end - used.time))
                as u64
        };
        let mut time = used.time;
        while time < end {
            let holds = |sum: &Sum| {
                let open = sum.reading;
                open.channel == used.channel
                    && (open.time..open.time + open.seconds).contains(&time)
            };
            if let Some(closed) = self.open.take_if(|sum| !holds(sum)) {
                emit(closed)?;
            }
            let mut sum = self.open.unwrap_or_else(|| {
                let (time, end) = self.period_at(time);
                let reading = Reading {
                    time,
                    seconds: end - time,
                    value: 0,
                    restarted: false,
                    ..used
                };
                Sum {
                    reading,
                    covered_seconds: 0,
                }
            });
            let until = end.min(sum.reading.time + sum.reading.seconds);
            let is_guess = until - time < used.seconds && used.seconds > MAX_EXACT_SPLIT;
            // A sum with a value in it is never "no data".
            let share = if is_guess || is_null {
                Quality::Estimated
            } else {
                used.quality
            };
            let qualities = [sum.reading.quality, share]
                .into_iter()
                .filter(|q| *q != Quality::Null);
            sum.reading.quality = qualities
                .min_by_key(|quality| trust(*quality))
                .unwrap_or(share);
            sum.reading.value = sum
                .reading
                .value
                .saturating_add(used_by(until) - used_by(time));
            sum.covered_seconds = sum
                .covered_seconds
                .saturating_add(until - time)
                .min(sum.reading.seconds);
            self.open = Some(sum);
            time = until;
        }
        Ok(())
    }

    /// The last sum. The next reading starts afresh, so it may be another meter's.
    pub fn finish(&mut self) -> Option<Sum> {
        self.consumption = Consumption::default();
        self.open.take()
    }

    /// The start and end of the period that holds `time`.
    fn period_at(&self, time: u32) -> (u32, u32) {
        let (seconds, date) = (i64::from(time), self.zone.to_datetime(instant(time)).date());
        let midnight = |date: Date| {
            let start = self.zone.to_timestamp(date.to_datetime(Time::midnight()));
            start.map_or(seconds, |start| start.as_second())
        };
        // By offset and not by wall clock, so that a repeated hour is two hours.
        let by_clock = |length: u32| {
            let local = seconds + i64::from(self.zone.to_offset(instant(time)).seconds());
            let start = seconds - local.rem_euclid(length.into());
            let end = start + i64::from(length);
            let change_before = self.zone.preceding(instant(seconds + 1)).next();
            let change_after = self.zone.following(instant(time)).next();
            (
                change_before.map_or(start, |change| start.max(change.timestamp().as_second())),
                change_after.map_or(end, |change| end.min(change.timestamp().as_second())),
            )
        };
        let (start, end) = match self.period {
            Period::HalfHour => by_clock(HOUR / 2),
            Period::Hour => by_clock(HOUR),
            Period::Day => (midnight(date), midnight(date.saturating_add(1.day()))),
            Period::Month => {
                let first = date.first_of_month();
                (midnight(first), midnight(first.saturating_add(1.month())))
            }
        };
        (
            start.clamp(0, seconds) as u32,
            end.max(seconds + 1).min(u32::MAX.into()) as u32,
        )
    }
}
