//! Payloads that the provider cannot read.

use gridseal_api::time;
use gridseal_api::v1::Role;
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_store::{Span, Table};
use sha2::{Digest, Sha256};

use super::{NEW_YEAR, alarms, payload, send, watt_hours};
use crate::support::{Radio, System, eventually, free_address, http};

/// As the provider keeps them.
const UNREAD: Table<Unread> = Table::new("unread");

#[derive(Clone, prost::Message)]
struct Unread {
    #[prost(string, tag = "1")]
    meter: String,
    #[prost(uint64, tag = "2")]
    received_at: u64,
    #[prost(bytes, tag = "4")]
    payload: Vec<u8>,
}

fn half_hour(n: u32) -> Vec<u8> {
    payload(&[Reading::interval(
        Quantity::Import,
        NEW_YEAR + 1800 * n,
        1800,
        1000,
    )])
}

async fn relaunch_with(system: &mut System, name: &str, value: &str) {
    let setting = (format!("provider/GRIDSEAL_{name}"), value.to_owned());
    system.cluster.environment.push(setting);
    system.stop("provider").await;
    system.launch("provider").await;
}

async fn until_kept(monitor: &str, count: u32) {
    eventually(&format!("{count} payloads are kept"), async || {
        let (_, metrics) = http::get(monitor, "/metrics").await;
        let mut gauges = metrics
            .lines()
            .filter(|line| line.starts_with("gridseal_unread_payloads"));
        gauges.any(|line| line.ends_with(&format!(" {count}")))
    })
    .await;
}

#[tokio::test]
async fn what_cannot_be_read_blocks_nothing_and_is_kept_until_erasure_or_retention() {
    let (mut system, monitor) = (System::start().await, free_address().to_string());
    relaunch_with(&mut system, "MONITOR_LISTEN", &monitor).await;
    let later_item = [99, 2, 7, 7];
    for name in ["erased", "old"] {
        let mut radio = Radio::enrolled(&system, name, "").await;
        send(&mut radio, &[&later_item[..], &half_hour(0)].concat()).await;
        assert_eq!(watt_hours(&system, name).await, 1);
        assert_eq!(alarms(&system, name).await, ["unreadable-payload"]);
        let cut_short = &half_hour(1)[..5];
        send(&mut radio, cut_short).await;
        send(&mut radio, &half_hour(2)).await;
        assert_eq!(watt_hours(&system, name).await, 2);
    }
    until_kept(&monitor, 4).await;
    system.cli("readings erase erased --yes").succeeds().await;
    until_kept(&monitor, 2).await;
    relaunch_with(&mut system, "RETENTION", "1s").await;
    until_kept(&monitor, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_an_earlier_release_could_not_read_is_taken_in_at_the_start() {
    let mut system = System::start().await;
    system.meter("m", "").await.send(0..1, "").succeeds().await;
    system.summary_at("m", 1).await;
    system.stop("provider").await;
    let kept = Unread {
        meter: "m".into(),
        received_at: time::now(),
        payload: [half_hour(1), vec![99, 1, 7]].concat(),
    };
    let store = system.store(Role::Provider, "provider", "provider");
    let keep = store.write(move |txn| {
        let (time, digest) = (
            kept.received_at.to_be_bytes(),
            Sha256::digest(&kept.payload),
        );
        txn.put(
            &UNREAD,
            gridseal_store::key("m", [&time, &digest[..16]].concat()),
            &kept,
        );
        Ok::<_, gridseal_store::Error>(())
    });
    keep.await.unwrap();
    drop(store);

    system.launch("provider").await;
    assert_eq!(system.summary_at("m", 2).await["import_wh"], 2);
    system.stop("provider").await;
    let store = system.store(Role::Provider, "provider", "provider");
    let left = store
        .read(|txn| txn.scan(&UNREAD, Span::all(), 9))
        .await
        .unwrap();
    let left: Vec<_> = left.into_iter().map(|(_, kept)| kept.payload).collect();
    assert_eq!(left, [[99, 1, 7]]);
}
