//! A revoked station acknowledges nothing that it cannot pass on.

use gridseal_api::v1::Role;

use super::{metric, until_problem};
use crate::support::{System, eventually, free_address};

#[tokio::test]
async fn a_revoked_gateway_takes_no_data_and_helps_its_meters_to_leave() {
    let monitor = free_address().to_string();
    let mut system = System::planned();
    let variable = "registry/GRIDSEAL_MONITOR_LISTEN".to_owned();
    system.cluster.environment.push((variable, monitor.clone()));
    system.cluster.start().await.unwrap();
    system.add(Role::Gateway, "north", "aggregator").await;
    let meter = system.meter("m", "--station north").await;
    system.cli("service revoke north").succeeds().await;
    eventually("it is refused", async || {
        system.log("north").contains("not following the registry")
    })
    .await;
    meter
        .fails_to_send(0..48, "--radio-only", 3, &["0 readings acknowledged"])
        .await;

    // It remembers, even with nobody there to tell it again.
    system.stop("registry").await;
    system.stop("north").await;
    system.launch("north").await;
    let refused = meter.once("--radio-only --timeout 3");
    refused.fails(&["0 readings acknowledged"]).await;
    system.launch("registry").await;

    until_problem(&system, "north", "revoked and still has 1 meter").await;
    system.cli("status --check").fails(&["north"]).await;
    let stranded = async || metric(&monitor, &["gridseal_stranded_meters"]).await;
    assert_eq!(stranded().await, Some(1.0));

    system
        .cli("meter move m --station gateway")
        .succeeds()
        .await;
    let _running = meter
        .command("run --radio-only --poll-interval 200ms")
        .spawn();
    system.summary_at("m", 48).await;
    eventually("all is well", async || {
        system.cli("status --check").try_run().await
    })
    .await;
    assert_eq!(stranded().await, Some(0.0));
}

#[tokio::test]
async fn with_the_ca_away_a_revoked_gateway_hears_no_more_and_takes_nothing_from_below() {
    let mut system = System::start().await;
    system.add(Role::Gateway, "building", "gateway").await;
    let meter = system.meter("m", "--station building").await;
    // Its gateway must know the meter before it is cut off from the registry.
    meter.once("").succeeds().await;
    system.drained().await;
    // The gateway below it does not hear of the revocation, and goes on sending.
    system.stop("building").await;
    let nowhere = (
        "building/GRIDSEAL_ISSUER".into(),
        free_address().to_string(),
    );
    system.cluster.environment.push(nowhere);
    system.launch("building").await;
    system.stop("ca").await;
    let revoke = system.cli("service revoke gateway");
    revoke.fails(&["marked as revoked"]).await;
    eventually("the registry ends its directory", async || {
        system.log("gateway").contains("not following the registry")
    })
    .await;

    meter.send(0..5, "").succeeds().await;
    until_problem(
        &system,
        "building",
        "gateway is revoked, and accepts no data",
    )
    .await;
    assert!(system.backlog("building").await > 0);
}

#[tokio::test]
async fn a_revoked_gateway_is_listed_for_as_long_as_it_holds_data() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    system.stop("aggregator").await;
    meter.send(0..5, "").succeeds().await;
    system.cli("service revoke gateway").succeeds().await;
    system.launch("aggregator").await;
    let moved = system.cli("meter move m --station aggregator");
    moved.succeeds().await;
    meter.send(5..6, "").succeeds().await;
    // The meter sends again what the gateway is left with.
    let _running = meter.command("run --poll-interval 200ms").spawn();
    system.summary_at("m", 6).await;

    until_problem(&system, "gateway", "bytes that it has acknowledged").await;
    system.cli("status --check").fails(&["gateway"]).await;
    let token = system.cli("service replace gateway").succeeds().await;
    std::fs::write(system.path("gateway.token"), token).unwrap();
    system.stop("gateway").await;
    system.launch("gateway").await;
    system.drained().await;
    system.summary_at("m", 6).await;
}
