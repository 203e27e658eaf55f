//! The public sample files through the real programs, against the values that other parsers found.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use serde_json::{Map, Value};

use crate::support::p1::Cable;
use crate::support::{METER, Program, System, eventually, sample};

const AMOUNTS: [(&str, &str); 3] = [
    ("import", "import_wh"),
    ("export", "export_wh"),
    ("gas", "gas_litres"),
];

fn samples() -> Map<String, Value> {
    let json = fs::read(sample("expected.json")).unwrap();
    let expected: Value = serde_json::from_slice(&json).unwrap();
    let files = expected["files"].as_object().unwrap().clone();
    assert!(files.len() >= 25);
    files
}

fn flags(expected: &Value) -> &'static str {
    if expected["crc"] == "invalid" {
        "--ignore-crc"
    } else {
        ""
    }
}

fn agrees(found: impl Fn(&str, &str) -> Option<f64>, expected: &Value) -> bool {
    AMOUNTS.iter().all(
        |(quantity, key)| match (found(quantity, key), expected[key].as_f64()) {
            (Some(found), Some(expected)) => (found - expected).abs() <= 0.5,
            (found, expected) => found == expected,
        },
    )
}

async fn export(system: &System, flags: &str) -> Vec<Value> {
    let text = system.cli("readings export --json").words(flags).succeeds();
    let parse = |line| serde_json::from_str(line).unwrap();
    text.await.lines().map(parse).collect()
}

