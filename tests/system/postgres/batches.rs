//! Batches of many meters, straight from the aggregator's keys to one replica or two.

use std::net::SocketAddr;
use std::ops::Range;

use gridseal_api::time;
use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{Batch, Delivery, MeterEntry, Role, ServiceEntry};
use gridseal_link::{Mailbox, Uplink};
use gridseal_protocol::Serial;
use gridseal_protocol::payload::{self, Alarm, AlarmKind, CommandResult, Outcome};
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_runtime::Node;
use gridseal_runtime::directory::{Directory, METERS};
use gridseal_store::Error;

use super::locks::{Holder, query};
use super::serve;
use crate::support::{System, eventually, free_address, insider};

const NEW_YEAR: u32 = 1_704_067_200;

struct Aggregator(Node, Directory, Mailbox);

impl Aggregator {
    /// Enrols the meter `m`, and tells the provider of `count` more like it, which do not seal.
    async fn with_meters(system: &System, count: u32) -> Self {
        system.meter("m", "").await.send(0..1, "").succeeds().await;
        system.summary_at("m", 1).await;
        let store = system.store(Role::Provider, "provider", "copies");
        let copies = store.write(move |txn| {
            let entry = txn.get(&METERS, "m")?.unwrap();
            for name in (0..count).map(|n| format!("m{n}")) {
                let copy = MeterEntry {
                    name: name.clone(),
                    series: Vec::new(),
                    unsealed_before: None,
                    ..entry.clone()
                };
                txn.put(&METERS, name, &copy);
            }
            Ok::<_, Error>(())
        });
        copies.await.unwrap();
        let node = insider(system, Role::Aggregator, "aggregator").await;
        let (directory, mailbox) = (
            Directory::follow(&node).await.unwrap(),
            Mailbox::open(&node),
        );
        Self(node, directory, mailbox)
    }

    async fn link(&self, replica: SocketAddr) -> Uplink {
        let provider = ServiceEntry {
            address: replica.to_string(),
            ..self.1.service("provider").unwrap()
        };
        let mut link = None;
        eventually("the replica takes a link", async || {
            link = Uplink::open(&self.0, &self.1, &self.2, &provider)
                .await
                .ok();
            match &mut link {
                Some(link) => link.send(&Batch::default()).await.is_ok(),
                None => false,
            }
        })
        .await;
        link.unwrap()
    }
}

/// Each of `meters` reports 1 Wh for the day `day` of 2024, an alarm and a command's result.
async fn report(link: &mut Uplink, meters: Range<u32>, day: u32) {
    let (mut items, time) = (payload::Uplink::new(), NEW_YEAR + day * 86_400);
    let reading = Reading::interval(Quantity::Import, time, 900, 1000);
    items.push_readings(&[reading]).unwrap();
    let kind = AlarmKind::TAMPER;
    assert!(items.push_alarm(&Alarm { time, kind }));
    let result = CommandResult {
        signer: Serial([0; 8]),
        number: day.into(),
        outcome: Outcome::Executed,
        time,
    };
    assert!(items.push_result(&result));
    let delivery = |meter| Delivery {
        meter: format!("m{meter}"),
        received_at: time::now(),
        content: Some(Content::Payload(items.as_bytes().to_vec())),
        enrolment: None,
    };
    let batch = Batch {
        deliveries: meters.map(delivery).collect(),
        ..Batch::default()
    };
    assert_eq!(link.send(&batch).await.unwrap(), [0u32; 0]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn the_round_trips_for_a_batch_do_not_grow_with_its_meters() {
    // Each batch must also drop the one before it from the live stream.
    let mut system = System::configured(&[("STREAM_MIB", "0")]);
    let verbose = ("provider/GRIDSEAL_LOG".into(), "debug".into());
    system.cluster.environment.push(verbose);
    system.cluster.start().await.unwrap();
    let aggregator = Aggregator::with_meters(&system, 1024).await;
    let provider = system.cluster.address("provider").unwrap();
    let mut link = aggregator.link(provider).await;
    for (day, meters) in (0..).zip([2, 2, 1024, 1024]) {
        report(&mut link, 0..meters, day).await;
    }
    let round_trips = |meters: u32| {
        let (log, start) = (
            system.log("provider"),
            format!("meters={meters} round_trips="),
        );
        let counts = log.lines().filter_map(|line| line.split_once(&start));
        Vec::from_iter(counts.map(|(_, count)| count.to_owned()))
    };
    eventually("all are logged", async || round_trips(1024).len() == 2).await;
    assert_eq!([&round_trips(2)[1], &round_trips(1024)[1]], ["5", "5"]);
    let stored = "SELECT count(*) FROM readings WHERE meter <> 'm'";
    assert_eq!(query(&system.databases["provider"], stored).await, "2052");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn writers_wait_only_for_their_own_meters_and_lose_nothing() {
    const METERS: u32 = 20;
    const DAYS: u32 = 45;
    let system = System::start().await;
    let database = &system.databases["provider"];
    let (first, second) = (system.cluster.address("provider").unwrap(), free_address());
    let aggregator = Aggregator::with_meters(&system, METERS).await;
    let _replica = serve(&system, "provider", database, second).spawn();
    let mut watch = system.cli("readings watch --json --after 0").spawn();
    watch.line().await;
    let (mut one, mut other) = (aggregator.link(first).await, aggregator.link(second).await);

    let claim = "INSERT INTO claims VALUES ('m0') ON CONFLICT (owner) DO UPDATE SET owner = 'm0'";
    let holder = Holder::of(database, claim).await;
    let others_go_on = async {
        holder.until_it_blocks().await;
        report(&mut other, 1..METERS, 0).await;
        system.cli("command send m read-now").succeeds().await;
        let held_up = "SELECT count(*) FROM readings WHERE meter = 'm0'";
        assert_eq!(query(database, held_up).await, "0");
        holder.release().await;
    };
    tokio::join!(report(&mut one, 0..1, 0), others_go_on);

    // Two write different meters, and a third all of them.
    let days = async |link: &mut Uplink, meters: Range<u32>, parity: u32| {
        for day in (1..DAYS).filter(|day| day % 2 == parity) {
            report(link, meters.clone(), day).await;
        }
    };
    let mut third = aggregator.link(second).await;
    tokio::join!(
        days(&mut one, 0..METERS / 2, 0),
        days(&mut other, METERS / 2..METERS, 0),
        days(&mut third, 0..METERS, 1),
    );
    let stored = "SELECT count(*), (SELECT count(*) FROM state WHERE key >= 'alarms\\000' AND key < 'alarms\\001')
        FROM readings WHERE meter <> 'm'";
    let all = METERS * DAYS;
    assert_eq!(query(database, stored).await, format!("{all}|{all}"));
    let mut seen = std::collections::BTreeSet::new();
    for _ in 0..all {
        let mut line: serde_json::Value = serde_json::from_str(&watch.line().await).unwrap();
        line["cursor"].take();
        assert!(seen.insert(line.to_string()), "{line} came twice");
    }

    // Its rows are in two partitions, where others' have the same addresses.
    let erased = system.cli("readings erase m3 --yes").json().await;
    assert_eq!(erased["erased_readings"], DAYS);
    let left = all - DAYS;
    assert_eq!(query(database, stored).await, format!("{left}|{left}"));
}
