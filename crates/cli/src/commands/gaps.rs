//! The report of missing readings.

use std::time::Duration;

use anyhow::Result;
use gridseal_formats::export::LOOK_BACK;
use gridseal_formats::names;
use gridseal_formats::series::Missing;
use jiff::Timestamp;
use jiff::tz::{Offset, TimeZone};
use serde_json::json;

use crate::Connection;
use crate::arguments::Period;
use crate::customers::Choice;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    meters: Choice,
    #[command(flatten)]
    period: Period,
    /// Readings of a register that are further apart than this leave a gap
    #[arg(long, default_value = "2h", value_parser = humantime::parse_duration, value_name = "DURATION")]
    register_spacing: Duration,
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let (from, to) = options.period.bounds()?;
    let spacing = options.register_spacing.as_secs();
    let spacing = spacing.try_into().unwrap_or(u32::MAX);
    // An interval that starts before the range can cover the start of it.
    let times = from.unwrap_or(0).saturating_sub(LOOK_BACK)..to.unwrap_or(u32::MAX);
    let zone = &options.period.timezone;

    let mut customers = options.meters.open(connection).await?;
    let mut list = output.list("gaps");
    while let Some(customer) = customers.next().await? {
        let row = |quantity: &str, start: Option<u32>, end: Option<u32>, intervals: Option<u32>| {
            json!({
                "meter": customer.name,
                "quantity": quantity,
                "start": start.and_then(|time| show(time, zone)),
                "end": end.and_then(|time| show(time, zone)),
                "seconds": start.zip(end).map(|(start, end)| end - start),
                "intervals": intervals,
            })
        };
        let (mut missing, mut is_heard) = (Missing::new(from, to, spacing), false);
        let reading = customer.read(times.clone(), |reading| {
            is_heard |= reading.time.saturating_add(reading.seconds.max(1)) > from.unwrap_or(0);
            Ok(missing.push(reading)?)
        });
        reading.await?;
        match missing.finish().filter(|_| is_heard) {
            None => list.push(&row("all", from, to, None))?,
            Some(gaps) => {
                for (quantity, gap) in gaps {
                    let quantity = names::quantity(quantity);
                    list.push(&row(
                        quantity,
                        Some(gap.start),
                        Some(gap.end),
                        gap.intervals,
                    ))?;
                }
            }
        }
    }
    list.finish()
}

fn show(seconds: u32, zone: &TimeZone) -> Option<String> {
    let time = Timestamp::from_second(seconds.into()).ok()?;
    Some(match zone.to_offset(time) {
        Offset::UTC => time.to_string(),
        offset => time.display_with_offset(offset).to_string(),
    })
}
