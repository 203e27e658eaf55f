//! Summaries, exports, gaps and completeness, against values worked out by hand.

use gridseal_api::v1::Role;
use serde_json::json;

use super::{export, load, pick, totals};
use crate::support::System;

#[tokio::test]
async fn a_month_between_readings_of_a_register_has_one_answer() {
    let system = System::start().await;
    let registers = [
        ("import", "2025-10-31T23:00Z", "", 1_000_000),
        ("import", "2025-11-20T00:00Z", "", 1_300_000),
        ("import", "2025-12-01T00:00Z", "", 1_400_000),
    ];
    load(&system.meter("m", "").await, &registers).await;
    system.summary_at("m", 3).await;

    // October has 1 of the first 457 hours: 656.455 Wh.
    let november = "--month 2025-11";
    let summary = system
        .cli("readings summary m")
        .words(november)
        .json()
        .await;
    assert_eq!(
        pick(
            [&summary],
            &[
                "import_milliwatt_hours",
                "import_estimated_wh",
                "import_missing_seconds"
            ]
        ),
        json!([[399_343_545, 299_344, 0]])
    );
    let months = export(&system, "m --by month").await;
    assert_eq!(
        pick(&months, &["value", "estimated_value"]),
        json!([[656.455, 656.455], [399_343.545, 299_343.545]])
    );
    let months = totals(&system, "gateway --interval 1month").await;
    assert_eq!(
        pick(&months, &["start", "import_wh"]),
        json!([
            ["2025-10-01T00:00:00Z", 656],
            ["2025-11-01T00:00:00Z", 399_344]
        ])
    );
}

#[tokio::test]
async fn overlapping_intervals_count_once() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    load(
        &meter,
        &[("import", "2024-01-01T00:00Z", "2024-01-01T01:00Z", 1000)],
    )
    .await;
    load(
        &meter,
        &[("import", "2024-01-01T00:30Z", "2024-01-01T01:00Z", 600)],
    )
    .await;
    assert_eq!(system.summary_at("m", 2).await["import_wh"], 1000);
    assert_eq!(
        pick(&export(&system, "m --by day").await, &["value"]),
        json!([[1000]])
    );
}

#[tokio::test]
async fn a_summary_shows_gas() {
    let system = System::start().await;
    let rows = [
        ("import", "2024-01-01T01:00Z", "2024-01-01T02:00Z", 7),
        ("gas", "2024-01-01T00:00Z", "", 5000),
        ("gas", "2024-01-01T03:00Z", "", 5250),
    ];
    load(&system.meter("m", "").await, &rows).await;
    let fields = ["gas_litres", "import_wh", "import_missing_seconds"];
    assert_eq!(
        pick([&system.summary_at("m", 3).await], &fields),
        json!([[250, 7, 0]])
    );
    let days = totals(&system, "--meter m --interval 1d --quantity gas").await;
    assert_eq!(pick(&days, &fields), json!([[250, 7, 23 * 3600]]));
}

#[tokio::test]
async fn data_that_ended_long_ago_leaves_a_gap_until_now() {
    let system = System::start().await;
    let rows = [("import", "2014-02-27T23:30Z", "2014-02-28T00:00Z", 1)];
    load(&system.meter("m", "").await, &rows).await;
    system.summary_at("m", 1).await;
    let asked = jiff::Timestamp::now().as_second();
    let gaps = system.cli("readings gaps m").json().await["gaps"].take();
    assert_eq!(
        pick(gaps.as_array().unwrap(), &["start"]),
        json!([["2014-02-28T00:00:00Z"]])
    );
    let end: jiff::Timestamp = gaps[0]["end"].as_str().unwrap().parse().unwrap();
    assert!((asked..=jiff::Timestamp::now().as_second()).contains(&end.as_second()));
}

