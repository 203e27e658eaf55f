//! What a station or a provider loses, the meters send again.

use futures_util::future::join_all;
use serde_json::json;

use super::{
    alarms, half_hour, load, replace, run_until_values, series, until_alarm, until_values, values,
};
use crate::support::{Background, Meter, Program, System, eventually};

/// Each meter is named after its suite.
const METERS: [(&str, &str); 4] = [
    ("peas", "--transport grpc"),
    ("laka", "--transport udp"),
    ("salem", "--transport udp"),
    ("ban", "--transport grpc"),
];
const HALF_HOURS: u64 = 100;

/// The meter raises an alarm and sends the readings of this round. Then its agent is left running.
async fn send(meter: &Meter, flags: &str, round: u64, alarm: &str) -> Background {
    meter.command("alarm").arg(alarm).succeeds().await;
    let half_hours = round * HALF_HOURS..(round + 1) * HALF_HOURS;
    meter.send(half_hours, flags).succeeds().await;
    let run = meter.command("run --log error --receipt-interval 4s --retry-after 200ms");
    run.words(flags).spawn()
}

async fn send_round(meters: &[Meter], round: u64, alarm: &str) -> Vec<Background> {
    let meters = meters.iter().zip(METERS);
    join_all(meters.map(|(meter, (_, flags))| send(meter, flags, round, alarm))).await
}

async fn until_whole(system: &System, round: u64, alarm: &str, agents: Vec<Background>) {
    let all = Vec::from_iter(1..=(round + 1) * HALF_HOURS);
    for (name, _) in METERS {
        until_values(system, name, &all).await;
        until_alarm(system, name, alarm).await;
    }
    join_all(agents.into_iter().map(Background::stop)).await;
}

async fn destroy(system: &mut System, station: &str) {
    assert!(system.backlog(station).await > 4 * HALF_HOURS);
    system.kill(station).await;
    system.wipe(station);
    replace(system, station).await;
}

#[tokio::test]
async fn no_suite_loses_anything_with_a_stations_disk_or_a_providers_restore() {
    let (mut system, mut meters) = (System::start().await, Vec::new());
    for (suite, _) in METERS {
        meters.push(system.meter(suite, &format!("--suite {suite}")).await);
    }

    system.stop("aggregator").await;
    let agents = send_round(&meters, 0, "tamper").await;
    destroy(&mut system, "gateway").await;
    system.launch("aggregator").await;
    until_whole(&system, 0, "tamper", agents).await;

    system.stop("provider").await;
    let agents = send_round(&meters, 1, "power-lost").await;
    eventually("the aggregator has it all", async || {
        system.backlog("gateway").await == 0
    })
    .await;
    destroy(&mut system, "aggregator").await;
    system.launch("provider").await;
    until_whole(&system, 1, "power-lost", agents).await;

    // The backup has a command whose result it lacks.
    system.cli("command send peas read-now").succeeds().await;
    system.back_up("provider").await;
    let agents = send_round(&meters, 2, "power-restored").await;
    let until_executed = async |system: &System| {
        let has_run = async || system.command_states("peas").await == ["executed"];
        eventually("the command has run", has_run).await;
    };
    until_executed(&system).await;
    for (name, _) in METERS {
        system.summary_at(name, 3 * HALF_HOURS).await;
    }
    system.drained().await;
    system.restore("provider").await;
    until_executed(&system).await;
    until_whole(&system, 2, "power-restored", agents).await;

    for (name, _) in METERS {
        let mut raised = alarms(&system, name).await;
        raised.retain(|kind| kind != "receipts-overdue");
        assert_eq!(raised, ["power-lost", "power-restored", "tamper"]);
        let series = series(&system, name).await;
        let counts = ["missing", "lost", "unopened"].map(|count| &series[count]);
        assert_eq!(counts, [0; 3], "{name}");
    }
}

#[tokio::test]
async fn a_meter_says_so_when_its_journal_is_too_short_or_its_store_has_gone_back() {
    let mut system = System::start().await;
    let (small, flags) = (system.meter("small", "").await, "--journal-mib 0");
    small.send(0..2, flags).succeeds().await;
    until_values(&system, "small", &[1, 2]).await;
    system.back_up("provider").await;
    small.send(2..4, flags).succeeds().await;
    eventually("a receipt has emptied the journal", async || {
        small.once(flags).succeeds().await;
        small.command("status").json().await["unconfirmed_items"] == 0
    })
    .await;
    system.drained().await;
    system.restore("provider").await;
    assert_eq!(values(&system, "small").await, [1, 2]);
    eventually("the loss is reported", async || {
        small.once(flags).succeeds().await;
        alarms(&system, "small").await == ["items-lost"]
    })
    .await;
    small.send(4..5, flags).succeeds().await;
    run_until_values(&system, "small", flags, &[1, 2, 5]).await;
    let counts = series(&system, "small").await;
    assert_eq!(json!([counts["missing"], counts["lost"]]), json!([0, 1]));

    let (meter, image) = (system.meter("imaged", "").await, system.path("image"));
    meter.send(0..1, "").succeeds().await;
    let copy = Program::new("cp").arg("-a").arg(&meter.dir).arg(&image);
    copy.succeeds().await;
    for n in 1..5 {
        meter.send(n..n + 1, "").succeeds().await;
    }
    until_values(&system, "imaged", &[1, 2, 3, 4, 5]).await;
    std::fs::remove_dir_all(&meter.dir).unwrap();
    std::fs::rename(image, &meter.dir).unwrap();
    // An alarm and a correction, neither of which counts under a number that has been used.
    meter.command("alarm tamper").succeeds().await;
    let rows = [(half_hour(4), 50), (half_hour(5), 6)];
    load(&meter, &rows, "--retry-after 100ms").succeeds().await;
    run_until_values(&system, "imaged", "", &[1, 2, 3, 4, 50, 6]).await;
    assert_eq!(
        alarms(&system, "imaged").await,
        ["meter-rolled-back", "tamper"]
    );
    assert_eq!(series(&system, "imaged").await["missing"], 0);
}

#[tokio::test]
async fn the_status_counts_what_awaits_a_receipt() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    system.stop("provider").await;
    meter.send(0..1, "").succeeds().await;
    let status = meter.command("status").succeeds().await;
    assert!(status.contains("1 item awaits a receipt"), "{status}");
}
