//! What an outage or an interrupted start leaves behind must hold nothing up.

use std::path::Path;
use std::time::Duration;

use gridseal_store::{Format, Queue, Store, Table};

use crate::support::{SmallDisk, System, column, eventually};

#[tokio::test]
async fn a_home_that_is_disconnected_during_an_outage_is_reconnected_after_it() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    system.until_customer("m").await;
    system.cli("command send m disconnect").succeeds().await;
    // Once a later command has come down the same links, that one waits at the gateway.
    let neighbour = system.meter("neighbour", "").await;
    let _running = neighbour
        .command("run --poll-interval 200ms --log error")
        .spawn();
    system.until_customer("neighbour").await;
    system
        .cli("command send neighbour read-now --wait")
        .succeeds()
        .await;
    system.stop("gateway").await;
    let _agent = meter
        .command("run --poll-interval 200ms --log error")
        .spawn();
    // The outage, which is long enough for the agent to count its station as gone.
    tokio::time::sleep(Duration::from_secs(7)).await;
    system.launch("gateway").await;
    let states = async || {
        column(
            &system.cli("command list m").json().await["commands"],
            "state",
        )
    };
    eventually("the home is disconnected", async || {
        states().await == ["executed"]
    })
    .await;

    system.cli("command send m reconnect").succeeds().await;
    meter.command("alarm tamper").succeeds().await;
    eventually(
        "the home is reconnected, and its alarm arrives",
        async || {
            let alarms = system.cli("alarms list").json().await;
            states().await == ["executed"; 2] && column(&alarms["alarms"], "kind") == ["tamper"]
        },
    )
    .await;
}

#[tokio::test]
async fn an_entry_that_nobody_can_read_does_not_block_a_meters_outbox() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    let format = Format {
        kind: "meter store",
        version: 2,
    };
    let store = Store::open(&meter.dir, format, 1 << 20).unwrap();
    let outbox = Queue::new(Table::new("outbox"), "readings");
    let cut_short = vec![1u8, 200, 0];
    store
        .write(move |txn| outbox.push(txn, &cut_short))
        .await
        .unwrap();
    drop(store);

    meter.send(0..5, "").succeeds().await;
    assert_eq!(system.summary_at("m", 5).await["import_wh"], 15);
}

/// What a kill leaves while sled is writing a snapshot, as it does at each start.
fn interrupt_start(dir: &Path) {
    std::fs::write(dir.join("store/snap.00000000FFFFFFFF.generating"), [7; 40]).unwrap();
}

#[tokio::test]
async fn a_kill_during_a_start_leaves_every_store_whole() {
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    let meter = system.meter("m", "").await;
    meter.send(0..5, "").succeeds().await;
    system.cluster.stop().await;
    for name in system.cluster.names() {
        interrupt_start(&system.path(&name));
        system.launch(&name).await;
    }
    interrupt_start(&meter.dir);
    meter.send(5..9, "").succeeds().await;
    system.summary_at("m", 9).await;
}

#[tokio::test]
#[ignore = "needs the right to mount"]
async fn a_start_on_a_full_disk_leaves_the_outbox_whole() {
    let mut system = System::start().await;
    let disk = SmallDisk::mount(&system.path("meters"), 16).await;
    let meter = system.meter("m", "").await;
    meter.send(0..1, "").succeeds().await;
    system.stop("gateway").await;
    meter.fails_to_send(0..5, "", 2, &[]).await;

    disk.fill_to_the_brim();
    meter.once("").fails(&["No space left"]).await;
    disk.make_room();
    system.launch("gateway").await;
    meter.once("").succeeds().await;
    system.summary_at("m", 5).await;
}

#[tokio::test]
#[ignore = "needs the right to mount"]
async fn on_a_full_disk_every_service_still_starts_renews_and_revokes() {
    let mut system = System::configured(&[("SERVICE_LIFETIME", "20s")]);
    let mut disks = Vec::new();
    for name in system.cluster.names() {
        disks.push(SmallDisk::mount(&system.path(&name), 64).await);
    }
    system.cluster.start().await.unwrap();
    system.meter("m", "").await;
    system.cluster.stop().await;
    disks.iter().for_each(SmallDisk::fill);

    let logged = system.log("gateway").len();
    system.cluster.start().await.unwrap();
    eventually("the gateway has renewed", async || {
        system.log("gateway")[logged..].contains("renewed the certificates")
    })
    .await;
    eventually("the meter is revoked", async || {
        system.cli("meter revoke m").try_run().await
    })
    .await;
}
