//! Values that several commands take.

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
    /// The zone of times without an offset: a name such as Europe/London, or +10:00
    #[arg(long, default_value = "UTC", value_parser = gridseal_formats::parse_zone, allow_hyphen_values = true, value_name = "ZONE")]
    pub(crate) timezone: TimeZone,
}

impl Period {
    pub(crate) fn range(&self) -> Result<Option<TimeRange>> {
        let moment =
            |text: &Option<String>| text.as_deref().map(|text| self.moment(text)).transpose();
        Ok(Some(TimeRange {
            start: moment(&self.from)?,
            end: moment(&self.to)?,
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
