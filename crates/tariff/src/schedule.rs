//! The days of a bill, divided into slots at each change of price.

use std::ops::Range;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;

use crate::{Error, PriceList, Pricing, Rate, Result, Tariff, refuse};

/// Five years, whose quarter-hours fit into one request for use.
const MAX_DAYS: i32 = 1830;
const QUARTER_HOUR: usize = 900;

/// Whole local days, as slots that follow each other and each have one price.
#[derive(Clone, Debug)]
pub struct Schedule {
    zone: TimeZone,
    days: Range<Date>,
    pub(crate) slots: Vec<(Range<u32>, Rate)>,
}

impl Tariff {
    /// Fails if `prices` lacks any of the time. They are needed if the tariff is [dynamic](Self::dynamic).
    pub fn schedule(&self, days: Range<Date>, prices: Option<&PriceList>) -> Result<Schedule> {
        let mut schedule = Schedule {
            zone: self.zone.clone(),
            days,
            slots: Vec::new(),
        };
        if !(1..=MAX_DAYS).contains(&schedule.day_count()) {
            refuse!(
                "a bill is for 1 to {MAX_DAYS} days, and its last day is the one before its end"
            );
        }
        let Range { start, end } = schedule.times_of(&schedule.days)?;
        match (&self.pricing, prices) {
            (Pricing::Bands(bands), _) => {
                for time in (start..end).step_by(QUARTER_HOUR) {
                    let rate = bands.rate_at(self.zone.to_datetime(instant(time)));
                    schedule.extend(
                        time..time.saturating_add(QUARTER_HOUR as u32).min(end),
                        rate,
                    );
                }
            }
            (Pricing::Dynamic(_), None) => refuse!("the tariff needs its price list"),
            (Pricing::Dynamic(_), Some(PriceList(list))) => {
                let mut rest = list.iter().skip_while(|listed| listed.end <= start.into());
                let mut time = start;
                while time < end {
                    let clip = |seconds: i64| seconds.clamp(time.into(), end.into()) as u32;
                    let listed = match rest.next() {
                        Some(listed) if listed.start <= time.into() => listed,
                        next => refuse!(
                            "there is no price from {} to {}; add it, or give the list an `end` column if its prices last for different times",
                            self.local(time),
                            self.local(next.map_or(end, |next| clip(next.start)))
                        ),
                    };
                    let (import, export) = listed.prices;
                    let export = export.or(self.export_price).unwrap_or_default();
                    let until = clip(listed.end);
                    schedule.extend(
                        time..until,
                        Rate {
                            band: 0,
                            import,
                            export,
                        },
                    );
                    time = until;
                }
            }
        }
        Ok(schedule)
    }

    fn local(&self, time: u32) -> String {
        instant(time)
            .to_zoned_datetime(self.zone.clone())
            .strftime("%FT%R%:z")
            .to_string()
    }
}

impl Schedule {
    pub fn days(&self) -> Range<Date> {
        self.days.clone()
    }

    /// A day on which the clocks change is one day.
    pub fn day_count(&self) -> i32 {
        (self.days.end - self.days.start).get_days()
    }

    /// In Unix seconds.
    pub fn slots(&self) -> impl ExactSizeIterator<Item = Range<u32>> {
        self.slots.iter().map(|(times, _)| times.clone())
    }

    /// The schedule of some of its days.
    pub fn part(&self, days: Range<Date>) -> Result<Self> {
        if days.is_empty() || days.start < self.days.start || self.days.end < days.end {
            refuse!(
                "{} to {} is not a part of the days billed",
                days.start,
                days.end
            );
        }
        let Range { start, end } = self.times_of(&days)?;
        let clipped = self
            .slots
            .iter()
            .map(|(times, rate)| (times.start.max(start)..times.end.min(end), *rate));
        Ok(Self {
            zone: self.zone.clone(),
            days,
            slots: clipped.filter(|(times, _)| !times.is_empty()).collect(),
        })
    }

    fn times_of(&self, days: &Range<Date>) -> Result<Range<u32>> {
        let midnight = |day: Date| {
            let seconds = day
                .to_zoned_datetime(self.zone.clone())
                .ok()
                .map(|start| start.timestamp().as_second());
            seconds
                .and_then(|seconds| u32::try_from(seconds).ok())
                .ok_or_else(|| Error(format!("{day} is outside the years 1970 to 2105")))
        };
        Ok(midnight(days.start)?..midnight(days.end)?)
    }

    fn extend(&mut self, times: Range<u32>, rate: Rate) {
        match self.slots.last_mut() {
            Some((last, held)) if *held == rate => last.end = times.end,
            _ => self.slots.push((times, rate)),
        }
    }
}

fn instant(seconds: u32) -> Timestamp {
    Timestamp::UNIX_EPOCH + jiff::SignedDuration::from_secs(seconds.into())
}
