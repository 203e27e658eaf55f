//! A station leaves no meter stuck.

use std::net::SocketAddr;

use gridseal_protocol::command::{Body, SignedCommand};
use gridseal_protocol::payload::DownMessage;

use crate::support::{Radio, System, eventually};

#[tokio::test]
async fn a_command_without_a_result_hides_no_other_and_keeps_no_meter_polling() {
    let system = System::start().await;
    let mut radio = Radio::enrolled(&system, "m", "").await;
    radio.deliver(0).await;
    system.summary_at("m", 1).await;
    for action in ["read-now", "reconnect"] {
        system.cli("command send m").arg(action).succeeds().await;
    }

    let mut handed = Vec::new();
    eventually("both have come, and no more waits", async || {
        let ack = radio.exchange(&[]).await;
        if let Some(DownMessage::Command(bytes)) = &ack.message {
            handed.extend(SignedCommand::from_bytes(bytes).unwrap().body());
        }
        handed.contains(&Body::Reconnect) && !ack.more_waiting
    })
    .await;
    assert_eq!(handed, [Body::ReadNow, Body::Reconnect]);
}

#[tokio::test]
async fn a_payload_from_a_later_release_is_acknowledged_and_passed_on() {
    let mut system = System::start().await;
    let mut radio = Radio::enrolled(&system, "m", "").await;
    system.stop("provider").await;
    // Codes and flags: an unknown quantity, an unknown quality and an unknown flag.
    for (codes, flags) in [("f8", "03"), ("07", "03"), ("00", "83")] {
        let payload = hex::decode(format!("010a{codes}{flags}6b49d200880efd03")).unwrap();
        radio.exchange(&payload).await;
    }
    eventually("the aggregator holds all three", async || {
        system.backlog("gateway").await == 0 && system.backlog("aggregator").await >= 3 * 20
    })
    .await;
    system.launch("provider").await;
    radio.deliver(1).await;
    system.summary_at("m", 1).await;
}

#[tokio::test]
async fn a_udp_answer_leaves_from_the_address_that_the_meter_called() {
    let mut system = System::start().await;
    let (profile, station) = Radio::profile(&system, "m", "").await;
    let second_address = SocketAddr::from(([127, 0, 0, 2], station.port()));
    let mut radio = Radio::new(profile, second_address).await;
    system.stop("gateway").await;
    // The second is an IPv6 socket, which learns and sets addresses by IPv6's own means.
    for (n, every_address) in (0..).zip(["0.0.0.0", "[::]"]) {
        let serve = format!(
            "serve gateway --dir gateway --listen {every_address}:{}",
            station.port()
        );
        let gateway = system.cli(&serve).words("--log error").spawn();
        radio.deliver(n).await;
        system.summary_at("m", u64::from(n) + 1).await;
        gateway.stop().await;
    }
}
