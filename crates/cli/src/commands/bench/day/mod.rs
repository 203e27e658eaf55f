//! `gridseal bench day`: what a meter-day costs on the meter's own link, beside MQTT.
//!
//! Each part of the day really happens and is counted, and the idle time between them is left out.
//! How often a part comes in a day is calculated.

mod agent;
mod broker;
mod cost;
mod mqtt;
mod tap;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gridseal_api::time;
use gridseal_meter::Household;
use gridseal_protocol::reading::Reading;
use serde_json::{Value, json};

use self::cost::{Costs, Traffic};
use super::rounded;
use crate::cluster::{Cluster, with_cluster};
use crate::output::Output;

const DAY: u32 = 86_400;
const QUARTER_HOUR: u32 = 900;
const PATIENCE: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How long a command may take, which is Gridseal's poll interval and MQTT's keep-alive; give one or several
    #[arg(long, default_value = "10s,1m,15m", value_delimiter = ',', value_parser = seconds, value_name = "DURATION")]
    delay: Vec<u32>,
}

fn seconds(text: &str) -> Result<u32> {
    let delay = humantime::parse_duration(text)?;
    ensure!(
        delay.subsec_nanos() == 0 && (1..=QUARTER_HOUR.into()).contains(&delay.as_secs()),
        "give whole seconds, from 1s to the 15m between two readings"
    );
    Ok(delay.as_secs().try_into()?)
}

pub(super) async fn run(options: Options, output: Output) -> Result<()> {
    let readings = yesterday()?;
    let measure = async |cluster: &mut Cluster, dir: &Path| {
        let both = async {
            tokio::try_join!(
                agent::measure(cluster, dir, &readings),
                mqtt::measure(dir, &readings)
            )
        };
        let measured = tokio::time::timeout(PATIENCE, both).await;
        measured.context("the day did not come to its end; try again on a quieter machine")?
    };
    let (ours, mqtt) = with_cluster(None, measure).await?;

    let parts = [part_rows(&ours), part_rows(&mqtt)].concat();
    let days: Vec<_> = (options.delay.iter())
        .flat_map(|delay| [&ours, &mqtt].map(|costs| day_row(costs, &mqtt, *delay)))
        .collect();
    if output.json {
        return output.record(&json!({ "parts": parts, "days": days }));
    }
    output.table("parts", parts)?;
    output.either(&Value::Null, "")?;
    output.table("days", days)?;
    eprintln!(
        "\nOver UDP a command waits for the next poll. MQTT pushes it at once while the connection lives, whatever its keep-alive."
    );
    Ok(())
}

/// A home's import in each quarter of an hour.
fn yesterday() -> Result<Vec<Reading>> {
    let today = u32::try_from(time::now())? / DAY * DAY;
    let starts = (today - DAY..today).step_by(QUARTER_HOUR as usize);
    let import = |start| Household::new(0).readings(start, QUARTER_HOUR)[0];
    Ok(starts.map(import).collect())
}

/// A poll or a ping comes only after `delay` seconds without anything else.
fn idle_exchanges(delay: u32) -> u32 {
    DAY / QUARTER_HOUR * (QUARTER_HOUR.div_ceil(delay) - 1)
}

/// What each part costs once.
fn part_rows(costs: &Costs) -> Vec<Value> {
    let fixed = (costs.parts.iter()).map(|part| (part.name, Some(part.times), part.each));
    let row = |(name, times, each)| {
        let head = json!({ "protocol": costs.protocol, "part": name, "times_a_day": times });
        with_traffic(head, costs, each)
    };
    fixed
        .chain([("idle exchange", None, costs.idle)])
        .map(row)
        .collect()
}

fn day_row(costs: &Costs, mqtt: &Costs, delay: u32) -> Value {
    let idle = idle_exchanges(delay);
    let (day, theirs) = (costs.day(idle), mqtt.day(idle));
    let head =
        json!({ "delay_seconds": delay, "protocol": costs.protocol, "idle_exchanges": idle });
    let ratio = |ours: u64, theirs: u64| rounded(ours as f64 / theirs as f64);
    let mut row = with_traffic(head, costs, day);
    row["bytes_over_mqtt"] = ratio(day.bytes(), theirs.bytes()).into();
    row["ip_bytes_over_mqtt"] = ratio(costs.ip_bytes(day), mqtt.ip_bytes(theirs)).into();
    row
}

fn with_traffic(mut row: Value, costs: &Costs, traffic: Traffic) -> Value {
    row["packets_up"] = traffic.packets_up.into();
    row["packets_down"] = traffic.packets_down.into();
    row["bytes_up"] = traffic.bytes_up.into();
    row["bytes_down"] = traffic.bytes_down.into();
    row["ip_bytes"] = costs.ip_bytes(traffic).into();
    row
}
