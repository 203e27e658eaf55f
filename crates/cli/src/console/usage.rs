//! A day, week or month of one meter's energy, as bars.

use std::convert::Infallible;
use std::ops::Range;

use anyhow::Result;
use gridseal_formats::series::{Period, Sum, Sums, Total};
use gridseal_protocol::reading::Quantity;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;
use jiff::{Span, ToSpan, ZonedDateTime};
use serde::Deserialize;

use crate::customers::Customer;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum View {
    Day,
    #[default]
    Week,
    Month,
}

/// The day, week or month that is shown.
pub(super) struct Window {
    pub(super) view: View,
    pub(super) start: ZonedDateTime,
    pub(super) end: ZonedDateTime,
}

/// The energy of one step of a window, in milliwatt-hours.
pub(super) struct Bar {
    pub(super) start: ZonedDateTime,
    pub(super) seconds: u32,
    /// `None` where the meter has sent nothing of the kind, which is not the same as zero.
    pub(super) import: Option<u64>,
    pub(super) export: Option<u64>,
    /// For how many seconds there is data, of import and of export.
    covered: [u32; 2],
}

impl Bar {
    pub(super) fn covered_seconds(&self) -> u32 {
        self.covered[0].max(self.covered[1])
    }
}

impl Window {
    pub(super) fn around(date: Date, view: View, zone: &TimeZone) -> Result<Self> {
        let (first, length) = match view {
            View::Day => (date, 1.day()),
            View::Week => (
                date.checked_sub(i64::from(date.weekday().to_monday_zero_offset()).days())?,
                1.week(),
            ),
            View::Month => (date.first_of_month(), 1.month()),
        };
        let midnight = |date: Date| zone.to_zoned_datetime(date.to_datetime(Time::midnight()));
        Ok(Self {
            view,
            start: midnight(first)?,
            end: midnight(first.checked_add(length)?)?,
        })
    }

    pub(super) fn title(&self) -> String {
        let format = match self.view {
            View::Day => "%A %-d %B %Y",
            View::Week => "Week of %-d %B %Y",
            View::Month => "%B %Y",
        };
        self.start.strftime(format).to_string()
    }

    pub(super) fn times(&self) -> Range<u32> {
        unix(&self.start)..unix(&self.end)
    }

    fn step(&self) -> (Period, Span) {
        match self.view {
            View::Day => (Period::HalfHour, 30.minutes()),
            View::Week => (Period::Hour, 1.hour()),
            View::Month => (Period::Day, 1.day()),
        }
    }

    /// Every step of the window, with or without data.
    pub(super) async fn bars(&self, meter: &Customer) -> Result<Vec<Bar>> {
        let ((period, step), mut bars, mut start) = (self.step(), Vec::new(), self.start.clone());
        while start < self.end {
            let next = start.checked_add(step)?;
            bars.push(Bar {
                seconds: unix(&next) - unix(&start),
                start: std::mem::replace(&mut start, next),
                import: None,
                export: None,
                covered: [0; 2],
            });
        }
        let mut add = |Sum {
                           reading,
                           covered_seconds,
                       }: Sum| {
            let place = bars
                .partition_point(|bar| unix(&bar.start) <= reading.time)
                .checked_sub(1);
            if let Some(bar) = place
                .filter(|_| self.times().contains(&reading.time))
                .map(|place| &mut bars[place])
            {
                let (energy, covered) = match reading.channel.quantity {
                    Quantity::Import => (&mut bar.import, &mut bar.covered[0]),
                    Quantity::Export => (&mut bar.export, &mut bar.covered[1]),
                    _ => return Ok::<_, Infallible>(()),
                };
                (*energy, *covered) = (
                    Some(energy.unwrap_or(0).saturating_add(reading.value)),
                    covered.saturating_add(covered_seconds),
                );
            }
            Ok(())
        };
        let (mut total, mut sums) = (
            Total::default(),
            Sums::new(period, self.start.time_zone().clone()),
        );
        let times = meter.reach(self.times()).await?;
        meter
            .read(times, |reading| {
                Ok(total
                    .push(reading)
                    .map_or(Ok(()), |used| sums.push(used, &mut add))?)
            })
            .await?;
        sums.finish().into_iter().try_for_each(add)?;
        Ok(bars)
    }
}

pub(super) fn unix(time: &ZonedDateTime) -> u32 {
    time.timestamp().as_second().clamp(0, u32::MAX.into()) as u32
}