#[tokio::test]
async fn an_export_and_the_completeness_report_name_the_meters_without_data() {
    let system = System::start().await;
    system
        .meter("whole", "")
        .await
        .send(0..48, "")
        .succeeds()
        .await;
    system
        .meter("part", "")
        .await
        .send(0..12, "")
        .succeeds()
        .await;
    system
        .meter("late", "")
        .await
        .send(48..49, "")
        .succeeds()
        .await;
    system.cli("meter add =idle").succeeds().await;
    for (meter, readings) in [("whole", 48), ("part", 12), ("late", 1)] {
        system.summary_at(meter, readings).await;
    }
    let day = "--all --from 2024-01-01 --to 2024-01-02";
    for sums in ["", "--by day"] {
        let export = || system.cli("readings export").words(day).words(sums);
        let notice = String::from_utf8(export().output().await.stderr).unwrap();
        assert_eq!(notice, "no data from 2 of 4 meters: \"=idle\", \"late\"\n");
        let counts = export().words("--output day.csv").json().await;
        assert_eq!(counts["meters_without_data"], json!(["=idle", "late"]));
    }

    let report = || system.cli("readings completeness").words(day);
    let meters = report().json().await["meters"].take();
    assert_eq!(
        pick(
            meters.as_array().unwrap(),
            &["meter", "measured_percent", "missing_seconds", "value"]
        ),
        json!([
            ["=idle", 0, 86_400, null],
            ["late", 0, 86_400, 0],
            ["part", 25, 64_800, 78],
            ["whole", 100, 0, 1176]
        ])
    );
    let csv = report().words("--incomplete --format csv").output().await;
    assert_eq!(
        String::from_utf8(csv.stdout).unwrap(),
        "meter,quantity,measured_percent,measured_seconds,estimated_seconds,missing_seconds,value,estimated_value,unit,last_end\n\
         '=idle,all,0,0,0,86400,,,,\n\
         late,import,0,0,0,86400,0,0,Wh,2024-01-02T00:30:00Z\n\
         part,import,25,21600,0,64800,78,0,Wh,2024-01-01T06:00:00Z\n"
    );
    assert_eq!(
        String::from_utf8(csv.stderr).unwrap(),
        "meters: 4; wholly measured: 1; with estimates: 0; with missing data: 3\n"
    );
    system
        .cli("readings completeness --all")
        .fails(&["--from"])
        .await;
    system
        .cli("readings completeness nobody --from 2024-01-01")
        .fails(&["nobody"])
        .await;
}

#[tokio::test]
async fn a_tariff_without_data_is_missing_and_a_dropout_counts_once() {
    let system = System::start().await;
    let (meter, file) = (system.meter("m", "").await, system.path("readings.csv"));
    let mut rows = "meter,device,quantity,kind,tariff,start,end,value,unit,quality\n".to_owned();
    for (quantity, tariff, values) in [
        ("import", 0, &[1000, 0, 1002][..]),
        ("import", 1, &[500, 501, 502]),
        ("export", 1, &[10, 11, 12]),
        ("export", 2, &[20, 25]),
    ] {
        for (hour, value) in (10..).zip(values) {
            let time = format!("2024-01-01T{hour}:00Z");
            rows += &format!("m,0,{quantity},register,{tariff},{time},{time},{value},Wh,actual\n");
        }
    }
    std::fs::write(&file, rows).unwrap();
    meter.once("--input").arg(file).succeeds().await;
    let fields = [
        "import_wh",
        "import_missing_seconds",
        "export_wh",
        "export_missing_seconds",
    ];
    assert_eq!(
        pick([&system.summary_at("m", 11).await], &fields),
        json!([[2, 0, 7, 3600]])
    );
}

#[tokio::test]
async fn a_revoked_provider_keeps_only_its_own_meters_out_of_the_report() {
    let mut system = System::start().await;
    system.add(Role::Provider, "second", "").await;
    for words in [
        "meter add a --provider second",
        "meter add b --provider provider",
        "meter add retired --provider provider",
        "meter revoke retired",
        "service revoke second",
    ] {
        system.cli(words).succeeds().await;
    }
    let report = || system.cli("readings completeness --all --month 2024-01");
    report()
        .fails(&["\"second\" are left out, 1 in all", "revoked"])
        .await;
    let meters = report().try_json().await["meters"].take();
    assert_eq!(pick(meters.as_array().unwrap(), &["meter"]), json!([["b"]]));
}
