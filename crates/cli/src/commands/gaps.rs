//! The report of missing readings.

use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::{Gap, StreamGapsRequest};
use gridseal_formats::names;
use serde_json::json;

use crate::arguments::Period;
use crate::customers::Choice;
use crate::output::{self, Output};
use crate::{Connection, usage};

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    meters: Choice,
    #[command(flatten)]
    period: Period,
    /// Readings of a register that are further apart than this leave a gap, even if the use between them is known
    #[arg(long, default_value = "2h", value_parser = humantime::parse_duration, value_name = "DURATION")]
    register_spacing: Duration,
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    options.period.bounds()?;
    let spacing = options.register_spacing.as_secs().clamp(1, u32::MAX.into());
    let request = StreamGapsRequest {
        meter: String::new(),
        range: options.period.range()?,
        register_spacing: Some(Duration::from_secs(spacing).try_into()?),
    };
    let show =
        |time: Option<u32>| time.map(|time| output::local_time(time, &options.period.timezone));

    let mut customers = options.meters.open(&options.period, connection).await?;
    let mut list = output.list("gaps");
    loop {
        let customer = match customers.next().await {
            Ok(Some(customer)) => customer,
            Err(error) if customers.count == 0 => return Err(error),
            // The rows so far are shown before an error.
            end => return list.finish().and(end.map(drop)),
        };
        let row = |gap: &Gap| {
            let range = gap.range.unwrap_or_default();
            let (start, end) = (usage::unix(range.start), usage::unix(range.end));
            list.push(&json!({
                "meter": customer.name,
                "quantity": usage::quantity(gap.quantity).map_or("all", names::quantity),
                "start": show(start),
                "end": show(end),
                "seconds": start.zip(end).map(|(start, end)| end.saturating_sub(start)),
                "intervals": (gap.intervals > 0).then_some(gap.intervals),
            }))
        };
        customer.gaps(request.clone(), row).await?;
    }
}
