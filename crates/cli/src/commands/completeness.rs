//! The report of how much of each meter's use in a range is known.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use gridseal_api::time;
use gridseal_api::v1::StreamUsageRequest;
use gridseal_formats::names;
use jiff::tz::TimeZone;
use serde_json::{Value, json};

use crate::Connection;
use crate::arguments::Period;
use crate::customers::{Choice, Customer};
use crate::output::{self, Output};
use crate::sheet::{Format, Sheet};
use crate::usage::{self, Amount};

/// So that the time to the provider and back is not spent once for each meter.
const METERS_AT_ONCE: usize = 16;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    meters: Choice,
    #[command(flatten)]
    period: Period,
    /// Leave out what is wholly measured
    #[arg(long)]
    incomplete: bool,
    /// What to write [default: table, or json with --json]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
}

/// One quantity of a meter, or all of a meter that has never reported.
struct Line {
    is_measured: bool,
    is_missing: bool,
    fields: Value,
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let (from, to) = options.period.bounds()?;
    let from = from.context("give --month, or --from; without --to the period ends now")?;
    let times = from..to.unwrap_or(time::now().try_into()?);
    ensure!(!times.is_empty(), "--from is in the future");

    let meters = options
        .meters
        .open(&options.period, connection)
        .await?
        .into_stream()
        // An error must wait its turn behind the meters before it.
        .map(|customer| async { lines(customer?, &times, &options.period.timezone).await })
        .buffered(METERS_AT_ONCE);
    let mut meters = std::pin::pin!(meters);
    // Before the header, so that a mistyped name leaves stdout empty.
    let mut next = Ok(meters.try_next().await?);
    let mut report = Sheet::open(
        "meters",
        Format::chosen(options.format, output),
        stream::empty(),
    )
    .await?;
    let (mut count, mut measured, mut missing) = (0, 0, 0);
    while let Ok(Some(lines)) = next {
        count += u64::from(!lines.is_empty());
        measured += u64::from(!lines.is_empty() && lines.iter().all(|line| line.is_measured));
        missing += u64::from(lines.iter().any(|line| line.is_missing));
        for line in lines {
            if !(options.incomplete && line.is_measured) {
                report.push(line.fields)?;
            }
        }
        next = meters.try_next().await;
    }
    // The rows so far are shown before an error.
    report.finish()?;
    next?;
    let estimated = count - measured - missing;
    eprintln!(
        "meters: {count}; wholly measured: {measured}; with estimates: {estimated}; with missing data: {missing}"
    );
    Ok(())
}

async fn lines(customer: Customer, times: &Range<u32>, zone: &TimeZone) -> Result<Vec<Line>> {
    let request = StreamUsageRequest {
        range: usage::range(times),
        ..Default::default()
    };
    let mut rows = customer.usage(request).await?;
    let (row, seconds) = (rows.next().await?.unwrap_or_default(), times.len() as u64);
    let has_data = (row.amounts.values()).any(|amount| amount.missing_seconds < seconds);
    if customer.is_retired && !has_data {
        return Ok(Vec::new());
    }
    let line = |quantity, amount: &Amount| {
        let measured = seconds.saturating_sub(amount.estimated_seconds + amount.missing_seconds);
        let known = |value| Option::map(quantity, |_| usage::decimal(value));
        let last_end = quantity.and_then(|quantity| rows.extents.get(&quantity));
        Line {
            is_measured: measured == seconds,
            is_missing: amount.missing_seconds > 0,
            fields: json!({
                "meter": customer.name,
                "quantity": quantity.map_or("all", names::quantity),
                // Rounded down, so that 100 means all of it.
                "measured_percent": usage::decimal(measured * 10_000 / seconds * 10),
                "measured_seconds": measured,
                "estimated_seconds": amount.estimated_seconds,
                "missing_seconds": amount.missing_seconds,
                "value": known(amount.value),
                "estimated_value": known(amount.estimated_value),
                "unit": quantity.map(names::unit),
                "last_end": last_end.map(|extent| output::local_time(extent.end, zone)),
            }),
        }
    };
    let nothing = Amount {
        missing_seconds: seconds,
        ..Amount::default()
    };
    let reported = row
        .amounts
        .iter()
        .map(|(quantity, amount)| line(Some(*quantity), amount));
    Ok(reported
        .chain(row.amounts.is_empty().then(|| line(None, &nothing)))
        .collect())
}
