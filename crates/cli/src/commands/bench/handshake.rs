//! `gridseal bench handshake`: what each suite costs a station, beside TLS.

use std::time::Duration;

use anyhow::Result;
use gridseal_bench::Cost;
use serde_json::{Map, Value, json};

use super::rounded;
use crate::output::Output;

/// What the papers report for their own versions, which use other curves and hardware.
const PAPERS: [(&str, &str); 3] = [
    (
        "peas",
        "128 bytes; 24.7 ms for both sides on Raspberry Pi 3",
    ),
    (
        "laka",
        "136 bytes; 2.9 s for each point multiplication on a TelosB mote",
    ),
    (
        "salem",
        "17.9 ms at the meter, added up from the times of its operations",
    ),
];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many handshakes of each kind to run
    #[arg(long, default_value_t = 1000, value_name = "N")]
    rounds: usize,
}

pub(super) fn run(options: &Options, output: Output) -> Result<()> {
    let costs = gridseal_bench::compare(gridseal_bench::contenders()?, options.rounds)?;
    let tls = costs
        .iter()
        .find(|(name, _)| *name == "tls13")
        .map_or(Duration::MAX, |(_, cost)| cost.station);
    let micros = |time: Duration| (time.as_secs_f64() * 1e7).round() / 10.0;
    let figures = |name: &str, cost: &Cost| {
        json!({
            "station_us": micros(cost.station),
            "over_tls": rounded(cost.station.div_duration_f64(tls)),
            "meter_us": micros(cost.meter),
            "bytes": cost.bytes_up + cost.bytes_down,
            "radio_uj": cost.radio_microjoules().round() as u64,
            "paper": PAPERS.iter().find(|(suite, _)| *suite == name).map(|(_, figures)| figures),
        })
    };
    let (mut by_figure, mut rows) = (json!({}), Vec::new());
    for (name, cost) in &costs {
        let mut row = Map::from_iter([("handshake".to_owned(), json!(name))]);
        for (figure, value) in figures(name, cost).as_object().into_iter().flatten() {
            by_figure[figure][name] = value.clone();
            row.insert(figure.clone(), value.clone());
        }
        rows.push(Value::Object(row));
    }
    if output.json {
        output.record(&by_figure)
    } else {
        output.table("handshakes", rows)
    }
}
