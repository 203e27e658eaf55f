//! Moving a meter, which learns of it over the radio.

use std::time::Duration;

use gridseal_api::v1::Role;
use rustix::process::Signal;

use crate::support::{System, eventually, signal};

#[tokio::test]
async fn a_moved_meter_finds_its_new_gateway_and_the_old_one_hands_in_its_backlog() {
    let mut system = System::start().await;
    system.add(Role::Gateway, "north", "aggregator").await;
    let meter = system.meter("m", "--suite laka --station gateway").await;
    system.stop("aggregator").await;
    meter.send(0..10, "").succeeds().await;

    assert_eq!(
        system.cli("meter move m --station north").json().await["moving"],
        true
    );
    let running = meter
        .command("run --radio-only --transport udp --poll-interval 200ms")
        .spawn();
    eventually("the meter confirms", async || {
        system.cli("meter show m").json().await["moving"] == false
    })
    .await;
    running.stop().await;
    system.stop("gateway").await;
    meter.send(10..15, "--radio-only").succeeds().await;
    system.launch("aggregator").await;
    system.summary_at("m", 5).await;
    system.launch("gateway").await;
    system.summary_at("m", 15).await;
}

#[tokio::test]
async fn a_value_that_a_former_gateway_held_up_does_not_replace_one_sent_since() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    meter.send(0..1, "").succeeds().await;
    system.summary_at("m", 1).await;
    system.stop("aggregator").await;
    // Times of receipt are whole seconds.
    let next_second = || tokio::time::sleep(Duration::from_secs(1));
    next_second().await;
    let mistake = system.path("mistake.csv");
    let row = "2024-01-01T00:00:00Z,2024-01-01T00:30:00Z,999";
    std::fs::write(&mistake, format!("start,end,import_Wh\n{row}\n")).unwrap();
    let send = meter.once("--values interval --input").arg(mistake);
    send.succeeds().await;
    system.stop("gateway").await;
    next_second().await;

    system.launch("aggregator").await;
    let moved = system.cli("meter move m --station aggregator");
    moved.succeeds().await;
    meter.send(0..2, "").succeeds().await;
    system.summary_at("m", 2).await;
    system.launch("gateway").await;
    system.drained().await;
    assert_eq!(system.summary_at("m", 2).await["import_wh"], 1 + 2);
}

#[tokio::test]
async fn a_meter_whose_gateway_is_gone_asks_the_registry_where_to_go() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    system.kill("gateway").await;
    system
        .cli("meter move m --station aggregator")
        .succeeds()
        .await;
    meter.send(0..5, "").succeeds().await;
    system.summary_at("m", 5).await;
}

#[tokio::test]
async fn a_new_provider_gets_only_what_dates_from_after_the_move_and_takes_over_the_commands() {
    let mut system = System::start().await;
    system.add(Role::Provider, "second", "").await;
    let meter = system.meter("m", "--provider provider").await;
    system.stop("aggregator").await;
    meter.send(0..10, "").succeeds().await;
    system
        .cli("meter move m --provider second")
        .succeeds()
        .await;
    meter.send(10..14, "").succeeds().await;
    let now = (gridseal_api::time::now() - 1_704_067_200).div_ceil(1800);
    meter.send(now..now + 1, "").succeeds().await;

    // The aggregator has missed the move, and its gateway finds it before the registry answers.
    let registry = system.cluster.process_id("registry").unwrap();
    signal(registry, Signal::STOP);
    tokio::join!(system.launch("aggregator"), async {
        tokio::time::sleep(Duration::from_secs(2)).await;
        signal(registry, Signal::CONT);
    });
    system.summary_at("m --provider provider", 14).await;
    system.summary_at("m", 1).await;
    let _running = meter.command("run --poll-interval 200ms").spawn();
    assert_eq!(
        system.cli("command send m disconnect --wait").json().await["state"],
        "executed"
    );
}
