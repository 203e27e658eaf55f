//! Public captures of ports, against the values that other decoders found in them.

use std::fs;

use serde_json::{Map, Value};

use super::frames::noise;
use crate::support::p1::Cable;
use crate::support::{METER, Program, System, eventually, sample};

fn samples() -> Map<String, Value> {
    let entries: Map<_, _> =
        serde_json::from_slice(&fs::read(sample("ports/expected.json")).unwrap()).unwrap();
    assert!(entries.len() >= 25);
    entries
}

fn flags(entry: &Value) -> String {
    let words: Vec<_> = entry["args"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(Value::as_str)
        .collect();
    words.join(" ")
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn inspect_agrees_with_every_expected_value() {
    for (name, entry) in samples() {
        let inspect = Program::new(METER)
            .arg("inspect")
            .arg(sample(&format!("ports/{name}")));
        let found = inspect.words(&flags(&entry)).json().await;
        for (key, expected) in entry["expect"].as_object().unwrap() {
            let difference = found[key]
                .as_f64()
                .zip(expected.as_f64())
                .map(|(a, b)| (a - b).abs());
            assert!(
                difference.map_or(found[key] == *expected, |wh| wh <= 0.5),
                "{name} {key}: {found}"
            );
        }
    }
}

/// The import at the latest time that the provider has, in Wh.
async fn latest_import(system: &System, meter: &str) -> Option<f64> {
    let list = system.cli("readings list").arg(meter).try_json().await;
    let imports = || {
        list["readings"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|row| row["quantity"] == "import")
    };
    let latest = imports().map(|row| row["time"].as_str()).max()?;
    let sum = |of_tariffs: bool| {
        let rows = imports()
            .filter(|row| row["time"].as_str() == latest && (row["tariff"] != 0) == of_tariffs);
        rows.filter_map(|row| row["value"].as_f64())
            .reduce(|a, b| a + b)
    };
    Some(sum(false).or(sum(true))? / 1000.0)
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn a_capture_of_each_family_arrives_through_noise_and_an_unplugging() {
    let (system, samples) = (&System::start().await, &samples());
    let play = async |name: &str| {
        let (entry, bytes) = (
            &samples[name],
            fs::read(sample(&format!("ports/{name}"))).unwrap(),
        );
        let name = name.replace(['/', '.'], "-");
        let (meter, port) = (
            system.meter(&name, "").await,
            system.path(&format!("{name}.port")),
        );
        let agent = meter
            .command("run --log error")
            .words(&flags(entry))
            .arg("--input")
            .arg(&port)
            .spawn();
        Cable::plug(&port)
            .play([&noise(1, 500), &bytes[..bytes.len() / 3]].concat())
            .await;
        let cable = Cable::plug(&port);
        cable
            .play([noise(2, 500), bytes, noise(3, 500)].concat())
            .await;
        let expected = entry["expect"]["import_wh"].as_f64().unwrap();
        let is_right = async || {
            latest_import(system, &name)
                .await
                .is_some_and(|found| (found - expected).abs() <= 0.5)
        };
        eventually(&format!("{name} has its import"), is_right).await;
        agent.stop().await;
    };
    let names = [
        "dlms-push/iskra-am550-segmented.bin",
        "dlms-push/kaifa-no-stream.bin",
        "dlms-push/lg-e450-gbt-encrypted-a.bin",
        "dlms-push/kaifa-ma309-netznoe-mbus.bin",
        "dlms-push/smarty-lu-encrypted-p1.bin",
        "sml/HOLLEY_DTZ541-ZDBA.bin",
        "iec62056-21/iskra-mt174-mode-c.bin",
        "iec62056-21/easymeter-q3d-mode-d.bin",
        "tic/standard-1phase.bin",
        "tic/historic-tempo.bin",
    ];
    futures_util::future::join_all(names.map(play)).await;
}
