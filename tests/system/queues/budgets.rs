//! Neither a dead provider nor a greedy meter takes the room that others need.

use gridseal_api::v1::Role;

use super::{Building, aggregators_line_to_registry, stored, until_problem, until_tamper_alarm};
use crate::support::{Radio, System, column, eventually};

/// Stations with room for 1 MiB, filled to the brim with the readings of the 64 meters `b0` and up,
/// whose provider `dead` is stopped. Returns how many readings of each were acknowledged.
async fn filled_for_a_dead_provider() -> (System, Vec<u64>) {
    let mut system = System::with(&[("OUTBOX_MIB", "1")]).await;
    system.add(Role::Provider, "dead", "").await;
    let names: Vec<_> = (0..64).map(|n| format!("b{n}")).collect();
    let meters: Vec<_> = names.iter().map(|name| (name.as_str(), "dead")).collect();
    let mut building = Building::add(&mut system, &meters).await;
    system.stop("dead").await;
    let mut acknowledged = vec![0; names.len()];
    eventually("both stations are full", async || {
        let before: u64 = acknowledged.iter().sum();
        for (name, count) in names.iter().zip(&mut acknowledged) {
            *count += building.offer(name, 8000).await;
        }
        acknowledged.iter().sum::<u64>() == before && system.backlog("aggregator").await > 1_000_000
    })
    .await;
    until_problem(&system, "gateway", "aggregator").await;
    for station in ["gateway", "aggregator"] {
        assert!((1_000_000..1_200_000).contains(&system.backlog(station).await));
    }
    (system, acknowledged)
}

#[tokio::test]
async fn a_dead_provider_stops_no_other_meter_and_its_queue_can_be_redirected_and_dropped() {
    let (system, acknowledged) = filled_for_a_dead_provider().await;
    let other = system.meter("a", "--provider provider").await;
    other.send(0..100, "").succeeds().await;
    system.summary_at("a", 100).await;

    let redirect = |name| system.cli("queue redirect").arg(name);
    redirect("dead").fails(&["service revoke dead"]).await;
    redirect("gateway").fails(&["not a provider"]).await;
    system.cli("service revoke dead").succeeds().await;
    until_problem(&system, "dead", "still has 64 meters").await;
    until_problem(&system, "aggregator", "gridseal queue redirect").await;

    // The meters that have not been moved keep their data where it is, and hold up no others.
    redirect("dead").succeeds().await;
    for name in ["b7", "b63"] {
        let moved = system.cli("meter move --provider provider").arg(name);
        moved.succeeds().await;
    }
    system.summary_at("b7", acknowledged[7]).await;
    system.summary_at("b63", acknowledged[63]).await;
    assert!(system.backlog("aggregator").await > 900_000);

    system.cli("queue drop dead").fails(&["--yes"]).await;
    system.cli("queue drop dead --yes").succeeds().await;
    system.drained().await;
    eventually("the aggregator has no more to say of it", async || {
        system.status("aggregator").await["problem"].is_null()
    })
    .await;
    let log = system.cli("audit list --service registry").json().await;
    let mut deeds = column(&log["entries"], "action");
    deeds.retain(|deed| deed.starts_with("queue."));
    assert_eq!(deeds, ["queue.redirect", "queue.drop"]);
}

#[tokio::test]
async fn dropping_a_queue_spares_what_is_acknowledged_afterwards() {
    let mut system = System::start().await;
    system.add(Role::Provider, "dead", "").await;
    let mut meter = Radio::enrolled(&system, "m", "--provider dead").await;
    let sealing = system.meter("sealing", "--provider dead").await;
    system.stop("dead").await;
    meter.send_half_hours(0..10).await;
    sealing.send(0..10, "").succeeds().await;
    let moved = system.cli("meter move sealing --provider provider");
    moved.succeeds().await;
    sealing.once("").succeeds().await;
    system.cli("service revoke dead").succeeds().await;
    system.cli("queue drop dead --yes").succeeds().await;
    system.drained().await;
    // Times of receipt are whole seconds.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    meter.send_half_hours(10..13).await;
    until_problem(&system, "aggregator", "it is revoked").await;

    system
        .cli("meter move m --provider provider")
        .succeeds()
        .await;
    system.cli("queue redirect dead").succeeds().await;
    assert_eq!(system.summary_at("m", 3).await["import_wh"], 11 + 12 + 13);
    // Only its journal can give another provider what it had sealed.
    sealing.once("").succeeds().await;
    system.summary_at("sealing", 10).await;
}

#[tokio::test]
async fn a_greedy_meter_leaves_room_for_the_others() {
    let mut system = System::with(&[("OUTBOX_MIB", "1")]).await;
    let mut building = Building::add(&mut system, &[("greedy", "provider")]).await;
    let modest = system.meter("modest", "--station gateway").await;
    system.stop("aggregator").await;
    let acknowledged = building.offer("greedy", 1_200_000).await;
    assert_eq!(building.offer("greedy", 1000).await, 0);

    modest.send(0..100, "").succeeds().await;
    system.launch("aggregator").await;
    system.summary_at("modest", 100).await;
    system.summary_at("greedy", acknowledged).await;
}

#[tokio::test]
async fn alarms_and_results_pass_stations_that_have_no_room_for_readings() {
    let system = System::with(&[("OUTBOX_MIB", "0")]).await;
    let meter = system.meter("m", "").await;
    meter.command("alarm tamper").succeeds().await;
    let _running = meter.command("run --poll-interval 200ms").spawn();
    until_tamper_alarm(&system, "m").await;
    let command = system.cli("command send m read-now --wait");
    assert_eq!(command.json().await["state"], "executed");
}

#[tokio::test]
async fn data_refused_for_a_lagging_directory_does_not_wait_behind_a_dead_providers() {
    let mut system = System::planned();
    let small = ("aggregator/GRIDSEAL_OUTBOX_MIB".into(), "1".into());
    system.cluster.environment.push(small);
    system.cluster.start().await.unwrap();
    system.add(Role::Provider, "dead", "").await;
    let mut building = Building::add(&mut system, &[("b", "dead")]).await;
    let known = system.meter("known", "--provider provider").await;
    system.stop("dead").await;
    let to_registry = aggregators_line_to_registry(&mut system).await;
    for _ in 0..4 {
        building.offer("b", 3_000_000).await;
    }

    to_registry.cut();
    let late = system.meter("late", "--provider provider").await;
    late.send(0..5, "").succeeds().await;
    // Once a later reading is through, the earlier ones have been offered and refused.
    known.send(0..1, "").succeeds().await;
    system.summary_at("known", 1).await;
    assert_eq!(stored(&system, "late").await, 0);
    to_registry.restore();
    system.summary_at("late", 5).await;
    assert!(system.backlog("gateway").await > 10_000_000);
}
