//! Consumption, totals, sums and gaps.

use std::convert::Infallible;

use gridseal_formats::parse_zone;
use gridseal_formats::series::{
    Consumption, Gap, Gaps, Period, Step, Sum, Sums, Total, counted_channels,
};
use gridseal_protocol::reading::Quantity::{Export, Import};
use gridseal_protocol::reading::{Channel, Kind, Quality, Reading};

use crate::support::*;

fn registers(values: &[u64]) -> Vec<Reading> {
    (0..)
        .zip(values)
        .map(|(n, value)| Reading::register(Import, n * 60, *value))
        .collect()
}

fn steps(readings: &[Reading]) -> Vec<String> {
    let mut consumption = Consumption::default();
    let describe = |step| match step {
        Step::Used(used) => used.value.to_string(),
        Step::Restarted { .. } => "restarted".into(),
        Step::Decreased { .. } => "decreased".into(),
    };
    readings
        .iter()
        .filter_map(|reading| consumption.push(*reading))
        .map(describe)
        .collect()
}

fn sums(period: Period, zone: &str, readings: impl IntoIterator<Item = Reading>) -> Vec<Sum> {
    let (mut sums, mut found) = (Sums::new(period, parse_zone(zone).unwrap()), Vec::new());
    for reading in readings {
        let Ok(()) = sums.push::<Infallible>(reading, |sum| {
            found.push(sum);
            Ok(())
        });
    }
    found.extend(sums.finish());
    found
}

fn ones(start: &str, count: u32) -> Vec<Reading> {
    steady(start, 1800, count)
        .iter()
        .map(|(time, seconds)| Reading::interval(Import, *time, *seconds, 1))
        .collect()
}

#[test]
fn a_decrease_or_a_restart_is_an_event_and_never_use() {
    let mut readings = registers(&[100, 110, 3, 8, 5000, 5001]);
    readings[4].restarted = true;
    assert_eq!(steps(&readings), ["10", "decreased", "5", "restarted", "1"]);
}

#[test]
fn a_register_that_drops_out_is_not_counted_again() {
    assert_eq!(
        steps(&registers(&[9000, 0, 0, 9004])),
        ["decreased", "0", "4"]
    );
}

#[test]
fn the_counted_channels_never_overlap() {
    let channel = |device, kind, tariff| Channel {
        device,
        tariff,
        ..Channel::total(Import, kind)
    };
    let mut channels = vec![
        channel(1, Kind::Interval, 0),
        Channel::total(Export, Kind::Interval),
    ];
    let tariffs = |kind| vec![channel(0, kind, 1), channel(0, kind, 2)];
    for better in [
        vec![],
        tariffs(Kind::Register),
        vec![channel(0, Kind::Register, 0)],
        tariffs(Kind::Interval),
        vec![channel(0, Kind::Interval, 0)],
    ] {
        channels.extend(&better);
        assert_eq!(counted_channels(channels.clone(), Import), better);
    }
}

#[test]
fn a_lesser_channel_counts_only_where_no_better_one_has_data() {
    let on = |device, tariff, readings: Vec<Reading>| {
        readings.into_iter().map(move |r| Reading {
            channel: Channel {
                device,
                tariff,
                ..r.channel
            },
            ..r
        })
    };
    let readings = on(0, 0, vec![Reading::interval(Import, 0, 60, 1)])
        .chain(on(0, 0, registers(&[0, 10, 30])))
        .chain(on(0, 1, registers(&[0, 100, 300, 700])))
        .chain(on(0, 2, registers(&[0, 1000, 3000, 7000])))
        .chain(on(1, 0, registers(&[0, 0, 0, 0, 50_000])));
    let mut total = Total::default();
    assert_eq!(
        readings
            .filter_map(|r| total.push(r))
            .map(|r| r.value)
            .collect::<Vec<_>>(),
        [1, 20, 400, 4000]
    );
    assert_eq!((total.of(Import), total.of(Export)), (Some(4421), None));
}

#[test]
fn periods_follow_the_zone() {
    let values = |period, zone, start, count| {
        sums(period, zone, ones(start, count))
            .iter()
            .map(|s| s.reading.value)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        values(Period::Day, "Europe/Brussels", "2024-10-25T22:00Z", 99),
        [48, 50, 1]
    );
    assert_eq!(
        values(Period::Day, "Europe/Brussels", "2024-03-30T23:00Z", 47),
        [46, 1]
    );
    assert_eq!(
        values(Period::Hour, "Europe/Brussels", "2024-10-27T00:00Z", 4),
        [2, 2]
    );
    assert_eq!(
        values(Period::Hour, "Asia/Kolkata", "2024-01-01T00:00Z", 4),
        [1, 2, 1]
    );
    assert_eq!(
        values(
            Period::Month,
            "America/New_York",
            "2024-02-01T04:30Z",
            29 * 48 + 2
        ),
        [1, 29 * 48, 1]
    );
}

#[test]
fn use_across_periods_is_shared_exactly_and_marked() {
    let found = sums(
        Period::Hour,
        "UTC",
        [(0, 0), (3 * 3600, 100), (3 * 3600 + 60, 101)]
            .map(|(time, value)| Reading::register(Import, time, value)),
    );
    let parts: Vec<_> = found
        .iter()
        .map(|s| (s.reading.value, s.reading.quality, s.covered_seconds))
        .collect();
    let guess = |value| (value, Quality::Estimated, 3600);
    assert_eq!(
        parts,
        [guess(33), guess(33), guess(34), (1, Quality::Actual, 60)]
    );
}

#[test]
fn gaps_include_the_edges_and_null_readings() {
    let mut readings = [1, 2, 3, 6].map(|n| Reading::interval(Import, n * 100, 100, 0));
    readings[1].quality = Quality::Null;
    let mut gaps = Gaps::new(Some(0), Some(800), 0);
    let mut found: Vec<_> = readings.iter().filter_map(|r| gaps.push(*r)).collect();
    found.extend(gaps.finish());
    let gap = |start, end, count| Gap {
        start,
        end,
        intervals: Some(count),
    };
    assert_eq!(
        found,
        [
            gap(0, 100, 1),
            gap(200, 300, 1),
            gap(400, 600, 2),
            gap(700, 800, 1)
        ]
    );

    let mut gaps = Gaps::new(None, None, 90);
    let found: Vec<_> = [0, 60, 300]
        .into_iter()
        .filter_map(|time| gaps.push(Reading::register(Import, time, 0)))
        .collect();
    assert_eq!(
        found,
        [Gap {
            start: 60,
            end: 300,
            intervals: None
        }]
    );
}
