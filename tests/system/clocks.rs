//! An agent whose system clock is wrong, while its station is out of reach.

use std::fs::{self, File};

use serde_json::Value;
use tokio::io::AsyncWriteExt;

use crate::support::p1::{clockless, telegram_at};
use crate::support::{Background, Meter, System, eventually};

const MINUTE: i64 = 60;

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// A system whose meter has reported 1,000 Wh to 2,000 Wh, from two hours ago to 20 minutes ago.
async fn with_history() -> (System, Meter) {
    let system = System::start().await;
    let (meter, start) = (system.meter("m", "").await, now() - 120 * MINUTE);
    let history: String = (0..=100)
        .map(|n| telegram_at(1, start + n * MINUTE, 1000 + 10 * n as u64))
        .collect();
    fs::write(system.path("history"), history).unwrap();
    meter
        .once("--report-interval 0 --input")
        .arg(system.path("history"))
        .succeeds()
        .await;
    system.summary_at("m", 101).await;
    (system, meter)
}

/// An agent that has stored `telegrams`, with a clock that is `seconds` ahead. Its input is still open.
async fn boot(system: &System, meter: &Meter, seconds: i64, telegrams: &str) -> Background {
    let (log, run) = (
        system.path("log"),
        meter.command("run --radio-only --report-interval 0 --input -"),
    );
    let mut run = run.with_clock_off_by(seconds);
    run.0
        .stdin(std::process::Stdio::piped())
        .stderr(File::create(&log).unwrap());
    let mut agent = run.spawn();
    // The log tells of a damaged telegram when those before it have been read.
    let marked = format!("{telegrams}/TST5\r\n\r\n1-0:1.8.1(1*Wh)\r\n!0000\r\n");
    agent
        .child
        .stdin
        .as_mut()
        .unwrap()
        .write_all(marked.as_bytes())
        .await
        .unwrap();
    eventually("the telegrams are read", async || {
        fs::read_to_string(&log).unwrap().contains("CRC is wrong")
    })
    .await;
    agent
}

/// The readings after the history, as their time, watt-hours and quality.
async fn after_the_history(system: &System, count: usize) -> Vec<(i64, u64, String)> {
    let mut found = Vec::new();
    eventually("the readings arrive", async || {
        let list = system.cli("readings list m").json().await;
        let row = |reading: &Value| {
            let time: jiff::Timestamp = reading["time"].as_str().unwrap().parse().unwrap();
            (
                time.as_second(),
                reading["value"].as_u64().unwrap() / 1000,
                reading["quality"].as_str().unwrap().to_owned(),
            )
        };
        found = list["readings"]
            .as_array()
            .unwrap()
            .iter()
            .map(row)
            .filter(|(_, value, _)| *value > 2000)
            .collect();
        found.len() >= count
    })
    .await;
    found
}

async fn assert_import(system: &System, watt_hours: u64) {
    let summary = system.cli("readings summary m").json().await;
    assert_eq!(
        (&summary["import_wh"], &summary["corrections"]),
        (&watt_hours.into(), &0.into())
    );
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_stale_clock_does_not_overrule_the_meters_own() {
    let (mut system, meter) = with_history().await;
    system.stop("gateway").await;
    let start = now() - 3 * MINUTE;
    let expected = [0, 1, 2].map(|n| {
        (
            start + n * MINUTE,
            2400 + 10 * n as u64,
            "actual".to_owned(),
        )
    });
    let telegrams: String = expected
        .iter()
        .map(|(time, value, _)| telegram_at(1, *time, *value))
        .collect();
    let agent = boot(&system, &meter, -50 * MINUTE, &telegrams).await;
    system.launch("gateway").await;
    let found = after_the_history(&system, 3).await;
    assert_import(&system, 1420).await;
    assert_eq!(found, expected);
    agent.stop().await;
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn what_a_wrong_clock_stamped_gets_its_true_time_even_after_a_restart() {
    let (mut system, meter) = with_history().await;
    system.stop("gateway").await;
    let start = now();
    // Stale, ahead, and never set.
    for (seconds, value) in [
        (-50 * MINUTE, 2400),
        (180 * MINUTE, 2420),
        (1000 - start, 2440),
    ] {
        let telegrams = clockless(1, value) + &clockless(1, value + 10);
        boot(&system, &meter, seconds, &telegrams)
            .await
            .stop()
            .await;
    }
    system.launch("gateway").await;
    meter.once("").succeeds().await;
    let found = after_the_history(&system, 6).await;
    assert_import(&system, 1450).await;
    let values: Vec<_> = found.iter().map(|(_, value, _)| *value).collect();
    assert_eq!(values, [2400, 2410, 2420, 2430, 2440, 2450]);
    assert!(
        found
            .iter()
            .all(|(time, ..)| (start - 2..now() + 10).contains(time)),
        "{found:?}"
    );
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_meter_that_is_ahead_is_overruled_once_the_clock_is_confirmed() {
    let (mut system, meter) = with_history().await;
    system.stop("gateway").await;
    let start = now();
    let telegrams = telegram_at(1, start + 600 * MINUTE, 2400);
    let agent = boot(&system, &meter, -50 * MINUTE, &telegrams).await;
    system.launch("gateway").await;
    let found = after_the_history(&system, 1).await;
    assert_import(&system, 1400).await;
    // The agent takes a time that has been on its way for up to five seconds.
    assert!((start - 7..now() + 2).contains(&found[0].0), "{found:?}");
    agent.stop().await;
}
