//! Commands are executed once, and only the true ones.

use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use gridseal_api::time;
use gridseal_api::v1::Role;
use gridseal_link::mailbox;
use gridseal_protocol::command::{Body, Command, SignedCommand};
use gridseal_protocol::curve::Portable;
use gridseal_protocol::payload::{self, DownMessage, Item, Outcome};
use gridseal_protocol::station::{
    DirectoryEntry, Downlink, Limits, MeterKey, Received, Station, StationKeys,
};
use gridseal_protocol::{CaKey, Entity, Identity, Now, Purpose, RequestSecret, Suite};
use gridseal_runtime::Node;
use gridseal_runtime::directory::ServedMeter;
use tokio::net::UdpSocket;

use crate::support::{PATIENCE, System, column, eventually, insider};

/// Writes a command program that notes its arguments and fails for tariff 13. Returns the agent's flags.
pub(crate) fn with_program(system: &System) -> String {
    let path = system.path("switch");
    std::fs::write(
        &path,
        "#!/bin/sh\necho \"$@\" >> \"$0.log\"\ntest \"$2\" != 13\n",
    )
    .unwrap();
    std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o700)).unwrap();
    format!("--poll-interval 200ms --command-program {}", path.display())
}

pub(crate) fn executed(system: &System) -> Vec<String> {
    std::fs::read_to_string(system.path("switch.log"))
        .unwrap_or_default()
        .lines()
        .map(str::to_owned)
        .collect()
}

async fn states(system: &System) -> Vec<String> {
    column(
        &system.cli("command list").json().await["commands"],
        "state",
    )
}

/// What the gateway holds for `meter`, seen in a backup of it.
async fn held_at_gateway(system: &System, meter: &str) -> (Node, Vec<SignedCommand>) {
    let node = insider(system, Role::Gateway, "gateway").await;
    let held = node
        .store()
        .peek(|txn| mailbox::waiting(txn, meter, node.revocations()))
        .unwrap();
    (node, held)
}

#[tokio::test]
async fn a_disconnect_for_an_offline_meter_survives_a_crash_of_every_hop_and_runs_once() {
    let mut system = System::start().await;
    let (meter, flags) = (system.meter("m", "").await, with_program(&system));
    meter.send(0..1, "").succeeds().await;
    system.summary_at("m", 1).await;
    system.stop("aggregator").await;
    assert_eq!(
        system.cli("command send m disconnect").json().await["state"],
        "queued"
    );
    system.kill("provider").await;
    system.launch("provider").await;
    system.launch("aggregator").await;
    eventually("the gateway has it", async || {
        held_at_gateway(&system, "m").await.1.len() == 1
    })
    .await;
    for name in ["provider", "aggregator", "gateway"] {
        system.kill(name).await;
    }

    system.launch("gateway").await;
    meter.once(&flags).succeeds().await;
    assert_eq!(executed(&system), ["disconnect"]);
    // The hops above still hold the command, and offer it again.
    system.launch("provider").await;
    system.launch("aggregator").await;
    eventually("the result arrives", async || {
        states(&system).await == ["executed"]
    })
    .await;
    let _running = meter.command("run").words(&flags).spawn();
    system
        .cli("command send m reconnect --wait")
        .succeeds()
        .await;
    assert_eq!(executed(&system), ["disconnect", "reconnect"]);
}

