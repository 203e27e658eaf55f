//! The public sample files, against the values that other parsers found in them.

use std::{env, fs, fs::File, path::PathBuf};

use gridseal_formats::{Error, ReadOptions, check, inspect};
use serde_json::Value;

fn sample(name: &str) -> PathBuf {
    PathBuf::from(
        env::var_os("GRIDSEAL_SAMPLES").expect("GRIDSEAL_SAMPLES names the directory of samples"),
    )
    .join(name)
}

fn open(name: &str) -> File {
    File::open(sample(name)).expect("the sample exists")
}

fn summary(name: &str, options: &ReadOptions) -> Value {
    let summary = inspect(open(name), options, |_| {}).expect(name);
    serde_json::to_value(summary).expect("a summary is JSON")
}

fn assert_agrees(name: &str, found: &Value, expected: &Value) {
    for key in ["import_wh", "export_wh", "gas_litres"] {
        match (found[key].as_f64(), expected[key].as_f64()) {
            (Some(found), Some(expected)) => {
                assert!((found - expected).abs() <= 0.5, "{name} {key}: {found}")
            }
            (found, expected) => assert_eq!(found, expected, "{name} {key}"),
        }
    }
    for key in ["timestamp_utc", "first_start_utc", "last_end_utc"] {
        assert_eq!(found[key], expected[key], "{name} {key}");
    }
}

#[test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
fn every_sample_has_its_expected_values() {
    let expected: Value =
        serde_json::from_slice(&fs::read(sample("expected.json")).unwrap()).unwrap();
    let files = expected["files"].as_object().unwrap();
    assert!(files.len() >= 25);
    for (name, expected) in files {
        let mut options = ReadOptions::default();
        if expected["crc"] == "invalid" {
            let strict = summary(name, &options);
            assert_eq!(
                (&strict["dropped_telegrams"], &strict["import_wh"]),
                (&1.into(), &Value::Null)
            );
            options.live.ignore_crc = true;
        }
        let found = summary(name, &options);
        assert_agrees(name, &found, expected.get("last").unwrap_or(expected));
        if let Some(first) = expected.get("first") {
            assert_agrees(name, &found["first"], first);
        }
        for key in [
            "format",
            "readings",
            "readings_all_channels",
            "meters",
            "telegrams",
            "empty_values",
        ] {
            assert_eq!(
                &found[key],
                expected.get(key).unwrap_or(&found[key]),
                "{name} {key}"
            );
        }
        for key in ["bad_rows", "conflicts", "duplicates", "dropped_telegrams"] {
            assert_eq!(found[key], 0, "{name} {key}");
        }
    }
}

#[test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
fn each_london_household_is_exact() {
    let name = "csv/lcl_3_households.csv";
    for (id, wh) in [
        ("MAC000010", 10_995_975),
        ("MAC004391", 6_422_613),
        ("MAC004929", 5_244_738),
    ] {
        let found = summary(
            name,
            &ReadOptions {
                select: Some(id.into()),
                ..ReadOptions::default()
            },
        );
        assert_eq!(
            (&found["readings"], &found["import_wh"]),
            (&20_305.into(), &wh.into())
        );
    }
    let Err(Error::SeveralMeters(list)) = check(open(name), &ReadOptions::default()) else {
        panic!("three meters passed for one");
    };
    assert_eq!(list.ids, ["MAC000010", "MAC004391", "MAC004929"]);
}
