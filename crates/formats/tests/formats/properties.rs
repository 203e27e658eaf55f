//! Seeded properties: no input makes a reader panic or break the reading model.

use gridseal_formats::export::ExportFormat;
use gridseal_formats::table::Table;
use gridseal_formats::{ReadOptions, TableOptions};
use gridseal_protocol::reading::{Kind, Reading};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::export::{options, shop};
use crate::support::*;

fn seeds() -> Vec<String> {
    vec![
        telegram("0-0:1.0.0(240110120000W) 0-0:96.1.1(41) 1-0:1.8.1(1.5*kWh) 0-1:24.1.0(3) 0-1:24.2.1(240110115500W)(2*m3)").repeat(2),
        format!("100,NEM12,,,\n200,N,E1,,E1,,,kWh,360,\n{}400,1,4,S14,,\n900\n", nem12_day("20240101", "1.5", 4, "V")),
        espi_feed(&espi_series(1, "<powerOfTenMultiplier>3</powerOfTenMultiplier><uom>72</uom>", &espi_reading(0, "<value>1</value>"))),
        "Date;From;To;Meter;Net kW\n27/10/2024;02:00;02:30;a;1,5\n27/10/2024;2:30 AM;02:00;a;\"-2\"\n".into(),
        "time,Duration (min),value,unit\n2024-01-01T00:00+01:00,15,1e3,W\n1704067200,15,2,Wh\n".into(),
        "day,kWh\n2024-01-01,1\n2024-02-01,2\nMar 1 2024,3\n".into(),
        export(options(ExportFormat::Csv), &[("a", &shop()[..3])]).unwrap(),
    ]
}

/// A valid input with a few stretches replaced by bytes that parsers care about.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let awkward = [
        "",
        "0",
        "9999",
        "4294967295",
        "99999999999999999999",
        "e32767",
        "-",
        "é",
        "\"",
        "\n",
        ",",
        ";",
        ":",
        ".",
        "(",
        ")",
        "!",
        "/",
        "<",
        "&",
    ];
    let patch = prop_oneof![4 => select(awkward.to_vec()).prop_map(Vec::from), 1 => prop::collection::vec(any::<u8>(), 0..4)];
    (
        select(seeds()),
        prop::collection::vec((any::<Index>(), 0..5usize, patch), 0..4),
    )
        .prop_map(|(seed, edits)| {
            let mut bytes = seed.into_bytes();
            for (place, length, patch) in edits {
                let start = place.index(bytes.len());
                bytes.splice(start..(start + length).min(bytes.len()), patch);
            }
            bytes
        })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damaged_input_gives_valid_readings_or_an_error(input in prop_oneof![9 => damaged(), 1 => any::<Vec<u8>>()]) {
        let mut options = zone("Europe/Brussels");
        options.live.ignore_crc = true;
        for reading in try_read(&input[..], &options).map_or(Vec::new(), |found| found.readings) {
            prop_assert!(reading.value <= Reading::MAX_VALUE);
            prop_assert_eq!(reading.seconds == 0, reading.channel.kind == Kind::Register);
            prop_assert!(reading.time.checked_add(reading.seconds).is_some());
        }
        if let Ok(mut table) = Table::open(&input[..], TableOptions::default(), &[], &[]) {
            while let Ok(Some(row)) = table.next_row() {
                prop_assert!(row.is_err() || row.is_ok_and(|row| row.cells().any(|cell| !cell.is_empty())));
            }
        }
    }

    #[test]
    fn no_changed_bit_passes_the_crc(place: Index, bit in 0..8u8) {
        let mut bytes = simple_telegram("A", "240110120000W", 7).into_bytes();
        let covered = bytes.iter().position(|byte| *byte == b'!').unwrap() + 1;
        bytes[place.index(covered)] ^= 1 << bit;
        prop_assert!(try_read(&bytes[..], &ReadOptions::default()).is_ok_and(|found| found.readings.is_empty()));
    }
}
