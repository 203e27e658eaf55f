//! A day, week or month of one meter's energy, as bars.

use std::ops::Range;

use anyhow::Result;
use gridseal_api::v1::StreamUsageRequest;
use gridseal_formats::series::{Calendar, Period, Periods};
use gridseal_protocol::reading::Quantity;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;
use jiff::{ToSpan, ZonedDateTime};
use serde::Deserialize;

use crate::customers::Customer;
use crate::usage;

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
    /// For how long there is data, of import or of export, whichever is longer.
    pub(super) covered_seconds: u32,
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

    /// Every step of the window, with or without data.
    pub(super) async fn bars(&self, meter: &Customer) -> Result<Vec<Bar>> {
        let period = match self.view {
            View::Day => Period::HalfHour,
            View::Week => Period::Hour,
            View::Month => Period::Day,
        };
        let (times, zone) = (self.times(), self.start.time_zone());
        // The steps are sent as times, since this machine's zone may have no name.
        let mut steps = Periods::new(times.clone(), Some(Calendar::new(period, zone.clone())));
        let request = StreamUsageRequest {
            range: usage::range(&times),
            cuts: steps
                .starting_at(times.start)
                .map(|step| step.end)
                .collect(),
            ..Default::default()
        };
        let (mut rows, mut bars) = (meter.usage(request).await?, Vec::new());
        while let Some(row) = rows.next().await? {
            let seconds = row.times.end - row.times.start;
            let [import, export] = [Quantity::Import, Quantity::Export].map(|quantity| {
                let amount = row.amounts.get(&quantity)?;
                let covered = seconds.saturating_sub(amount.missing_seconds as u32);
                (covered > 0 || amount.value > 0).then_some((amount.value, covered))
            });
            bars.push(Bar {
                start: self
                    .start
                    .checked_add(i64::from(row.times.start - times.start).seconds())?,
                seconds,
                import: import.map(|(value, _)| value),
                export: export.map(|(value, _)| value),
                covered_seconds: [import, export]
                    .iter()
                    .flatten()
                    .map(|known| known.1)
                    .max()
                    .unwrap_or(0),
            });
        }
        Ok(bars)
    }
}

pub(super) fn unix(time: &ZonedDateTime) -> u32 {
    time.timestamp().as_second().clamp(0, u32::MAX.into()) as u32
}
