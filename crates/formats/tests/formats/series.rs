//! The calculation of use: each of its rules, and that its figures add up.

use std::ops::Range;

use gridseal_formats::parse_zone;
use gridseal_formats::series::{self, Calendar, Figure, Period, Periods};
use gridseal_protocol::reading::Quantity::{Gas, Import};
use gridseal_protocol::reading::{Channel, Kind, Quality, Reading};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::history::History;
use crate::support::*;

const HOUR: u32 = 3600;
const KWH: u64 = 1_000_000;

/// One a minute.
fn registers(values: &[u64]) -> Vec<Reading> {
    let register = |(n, value): (u32, &u64)| Reading::register(Import, n * 60, *value);
    (0..).zip(values).map(register).collect()
}

fn on_tariff(tariff: u8, reading: Reading) -> Reading {
    let channel = Channel {
        tariff,
        ..reading.channel
    };
    Reading { channel, ..reading }
}

fn by(period: Period, zone: &str, range: Range<u32>) -> Periods {
    Periods::new(
        range,
        Some(Calendar::new(period, parse_zone(zone).unwrap())),
    )
}

fn whole(history: &History, range: Range<u32>) -> Figure {
    history.figures(Import, Periods::new(range.clone(), None), 1000)[&range.start]
}

/// The use in each of `count` periods of `seconds`, or `None` where any of it is missing.
fn used(readings: impl IntoIterator<Item = Reading>, seconds: u32, count: u32) -> Vec<Option<u64>> {
    let calendar = Calendar::of_several(seconds, Period::Second, parse_zone("UTC").unwrap());
    let periods = Periods::new(0..seconds * count, Some(calendar));
    let figures = History::new(readings).figures(Import, periods, 2);
    let known = |f: Figure| (f.covered_seconds == u64::from(seconds)).then_some(f.value);
    figures.into_values().map(known).collect()
}

#[test]
fn use_is_never_taken_across_a_fall_a_restart_or_an_impossible_jump() {
    let mut readings = registers(&[100, 110, 3, 8, 5000, 5001, 5000 * KWH, 5000 * KWH + 2]);
    readings[4].restarted = true;
    assert_eq!(
        used(readings, 60, 7),
        [Some(10), None, Some(5), None, Some(1), None, Some(2)]
    );

    let mut readings = registers(&[100, 0, 5000]);
    (readings[1].restarted, readings[1].quality) = (true, Quality::Null);
    assert_eq!(used(readings, 120, 1), [None]);
}

#[test]
fn a_register_that_drops_out_or_spikes_is_not_counted_again() {
    let dropout = registers(&[9000, 5, 0, 0, 9004]);
    assert_eq!(used(dropout, 60, 4), [Some(1); 4]);
    let tariff = registers(&[500, 501, 502])
        .into_iter()
        .map(|r| on_tariff(1, r));
    assert_eq!(
        used(tariff.chain(registers(&[1000, 0, 1002])), 120, 1),
        [Some(2)]
    );
    let daily = |(day, value): (u32, u64)| Reading::register(Import, day * 24 * HOUR, value);
    let long = (0..).zip([9000, 0, 0, 0, 9004, 9005]).map(daily);
    assert_eq!(
        used(long, 24 * HOUR, 5),
        [None, Some(0), Some(0), None, Some(1)]
    );
    assert_eq!(
        used(registers(&[10, 5000 * KWH, 16]), 60, 2),
        [Some(3), Some(3)]
    );
}

#[test]
fn readings_that_a_stale_clock_put_among_older_ones_are_passed_over() {
    let mut readings = registers(&[0, 500, 510, 30, 520, 50, 530, 540]);
    for stale in [1, 2, 4, 6] {
        readings[stale].quality = Quality::ClockSuspect;
    }
    assert_eq!(
        used(readings, 60, 7),
        [10, 10, 10, 10, 10, 480, 10].map(Some)
    );
}

#[test]
fn overlapping_intervals_count_once_and_a_measurement_beats_an_estimate() {
    let hour = Reading::interval(Import, 0, HOUR, 1000);
    let inside = Reading::interval(Import, 1800, 900, 700);
    assert_eq!(used([hour, inside], HOUR, 1), [Some(1000)]);
    let straddling = Reading::interval(Import, 1800, HOUR, 800);
    assert_eq!(used([hour, straddling], 1800, 3), [500, 500, 300].map(Some));
    let quality = Quality::Estimated;
    assert_eq!(
        used([Reading { quality, ..hour }, inside], 900, 4),
        [100, 100, 700, 100].map(Some)
    );
}

#[test]
fn a_lesser_channel_counts_only_where_no_better_one_has_data() {
    let tariff = |tariff, values| {
        registers(values)
            .into_iter()
            .map(move |r| on_tariff(tariff, r))
    };
    let readings = [Reading::interval(Import, 0, 60, 1)]
        .into_iter()
        .chain(registers(&[0, 10, 30]))
        .chain(tariff(1, &[0, 100, 300, 700, 800]))
        .chain(tariff(2, &[0, 1000, 3000, 7000, 0]));
    // In the last minute one tariff is reset, so the other is not the whole.
    assert_eq!(used(readings, 60, 4), [Some(1), Some(20), Some(4400), None]);
}