#[tokio::test]
async fn commands_go_to_groups_in_order_and_can_fail_or_expire() {
    let system = System::start().await;
    let (inside, flags) = (
        system.meter("inside", "--group north").await,
        with_program(&system),
    );
    let (also, outside) = (
        system.meter("also", "--group north").await,
        system.meter("outside", "").await,
    );
    outside.send(0..1, "").succeeds().await;
    system.summary_at("outside", 1).await;

    system
        .cli("command send inside disconnect --lifetime 1s --wait")
        .fails(&["expired"])
        .await;
    system
        .cli("command send inside set-tariff 256")
        .fails(&["up to 255"])
        .await;
    system
        .cli("command send inside set-tariff 2")
        .succeeds()
        .await;
    let _running = [
        inside.command("run").words(&flags).spawn(),
        also.command("run --simulate --poll-interval 200ms").spawn(),
    ];
    let sent = system
        .cli("command send --group north set-load-limit 3500 --wait")
        .json()
        .await;
    assert_eq!(column(&sent["commands"], "meter"), ["also", "inside"]);
    system
        .cli("command send inside set-tariff 13 --wait")
        .fails(&["could not carry it out"])
        .await;
    assert_eq!(
        executed(&system),
        ["set-tariff 2", "set-load-limit 3500", "set-tariff 13"]
    );

    let before = system.cli("readings summary also").json().await["readings"].as_u64();
    system
        .cli("command send also set-reporting-interval 1 --wait")
        .succeeds()
        .await;
    eventually("it reports more often", async || {
        system.cli("readings summary also").json().await["readings"].as_u64()
            > before.map(|n| n + 6)
    })
    .await;

    // A real meter with no program to switch it must not say that it has switched.
    system
        .cli("command send outside disconnect")
        .succeeds()
        .await;
    let failed = async || {
        outside.send(0..1, "").succeeds().await;
        system.cli("command list outside").json().await["commands"][0]["state"] == "failed"
    };
    eventually("it reports the failure", failed).await;
}

/// A gateway in an attacker's hands: it has the true keys and the meter's session.
pub(crate) struct CapturedGateway {
    node: Node,
    engine: Station<Portable>,
    pub(crate) socket: UdpSocket,
    started: Instant,
}

impl CapturedGateway {
    pub(crate) async fn new(node: Node) -> Self {
        let mut keys = StationKeys::new(node.identity().station_secrets().unwrap().0, None);
        keys.add(
            node.identity()
                .credential(Purpose::Suite(Suite::Peas))
                .unwrap(),
            u64::MAX,
        )
        .unwrap();
        Self {
            node,
            engine: Station::new(keys, Limits::default()),
            socket: UdpSocket::bind("127.0.0.1:0").await.unwrap(),
            started: Instant::now(),
        }
    }

    /// Hands the meter `command`, and returns its verdict if it gives one.
    pub(crate) async fn offer(&mut self, command: &[u8]) -> Option<Outcome> {
        let command = DownMessage::Command(command.to_vec());
        let (mut is_offered, mut frame) = (false, [0; 256]);
        loop {
            let (length, meter) = tokio::time::timeout(PATIENCE, self.socket.recv_from(&mut frame))
                .await
                .unwrap()
                .unwrap();
            let (now, mut verdict) = (
                Now {
                    unix: time::now(),
                    monotonic: self.started.elapsed(),
                },
                None,
            );
            let answer = match self.engine.receive(&frame[..length], now) {
                Ok(Received::Resend(answer)) => answer,
                Ok(Received::Handshake(job)) => {
                    let lookup = |handle| {
                        let key = self
                            .node
                            .store()
                            .peek(|txn| ServedMeter::find(txn, handle))
                            .unwrap()?
                            .keys()
                            .next()?;
                        Some(DirectoryEntry {
                            suite: Suite::Peas,
                            current: MeterKey::new(key, u64::MAX),
                            previous: None,
                        })
                    };
                    self.engine
                        .admit(job.run(lookup, now, &mut rand::rng()).ok().unwrap(), now)
                        .unwrap()
                }
                Ok(Received::Record(record)) => {
                    let result = payload::decode(&record.payload)
                        .unwrap()
                        .into_iter()
                        .find_map(|item| match item {
                            Item::CommandResult(result) => Some(result.outcome),
                            _ => None,
                        });
                    verdict = record.delivered.map(|_| result);
                    // What was on its way in an earlier session is lost with it.
                    let is_due = !std::mem::replace(&mut is_offered, true) || record.promoted;
                    self.engine
                        .acknowledge(
                            record.ticket,
                            Downlink {
                                message: is_due.then_some((1, &command)),
                                more: true,
                            },
                            now,
                        )
                        .unwrap()
                }
                _ => continue,
            };
            self.socket.send_to(&answer, meter).await.unwrap();
            if let Some(verdict) = verdict {
                return verdict;
            }
        }
    }
}

