//! The writers.

use gridseal_formats::export::{ExportError, ExportFormat, ExportOptions};
use gridseal_formats::parse_zone;
use gridseal_formats::series::Period;
use gridseal_protocol::reading::Quantity::{Export, Gas, Import, ReactiveImport};
use gridseal_protocol::reading::{Channel, Quality, Reading};

use crate::support::*;

/// What [`home`] and [`shop`] import and export together, in mWh.
pub(crate) const TOTALS: [u64; 2] = [399 * 123_457 + 70_001, 400 * 7];

pub(crate) fn options(format: ExportFormat) -> ExportOptions {
    ExportOptions::new(format, at(NOW))
}

/// Intervals that start in mid-day and have a gap, an estimate and a substitute.
pub(crate) fn home() -> Vec<Reading> {
    let series = |(quantity, value)| {
        steady("2024-01-01T03:00Z", 1800, 400)
            .into_iter()
            .map(move |(time, seconds)| Reading::interval(quantity, time, seconds, value))
    };
    let mut readings: Vec<_> = [
        (Import, 123_457),
        (Export, 7),
        (Gas, 1000),
        (ReactiveImport, 5),
    ]
    .into_iter()
    .flat_map(series)
    .collect();
    readings.remove(10);
    (readings[20].quality, readings[21].quality) = (Quality::Estimated, Quality::Substituted);
    readings
}

/// Registers with a swap: the total, a tariff that repeats it, and a sub-meter.
pub(crate) fn shop() -> Vec<Reading> {
    let series = |(device, tariff)| {
        [(0, 500_000), (2000, 550_000), (3000, 10), (9000, 20_011)].map(|(time, value)| {
            let reading = Reading::register(Import, at("2024-01-01T00:00Z") + time, value);
            Reading {
                channel: Channel {
                    device,
                    tariff,
                    ..reading.channel
                },
                restarted: value == 10,
                ..reading
            }
        })
    };
    [(0, 0), (0, 1), (1, 0)]
        .into_iter()
        .flat_map(series)
        .collect()
}

#[test]
fn raw_csv_reads_back_exactly() {
    let mut options = options(ExportFormat::Csv);
    options.zone = parse_zone("America/St_Johns").unwrap();
    let found = read(export(options, &[("=home, \"north\"", &home()), ("shop", &shop())]).unwrap());
    assert_eq!(
        (found.readings, &*found.sources[0]),
        ([home(), shop()].concat(), "=home, \"north\"")
    );
}

#[test]
fn no_format_or_period_changes_the_totals() {
    for format in [
        ExportFormat::Csv,
        ExportFormat::Nem12,
        ExportFormat::GreenButton,
    ] {
        for period in [None, Some(Period::Hour), Some(Period::Day)] {
            let mut options = options(format);
            options.period = period;
            let found = read(export(options, &[("home", &home()), ("<shop>", &shop())]).unwrap());
            let totals = ["import_wh", "export_wh"].map(|key| found.summary[key].as_f64().unwrap());
            assert_eq!(
                (totals, found.problems),
                (TOTALS.map(|total| total as f64 / 1000.0), vec![]),
                "{format:?} {period:?}"
            );
        }
    }
}

#[test]
fn text_stays_text_in_a_spreadsheet() {
    for (name, cell) in [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-1", "'-1"),
        ("@a", "'@a"),
        ("\t=1", "\"'\t=1\""),
        ("a;=1", "\"a;=1\""),
    ] {
        for (format, before) in [(ExportFormat::Csv, "\n"), (ExportFormat::Nem12, "\n200,")] {
            let file = export(options(format), &[(name, &home()[..1])]).unwrap();
            assert!(file.contains(&format!("{before}{cell},")), "{file}");
        }
    }
}

#[test]
fn json_lines_have_exact_numbers_and_local_times() {
    let mut options = options(ExportFormat::Jsonl);
    (options.period, options.zone) = (Some(Period::Day), parse_zone("Europe/Paris").unwrap());
    assert_eq!(
        export(options, &[("=a", &home()[..2])]).unwrap(),
        "{\"meter\":\"=a\",\"device\":0,\"quantity\":\"import\",\"kind\":\"interval\",\"tariff\":0,\
         \"start\":\"2024-01-01T00:00:00+01:00\",\"end\":\"2024-01-02T00:00:00+01:00\",\"value\":246.914,\
         \"unit\":\"Wh\",\"quality\":\"actual\",\"covered_seconds\":3600,\
         \"estimated_value\":0,\"estimated_seconds\":0}\n"
    );
}

#[test]
fn nem12_marks_what_is_missing_and_counts_what_it_cannot_hold() {
    let (file, counts) =
        export_and_count(options(ExportFormat::Nem12), &[("home", &home())]).unwrap();
    assert_eq!((counts.written, counts.left_out), (1199, 400));
    let ranges = ",V,,,20250601220000,\r\n400,1,26,N,,\r\n400,27,36,A,,\r\n400,37,37,N,,\r\n400,38,47,A,,\r\n400,48,48,E,,\r\n";
    assert!(file.contains(ranges));
}

#[test]
fn what_would_come_out_wrong_is_refused() {
    let write = |readings: &[Reading]| export(options(ExportFormat::Nem12), &[("a", readings)]);
    assert!(matches!(
        write(&[Reading::interval(Import, 60, 1800, 1)]),
        Err(ExportError::Unrepresentable(_))
    ));
}

#[test]
fn a_green_button_resource_has_one_id_whatever_else_is_exported() {
    let entries = |meters: &[(&str, &[Reading])]| {
        let feed = export(options(ExportFormat::GreenButton), meters).unwrap();
        let feed = feed.trim_end().strip_suffix("</feed>").unwrap();
        Vec::from_iter(feed.split("<entry>").skip(1).map(str::to_owned))
    };
    let mut only_export = home();
    only_export.retain(|reading| reading.channel.quantity == Export);
    let alone = entries(&[("home", &only_export)]);
    let together = entries(&[("a shop", &shop()), ("home", &home())]);
    assert!(alone.len() > 3 && alone.iter().all(|entry| together.contains(entry)));

    let ids = together
        .iter()
        .map(|entry| &entry["<id>urn:uuid:".len()..][..36]);
    let ids = std::collections::BTreeSet::from_iter(ids);
    assert_eq!(ids.len(), together.len());
    assert!(ids.iter().all(|id| &id[14..15] == "5"), "{ids:?}");
}
