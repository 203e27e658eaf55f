//! Random kills and cut links under traffic. `GRIDSEAL_FAULTS` sets how many, and `GRIDSEAL_SEED` which.

use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::support::{Meter, System, eventually, setting};

const SERVICES: [&str; 5] = ["ca", "registry", "gateway", "aggregator", "provider"];
const METERS: [(&str, &str); 3] = [("peas", "udp"), ("laka", "grpc"), ("salem", "udp")];
const PER_FILE: u64 = 500;
/// The half hours from 2024 on must stay in the past, or the provider leaves them out of its sums.
const MAX_READINGS: u64 = 100 * PER_FILE;

/// Puts a line in front of `service`, whose connections all break when `cut` is notified.
async fn make_cuttable(system: &System, service: &str, cut: Arc<Notify>) {
    let (listener, far) = (
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        system.cluster.address(service).unwrap(),
    );
    system
        .cli(&format!(
            "service set-address {service} {}",
            listener.local_addr().unwrap()
        ))
        .succeeds()
        .await;
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (Ok(mut far), cut) = (TcpStream::connect(far).await, cut.clone()) else {
                continue;
            };
            tokio::spawn(async move {
                tokio::select! {
                    _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                    () = cut.notified() => {}
                }
            });
        }
    });
}

/// Sends one file after another, each until its run succeeds, and returns how many readings that was.
async fn keep_sending(
    meter: Meter,
    flags: String,
    kill: Arc<Notify>,
    done: CancellationToken,
) -> u64 {
    let mut acknowledged = 0;
    loop {
        let is_last = done.is_cancelled();
        let end = MAX_READINGS.min(acknowledged + PER_FILE);
        let mut run = match acknowledged < end {
            true => meter.send(acknowledged..end, &flags).spawn(),
            false => meter.once(&flags).spawn(),
        };
        tokio::select! {
            status = run.child.wait() => {
                assert!(status.unwrap().success(), "{flags}");
                acknowledged = end;
                if is_last {
                    return acknowledged;
                }
            }
            () = kill.notified() => run.child.kill().await.unwrap(),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_reading_arrives_once_and_no_command_runs_twice() {
    let (mut system, mut rng) = (
        System::start().await,
        StdRng::seed_from_u64(setting("GRIDSEAL_SEED", 1)),
    );
    let (cut, done) = (Arc::new(Notify::new()), CancellationToken::new());
    for service in ["aggregator", "provider"] {
        make_cuttable(&system, service, cut.clone()).await;
    }
    std::fs::write(
        system.path("switch"),
        "#!/bin/sh\necho \"$@\" >> \"$0.log\"\n",
    )
    .unwrap();
    std::fs::set_permissions(
        system.path("switch"),
        std::fs::Permissions::from_mode(0o700),
    )
    .unwrap();
    let mut meters = Vec::new();
    for (suite, transport) in METERS {
        let (meter, kill) = (
            system.meter(suite, &format!("--suite {suite}")).await,
            Arc::new(Notify::new()),
        );
        let flags = format!(
            "--transport {transport} --retry-after 100ms --command-program {}",
            system.path("switch").display()
        );
        meters.push((
            suite,
            kill.clone(),
            tokio::spawn(keep_sending(meter, flags, kill, done.clone())),
        ));
    }

    for fault in 0..setting("GRIDSEAL_FAULTS", 16) {
        let (meter, kill, _) = &meters[rng.random_range(0..METERS.len())];
        system
            .cli(&format!("command send {meter} set-load-limit {fault}"))
            .output()
            .await;
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..500))).await;
        if rng.random_bool(0.3) {
            cut.notify_waiters();
        }
        match SERVICES.get(rng.random_range(0..SERVICES.len() + METERS.len())) {
            Some(service) => {
                system.kill(service).await;
                system.launch(service).await;
            }
            None => kill.notify_one(),
        }
    }

    let settled = async || {
        let listed = system.cli("command list").try_json().await;
        listed["commands"].as_array().is_some_and(|all| {
            // One that was superseded in mid-handover may never reach its meter.
            let ends = ["executed", "failed", "cancelled", "too-late"];
            all.iter()
                .all(|command| ends.iter().any(|end| command["state"] == *end))
        })
    };
    eventually("every command has an outcome", settled).await;
    done.cancel();
    for (name, _, sending) in meters {
        let count = sending.await.unwrap();
        let summary = system.summary_at(name, count).await;
        assert_eq!(
            (&summary["import_wh"], &summary["corrections"]),
            (&(count * (count + 1) / 2).into(), &0.into())
        );
        eprintln!("{name}: {count} readings");
    }

    let log = std::fs::read_to_string(system.path("switch.log")).unwrap();
    let ran: HashSet<_> = log.lines().collect();
    assert_eq!(ran.len(), log.lines().count(), "a command ran twice");
    for command in system.cli("command list").json().await["commands"]
        .as_array()
        .unwrap()
    {
        let has_run = ran.contains(&format!("set-load-limit {}", command["argument"])[..]);
        match command["state"].as_str().unwrap() {
            "executed" => assert!(has_run, "{command}"),
            "cancelled" => assert!(!has_run, "{command}"),
            _ => {}
        }
    }
    eprintln!("{} commands ran", ran.len());
}
