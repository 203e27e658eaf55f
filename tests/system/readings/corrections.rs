//! Voids and erasures.

use gridseal_api::v1::Role;
use gridseal_protocol::reading::{Quantity, Reading};

use super::{NEW_YEAR, load, next_second, payload, send, watt_hours};
use crate::support::p1::telegram;
use crate::support::{Meter, Radio, System, column, database};

/// Half hours 2 and 3 of 2024.
const SECOND_HOUR: &str = "--from 2024-01-01T01:00 --to 2024-01-01T02:00";

/// Voids the second hour, which must hold two readings, and returns the void's id.
async fn void(system: &System, meter: &str) -> u64 {
    let void = system.cli(&format!(
        "readings void {meter} {SECOND_HOUR} --reason mixed-up --yes"
    ));
    let made = void.json().await;
    assert_eq!(made["voided_readings"], 2);
    made["voids"][0]["id"].as_u64().unwrap()
}

async fn load_second_hour(meter: &Meter, [first, second]: [u64; 2]) {
    let text = format!(
        "start,end,import_Wh\n2024-01-01T01:00:00Z,2024-01-01T01:30:00Z,{first}\n\
         2024-01-01T01:30:00Z,2024-01-01T02:00:00Z,{second}\n"
    );
    load(meter, "--values interval", &text).await;
}

#[tokio::test]
async fn a_void_is_audited_listed_backed_up_and_undone_and_the_right_file_goes_over_it() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    meter.send(0..6, "").succeeds().await;
    assert_eq!(watt_hours(&system, "m").await, 21);
    for (flags, complaint) in [
        (format!("m {SECOND_HOUR} --reason x"), "--yes"),
        ("m --from 2024-01-01 --reason x --yes".into(), "--to"),
        (format!("typo {SECOND_HOUR} --reason x --yes"), "no meter"),
    ] {
        system
            .cli("readings void")
            .words(&flags)
            .fails(&[complaint])
            .await;
    }

    let id = void(&system, "m").await;
    let mut watch = system.cli("readings watch --json --after 0").spawn();
    for is_voided in [[false; 6].as_slice(), &[true; 2]].concat() {
        assert_eq!(watch.line().await.contains("voided"), is_voided);
    }
    drop(watch);
    system.back_up("provider").await;
    system.restore("provider").await;
    assert_eq!(system.summary_at("m", 4).await["import_wh"], 21 - 3 - 4);
    let voids = system.cli("readings voids m").json().await;
    assert_eq!(column(&voids["voids"], "reason"), ["mixed-up"]);
    if let Some(database) = system.databases.get("provider") {
        let sum = database::psql(database)
            .arg("--command")
            .arg("SELECT sum(value) FROM readings");
        assert_eq!(sum.succeeds().await, "14000");
    }
    let undo = || system.cli(&format!("readings unvoid m {id}"));
    assert_eq!(undo().json().await["restored_readings"], 2);
    undo().fails(&["already"]).await;
    assert_eq!(watt_hours(&system, "m").await, 21);

    // The right file has one value in common with the wrong one.
    void(&system, "m").await;
    load_second_hour(&meter, [3, 40]).await;
    assert_eq!(watt_hours(&system, "m").await, 21 - 4 + 40);
    let audit = system.cli("audit list --service provider").succeeds().await;
    for text in [
        "readings.void",
        "readings.unvoid",
        "mixed-up",
        "2024-01-01T01:00:00Z",
    ] {
        assert!(audit.contains(text), "{audit}");
    }
}

#[tokio::test]
async fn what_was_on_its_way_at_a_void_does_not_revive_it() {
    let mut system = System::start().await;
    let meter = system.meter("file", "").await;
    load_second_hour(&meter, [3, 4]).await;
    let mut radio = Radio::enrolled(&system, "radio", "").await;
    let hour = [2, 3].map(|n| Reading::interval(Quantity::Import, NEW_YEAR + 1800 * n, 1800, 5000));
    send(&mut radio, &payload(&hour)).await;
    system.drained().await;

    // One copy waits at the gateway, and one in the meter.
    system.stop("aggregator").await;
    load_second_hour(&meter, [3, 4]).await;
    system.stop("gateway").await;
    meter
        .fails_to_send(2..4, "", 2, &["0 readings acknowledged"])
        .await;
    void(&system, "file").await;
    void(&system, "radio").await;
    system.launch("aggregator").await;
    system.launch("gateway").await;
    meter.once("").succeeds().await;
    send(&mut radio, &payload(&hour)).await;
    assert_eq!(watt_hours(&system, "file").await, 0);
    assert_eq!(watt_hours(&system, "radio").await, 0);

    send(
        &mut radio,
        &payload(&hour.map(|wrong| Reading {
            value: 6000,
            ..wrong
        })),
    )
    .await;
    assert_eq!(watt_hours(&system, "radio").await, 12);
}