#[test]
fn time_in_which_one_tariff_has_no_data_is_missing_unless_tariffs_take_turns() {
    let minutes = |tariff, minutes: &[u32]| {
        let minute = |n: &u32| on_tariff(tariff, Reading::interval(Import, n * 60, 60, 1));
        Vec::from_iter(minutes.iter().map(minute))
    };
    let mut alongside = [minutes(1, &[1, 2, 4]), minutes(2, &[0, 1, 2, 3, 4, 5])].concat();
    (alongside[1].quality, alongside[1].value) = (Quality::Null, 0);
    assert_eq!(
        used(alongside, 60, 6),
        [None, Some(2), None, None, Some(2), None]
    );
    let in_turns = [minutes(1, &[0, 1, 4]), minutes(2, &[2, 3])].concat();
    assert_eq!(used(in_turns, 60, 5), [Some(1); 5]);

    let tariff = |tariff, values| {
        Vec::from_iter(registers(values).into_iter().map(|r| on_tariff(tariff, r)))
    };
    let mut stops = [tariff(1, &[0, 1, 2, 3, 4]), tariff(2, &[0, 10])].concat();
    assert_eq!(used(stops.clone(), 60, 4), [Some(11), None, None, None]);
    stops[3].restarted = true;
    assert_eq!(used(stops, 60, 4), [Some(11), None, None, Some(1)]);
    for (first, before) in [(0, Some(1)), (7, None)] {
        let mut late = tariff(1, &[0, 1, 2]);
        late.extend(
            [(60, first), (120, 9)]
                .map(|(time, value)| on_tariff(2, Reading::register(Import, time, value))),
        );
        assert_eq!(used(late, 60, 2), [before, Some(10 - first)]);
    }
}

#[test]
fn a_register_fills_a_gap_in_intervals_with_what_they_leave_of_it() {
    let intervals = [(0, 10), (3, 350)]
        .map(|(hour, value)| Reading::interval(Import, hour * HOUR, HOUR, value));
    let register = |tariff, value: u64| {
        [(0, 1000), (4 * HOUR, 1000 + value)]
            .map(|(time, value)| on_tariff(tariff, Reading::register(Import, time, value)))
    };
    for registers in [
        register(0, 400).to_vec(),
        [register(1, 300), register(2, 100)].concat(),
    ] {
        let readings = [&intervals[..], &registers].concat();
        assert_eq!(used(readings.clone(), HOUR, 4), [10, 20, 20, 350].map(Some));
        let figure = whole(&History::new(readings), 0..4 * HOUR);
        assert_eq!(
            (figure.estimated_value, figure.estimated_seconds),
            (40, 7200)
        );
    }
}

#[test]
fn a_part_of_a_long_stretch_is_an_estimate_and_the_whole_is_measured() {
    let readings = [(0, 0), (3 * HOUR, 100), (3 * HOUR + 600, 110)];
    let history =
        History::new(readings.map(|(time, value)| Reading::register(Import, time, value)));
    let parts = |range| {
        let figure = whole(&history, range);
        (
            figure.value,
            figure.estimated_value,
            figure.estimated_seconds,
            figure.covered_seconds,
        )
    };
    assert_eq!(parts(0..HOUR), (33, 33, 3600, 3600));
    assert_eq!(parts(2 * HOUR..3 * HOUR + 300), (39, 34, 3600, 3900));
    assert_eq!(parts(0..4 * HOUR), (110, 0, 0, 11_400));
}

#[test]
fn an_extent_reaches_the_end_of_an_interval_that_holds_the_last() {
    let history = History::new(
        [(60, HOUR), (120, 60)].map(|(time, seconds)| Reading::interval(Import, time, seconds, 1)),
    );
    let extent = |kind| series::extent(&mut &history, Channel::total(Import, kind)).unwrap();
    assert_eq!(
        (extent(Kind::Interval), extent(Kind::Register)),
        (Some(60..60 + HOUR), None)
    );
}

#[test]
fn periods_follow_the_zone() {
    for (count, period, zone, time, start, hours) in [
        (
            1,
            Period::Day,
            "Europe/Brussels",
            "2024-10-27T12:00Z",
            "2024-10-26T22:00Z",
            25,
        ),
        (
            1,
            Period::Day,
            "Europe/Brussels",
            "2024-03-31T12:00Z",
            "2024-03-30T23:00Z",
            23,
        ),
        (
            1,
            Period::Day,
            "America/St_Johns",
            "2006-10-29T02:45Z",
            "2006-10-29T02:30Z",
            25,
        ),
        (
            1,
            Period::Hour,
            "Europe/Brussels",
            "2024-10-27T01:30Z",
            "2024-10-27T01:00Z",
            1,
        ),
        (
            1,
            Period::Hour,
            "Asia/Kolkata",
            "2024-01-01T00:00Z",
            "2023-12-31T23:30Z",
            1,
        ),
        (
            1,
            Period::Week,
            "UTC",
            "2024-01-07T23:59Z",
            "2024-01-01T00:00Z",
            7 * 24,
        ),
        (
            1,
            Period::Month,
            "America/New_York",
            "2024-03-01T04:30Z",
            "2024-02-01T05:00Z",
            29 * 24,
        ),
        (
            3,
            Period::Month,
            "+10:00",
            "2024-05-05T00:00Z",
            "2024-03-31T14:00Z",
            91 * 24,
        ),
    ] {
        let mut calendar = Calendar::of_several(count, period, parse_zone(zone).unwrap());
        assert_eq!(
            calendar.at(at(time)),
            at(start)..at(start) + hours * HOUR,
            "{zone} {time}"
        );
    }
}

