//! Values that several commands take.

use std::ops::Range;

use anyhow::{Context, Result};
use gridseal_api::v1::{Suite, TimeRange};
use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};

pub(crate) fn duration(text: &str) -> Result<prost_types::Duration> {
    Ok(humantime::parse_duration(text)?.try_into()?)
}

pub(crate) fn suite(text: &str) -> Result<Suite> {
    Ok(text.parse::<gridseal_protocol::Suite>()?.into())
}

/// A day, and nothing more: a time of day would be dropped unseen.
pub(crate) fn date(text: &str) -> Result<civil::Date> {
    let date = text.parse::<civil::Date>().ok();
    date.filter(|date| date.to_string() == text)
        .with_context(|| format!("{text:?} is not a date; write it as 2026-01-31"))
}

/// The days of a month such as 2026-01.
pub(crate) fn month(text: &str) -> Result<Range<civil::Date>> {
    let first = date(&format!("{text}-01"))
        .ok()
        .context("write it as 2026-01")?;
    Ok(first..first.last_of_month().tomorrow()?)
}

pub(crate) fn attribute(text: &str) -> Result<(String, String)> {
    let (name, value) = text.split_once('=').context("write it as NAME=VALUE")?;
    Ok((
        gridseal_api::details::attribute_name(name),
        value.trim().to_owned(),
    ))
}

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct TokenLifetime {
    /// For how long the join token works [default: 7d]
    #[arg(long, value_parser = duration, value_name = "DURATION")]
    pub(crate) token_lifetime: Option<prost_types::Duration>,
}

#[derive(Clone, clap::Args)]
pub(crate) struct Period {
    /// From this time on: 2026-01-31, 2026-01-31T18:00 or with an offset
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Up to, and not including, this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// A calendar month of --timezone, such as 2026-01, in place of --from and --to
    #[arg(long, value_parser = month, conflicts_with_all = ["from", "to"])]
    month: Option<Range<civil::Date>>,
    /// The zone of times without an offset: a name such as Europe/London, or +10:00
    #[arg(long, default_value = "UTC", value_parser = gridseal_formats::parse_zone, allow_hyphen_values = true, value_name = "ZONE")]
    pub(crate) timezone: TimeZone,
}

impl Period {
    pub(crate) fn range(&self) -> Result<Option<TimeRange>> {
        let (from, to) = match &self.month {
            Some(days) => (Some(days.start.to_string()), Some(days.end.to_string())),
            None => (self.from.clone(), self.to.clone()),
        };
        let moment = |text: Option<String>| text.map(|text| self.moment(&text)).transpose();
        Ok(Some(TimeRange {
            start: moment(from)?,
            end: moment(to)?,
        }))
    }

    /// The two ends, as readings carry times.
    pub(crate) fn bounds(&self) -> Result<(Option<u32>, Option<u32>)> {
        let TimeRange { start, end } = self.range()?.unwrap_or_default();
        let [from, to] =
            [start, end].map(|time| time.map(|time| time.seconds.clamp(0, u32::MAX.into()) as u32));
        anyhow::ensure!(
            from.zip(to).is_none_or(|(from, to)| from < to),
            "--to must be later than --from; for one day, give the next day as --to"
        );
        Ok((from, to))
    }

    fn moment(&self, text: &str) -> Result<prost_types::Timestamp> {
        let local = |_| self.timezone.to_timestamp(text.parse::<civil::DateTime>()?);
        let moment = text.parse::<Timestamp>().or_else(local).ok();
        let moment = moment.with_context(|| {
            format!("{text:?} is not a time; write it as 2026-01-31 or 2026-01-31T18:00")
        })?;
        Ok(prost_types::Timestamp {
            seconds: moment.as_second(),
            nanos: 0,
        })
    }
}
