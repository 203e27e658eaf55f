//! What Home Assistant makes of the MQTT bridge's sensors.

use std::collections::BTreeSet;

use gridseal_api::time;
use serde_json::{Value, json};

use super::Bridge;
use super::mosquitto::{Mosquitto, Subscriber};
use crate::support::p1::{telegram, telegram_at};
use crate::support::{Meter, Program, System, eventually, repository};

async fn load(meter: &Meter, flags: &str, text: &str) {
    let path = meter.dir.join("file");
    std::fs::write(&path, text).unwrap();
    meter.once(flags).arg("--input").arg(path).succeeds().await;
}

/// Sends an interval of one second for each Unix time and value.
async fn send(meter: &Meter, column: &str, values: &[(i64, f64)]) {
    let at = |time: i64| jiff::Timestamp::from_second(time).unwrap();
    let row = |&(time, value): &(i64, f64)| format!("{},{},{value}\n", at(time), at(time + 1));
    let rows = String::from_iter(values.iter().map(row));
    load(
        meter,
        "--values interval",
        &format!("start,end,{column}\n{rows}"),
    )
    .await;
}

async fn passes_on(subscriber: &mut Subscriber, value: u64) {
    let is_it = |reading: &Value| reading["value"] == value;
    subscriber.until(|it| it.payloads.iter().any(is_it)).await;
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
async fn only_true_use_shows_through_history_a_swap_a_repeat_a_correction_and_a_restart() {
    let system = System::start().await;
    let broker = Mosquitto::start(&system, "").await;
    let mut subscriber = broker.subscribe().await;
    let words = format!("mqtt --url {} --home-assistant", broker.url());
    let mut bridge = Bridge::start(&system, &words);
    // Replacing odd characters would give these two one topic and one id.
    let (intervals, register) = (system.meter("a/b", "").await, system.meter("a_b", "").await);

    // History comes a day at a time, and reaches up to just before the sensors appear.
    let before = time::now() as i64 - 1;
    for day in 0..4 {
        intervals
            .send(48 * day..48 * (day + 1), "")
            .succeeds()
            .await;
        passes_on(&mut subscriber, 48_000 * (day + 1)).await;
    }
    send(&intervals, "import_Wh", &[(before, 5.0)]).await;
    send(&intervals, "gas_m3", &[(before, 0.001)]).await;
    load(&register, "", &(telegram(9, 0, 10) + &telegram(9, 60, 110))).await;
    shows(&mut subscriber, "a_b", 0).await;
    shows(&mut subscriber, "a%2Fb", 0).await;
    let gas = "gridseal/meters/a%2Fb/total/gas";
    subscriber.until(|it| !it.on(gas).is_empty()).await;

    // What is used in the next seconds comes late, as after an outage.
    let t = time::now() as i64 + 1;
    eventually("they have passed", async || time::now() as i64 >= t + 5).await;
    for (id, second, watt_hours) in [(1, 0, 7000), (2, 2, 51_000), (3, 4, 5)] {
        let text = telegram_at(id, t + second, watt_hours)
            + &telegram_at(id, t + second + 1, watt_hours + 1);
        load(&register, "--poll-interval 1s", &text).await;
        shows(&mut subscriber, "a_b", id.into()).await;
    }

    send(&intervals, "gas_m3", &[(t, 0.002)]).await;
    send(&intervals, "import_Wh", &[(t, 1.0)]).await;
    shows(&mut subscriber, "a%2Fb", 1).await;
    intervals.send(192..240, "").succeeds().await;
    send(&intervals, "import_Wh", &[(t, 1.0), (t + 2, 4.0)]).await;
    shows(&mut subscriber, "a%2Fb", 1 + 4).await;
    send(&intervals, "import_Wh", &[(t + 2, 2.5)]).await;
    passes_on(&mut subscriber, 2500).await;
    bridge.kill().await;
    let _bridge = Bridge::start(&system, &words);
    send(&intervals, "import_Wh", &[(t + 1, 3.5)]).await;
    shows(&mut subscriber, "a%2Fb", 7).await;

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
        "gridseal__a_2Fb__import": "0.007 kWh",
        "gridseal__a_2Fb__gas": "0.002 m³",
        "gridseal__a_5Fb__import": "0.003 kWh",
    });
    assert_eq!(serde_json::from_str::<Value>(&states).unwrap(), expected);
}
