//! Alarms, from where they arise to the operator.

use gridseal_api::v1::{Batch, Role};
use gridseal_meter::{Agent, Settings};
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_store::{Queue, Table};

use crate::support::{Radio, System, column, eventually, insider};

#[tokio::test]
async fn an_alarm_goes_ahead_of_a_backlog_and_reaches_a_watcher_across_a_restart() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    // Of 2024, since misdated readings would raise an alarm of their own.
    let backlog: Vec<_> = (0..5000)
        .map(|n| Reading::interval(Quantity::Import, 1_704_067_200 + n * 60, 60, 1000))
        .collect();
    Agent::open(&meter.dir, Settings::default())
        .unwrap()
        .outbox()
        .add(&backlog)
        .await
        .unwrap();
    meter.command("alarm power-lost").succeeds().await;

    system.stop("aggregator").await;
    meter.once("").succeeds().await;
    let gateway = insider(&system, Role::Gateway, "gateway").await;
    let [urgent, readings] = ["outbox urgent", "outbox"].map(|table| {
        let queue = Queue::new(Table::<Batch>::new(table), "aggregator");
        let front = gateway.store().peek(|txn| queue.front(txn, 1)).unwrap();
        front[0].deliveries[0].clone()
    });
    assert!(urgent.received_at <= readings.received_at);
    assert_eq!(urgent.sealed().map(|item| item.head.is_urgent), Some(true));

    let mut watch = system.cli("alarms watch --json --after 0").spawn();
    system.launch("aggregator").await;
    assert!(
        watch
            .line()
            .await
            .contains(r#""kind":"power-lost","meter":"m""#)
    );
    system.kill("provider").await;
    meter.command("alarm power-restored").succeeds().await;
    meter.once("").succeeds().await;
    system.launch("provider").await;
    assert!(watch.line().await.contains("power-restored"));
}

#[tokio::test]
async fn a_silent_meter_raises_one_alarm_for_each_silence() {
    let system = System::with(&[("SILENT_AFTER", "2s")]).await;
    // It speaks in a single record, so that no pause between two can pass for a silence.
    let mut meter = Radio::enrolled(&system, "m", "").await;
    system.cli("meter add never-enrolled").succeeds().await;
    let alarms = async |field| column(&system.cli("alarms list").json().await["alarms"], field);
    eventually("it is missed", async || {
        alarms("kind").await == ["meter-silent"]
    })
    .await;
    meter.send_half_hours(0..1).await;
    eventually("it is missed again", async || {
        alarms("kind").await.len() > 1
    })
    .await;
    tokio::time::sleep(std::time::Duration::from_millis(1500)).await;
    assert_eq!(alarms("meter").await, ["m", "m"]);
}
