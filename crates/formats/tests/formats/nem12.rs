//! NEM12 as the specification has it, and as portals do.

use gridseal_protocol::reading::Quality::{Actual, Null, Substituted};
use gridseal_protocol::reading::Quantity::{Export, Import, ReactiveExport, ReactiveImport};

use crate::support::*;

fn stream(suffix: &str, unit: &str, minutes: u32) -> String {
    format!("200,NMI0000001,{suffix},1,{suffix},N1,SERIAL,{unit},{minutes},\n")
}

fn file(records: &[String]) -> String {
    format!("100,NEM12,202401010000,FROM,TO\n{}900\n", records.concat())
}

#[test]
fn market_time_has_no_summer_time() {
    let days = [
        stream("E1", "kWh", 30),
        nem12_day("20241006", "1", 48, "A"),
        nem12_day("20241007", "1", 48, "A"),
    ];
    assert_eq!(
        read_with(file(&days), &zone("Australia/Sydney")).spans(),
        steady("2024-10-05T14:00Z", 1800, 96)
    );
}

#[test]
fn portal_files_are_read_with_a_notice() {
    let found = read(format!(
        "\n200,M,E1,,E1,,,KWH,30,,,,,\n300,20240101,{}A\n",
        ".25,".repeat(48)
    ));
    assert_eq!(
        (found.values(Import), found.problems),
        (vec![250; 48], vec![])
    );
    assert!(found.notices.contains("no 100 header") && found.notices.contains("no 900 end"));
}

#[test]
fn a_day_must_have_the_values_that_its_stream_declares() {
    let found = read(file(&[
        stream("E1", "Wh", 15),
        nem12_day("20240101", "1", 288, "A"),
        nem12_day("20240102", "1", 96, "A"),
        stream("E1", "Wh", 30),
        nem12_day("20240103", "1", 48, "A"),
    ]));
    assert_eq!(
        found.problems[0].to_string(),
        "line 3: 288 values, but a day of 15-minute intervals has 96"
    );
    assert_eq!(
        found.spans(),
        [
            steady("2024-01-01T14:00Z", 900, 96),
            steady("2024-01-02T14:00Z", 1800, 48)
        ]
        .concat()
    );
}

#[test]
fn variable_quality_comes_from_ranges_that_cover_the_day() {
    let day = |ranges: &str| {
        read(file(&[
            stream("E1", "Wh", 30),
            nem12_day("20240101", "1", 48, "V"),
            ranges.into(),
        ]))
    };
    let qualities: Vec<_> = day("400,1,10,A,,\n400,11,12,S14,1,\n400,13,48,N,,\n")
        .readings
        .iter()
        .map(|r| r.quality)
        .collect();
    assert_eq!(
        qualities,
        [vec![Actual; 10], vec![Substituted; 2], vec![Null; 36]].concat()
    );
    let uncovered = day("400,1,10,A,,\n400,11,49,A,,\n");
    assert_eq!(
        (uncovered.readings.len(), uncovered.problem_lines()),
        (0, vec![5, 3])
    );
}

#[test]
fn suffixes_give_the_direction_and_the_circuit() {
    let streams = [
        ("E1", "Wh", "1"),
        ("E2", "kWh", "1"),
        ("B1", "mwh", "1"),
        ("Q1", "kVArh", "2"),
        ("K1", "varh", "3"),
        ("V1", "V", "230"),
    ];
    let found = read(file(&streams.map(|(suffix, unit, value)| {
        stream(suffix, unit, 1440) + &nem12_day("20240101", value, 1, "A")
    })));
    let values =
        [Import, Export, ReactiveImport, ReactiveExport].map(|quantity| found.values(quantity));
    assert_eq!(
        values,
        [vec![1, 1000], vec![1_000_000], vec![2000], vec![3]]
    );
    assert_eq!(
        (
            &found.summary["import_wh"],
            &found.summary["readings_all_channels"]
        ),
        (&1001.into(), &6.into())
    );
}

#[test]
fn a_measurement_replaces_an_estimate_and_a_bad_value_is_not_zero() {
    let days = "300,20240101,5,5,E52\n300,20240101,7,7,A\n300,20240102,x,,A\n";
    let found = read(file(&[stream("E1", "Wh", 720), days.into()]));
    assert_eq!(
        (found.values(Import), found.problem_lines()),
        (vec![5, 5, 7, 7], vec![5])
    );
    assert_eq!(
        (&found.summary["import_wh"], &found.summary["readings"]),
        (&14.into(), &2.into())
    );
}

#[test]
fn days_below_a_broken_stream_record_go_to_nobody() {
    let [first, second] = ["20240101", "20240102"].map(|date| nem12_day(date, "1", 1, "A"));
    let found = read(file(&[
        stream("E1", "Wh", 1440),
        first,
        stream("B1", "Wh", 7),
        second,
    ]));
    assert_eq!(
        (found.readings.len(), found.problem_lines()),
        (1, vec![4, 5])
    );
}