#[test]
fn periods_leave_no_hole_and_no_overlap_in_any_zone() {
    for zone in [
        "Australia/Lord_Howe",
        "America/Sao_Paulo",
        "America/St_Johns",
        "Pacific/Apia",
    ] {
        for period in [Period::Hour, Period::Day, Period::Week, Period::Month] {
            let range = at("2010-01-01T00:00Z")..at("2012-06-01T00:00Z");
            let mut periods = by(period, zone, range.clone());
            let (all, mut end): (Vec<_>, _) =
                (periods.starting_at(range.start).collect(), range.start);
            for found in all {
                assert_eq!(
                    (found.start, periods.at(found.end - 1)),
                    (end, found.clone()),
                    "{zone}"
                );
                end = found.end;
            }
            assert_eq!(end, range.end);
        }
    }
}

/// What adds up whatever the periods are.
fn additive<'a>(figures: impl IntoIterator<Item = (&'a u32, &'a Figure)>) -> (u64, u64) {
    let add = |sum: (u64, u64), (_, f): (_, &Figure)| (sum.0 + f.value, sum.1 + f.covered_seconds);
    figures.into_iter().fold((0, 0), add)
}

#[test]
fn quarter_hours_add_up_to_days_and_days_to_months_whatever_range_is_asked_for() {
    for seed in 0..60 {
        let (history, times) = (History::random(seed), History::times(seed));
        let zone = ["Europe/London", "Europe/Berlin", "Asia/Kathmandu"][seed as usize % 3];
        let mut rng = StdRng::seed_from_u64(seed);
        for quantity in [Import, Gas] {
            let mut figures = |period, range| {
                history.figures(
                    quantity,
                    by(period, zone, range),
                    rng.random_range(100..2000),
                )
            };
            let [quarters, days, months] = [Period::QuarterHour, Period::Day, Period::Month]
                .map(|period| figures(period, times.clone()));
            for (period, long, short) in [
                (Period::Day, &days, &quarters),
                (Period::Month, &months, &days),
            ] {
                for span in by(period, zone, times.clone()).starting_at(times.start) {
                    let sum = additive(short.range(span.clone()));
                    assert_eq!(sum, additive(long.range(span.clone())), "seed {seed}");
                    // Asked for alone, a period has the same figure in every respect.
                    let alone = figures(period, span.clone());
                    assert_eq!(alone[&span.start], long[&span.start], "seed {seed}");
                }
            }
            let cut = times.start + (seed as u32 * 6007 + 1) % times.len() as u32;
            let halves =
                [times.start..cut, cut..times.end].map(|half| figures(Period::Month, half));
            assert_eq!(
                additive(halves.iter().flatten()),
                additive(&months),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn however_a_true_use_is_reported_it_counts_once() {
    for seed in 0..100 {
        let mut rng = StdRng::seed_from_u64(seed);
        // By quarter-hour, for four days: the running use of the total and of two tariffs.
        let mut truth = vec![[0u64; 3]];
        for quarter in 0..384 {
            let (mut next, used) = (truth[quarter], rng.random_range(0..500_000));
            next[0] += used;
            next[1 + quarter / 32 % 2] += used;
            truth.push(next);
        }
        let mut readings = Vec::new();
        let (step, register_step) = (1 << rng.random_range(0..3), 4 << rng.random_range(0..6));
        for tariffs in [0..1, 1..3] {
            for quarter in (0..384).step_by(step).filter(|_| rng.random_bool(0.6)) {
                readings.extend(tariffs.clone().map(|tariff| {
                    let used = truth[quarter + step][tariff] - truth[quarter][tariff];
                    let interval =
                        Reading::interval(Import, quarter as u32 * 900, step as u32 * 900, used);
                    on_tariff(tariff as u8, interval)
                }));
            }
        }
        for quarter in (0..=384).step_by(register_step) {
            readings.push(Reading::register(
                Import,
                quarter as u32 * 900,
                truth[quarter][0],
            ));
        }
        let figure = whole(&History::new(readings), 0..384 * 900);
        assert_eq!(
            (figure.value, figure.covered_seconds),
            (truth[384][0], 384 * 900),
            "seed {seed}"
        );
    }
}
