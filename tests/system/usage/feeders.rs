//! Totals of many meters: by the calendar, by group, across moves, and against a head meter.

use gridseal_api::v1::Role;
use gridseal_protocol::reading::{Quantity, Reading};
use jiff::{Timestamp, ToSpan};
use serde_json::json;

use super::{load, pick, totals};
use crate::support::{Meter, Radio, System};

#[tokio::test]
async fn totals_follow_the_calendar_of_a_zone_and_take_a_group() {
    let system = System::start().await;
    let rows = [
        ("import", "2024-03-30T23:00Z", "2024-03-30T23:30Z", 1),
        ("import", "2024-03-31T21:30Z", "2024-03-31T22:00Z", 20),
        ("import", "2024-03-31T22:00Z", "2024-03-31T22:30Z", 300),
    ];
    for (name, choices) in [("a", "--group north"), ("b", "")] {
        load(&system.meter(name, choices).await, &rows).await;
        system.summary_at(name, 3).await;
    }
    let in_berlin = async |flags: &str| {
        let rows = totals(&system, &format!("{flags} --timezone Europe/Berlin")).await;
        pick(&rows, &["start", "import_wh"])
    };
    assert_eq!(
        in_berlin("gateway --interval 1d").await,
        json!([
            ["2024-03-31T00:00:00+01:00", 42],
            ["2024-04-01T00:00:00+02:00", 600]
        ])
    );
    assert_eq!(
        in_berlin("--group north --interval 1month").await,
        json!([
            ["2024-03-01T00:00:00+01:00", 21],
            ["2024-04-01T00:00:00+02:00", 300]
        ])
    );
    system
        .cli("readings totals --group south")
        .fails(&["no meter matches"])
        .await;
    system
        .cli("readings totals gatway")
        .fails(&["no station"])
        .await;
}

/// Sends an interval that lies after every move so far. A clock may be that far ahead.
async fn use_from_now_on(meter: &Meter, watt_hours: u64) {
    let start = Timestamp::from_second(Timestamp::now().as_second() + 600).unwrap();
    let [start, end] = [start, start + 1.minute()].map(|time| time.to_string());
    load(meter, &[("import", &start, &end, watt_hours)]).await;
}

async fn total(system: &System, flags: &str) -> u64 {
    let years = totals(system, &format!("{flags} --interval 1y")).await;
    let exact = |year: &serde_json::Value| year["import_milliwatt_hours"].as_u64().unwrap();
    years.iter().map(exact).sum::<u64>() / 1000
}

#[tokio::test]
async fn a_move_leaves_a_meters_past_at_its_former_station() {
    let mut system = System::start().await;
    system.add(Role::Gateway, "north", "aggregator").await;
    let meter = system.meter("m", "--station gateway").await;
    meter.send(0..4, "").succeeds().await;
    system.summary_at("m", 4).await;
    system.cli("meter move m --station north").succeeds().await;
    use_from_now_on(&meter, 500).await;
    system.summary_at("m", 5).await;
    let years = totals(&system, "gateway --interval 1y --to 2025-01-01").await;
    assert_eq!(pick(&years, &["import_wh"]), json!([[10]]));

    // This one's history belongs where it is first enrolled, not where it was added by mistake.
    let token = system
        .cli("meter add late --station gateway")
        .succeeds()
        .await;
    system
        .cli("meter move late --station north")
        .succeeds()
        .await;
    let late = Meter::at(system.path("late"));
    late.enroll(&token).succeeds().await;
    late.send(0..2, "").succeeds().await;
    system.summary_at("late", 2).await;
    system.stop("provider").await;
    system.launch("provider").await;
    for (station, watt_hours) in [("gateway", 10), ("north", 503), ("aggregator", 513)] {
        assert_eq!(total(&system, station).await, watt_hours, "{station}");
    }
}

#[tokio::test]
async fn history_that_two_providers_hold_counts_once_at_a_station() {
    let mut system = System::start().await;
    system.add(Role::Provider, "second", "").await;
    // Only what is not sealed can reach a later provider than that of its date.
    let mut meter = Radio::enrolled(&system, "m", "--provider provider").await;
    meter.send_half_hours(0..4).await;
    system.summary_at("m", 4).await;
    system
        .cli("meter move m --provider second")
        .succeeds()
        .await;
    // A station that has not heard of the move yet passes readings to the former provider.
    crate::support::eventually("the new provider has the history too", async || {
        meter.send_half_hours(0..4).await;
        system.cli("readings summary m").try_json().await["readings"] == 4
    })
    .await;
    let soon = Timestamp::now().as_second() as u32 + 600;
    meter
        .send(&[Reading::interval(Quantity::Import, soon, 60, 500_000)])
        .await;
    system.summary_at("m", 5).await;
    assert_eq!(total(&system, "--all").await, 510);
    for report in ["summary m", "gaps m", "completeness --all"] {
        let mut report = system.cli(&format!("readings {report} --month 2024-01"));
        let notice = String::from_utf8(report.output().await.stderr).unwrap();
        assert!(notice.contains("add --provider provider"), "{notice}");
    }
    for (flags, watt_hours) in [
        ("", 510),
        ("--provider provider", 10),
        ("--provider second", 500),
    ] {
        assert_eq!(
            total(&system, &format!("gateway {flags}")).await,
            watt_hours,
            "{flags}"
        );
    }
}

#[tokio::test]
async fn a_head_meter_shows_the_loss_only_where_no_use_is_missing() {
    let system = System::start().await;
    let [one, two, three] = [
        "2024-01-01T01:00Z",
        "2024-01-01T02:00Z",
        "2024-01-01T03:00Z",
    ];
    let head = [("import", one, two, 1000), ("import", two, three, 2000)];
    let solar = [
        ("import", one, two, 300),
        ("import", two, three, 400),
        ("export", one, two, 100),
        ("export", two, three, 0),
    ];
    for (name, rows) in [
        ("head", &head[..]),
        ("solar", &solar),
        ("flat", &[("import", one, two, 750)]),
    ] {
        load(&system.meter(name, "").await, rows).await;
        system.summary_at(name, rows.len() as u64).await;
    }
    // Neither a home that joins later nor one that never did is missing in these hours.
    system.meter("new", "").await;
    system.cli("meter add invited").succeeds().await;
    let hours = totals(&system, "gateway --head head").await;
    assert_eq!(
        pick(
            &hours,
            &[
                "meters",
                "import_missing_seconds",
                "head_wh",
                "unaccounted_wh",
                "loss_wh"
            ]
        ),
        json!([[2, 0, 1000, 50, 50], [1, 3600, 2000, 1600, null]])
    );
    let mut two_hours = system.cli(&format!(
        "readings totals gateway --head head --from {one} --to {three}"
    ));
    let notice = String::from_utf8(two_hours.output().await.stderr).unwrap();
    assert!(
        notice.starts_with("some use is missing for \"flat\";"),
        "{notice}"
    );

    system.cli("meter revoke flat").succeeds().await;
    crate::support::eventually("a revoked meter is not missed", async || {
        pick(&totals(&system, "gateway --head head").await, &["loss_wh"]) == json!([[50], [1600]])
    })
    .await;
    system
        .cli("readings totals gateway --head nobody")
        .fails(&["nobody"])
        .await;
}
