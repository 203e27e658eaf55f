//! The live stream of readings.

use serde_json::Value;

use crate::support::{Background, System};

/// The values, in watt-hours, of the next `count` readings, and the cursor of the last.
async fn next(watch: &mut Background, count: usize) -> (Vec<u64>, Value) {
    let (mut values, mut cursor) = (Vec::new(), Value::Null);
    for _ in 0..count {
        let line: Value = serde_json::from_str(&watch.line().await).unwrap();
        values.push(line["value"].as_u64().unwrap() / 1000);
        cursor = line["cursor"].clone();
    }
    (values, cursor)
}

#[tokio::test]
async fn a_reader_gets_each_new_reading_once_and_resumes_from_its_cursor() {
    let mut system = System::start().await;
    let (meter, erased) = (
        system.meter("m", "").await,
        system.meter("erased", "").await,
    );
    meter.send(0..3, "").succeeds().await;
    let mut watch = system.cli("readings watch --json --after 0").spawn();
    let (values, cursor) = next(&mut watch, 3).await;
    assert_eq!(values, [1, 2, 3]);

    system.kill("provider").await;
    meter.send(0..5, "").succeeds().await;
    system.launch("provider").await;
    assert_eq!(next(&mut watch, 2).await.0, [4, 5]);

    erased.send(100..101, "").succeeds().await;
    assert_eq!(next(&mut watch, 1).await.0, [101]);
    system.cli("readings erase erased --yes").succeeds().await;
    meter.send(5..6, "").succeeds().await;
    let mut resumed = system
        .cli(&format!("readings watch --json --after {cursor}"))
        .spawn();
    assert_eq!(next(&mut resumed, 3).await.0, [4, 5, 6]);
}

#[tokio::test]
async fn a_reader_that_has_fallen_too_far_behind_is_told() {
    let system = System::with(&[("STREAM_MIB", "0")]).await;
    let meter = system.meter("m", "").await;
    meter.send(0..1, "").succeeds().await;
    let (_, cursor) = next(
        &mut system.cli("readings watch --json --after 0").spawn(),
        1,
    )
    .await;
    for count in [2, 3] {
        meter.send(0..count, "").succeeds().await;
        system.summary_at("m", count).await;
    }
    system
        .cli(&format!("readings watch --after {cursor}"))
        .fails(&["no longer reaches back", "export"])
        .await;
}
