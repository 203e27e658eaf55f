use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use gridseal_api::names;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{
    EraseMeterRequest, GetSummaryRequest, GetTotalsRequest, Quantity, Reading,
    StreamReadingsRequest, Total,
};
use serde_json::{Value, json};
use tonic::transport::Channel;

use super::{export, gaps};
use crate::Connection;
use crate::arguments::{self, Period};
use crate::output::{self, Output, watt_hours};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Count and sum a meter's readings
    #[command(
        after_help = "Example:\n  gridseal readings summary flat-1 --from 2026-01-01 --to 2026-02-01"
    )]
    Summary {
        #[command(flatten)]
        meter: Customer,
        #[command(flatten)]
        period: Period,
    },
    /// List a meter's readings, by channel and then time
    #[command(after_help = "Example:\n  gridseal readings list flat-1 --from 2026-01-31")]
    List {
        #[command(flatten)]
        meter: Customer,
        #[command(flatten)]
        period: Period,
    },
    /// Write readings or their sums as CSV, JSON Lines, NEM12 or Green Button
    #[command(
        after_help = "Examples:\n  gridseal readings export flat-1 --format nem12 --output flat-1.csv\n  gridseal readings export --all --by day --timezone Europe/London --from 2026-01-01 --to 2026-02-01"
    )]
    Export(export::Options),
    /// List the times for which readings are missing
    #[command(
        after_help = "Example:\n  gridseal readings gaps --all --from 2026-01-01 --to 2026-02-01"
    )]
    Gaps(gaps::Options),
    /// Sum the energy of all meters at or below a gateway or aggregator, by interval
    #[command(after_help = "Example:\n  gridseal readings totals gateway --interval 1d")]
    Totals {
        station: String,
        /// The width of each total, counted from midnight UTC
        #[arg(long, default_value = "1h", value_parser = arguments::duration, value_name = "DURATION")]
        interval: prost_types::Duration,
        /// Only this provider's meters [default: every provider's]
        #[arg(long, value_name = "NAME")]
        provider: Option<String>,
        #[command(flatten)]
        period: Period,
    },
    /// Print readings as they are stored, one to a line, until interrupted
    #[command(after_help = "Example:\n  gridseal readings watch --json")]
    Watch(super::watch::Options),
    /// Delete a meter's readings, alarms and commands for good
    #[command(after_help = "Example:\n  gridseal readings erase flat-1 --yes")]
    Erase {
        #[command(flatten)]
        meter: Customer,
        /// Confirm that the data is to go
        #[arg(long)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Customer {
    /// The meter
    name: String,
    /// Ask this provider, such as a former one [default: the meter's own]
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
}

impl Customer {
    async fn client(&self, connection: &Connection) -> Result<ReadingServiceClient<Channel>> {
        connection
            .provider_of(&self.name, self.provider.as_deref())
            .await
            .map(ReadingServiceClient::new)
    }
}

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    match command {
        Command::Summary { meter, period } => {
            let request = GetSummaryRequest {
                meter: meter.name.clone(),
                range: period.range()?,
            };
            let summary = meter
                .client(connection)
                .await?
                .get_summary(request)
                .await?
                .into_inner();
            output.record(&json!({
                "meter": meter.name,
                "readings": summary.readings,
                "import_wh": watt_hours(summary.import_milliwatt_hours),
                "export_wh": watt_hours(summary.export_milliwatt_hours),
                "import_milliwatt_hours": summary.import_milliwatt_hours,
                "export_milliwatt_hours": summary.export_milliwatt_hours,
                "first_start_utc": output::time(summary.first_start),
                "last_end_utc": output::time(summary.last_end),
                "corrections": summary.corrections,
                "last_heard": output::time(summary.last_heard),
            }))
        }
        Command::List { meter, period } => {
            let request = StreamReadingsRequest {
                meter: meter.name.clone(),
                range: period.range()?,
            };
            let mut pages = meter
                .client(connection)
                .await?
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
        Command::Export(options) => export::run(options, connection, output).await,
        Command::Gaps(options) => gaps::run(options, connection, output).await,
        Command::Totals {
            station,
            interval,
            provider,
            period,
        } => {
            let request = GetTotalsRequest {
                station,
                range: period.range()?,
                interval: Some(interval),
            };
            totals(request, provider.as_deref(), connection, output).await
        }
        Command::Watch(options) => super::watch::readings(options, connection, output).await,
        Command::Erase { meter, yes } => {
            ensure!(
                yes,
                "this deletes all of the meter's data for good; pass --yes to go ahead"
            );
            let erased = meter
                .client(connection)
                .await?
                .erase_meter(EraseMeterRequest { meter: meter.name })
                .await?
                .into_inner()
                .readings;
            output.either(
                &json!({ "erased_readings": erased }),
                &format!("erased {erased} readings"),
            )
        }
    }
}

async fn totals(
    request: GetTotalsRequest,
    provider: Option<&str>,
    connection: &Connection,
    output: Output,
) -> Result<()> {
    let mut merged = BTreeMap::<i64, Total>::new();
    for provider in connection.providers(provider).await? {
        let mut client = ReadingServiceClient::new(connection.channel(&provider).await?);
        for total in client
            .get_totals(request.clone())
            .await?
            .into_inner()
            .totals
        {
            let sum = merged
                .entry(total.start.unwrap_or_default().seconds)
                .or_insert(Total {
                    start: total.start,
                    ..Total::default()
                });
            sum.import_milliwatt_hours = sum
                .import_milliwatt_hours
                .saturating_add(total.import_milliwatt_hours);
            sum.export_milliwatt_hours = sum
                .export_milliwatt_hours
                .saturating_add(total.export_milliwatt_hours);
            sum.meters += total.meters;
        }
    }
    let row = |total: Total| {
        json!({
            "start": output::time(total.start),
            "import_wh": watt_hours(total.import_milliwatt_hours),
            "export_wh": watt_hours(total.export_milliwatt_hours),
            "meters": total.meters,
        })
    };
    output.table("totals", merged.into_values().map(row))
}

pub(super) fn row(reading: &Reading) -> Value {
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
    })
}