#[tokio::test]
async fn a_gateway_that_forges_alters_repeats_or_redirects_gets_nothing_executed() {
    let mut system = System::start().await;
    system.add(Role::Provider, "rival", "").await;
    let (meter, flags) = (
        system.meter("m", "--provider provider").await,
        with_program(&system),
    );
    system.meter("neighbour", "--provider provider").await;
    for words in ["neighbour disconnect", "m set-tariff 1", "m set-tariff 2"] {
        eventually("the provider knows the meter", async || {
            system.cli("command send").words(words).try_run().await
        })
        .await;
    }
    eventually("the gateway has them", async || {
        held_at_gateway(&system, "m").await.1.len() == 2
    })
    .await;
    let (node, held) = held_at_gateway(&system, "m").await;
    let for_neighbour = node
        .store()
        .peek(|txn| mailbox::waiting(txn, "neighbour", node.revocations()))
        .unwrap()
        .remove(0);
    let rival = insider(&system, Role::Provider, "rival").await.identity();
    let mut gateway = CapturedGateway::new(node).await;
    let address = gateway.socket.local_addr().unwrap();
    let _running = meter
        .command(&format!(
            "run --log error --radio-only --transport udp --station-address {address} {flags}"
        ))
        .spawn();

    let disconnect = Command {
        meter: held[0].meter(),
        number: u64::MAX,
        expires: time::now() + 3600,
        body: Body::Disconnect,
    };

    let (rng, ca, secret) = (
        &mut rand::rng(),
        CaKey::generate(&mut rand::rng()),
        RequestSecret::generate(&mut rand::rng()),
    );
    let look_alike = Identity {
        entity: Entity::Provider,
        ..held[0].signer().identity()
    };
    let self_made = secret
        .accept(
            &ca.issue(&secret.request(b"").verify(b"").unwrap(), &look_alike, rng)
                .unwrap(),
            &ca.public_key(),
        )
        .unwrap();
    for forged in [&self_made, rival.credential(Purpose::Command).unwrap()]
        .map(|signer| SignedCommand::sign(signer, &disconnect).unwrap())
    {
        assert_eq!(
            gateway.offer(forged.as_bytes()).await,
            Some(Outcome::Refused)
        );
    }
    assert_eq!(
        gateway.offer(for_neighbour.as_bytes()).await,
        Some(Outcome::Refused)
    );
    for at in 0..held[1].as_bytes().len() {
        let mut altered = held[1].as_bytes().to_vec();
        altered[at] ^= 1;
        assert!(
            matches!(gateway.offer(&altered).await, None | Some(Outcome::Refused)),
            "byte {at}"
        );
    }
    assert_eq!(executed(&system), [""; 0]);

    for _ in 0..3 {
        assert_eq!(
            gateway.offer(held[1].as_bytes()).await,
            Some(Outcome::Executed)
        );
    }
    assert_eq!(
        gateway.offer(held[0].as_bytes()).await,
        Some(Outcome::Refused),
        "a command that was held back"
    );
    assert_eq!(executed(&system), ["set-tariff 2"]);
}

#[tokio::test]
async fn a_meter_that_dies_while_executing_does_not_execute_again() {
    let system = System::start().await;
    let (meter, flags) = (system.meter("m", "").await, with_program(&system));
    std::fs::write(
        system.path("switch"),
        "#!/bin/sh\necho \"$@\" >> \"$0.log\"\nkill -9 $PPID\n",
    )
    .unwrap();
    eventually("the provider knows the meter", async || {
        system.cli("command send m disconnect").try_run().await
    })
    .await;
    let mut doomed = meter.command("run").words(&flags).spawn();
    assert!(
        !tokio::time::timeout(PATIENCE, doomed.child.wait())
            .await
            .unwrap()
            .unwrap()
            .success()
    );

    let _running = meter.command("run").words(&flags).spawn();
    eventually(
        "the outcome is reported as not known to be good",
        async || states(&system).await == ["failed"],
    )
    .await;
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert_eq!(executed(&system), ["disconnect"]);
}

#[tokio::test]
async fn a_command_reaches_a_meter_whose_station_has_no_room_for_its_readings() {
    let system = System::with(&[("OUTBOX_MIB", "0")]).await;
    let (meter, flags) = (system.meter("m", "").await, with_program(&system));
    meter
        .fails_to_send(0..50, "", 2, &["0 readings acknowledged"])
        .await;
    system.until_customer("m").await;
    system.cli("command send m disconnect").succeeds().await;
    let _running = meter.command("run --log error").words(&flags).spawn();
    eventually("it is executed", async || {
        executed(&system) == ["disconnect"]
    })
    .await;
}
