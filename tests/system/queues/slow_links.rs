//! Backlogs over slow lines.

use std::time::{Duration, Instant};

use super::{Building, WH_PER_READING, metric, stored, until_problem, until_tamper_alarm};
use crate::support::{Backhaul, System, eventually, free_address};

/// A system whose gateway holds `bytes` of the meter `m`'s readings behind a cut line, with their number.
async fn cut_off_with_backlog(bytes: usize) -> (System, Backhaul, u64) {
    let mut system = System::start().await;
    let mut building = Building::add(&mut system, &[("m", "provider")]).await;
    let line = Backhaul::in_front_of(&system, "aggregator").await;
    line.cut();
    until_problem(&system, "gateway", "no link").await;
    let readings = building.offer("m", bytes).await;
    assert!(system.backlog("gateway").await >= bytes as u64);
    (system, line, readings)
}

async fn assert_whole(system: &System, readings: u64) {
    let summary = system.summary_at("m", readings).await;
    // Every other reading has a thousandth of a watt-hour more.
    let expected = readings * WH_PER_READING + (readings / 2 + 500) / 1000;
    assert_eq!(summary["import_wh"], expected);
}

/// Restores the line at `bits_per_second`, and waits for as long as readings keep arriving.
async fn drains(bytes: usize, bits_per_second: u32) {
    let (system, line, readings) = cut_off_with_backlog(bytes).await;
    line.set_rate(Some(bits_per_second));
    line.set_delay(Duration::from_millis(100));
    line.restore();
    let (began, mut arrived) = (Instant::now(), 0);
    while arrived < readings {
        let before = arrived;
        eventually("more readings arrive", async || {
            tokio::time::sleep(Duration::from_secs(2)).await;
            arrived = stored(&system, "m").await;
            arrived > before
        })
        .await;
        eprintln!("{arrived} of {readings} after {:.0?}", began.elapsed());
    }
    assert_whole(&system, readings).await;
}

#[tokio::test]
async fn a_large_backlog_starts_to_arrive_at_96_kbit_per_second() {
    let (system, line, readings) = cut_off_with_backlog(750_000).await;
    line.set_rate(Some(96_000));
    line.restore();
    let began = Instant::now();
    eventually("readings arrive", async || stored(&system, "m").await > 0).await;
    eprintln!("the first readings arrived after {:.1?}", began.elapsed());
    assert!(stored(&system, "m").await < readings / 2);
    line.set_rate(None);
    assert_whole(&system, readings).await;
}

#[tokio::test]
async fn a_backlog_drains_at_9600_bits_per_second() {
    let (system, line, readings) = cut_off_with_backlog(200_000).await;
    line.set_rate(Some(9600));
    line.restore();
    eventually("several batches have been let go of", async || {
        system.backlog("gateway").await < 192_000
    })
    .await;
    line.set_rate(None);
    assert_whole(&system, readings).await;
}

#[tokio::test]
#[ignore = "takes 12 minutes"]
async fn a_large_backlog_drains_whole_at_9600_bits_per_second() {
    drains(750_000, 9600).await;
}

#[tokio::test]
#[ignore = "takes 3 minutes"]
async fn a_batch_may_take_minutes_but_a_silent_line_is_given_up() {
    let mut system = System::start().await;
    let line = Backhaul::in_front_of(&system, "gateway").await;
    let mut building = Building::add(&mut system, &[("m", "provider")]).await;
    line.set_rate(Some(9600));
    let readings = building.offer("m", 150_000).await;
    assert_whole(&system, readings).await;

    line.silence();
    until_problem(&system, "building", "no link").await;
}

#[tokio::test]
async fn an_alarm_and_a_commands_result_overtake_the_backlog_at_every_hop() {
    let mut system = System::start().await;
    let mut building = Building::add(&mut system, &[("m", "provider")]).await;
    let meter = system.meter("home", "--station gateway").await;
    let lower = Backhaul::in_front_of(&system, "aggregator").await;
    let upper = Backhaul::in_front_of(&system, "provider").await;
    // The cut shows when the aggregator has heard of the provider's new address.
    upper.cut();
    until_problem(&system, "aggregator", "no link").await;
    upper.restore();
    // At this rate a backlog takes four minutes.
    upper.set_rate(Some(48_000));
    building.offer("m", 1_500_000).await;
    eventually("the aggregator holds a backlog", async || {
        system.backlog("gateway").await == 0
    })
    .await;
    lower.set_rate(Some(48_000));
    building.offer("m", 4000).await;
    eventually("the gateway has felt the slower line", async || {
        system.backlog("gateway").await == 0
    })
    .await;
    building.offer("m", 1_500_000).await;

    meter.command("alarm tamper").succeeds().await;
    let _running = meter.command("run --poll-interval 200ms").spawn();
    let command = system.cli("command send home read-now --wait");
    assert_eq!(command.json().await["state"], "executed");
    until_tamper_alarm(&system, "home").await;
    for station in ["gateway", "aggregator"] {
        assert!(system.backlog(station).await > 750_000);
    }
}

#[tokio::test]
async fn a_queue_that_does_not_move_shows_in_the_status_the_metrics_and_the_log() {
    let monitor = free_address().to_string();
    let mut system = System::planned();
    let variable = "gateway/GRIDSEAL_MONITOR_LISTEN".to_owned();
    system.cluster.environment.push((variable, monitor.clone()));
    system.cluster.start().await.unwrap();
    let meter = system.meter("m", "").await;
    let line = Backhaul::in_front_of(&system, "aggregator").await;
    line.cut();
    until_problem(&system, "gateway", "no link").await;
    meter.send(0..5, "").succeeds().await;

    until_problem(&system, "gateway", "aggregator has not moved for").await;
    until_problem(&system, "gateway", "cannot reach the aggregator").await;
    let stalled = ["gridseal_outbox_stalled_seconds", r#"reason="no_link""#];
    assert!(metric(&monitor, &stalled).await >= Some(30.0));
    assert!(system.log("gateway").contains("data waits in the outbox"));
    let check = system.cli("status --check");
    check.fails(&["a problem at gateway;"]).await;

    line.restore();
    eventually("the check passes", async || {
        system.cli("status --check").try_run().await
    })
    .await;
    system.summary_at("m", 5).await;
    assert_eq!(metric(&monitor, &stalled[..1]).await, Some(0.0));
}
