//! Disks that fail, fill up or rot.

use std::collections::BTreeMap;

use crate::support::{Background, Program, SmallDisk, System, eventually};

/// Attaches strace to a service, and returns once it is tracing.
async fn trace(system: &System, name: &str, expressions: &str) -> Background {
    let pid = system.cluster.process_id(name).unwrap();
    let strace = Program::new("strace")
        .words(&format!("-f -qq -y -p {pid} {expressions} -o"))
        .arg(system.path("trace"))
        .spawn();
    let is_traced = |thread: std::fs::DirEntry| {
        !std::fs::read_to_string(thread.path().join("status"))
            .unwrap_or_default()
            .contains("TracerPid:\t0\n")
    };
    eventually("strace has attached", async || {
        std::fs::read_dir(format!("/proc/{pid}/task"))
            .unwrap()
            .flatten()
            .all(is_traced)
    })
    .await;
    strace
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_gateway_syncs_between_each_record_and_its_ack() {
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    let mut radio = crate::support::Radio::enrolled(&system, "m", "").await;
    radio.deliver(0).await;
    // With nothing forwarded, every sync is a record's.
    system.stop("aggregator").await;
    let mut strace = trace(&system, "gateway", "-e trace=fdatasync,sendmsg").await;
    for n in 1..=5 {
        radio.deliver(n).await;
    }
    system.stop("gateway").await;
    strace.child.wait().await.unwrap();

    let (mut unacknowledged_syncs, mut acks) = (0, std::collections::HashSet::new());
    for line in std::fs::read_to_string(system.path("trace"))
        .unwrap()
        .lines()
    {
        if line.contains("fdatasync") && line.ends_with("= 0") {
            unacknowledged_syncs += 1;
        } else if let Some((ack, _)) = line
            .split_once("iov_base=")
            .and_then(|(_, call)| call.split_once("\", iov_len=13}"))
        {
            // A repeat of an ack needs no new sync.
            assert!(
                !acks.insert(ack.to_owned()) || std::mem::take(&mut unacknowledged_syncs) > 0,
                "{line}"
            );
        }
    }
    assert_eq!(acks.len(), 5);
}

#[tokio::test]
#[ignore = "needs strace"]
async fn no_hop_acknowledges_what_it_could_not_sync() {
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    let meter = system.meter("m", "").await;
    meter.send(0..1, "").succeeds().await;
    for (sent, (hop, below)) in (1..).zip([
        ("provider", Some("aggregator")),
        ("aggregator", Some("gateway")),
        ("gateway", None),
    ]) {
        system.drained().await;
        let _strace = trace(
            &system,
            hop,
            "-e trace=fdatasync -e inject=fdatasync:error=EIO",
        )
        .await;
        if below.is_some() {
            meter.send(sent..sent + 1, "").succeeds().await;
        }
        eventually("the hop gives up", async || {
            // A short run can end before it has reached the gateway's disk.
            if below.is_none() {
                let nothing = ["0 readings acknowledged"];
                meter.fails_to_send(sent..sent + 1, "", 2, &nothing).await;
            }
            system.cluster.exited() == [hop]
        })
        .await;
        assert!(
            system
                .log(hop)
                .lines()
                .last()
                .unwrap()
                .contains("the store has failed: Input/output error")
        );
        if let Some(below) = below {
            assert!(
                system.status(below).await["backlog_bytes"].as_u64() > Some(0),
                "the {below} let go of it"
            );
        }
        system.launch(hop).await;
        meter.once("").succeeds().await;
        system.summary_at("m", sent + 1).await;
    }
}

#[tokio::test]
#[ignore = "needs the right to mount"]
async fn a_full_disk_makes_each_hop_refuse_and_later_recover() {
    let mut system = System::planned();
    let mut disks = BTreeMap::new();
    for hop in ["gateway", "aggregator", "provider"] {
        disks.insert(hop, SmallDisk::mount(&system.path(hop), 16).await);
    }
    system.cluster.start().await.unwrap();
    let meter = system.meter("m", "").await;
    meter.send(0..1, "").succeeds().await;
    system.drained().await;
    disks.values().for_each(SmallDisk::fill);

    let nothing = ["0 readings acknowledged"];
    meter.fails_to_send(1..500, "", 3, &nothing).await;
    system.cli("status --check").fails(&["gateway"]).await;
    let problem = &system.status("gateway").await["problem"];
    assert!(
        problem.as_str().unwrap().contains("its disk is full"),
        "{problem}"
    );
    disks["gateway"].make_room();
    meter.once("").succeeds().await;
    for (hop, below) in [("aggregator", "gateway"), ("provider", "aggregator")] {
        eventually("the hop refuses", async || {
            system.log(below).contains("the disk is full")
        })
        .await;
        system.summary_at("m", 1).await;
        disks[hop].make_room();
    }
    system.summary_at("m", 500).await;
    assert_eq!(system.cluster.exited(), [""; 0]);
}

#[tokio::test]
async fn a_damaged_store_is_reported_and_never_opened_short() {
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    system
        .meter("m", "")
        .await
        .send(0..3000, "")
        .succeeds()
        .await;
    system.summary_at("m", 3000).await;
    system.stop("provider").await;

    let logs = std::fs::read_dir(system.path("provider/buffer")).unwrap();
    let logs = logs.map(|entry| entry.unwrap().path());
    for log in logs.chain([system.path("provider/store/db")]) {
        is_refused_when_damaged(&mut system, &log).await;
    }
}

async fn is_refused_when_damaged(system: &mut System, log: &std::path::Path) {
    let whole = std::fs::read(log).unwrap();
    let used = whole.iter().rposition(|byte| *byte != 0).unwrap();
    let mut rotten = whole.clone();
    rotten[used / 2..][..32].fill(0xa5);
    for damaged in [&rotten[..], &whole[..used / 2], &[]] {
        std::fs::write(log, damaged).unwrap();
        let refusal = system
            .cluster
            .launch("provider")
            .await
            .unwrap_err()
            .to_string();
        assert!(
            refusal.contains("is damaged; restore it from a backup"),
            "{refusal}"
        );
    }
    std::fs::write(log, whole).unwrap();
}
