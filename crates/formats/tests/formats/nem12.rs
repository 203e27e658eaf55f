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

#[test]
fn the_latest_revision_of_a_day_wins_unless_it_is_an_estimate_or_null() {
    // Each is a value, a quality and the day of the revision.
    for (loser, winner) in [
        ((5, "A", 2), (7, "A", 3)),
        ((5, "A", 2), (7, "F14", 3)),
        ((5, "E52", 3), (7, "A", 2)),
        ((0, "N", 3), (7, "A", 2)),
        ((5, "E52", 2), (7, "E52", 3)),
    ] {
        let day = |(wh, flag, updated)| {
            format!("300,20240101,{wh},{wh},{flag},,,2024010{updated}100000,\n")
        };
        for days in [[loser, winner], [winner, loser]] {
            let found = read(file(&[stream("E1", "Wh", 720), days.map(day).concat()]));
            let totals = ["import_wh", "readings", "conflicts"].map(|key| &found.summary[key]);
            assert_eq!(totals, [14, 2, 0], "{days:?}");
            let version = at(&format!("2024-01-0{}T00:00Z", winner.2));
            assert_eq!(found.versions.last(), Some(&Some(version)));
        }
    }
}

#[test]
fn two_values_for_one_revision_stop_the_read() {
    let days = ["1", "2"].map(|value| nem12_day("20240101", value, 48, "A"));
    let file = file(&[stream("E1", "Wh", 30), days.concat()]);
    assert_refused(&file, &with(|_| {}), "48 values would be left out");
    let found = read_with(&file, &with(|o| o.allow_dropped_rows = true));
    assert_eq!(found.values(Import), [1; 48]);
}

#[test]
fn a_revision_with_another_interval_length_stops_the_read_and_says_what_to_do() {
    let old = stream("E1", "Wh", 720) + "300,20240101,5,5,A,,,20240102100000,\n";
    let new = stream("E1", "Wh", 360) + "300,20240101,3,3,3,3,A,,,20240103100000,\n";
    for records in [[old.clone(), new.clone()], [new, old]] {
        assert_refused(file(&records), &with(|_| {}), "delete the outdated record");
    }
}
