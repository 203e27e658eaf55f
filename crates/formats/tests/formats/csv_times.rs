//! Interval CSV: dates, clocks and zones.

use gridseal_formats::{DateOrder, Edge, ReadOptions, parse_zone};
use gridseal_protocol::reading::Quantity::{Export, Import};

use crate::support::*;

/// A row for each time, whose value counts the rows.
fn file(header: &str, times: &[impl AsRef<str>]) -> String {
    let rows: String = (1..)
        .zip(times)
        .map(|(n, time)| format!("{};{}\n", time.as_ref(), n % 100))
        .collect();
    format!("{header};Wh\n{rows}")
}

#[test]
fn one_instant_in_many_spellings() {
    let mut options = zone("UTC");
    options.csv.interval_length = 30.try_into().ok();
    for stamp in [
        "2024-03-15 13:30",
        "2024-03-15T14:30:00.000+01:00",
        "2024/3/15 08:30 -0500",
        "2024-03-15 15:30 CEST",
        "15/03/2024 13:30",
        "3/15/24 1:30 PM",
        "15.03.2024 13.30",
        "15-Mar-2024 01:30:00 p.m.",
        "Friday, March 15, 2024 1:30pm",
        "202403151330",
        "20240315T133000Z",
        "1710509400",
        "1710509400000",
        "45366.5625",
    ] {
        assert_eq!(
            read_with(file("Timestamp", &[stamp]), &options).spans(),
            steady("2024-03-15T13:30Z", 1800, 1),
            "{stamp}"
        );
    }
}

#[test]
fn starts_ends_and_ranges_give_the_same_intervals() {
    for (header, times) in [
        ("Date;Time", ["2024-03-15;11:30 PM", "2024-03-16;12:00 AM"]),
        ("Date;Time", ["2024-03-15;24:00", "2024-03-16;00:30"]),
        (
            "Date;Time",
            ["2024-03-15;23:30-00:00", "2024-03-16;00:00 - 00:30"],
        ),
        (
            "Date;Start time;End time",
            ["2024-03-15;23:30;23:59", "2024-03-16;0:00;0:29"],
        ),
        (
            "Date;From;To",
            ["2024-03-15;23:30;00:00", "2024-03-16;00:00;00:30"],
        ),
        ("IntervalEnd", ["2024-03-16 00:00", "2024-03-16 00:30"]),
        (
            "Start;Duration (s)",
            ["2024-03-15 23:30;1800", "2024-03-16 00:00;1800"],
        ),
    ] {
        assert_eq!(
            read_with(file(header, &times), &zone("UTC")).spans(),
            steady("2024-03-15T23:30Z", 1800, 2),
            "{times:?}"
        );
    }
    let ends = with(|o| o.csv.stamps = Some(Edge::End));
    let found = read_with(
        file("Time (UTC)", &["2024-03-16 00:00", "2024-03-16 00:30"]),
        &ends,
    );
    assert_eq!(found.spans(), steady("2024-03-15T23:30Z", 1800, 2));
}

#[test]
fn an_unknown_layout_needs_a_zone() {
    for header in ["time", "time (UTC+1)"] {
        assert_refused(
            file(header, &["2024-01-01 00:00", "2024-01-01 00:30"]),
            &ReadOptions::default(),
            "--timezone",
        );
    }
    assert!(parse_zone("Europe/Atlantis").is_err());
}

#[test]
fn the_date_order_is_settled_by_a_later_row_or_the_flag() {
    let mut options = zone("UTC");
    let settled = read_with(
        file("date", &["11/02/2024", "12/02/2024", "13/02/2024"]),
        &options,
    );
    assert_eq!(settled.spans(), steady("2024-02-11T00:00Z", 86_400, 3));
    assert_refused(
        file("date", &["13/02/2024", "02/14/2024"]),
        &options,
        "--date-order",
    );
    let open = file("time", &["01/02/2024 00:00", "01/02/2024 01:00"]);
    assert_refused(&open, &options, "--date-order");
    options.csv.date_order = Some(DateOrder::Mdy);
    assert_eq!(
        read_with(&open, &options).spans(),
        steady("2024-01-02T00:00Z", 3600, 2)
    );
}

#[test]
fn clock_change_days_have_46_or_50_half_hours() {
    let london = parse_zone("Europe/London").unwrap();
    for (start, count) in [("2024-03-31T00:00Z", 46), ("2024-10-26T23:00Z", 50)] {
        let spans = steady(start, 1800, count);
        let wall = |time: u32| {
            london
                .to_datetime(jiff::Timestamp::from_second(time.into()).unwrap())
                .to_string()
        };
        for (header, shift) in [("start", 0), ("end", 1800)] {
            let mut times: Vec<_> = spans.iter().map(|(time, _)| wall(time + shift)).collect();
            assert_eq!(
                read_with(file(header, &times), &zone("Europe/London")).spans(),
                spans
            );
            times.reverse();
            assert!(
                read_with(file(header, &times), &zone("Europe/London"))
                    .spans()
                    .iter()
                    .rev()
                    .eq(&spans)
            );
        }
    }
}

