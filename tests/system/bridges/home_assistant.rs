//! What Home Assistant makes of the MQTT bridge's sensors.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::Bridge;
use super::mosquitto::{Mosquitto, Subscriber};
use crate::support::p1::telegram;
use crate::support::{Meter, Program, System, repository};

async fn load(meter: &Meter, flags: &str, text: &str) {
    let path = meter.dir.join("file");
    std::fs::write(&path, text).unwrap();
    meter.once(flags).arg("--input").arg(path).succeeds().await;
}

/// Gives half hour `n` of 2024 another value than [`Meter::send`] does.
async fn correct(meter: &Meter, n: i64, watt_hours: u64) {
    let at = |n: i64| jiff::Timestamp::from_second(1_704_067_200 + 1800 * n).unwrap();
    let text = format!(
        "start,end,import_Wh\n{},{},{watt_hours}\n",
        at(n),
        at(n + 1)
    );
    load(meter, "--values interval", &text).await;
}

/// Waits for the total to reach `watt_hours`, and checks that it has not fallen or gone further.
async fn shows(subscriber: &mut Subscriber, level: &str, watt_hours: u64) {
    let topic = format!("gridseal/meters/{level}/total/import");
    let totals = |subscriber: &Subscriber| {
        let total = |state: &Value| (state["total"].as_f64().unwrap() * 1000.0).round() as u64;
        Vec::from_iter(subscriber.on(&topic).into_iter().map(total))
    };
    subscriber
        .until(|it| totals(it).last() >= Some(&watt_hours))
        .await;
    let totals = totals(subscriber);
    assert!(
        totals.is_sorted() && totals.ends_with(&[watt_hours]),
        "{totals:?}"
    );
}

#[tokio::test]
#[ignore = "needs Home Assistant, which .ci/bridges installs"]
async fn only_true_use_shows_through_a_swap_a_repeat_a_correction_and_a_restart() {
    let system = System::start().await;
    let broker = Mosquitto::start(&system, "").await;
    let mut subscriber = broker.subscribe().await;
    let words = format!("mqtt --url {} --home-assistant", broker.url());
    let mut bridge = Bridge::start(&system, &words);
    // Replacing odd characters would give these two one topic and one id.
    let (intervals, register) = (system.meter("a/b", "").await, system.meter("a_b", "").await);

    let minute = |id, minute: u32, watt_hours: u64| {
        telegram(id, 60 * minute, watt_hours) + &telegram(id, 60 * minute + 60, watt_hours + 100)
    };
    load(&register, "", &minute(1, 0, 7000)).await;
    shows(&mut subscriber, "a_b", 100).await;
    load(&register, "", &minute(2, 30, 51_000)).await;
    shows(&mut subscriber, "a_b", 200).await;
    load(&register, "", &minute(3, 60, 5)).await;
    shows(&mut subscriber, "a_b", 300).await;

    intervals.send(1000..1001, "").succeeds().await;
    shows(&mut subscriber, "a%2Fb", 1001).await;
    intervals.send(0..20, "").succeeds().await;
    intervals.send(1000..1001, "").succeeds().await;
    intervals.send(1002..1003, "").succeeds().await;
    shows(&mut subscriber, "a%2Fb", 1001 + 1003).await;
    correct(&intervals, 1002, 500).await;
    let is_correction = |reading: &Value| reading["value"] == 500_000;
    subscriber
        .until(|it| it.payloads.iter().any(is_correction))
        .await;
    bridge.kill().await;
    let _bridge = Bridge::start(&system, &words);
    intervals.send(1001..1002, "").succeeds().await;
    shows(&mut subscriber, "a%2Fb", 1001 + 1002 + 500).await;

    let gas = "start,end,gas_m3\n2024-01-22T00:00:00Z,2024-01-22T01:00:00Z,0.25\n";
    load(&intervals, "--values interval", gas).await;
    let gas = "gridseal/meters/a%2Fb/total/gas";
    subscriber.until(|it| !it.on(gas).is_empty()).await;
    let discovery = "homeassistant/sensor/gridseal__a_2Fb/gas/config";
    let before = subscriber.on(discovery).len();
    let birth = broker.client("mosquitto_pub -t homeassistant/status -m online");
    birth.succeeds().await;
    subscriber.until(|it| it.on(discovery).len() > before).await;

    let seen = Vec::from_iter(subscriber.topics.iter().zip(&subscriber.payloads));
    let is_config = |topic: &&String| topic.ends_with("/config");
    assert_eq!(
        BTreeSet::from_iter(subscriber.topics.iter().filter(is_config)).len(),
        3
    );
    std::fs::write(system.path("seen.json"), json!(seen).to_string()).unwrap();
    let python = std::env::var("GRIDSEAL_BRIDGES_PYTHON").expect("run this by .ci/bridges");
    let judge = Program::new(&python).arg(repository("tests/system/bridges/home_assistant.py"));
    let states = judge.arg(system.path("seen.json")).succeeds().await;
    let expected = json!({
        "gridseal__a_2Fb__import": "2.503 kWh",
        "gridseal__a_2Fb__gas": "0.25 m³",
        "gridseal__a_5Fb__import": "0.3 kWh",
    });
    assert_eq!(serde_json::from_str::<Value>(&states).unwrap(), expected);
}
