//! `gridseal readings feeder`: what the grid operator may see.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use gridseal_api::v1::feeder_service_client::FeederServiceClient;
use gridseal_api::v1::{FeederEnergy, GetFeederTotalsRequest};
use serde_json::json;

use crate::arguments::Period;
use crate::output::{self, Output, watt_hours};
use crate::{Connection, usage};

/// The most that a provider answers at once.
const SECONDS_PER_CALL: u32 = 31 * 86_400;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The gateway or aggregator at or below which the meters are
    station: String,
    #[command(flatten)]
    period: Period,
}

#[derive(Default)]
struct Hour {
    meters: u32,
    /// Import and export.
    energy: [FeederEnergy; 2],
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let (from, to) = options.period.bounds()?;
    let from = from.context("give --month or --from")?;
    let to = to.unwrap_or(u32::MAX).min(gridseal_api::time::now() as u32);
    let channels = connection.provider_channels(None).await?;
    let mut providers: Vec<_> = channels.into_iter().map(FeederServiceClient::new).collect();
    let (mut list, mut is_short) = (output.list("totals"), false);
    for start in (from..to).step_by(SECONDS_PER_CALL as usize) {
        let request = GetFeederTotalsRequest {
            station: options.station.clone(),
            range: usage::range(&(start..to.min(start.saturating_add(SECONDS_PER_CALL)))),
        };
        let mut hours = BTreeMap::<_, Hour>::new();
        for provider in &mut providers {
            for total in provider
                .get_feeder_totals(request.clone())
                .await?
                .into_inner()
                .totals
            {
                let hour = hours
                    .entry(total.start.unwrap_or_default().seconds as u32)
                    .or_default();
                hour.meters += total.meters;
                for (sum, part) in hour.energy.iter_mut().zip([total.imported, total.exported]) {
                    let part = part.unwrap_or_default();
                    sum.milliwatt_hours = sum.milliwatt_hours.saturating_add(part.milliwatt_hours);
                    sum.meters += part.meters;
                }
            }
        }
        for (start, Hour { meters, energy }) in hours {
            let [import, export] =
                energy.map(|it| (it.meters > 0).then(|| watt_hours(it.milliwatt_hours)));
            is_short |= energy[0].meters < meters;
            list.push(&json!({
                "start": output::local_time(start, &options.period.timezone),
                "meters": meters,
                "import_wh": import,
                "import_meters": energy[0].meters,
                "export_wh": export,
                "export_meters": energy[1].meters,
            }))?;
        }
    }
    list.finish()?;
    if is_short {
        eprintln!("where import_meters is below meters, the others' use is missing or withheld");
    }
    Ok(())
}