#[test]
fn repeated_times_resolve_per_series_and_may_end_before_they_start() {
    let rows = [
        ("02:00", "02:30"),
        ("02:00", "02:30"),
        ("02:30", "02:00"),
        ("02:30", "03:00"),
    ];
    let rows = ["Offtake", "Injection"]
        .map(|label| rows.map(|(from, to)| format!("2024-10-27;{from};{to};{label}")));
    let mixed: Vec<_> = (0..4).flat_map(|n| [&rows[0][n], &rows[1][n]]).collect();
    let found = read_with(
        file("Date;From;To;Register", &mixed),
        &zone("Europe/Brussels"),
    );
    let spans = steady("2024-10-27T00:00Z", 1800, 4);
    assert_eq!(found.spans(), [spans[0], spans[2], spans[1], spans[3]]);
    assert_eq!(
        (found.values(Import), found.values(Export)),
        (vec![1, 3, 5, 7], vec![2, 4, 6, 8])
    );
}

#[test]
fn a_time_that_the_clocks_skip_is_a_bad_row() {
    let found = read_with(
        file(
            "start",
            &["2024-03-31 01:00", "2024-03-31 02:00", "2024-03-31 03:00"],
        ),
        &zone("Europe/Paris"),
    );
    assert_eq!(
        (found.values(Import), found.problem_lines()),
        (vec![1, 3], vec![3])
    );
}

#[test]
fn a_day_is_as_long_as_the_zone_makes_it() {
    let found = read_with(
        file("Day", &["2024-03-30", "2024-03-31"]),
        &zone("Europe/Paris"),
    );
    assert_eq!(
        found.spans(),
        [
            (at("2024-03-29T23:00Z"), 86_400),
            (at("2024-03-30T23:00Z"), 82_800)
        ]
    );
}

#[test]
fn a_change_of_interval_is_followed_however_late_it_comes() {
    let spans = [
        steady("2024-01-01T00:00Z", 900, 96 * 100),
        steady("2024-04-10T00:00Z", 3600, 24),
    ]
    .concat();
    let times: Vec<_> = spans.iter().map(|(time, _)| time.to_string()).collect();
    let found = read(file("time", &times));
    assert!(found.spans() == spans && found.notices.contains("distance between rows changes"));
}

#[test]
fn numbered_hours_count_the_time_since_midnight() {
    let hours = |date, count| Vec::from_iter((1..=count).map(|hour| format!("{date};{hour}")));
    for (date, count, start) in [
        ("14/05/2024", 24, "2024-05-13T22:00Z"),
        ("31/03/2024", 23, "2024-03-30T23:00Z"),
        ("27/10/2024", 25, "2024-10-26T22:00Z"),
    ] {
        let found = read_with(
            file("Fecha;Hora", &hours(date, count)),
            &zone("Europe/Madrid"),
        );
        assert_eq!(found.spans(), steady(start, 3600, count));
    }
    let (mut by_the_clock, mut options) = (hours("31/03/2024", 24), zone("Europe/Madrid"));
    by_the_clock.remove(2);
    assert_refused(file("Fecha;Hora", &by_the_clock), &options, "--stamps");
    options.csv.stamps = Some(Edge::End);
    let found = read_with(file("Fecha;Hora", &by_the_clock), &options);
    assert_eq!(found.spans(), steady("2024-03-30T23:00Z", 3600, 23));
}

#[test]
fn whole_days_that_close_at_midnight_have_end_stamps() {
    let spans = steady("2024-01-01T00:00Z", 3600, 24);
    let mut clocks: Vec<_> = (1..=24)
        .map(|hour| format!("{:02}:00", hour % 24))
        .collect();
    let dated: Vec<_> = spans
        .iter()
        .map(|(time, _)| (time + 3600).to_string())
        .collect();
    assert_eq!(read(file("time", &dated)).spans(), spans);
    // The date stands once, above the times, and its last midnight is written as 00:00.
    clocks.reverse();
    let under_a_date = file("time", &clocks).replacen('\n', "\n2024-01-01;\n", 1);
    assert!(
        read_with(under_a_date, &zone("UTC"))
            .spans()
            .iter()
            .rev()
            .eq(&spans)
    );
}

#[test]
fn a_meter_late_in_a_long_file_has_its_own_interval() {
    let rows = |id, seconds, count| {
        steady("2024-01-01T00:00Z", seconds, count)
            .into_iter()
            .map(move |(time, _)| format!("{id};{time}"))
    };
    let input = file(
        "meter;start",
        &rows("a", 900, 12_000)
            .chain(rows("b", 3600, 20))
            .collect::<Vec<_>>(),
    );
    assert_eq!(
        read_with(input, &with(|o| o.select = Some("b".into()))).spans(),
        steady("2024-01-01T00:00Z", 3600, 20)
    );
}
