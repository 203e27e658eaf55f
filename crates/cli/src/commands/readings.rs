//! The commands that query readings and use.

use anyhow::Result;
use gridseal_api::names;
use gridseal_api::v1::activity_service_client::ActivityServiceClient;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{
    LeftOut, ListSeriesRequest, Quantity, Reading, SeriesStatus, StreamReadingsRequest,
};
use serde_json::{Value, json};
use tonic::transport::Channel;

use super::{completeness, export, gaps, summary, totals};
use crate::arguments::Period;
use crate::output::{self, Output};
use crate::{Connection, customers};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Count a meter's readings, and show its use
    #[command(
        after_help = "Example:\n  gridseal readings summary flat-1 --from 2026-01-01 --to 2026-02-01"
    )]
    Summary {
        #[command(flatten)]
        meter: Subject,
        #[command(flatten)]
        period: Period,
    },
    /// List a meter's readings, by channel and then time
    #[command(after_help = "Example:\n  gridseal readings list flat-1 --from 2026-01-31")]
    List {
        #[command(flatten)]
        meter: Subject,
        #[command(flatten)]
        period: Period,
    },
    /// Write readings or their sums as CSV, JSON Lines, NEM12 or Green Button
    #[command(
        after_help = "Examples:\n  gridseal readings export flat-1 --format nem12 --output flat-1.csv\n  gridseal readings export --all --by day --timezone Europe/London --from 2026-01-01 --to 2026-02-01"
    )]
    Export(export::Options),
    /// List the times for which readings are missing, and long pauses of a register, whose use is billed as an estimate
    #[command(
        after_help = "The list does not tell the two apart. For only the missing time, pass --to and --register-spacing 10y.\n\nExample:\n  gridseal readings gaps --all --from 2026-01-01 --to 2026-02-01"
    )]
    Gaps(gaps::Options),
    /// Report how much of each meter's use is measured, estimated or missing
    #[command(
        after_help = "Example:\n  gridseal readings completeness --all --from 2026-01-01 --to 2026-02-01 --incomplete"
    )]
    Completeness(completeness::Options),
    /// Sum the use of a station's or a group's meters by period, and show a feeder's loss
    #[command(
        after_help = "Examples:\n  gridseal readings totals gateway --interval 1d --head feeder-1\n  gridseal readings totals --group north --interval 1month --timezone Europe/London"
    )]
    Totals(totals::Options),
    /// Show what is missing of a meter's sealed items, as of the last that arrived
    #[command(after_help = "Example:\n  gridseal readings series flat-1")]
    Series {
        #[command(flatten)]
        meter: Subject,
    },
    /// Show a feeder's hourly totals across providers, withholding those of too few meters
    #[command(after_help = "Example:\n  gridseal readings feeder gateway --month 2026-01")]
    Feeder(super::feeder::Options),
    /// Print readings as they are stored, one to a line, until interrupted
    #[command(after_help = "Example:\n  gridseal readings watch --json")]
    Watch(super::watch::Options),
    #[command(flatten)]
    Correct(super::corrections::Command),
}

#[derive(clap::Args)]
pub(crate) struct Subject {
    /// The meter
    name: String,
    /// Ask this provider, such as a former one [default: the meter's own]
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
}

impl Subject {
    async fn provider(&self, connection: &Connection) -> Result<Channel> {
        connection
            .provider_of(&self.name, self.provider.as_deref())
            .await
    }
}

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    match command {
        Command::Summary { meter, period } => {
            let (range, provider) = (period.range()?, meter.provider(connection).await?);
            if meter.provider.is_none() {
                customers::mention_former_provider_of(&meter.name, &period, connection).await?;
            }
            summary::run(meter.name, range, provider, output).await
        }
        Command::List { meter, period } => {
            let request = StreamReadingsRequest {
                meter: meter.name.clone(),
                range: period.range()?,
            };
            let mut pages = ReadingServiceClient::new(meter.provider(connection).await?)
                .stream_readings(request)
                .await?
                .into_inner();
            let mut list = output.list("readings");
            while let Some(page) = pages.message().await? {
                page.readings
                    .iter()
                    .try_for_each(|reading| list.push(&row(reading)))?;
            }
            list.finish()
        }
        Command::Series { meter } => {
            let mut provider = ActivityServiceClient::new(meter.provider(connection).await?);
            let request = ListSeriesRequest { meter: meter.name };
            let listed = provider.list_series(request).await?.into_inner();
            output.table(
                "series",
                listed.series.iter().map(series_row).collect::<Vec<_>>(),
            )
        }
        Command::Export(options) => export::run(options, connection, output).await,
        Command::Gaps(options) => gaps::run(options, connection, output).await,
        Command::Completeness(options) => completeness::run(options, connection, output).await,
        Command::Feeder(options) => super::feeder::run(options, connection, output).await,
        Command::Totals(options) => totals::run(options, connection, output).await,
        Command::Watch(options) => super::watch::readings(options, connection, output).await,
        Command::Correct(command) => super::corrections::run(command, connection, output).await,
    }
}

fn series_row(series: &SeriesStatus) -> Value {
    let end = if series.end_verified {
        "verified"
    } else {
        "unverified"
    };
    json!({
        "series": series.id,
        "as_of": output::time(series.update_time),
        "items": series.items,
        "missing": series.missing,
        "lost": series.lost,
        "unopened": series.unopened,
        "ended": output::time(series.end_time),
        "end": series.end_time.map(|_| end),
    })
}

pub(crate) fn row(reading: &Reading) -> Value {
    let channel = reading.channel.unwrap_or_default();
    json!({
        "time": output::time(reading.time),
        "seconds": reading.seconds,
        "device": channel.device,
        "quantity": names::of_variant(channel.quantity()),
        "kind": names::of_variant(channel.kind()),
        "tariff": channel.tariff,
        "value": reading.value,
        "unit": match channel.quantity() {
            Quantity::Gas | Quantity::Water => "mL",
            Quantity::ReactiveImport | Quantity::ReactiveExport => "mvarh",
            _ => "mWh",
        },
        "quality": names::of_variant(reading.quality()),
        "restarted": reading.restarted,
        "received": output::time(reading.receive_time),
        "sealed": reading.sealed,
        "left_out": (reading.left_out() != LeftOut::Unspecified).then(|| names::of_variant(reading.left_out())),
    })
}
