//! The edges of an export, and the gaps of a whole meter.

use gridseal_formats::export::{ExportFormat, ExportOptions, Reach};
use gridseal_formats::series::{Missing, Period};
use gridseal_protocol::reading::Quantity::Import;
use gridseal_protocol::reading::Reading;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::Value;

use crate::support::export;

const DAY: u32 = 86_400;

/// The milliwatt-hours in an export of `range`, from only the readings that it asks for.
fn exported(readings: &[Reading], range: std::ops::Range<u32>) -> u64 {
    let within = |times: std::ops::Range<u32>| -> Vec<_> {
        let is_within = |reading: &&Reading| times.contains(&reading.time);
        readings.iter().filter(is_within).copied().collect()
    };
    let mut reach = Reach::new(range.clone());
    within(reach.survey())
        .into_iter()
        .for_each(|reading| reach.push(reading));
    let mut options = ExportOptions::new(ExportFormat::Jsonl, 0);
    (options.range, options.period) = (range, Some(Period::Day));
    let text = export(options, &[("m", &within(reach.finish()))]).unwrap();
    let value = |line| {
        serde_json::from_str::<Value>(line).unwrap()["value"]
            .as_f64()
            .unwrap()
    };
    text.lines()
        .map(|line| (value(line) * 1000.0).round() as u64)
        .sum()
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(5), ..Config::default() })]

    #[test]
    fn adjacent_exports_add_up_to_the_whole(
        steps in prop::collection::vec((1..4 * DAY, 0..9999u64, prop::bool::weighted(0.2)), 2..12),
        is_register: bool,
        (first, length) in (1..15 * DAY, 1..9 * DAY),
    ) {
        let (mut time, mut register) = (0, 1_000_000);
        let readings: Vec<_> = steps.into_iter().map(|(seconds, used, drops_out)| {
            (time, register) = (time + seconds, register + used);
            match is_register {
                true => Reading::register(Import, time, if drops_out { 0 } else { register }),
                false => Reading::interval(Import, time - seconds, seconds, used),
            }
        }).collect();
        let parts = [0..first, first..first + length, first + length..u32::MAX];
        let sum: u64 = parts.map(|range| exported(&readings, range)).iter().sum();
        prop_assert_eq!(sum, exported(&readings, 0..u32::MAX));
    }
}

#[test]
fn tariffs_that_take_turns_leave_only_the_gaps_that_they_share() {
    let mut missing = Missing::new(None, Some(12 * 900), 3600);
    for (tariff, slots) in [(1, [1, 2, 8]), (2, [3, 4, 7])] {
        for slot in slots {
            let mut reading = Reading::interval(Import, slot * 900, 900, 1);
            reading.channel.tariff = tariff;
            missing.push(reading).unwrap();
        }
    }
    let gaps = missing.finish().unwrap();
    let gaps: Vec<_> = gaps
        .map(|(_, gap)| (gap.start / 900, gap.intervals))
        .collect();
    assert_eq!(gaps, [(5, Some(2)), (9, Some(3))]);
}