#[tokio::test]
async fn erasure_reaches_former_providers_whole_or_by_range() {
    let mut system = System::start().await;
    system.add(Role::Provider, "second", "").await;
    let (mut whole, mut part) = (
        Radio::enrolled(&system, "whole", "--provider provider").await,
        Radio::enrolled(&system, "part", "--provider provider").await,
    );
    for meter in [&mut whole, &mut part] {
        meter.send_half_hours(0..3).await;
    }
    next_second().await;
    for (name, meter) in [("whole", &mut whole), ("part", &mut part)] {
        system.change_provider(name, "second").await;
        meter.send_half_hours(3..6).await;
    }
    system.drained().await;

    let erased = system.cli("readings erase whole --yes").json().await;
    assert_eq!(erased["erased_readings"], 6);
    system.summary_at("whole --provider provider", 0).await;

    // Voided readings go too, so that no undo brings them back.
    let void = system.cli("readings void part --from 2024-01-01T01:00 --to 2024-01-01T01:30 --reason x --yes --provider provider");
    let id = void.json().await["voids"][0]["id"].clone();
    let erase = system.cli("readings erase part --yes").words(SECOND_HOUR);
    assert_eq!(erase.json().await["erased_readings"], 2);
    let undo = system.cli(&format!("readings unvoid part {id}"));
    assert_eq!(undo.json().await["restored_readings"], 0);
    assert_eq!(watt_hours(&system, "part --provider provider").await, 1 + 2);
    assert_eq!(watt_hours(&system, "part --provider second").await, 5 + 6);

    system.stop("provider").await;
    let erase = system.cli("readings erase part --yes");
    erase
        .fails(&["done at", "second", "not at", "provider"])
        .await;
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn voids_limits_and_equipment_move_into_postgres() {
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    let (file, port) = (
        system.meter("file", "").await,
        system.meter("port", "").await,
    );
    file.send(0..6, "").succeeds().await;
    load(
        &port,
        "",
        &(telegram(2, 1800, 51_000) + &telegram(2, 1860, 51_100)),
    )
    .await;
    system.drained().await;
    let id = void(&system, "file").await;
    system.cli("readings limit port 250").succeeds().await;

    system.stop("provider").await;
    system.use_database("provider");
    let mut migrate = system.cli("migrate --dir provider");
    migrate
        .0
        .envs(database::variables(&system.databases["provider"]));
    migrate.succeeds().await;
    std::fs::remove_dir_all(system.path("provider")).unwrap();
    system.launch("provider").await;

    assert_eq!(watt_hours(&system, "file").await, 14);
    system
        .cli(&format!("readings unvoid file {id}"))
        .succeeds()
        .await;
    assert_eq!(watt_hours(&system, "file").await, 21);
    load(&port, "", &(telegram(1, 0, 1000) + &telegram(1, 60, 1100))).await;
    assert_eq!(watt_hours(&system, "port").await, 200);
    let limits = database::psql(&system.databases["provider"]).arg("--command");
    assert_eq!(
        limits.arg("SELECT * FROM limits").succeeds().await,
        "port|250"
    );
}

#[tokio::test]
async fn one_id_undoes_a_void_at_every_provider_and_a_limit_follows_a_move() {
    let mut system = System::start().await;
    system.add(Role::Provider, "second", "").await;
    let meter = system.meter("m", "--provider provider").await;
    meter.send(2..3, "").succeeds().await;
    system.drained().await;
    system.cli("readings limit m 5000").succeeds().await;
    next_second().await;
    system
        .cli("meter move m --provider second")
        .succeeds()
        .await;
    meter.send(3..4, "").succeeds().await;
    system.drained().await;

    let id = void(&system, "m").await;
    let undone = system.cli(&format!("readings unvoid m {id}")).json().await;
    let limit = system
        .cli("readings limit m --provider second")
        .json()
        .await;
    assert_eq!(
        [
            &undone["restored_readings"],
            &limit["limits"][0]["max_per_hour"]
        ],
        [2, 5000]
    );
}