/// The sum of `quantity` in `rows`, without tariffs where there is a total.
fn total<'a>(rows: impl IntoIterator<Item = &'a Value>, quantity: &str) -> Option<f64> {
    let mut by_rank = BTreeMap::new();
    for row in rows {
        if row["quantity"] == quantity && row["device"] == 0 {
            let is_part = row["kind"] == "register" && row["tariff"] != 0;
            *by_rank.entry(is_part).or_default() += row["value"].as_f64().unwrap();
        }
    }
    by_rank.into_values().next()
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn inspect_agrees_with_every_expected_value() {
    for (name, expected) in samples() {
        let inspect = || Program::new(METER).arg("inspect").arg(sample(&name));
        if expected["crc"] == "invalid" {
            inspect()
                .fails(&["no usable reading", "--ignore-crc"])
                .await;
            assert_eq!(inspect().try_json().await["dropped_telegrams"], 1);
        }
        let found = inspect().words(flags(&expected)).json().await;
        let expected = expected.get("last").unwrap_or(&expected);
        assert!(
            agrees(|_, key| found[key].as_f64(), expected),
            "{name}: {found}"
        );
        for key in ["timestamp_utc", "first_start_utc", "last_end_utc"] {
            assert_eq!(found[key], expected[key], "{name} {key}");
        }
        if let Some(readings) = expected.get("readings") {
            assert_eq!(&found["readings"], readings, "{name}");
        }
    }
}

/// The downloads that cannot be read without asking: words of the refusal, and the flags that answer it.
const AMBIGUOUS: [(&str, &[&str], &str); 1] = [(
    "late-second-register.csv",
    &[
        "--label-column",
        "--label TEXT=",
        "\"code\" has \"ellm\", \"eltm\"",
    ],
    "--label-column code --label ellm=import:1 --label eltm=import:2",
)];

/// Each download's name, the flags that it comes with, and its right values.
fn downloads() -> Vec<(String, String, Value)> {
    let json = fs::read(sample("portals/expected.json")).unwrap();
    let files: Map<String, Value> = serde_json::from_slice(&json).unwrap();
    assert!(files.len() >= 24);
    let download = |(name, entry): (String, Value)| {
        let flags: Vec<String> = serde_json::from_value(entry["args"].clone()).unwrap();
        (name, flags.join(" "), entry["expect"].clone())
    };
    files.into_iter().map(download).collect()
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn inspect_agrees_with_every_portal_download_or_names_the_flags_that_make_it() {
    for (name, flags, expected) in downloads() {
        let path = sample(&format!("portals/{name}"));
        let inspect = || Program::new(METER).arg("inspect").arg(&path).words(&flags);
        let mut answer = "";
        if let Some((_, words, flags)) = AMBIGUOUS.iter().find(|(file, ..)| *file == name) {
            inspect().fails(words).await;
            answer = flags;
        }
        let found = inspect().words(answer).json().await;
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(&found[key], value, "{name} {key}");
        }
        assert_eq!([&found["bad_rows"], &found["conflicts"]], [0, 0], "{name}");
    }
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn a_download_of_each_kind_has_its_totals_at_the_provider() {
    let system = System::start().await;
    let kinds = [
        "workbook",
        "zipped",
        "nem13",
        "gb-net-only",
        "esb-tariff-registers",
    ];
    for kind in kinds {
        let is_of_kind = |(name, ..): &(String, _, _)| name.starts_with(kind);
        let (name, flags, expected) = downloads().into_iter().find(is_of_kind).unwrap();
        let run = system.meter(kind, "").await.once(&flags).arg("--input");
        run.arg(sample(&format!("portals/{name}"))).succeeds().await;
        eventually(&format!("{name} has its totals"), async || {
            let rows = export(&system, &format!("{kind} --by month")).await;
            agrees(|quantity, _| total(&rows, quantity), &expected)
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn the_capture_played_into_a_terminal_arrives_with_its_first_and_last_registers() {
    let name = "p1/nl_dsmr5_stream.txt";
    let system = System::start().await;
    let (meter, port) = (system.meter("m", "").await, system.path("p1"));
    let cable = Cable::plug(&port);
    let play = async move { cable.play(fs::read(sample(name)).unwrap()).await };
    tokio::join!(meter.once("--input").arg(&port).succeeds(), play);
    system.drained().await;

    let rows = export(&system, "m").await;
    let imports = rows.iter().filter(|row| row["quantity"] == "import");
    let times: BTreeSet<_> = imports.map(|row| row["start"].as_str()).collect();
    for (end, time) in [("first", times.first()), ("last", times.last())] {
        let (expected, time) = (&samples()[name][end], time.unwrap().unwrap());
        assert_eq!(expected["timestamp_utc"], time);
        let then = || rows.iter().filter(|row| row["start"] == time);
        assert!(
            agrees(|quantity, _| total(then(), quantity), expected),
            "{end}"
        );
    }
    assert_eq!(
        system.cli("readings summary m").json().await["import_wh"],
        94
    );
}

/// Sends each meter of a sample, and compares what the provider then exports.
async fn carry(system: &System, name: &str, expected: &Value) {
    let inspect = Program::new(METER).arg("inspect").arg(sample(name));
    let found = inspect.words(flags(expected)).json().await;
    let selections: Vec<_> = match found["meters"] == 1 {
        true => vec![String::new()],
        false => meter_ids(system, name).await,
    };
    let group = name.replace(['/', '.', '_'], "-");
    for (number, selection) in selections.iter().enumerate() {
        let choices = format!("--group {group}");
        let meter = system.meter(&format!("{group}-{number}"), &choices).await;
        let run = meter.once(flags(expected)).words(selection);
        run.arg("--input").arg(sample(name)).succeeds().await;
    }
    let last = expected.get("last");
    let query = match (expected["format"] == "p1", last) {
        (false, _) => "--by month".to_owned(),
        (true, None) => String::new(),
        (true, Some(last)) => format!("--from {}", last["timestamp_utc"].as_str().unwrap()),
    };
    eventually(&format!("{name} has its totals"), async || {
        let rows = export(system, &format!("--group {group} {query}")).await;
        agrees(
            |quantity, _| total(&rows, quantity),
            last.unwrap_or(expected),
        )
    })
    .await;
}

/// A `--select` flag for each meter that is listed when a file with several is refused.
async fn meter_ids(system: &System, name: &str) -> Vec<String> {
    let meter = system.meter(&name.replace('/', "-"), "").await;
    let run = meter.once("--input").arg(sample(name));
    let error = run.fails(&["several meters", "--select"]).await;
    let ids = error.rsplit(['(', ')']).nth(1).unwrap().split(", ");
    ids.map(|id| format!("--select {id}")).collect()
}

async fn carry_all(formats: &[&str]) {
    let system = System::start().await;
    for (name, expected) in samples() {
        if formats.iter().any(|format| expected["format"] == *format) {
            carry(&system, &name, &expected).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn p1_and_green_button_samples_have_their_totals_at_the_provider() {
    carry_all(&["p1", "greenbutton"]).await;
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn nem12_samples_have_their_totals_at_the_provider() {
    carry_all(&["nem12"]).await;
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_SAMPLES"]
async fn csv_samples_have_their_totals_at_the_provider() {
    carry_all(&["csv"]).await;
}
