//! Replacing the CA's keys.

mod first_release;

use std::sync::Arc;
use std::time::Duration;

use gridseal_api::time;
use gridseal_api::v1::directory_service_client::DirectoryServiceClient;
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::{GetStatusRequest, JoinToken, Role, WatchDirectoryRequest};
use gridseal_client::{Dialer, Peer, Target, tls_key};
use gridseal_meter::{Agent, Settings, Until};
use gridseal_protocol::Purpose;
use gridseal_protocol::command::{Body, Command, SignedCommand};
use gridseal_protocol::payload::Outcome;
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_runtime::Node;
use gridseal_runtime::identity::Identity;
use serde_json::Value;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::first_release::FirstRelease;
use crate::commands::CapturedGateway;
use crate::support::{Meter, Program, System, column, eventually, free_address, http, insider};

const RADIO: &str = "--transport udp --radio-only";

/// Waits until the stragglers are exactly `expected`, each as its name and its lag.
async fn until_behind(system: &System, expected: &[&str]) {
    let mut last = None;
    eventually(&format!("the stragglers are {expected:?}"), async || {
        let status = system.cli("ca rotate status").try_json().await;
        let listed = status["stragglers"].as_array().map(|rows| describe(rows));
        if listed != last {
            println!("stragglers: {listed:?}");
            last = listed;
        }
        last.as_ref().is_some_and(|listed| listed == expected)
    })
    .await;
}

/// Has a meter or a person call in until it has followed. A run that finds the registry or the CA
/// slow succeeds, and leaves that to the next.
async fn catch_up(system: &System, name: &str, call_in: impl Fn() -> Program) {
    eventually(&format!("{name} has caught up"), async || {
        call_in().succeeds().await;
        let status = system.cli("ca rotate status").json().await;
        !column(&status["stragglers"], "name").contains(&name.to_owned())
    })
    .await;
}

fn describe(stragglers: &[Value]) -> Vec<String> {
    let words = |row: &Value| {
        ["name", "lag"]
            .map(|field| row[field].as_str().unwrap())
            .join(" ")
    };
    stragglers.iter().map(words).collect()
}

/// Checks that a step is refused, and returns whom it would have cut off.
async fn refused(system: &System, step: &str) -> Vec<String> {
    let output = system.cli("ca rotate --json").arg(step).output().await;
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && stderr.contains("--force"),
        "{stderr}"
    );
    let status: Value = serde_json::from_slice(&output.stdout).unwrap();
    describe(status["stragglers"].as_array().unwrap())
}

/// A service's keys as they are now. On PostgreSQL, a copy that ran on would follow the rotation.
async fn keys_of(system: &System, role: Role) -> Node {
    let node = insider(system, role, &role.to_string()).await;
    node.shutdown().cancel();
    node
}

fn pem(system: &System, path: &str) -> Vec<u8> {
    let text = std::fs::read(system.path(path)).unwrap();
    pem::parse(text).unwrap().into_contents()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whole_rotation_under_traffic_loses_nothing_and_ends_the_old_keys() {
    let mut system = System::start().await;
    let (stop, mut agents, mut outboxes) = (CancellationToken::new(), JoinSet::new(), Vec::new());
    let busy = [
        ("peas", "gateway", "udp"),
        ("laka", "gateway", "grpc"),
        ("ban", "aggregator", "udp"),
    ];
    let mut meters = Vec::new();
    for (suite, station, transport) in busy {
        let choices = format!("--suite {suite} --station {station}");
        let meter = system.meter(suite, &choices).await;
        let mut settings = Settings::default();
        (settings.transport, settings.radio_only) = (transport.parse().unwrap(), true);
        let agent = Agent::open(&meter.dir, settings).unwrap();
        outboxes.push(agent.outbox());
        agents.spawn(agent.run(Until::Stopped, stop.clone()));
        meters.push(meter);
    }
    let quiet = CancellationToken::new();
    let traffic = tokio::spawn({
        let quiet = quiet.clone();
        async move {
            let mut sent = 0;
            while !quiet.is_cancelled() {
                let reading = Reading::interval(Quantity::Import, 1_704_067_200 + sent, 1, 1000);
                for outbox in &outboxes {
                    outbox.add(&[reading]).await.unwrap();
                }
                sent += 1;
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
            sent
        }
    });
    let sleeper = system
        .meter("sleeper", "--suite salem --standby aggregator")
        .await;
    sleeper.send(0..2, RADIO).succeeds().await;
    let mut old = FirstRelease::enrolled(&system, "old").await;
    let idle = system.person("idle", "admin --provider provider").await;
    let leaver = system.person("leaver", "read-only").await;
    system.meter("lost", "").await;
    system.cli("meter revoke lost").succeeds().await;
    let old_provider = keys_of(&system, Role::Provider).await.identity();
    let old_list = keys_of(&system, Role::Registry)
        .await
        .revocations()
        .to_bytes();
    let [key, certificate, root] =
        ["key", "cert", "ca"].map(|file| pem(&system, &format!("operator/{file}.pem")));
    let old_admin = tls_key(&key, &certificate, &root).unwrap();

    system
        .cli("ca rotate activate")
        .fails(&["rotate prepare"])
        .await;
    assert_eq!(
        system.cli("ca rotate prepare").json().await["stage"],
        "prepared"
    );
    let absent = [
        "idle unaware",
        "leaver unaware",
        "old cannot-learn",
        "sleeper unaware",
    ];
    until_behind(&system, &absent).await;
    system
        .cli("ca rotate retire --force")
        .fails(&["rotate activate"])
        .await;

    assert_eq!(
        system.cli("ca rotate activate").json().await["stage"],
        "activated"
    );
    until_behind(&system, &absent).await;
    assert_eq!(refused(&system, "retire").await, absent);
    assert!(!old.refresh().await.unwrap());
    let mut radio = old.radio().await;
    radio.deliver(0).await;
    // A meter under the old keys gets its commands under the old keys.
    system.cli("command send sleeper read-now").succeeds().await;
    eventually("the sleeper has obeyed", async || {
        sleeper.send(0..4, RADIO).succeeds().await;
        system.cli("command list sleeper").json().await["commands"][0]["state"] == "executed"
    })
    .await;
    catch_up(&system, "sleeper", || sleeper.once(RADIO)).await;
    for (name, person) in [("idle", &idle), ("leaver", &leaver)] {
        catch_up(&system, name, || system.cli("meter list").words(person)).await;
    }
    system.cli("operator revoke leaver").succeeds().await;
    let newcomer = system.meter("newcomer", "").await;
    let late = system.cli("meter add late").succeeds().await;
    let left = ["late not-enrolled", "old cannot-learn"];
    until_behind(&system, &left).await;
    assert_eq!(refused(&system, "retire").await, left);

    let retired = system.cli("ca rotate retire --force").json().await;
    assert_eq!(
        (&retired["stage"], &retired["key_set"]),
        (&"steady".into(), &1.into())
    );
    until_behind(
        &system,
        &[
            "idle unaware",
            "newcomer unaware",
            "old cut-off",
            "sleeper unaware",
        ],
    )
    .await;
    let query = || system.cli("readings summary peas").words(&idle);
    catch_up(&system, "idle", query).await;
    catch_up(&system, "sleeper", || sleeper.send(0..6, RADIO)).await;
    catch_up(&system, "newcomer", || newcomer.send(0..1, "")).await;
    system
        .cli("command send laka read-now --wait")
        .succeeds()
        .await;
    until_behind(&system, &["old cut-off"]).await;
    // A scoped admin is still that under the new keys, and so cannot begin the next rotation.
    let renewed = Peer::parse(&pem(&system, "idle/operator/cert.pem")).unwrap();
    assert_eq!(renewed.scope.as_deref(), Some("provider"));
    let rotation = system.cli("ca rotate prepare").words(&idle);
    rotation.fails(&["scoped"]).await;

    quiet.cancel();
    let sent = traffic.await.unwrap();
    for (name, ..) in busy {
        assert_eq!(
            system.summary_at(name, sent.into()).await["import_wh"],
            sent
        );
    }
    assert_eq!(system.summary_at("sleeper", 6).await["import_wh"], 21);
    stop.cancel();
    for outcome in agents.join_all().await {
        outcome.unwrap();
    }
    eventually("every link is up and every queue moves", async || {
        system.cli("status --check").try_run().await
    })
    .await;
    assert_eq!(system.cluster.exited(), [""; 0]);
    let log = system.cli("audit list --service registry").json().await;
    let mut steps = column(&log["entries"], "action");
    steps.retain(|action| action.starts_with("ca."));
    assert_eq!(
        steps,
        [
            "ca.rotate-prepare",
            "ca.rotate-activate",
            "ca.rotate-retire"
        ]
    );

    // A session, a certificate and a revocation from before.
    radio.load(1);
    assert!(!radio.gets_through(Duration::from_secs(1)).await);
    system.summary_at("old", 1).await;
    let new_root = pem(&system, "operator/ca.pem");
    no_server_takes(&system, &Dialer::trusting(&new_root).presenting(old_admin)).await;
    system
        .cli("meter list")
        .words(&leaver)
        .fails(&["revoked"])
        .await;

    let fresh = FirstRelease::enrolled(&system, "fresh").await;
    old_token_and_relay_requests_are_refused(&system, &late, old, fresh).await;
    let gateway = insider(&system, Role::Gateway, "gateway").await;
    old_list_is_refused(&gateway, old_list).await;
    let new_provider = keys_of(&system, Role::Provider).await.identity();
    only_the_new_signer_is_obeyed(gateway, &meters[0], [old_provider, new_provider]).await;
}

async fn no_server_takes(system: &System, dialer: &Dialer) {
    for name in system.cluster.names() {
        let address = system.cluster.address(&name).unwrap().to_string();
        let server = Target::only(Role::from_name(&name).unwrap(), &address);
        let status = async {
            let mut client = OperationsServiceClient::new(dialer.connect(&server).await?);
            anyhow::Ok(client.get_status(GetStatusRequest {}).await?)
        };
        let refusal = format!("{:?}", status.await.unwrap_err());
        assert!(
            !refusal.contains("another CA"),
            "the {name} shows the old root"
        );
    }
}

/// Each is tried by a caller that knows the new root, so that it is the registry that refuses.
async fn old_token_and_relay_requests_are_refused(
    system: &System,
    token: &str,
    mut old: FirstRelease,
    mut fresh: FirstRelease,
) {
    let token = JoinToken {
        root_fingerprint: fresh.token.root_fingerprint.clone(),
        ..token.parse().unwrap()
    };
    let late = Meter::at(system.path("late"));
    late.enroll(&token.to_text()).fails(&["retired"]).await;

    fresh.refresh().await.unwrap();
    let mut to_old_key = fresh.clone();
    std::mem::swap(
        &mut to_old_key.profile.registry_key,
        &mut old.profile.registry_key,
    );
    old.token = fresh.token;
    for mut asker in [old, to_old_key] {
        let refusal = asker.refresh().await.unwrap_err().to_string();
        assert!(refusal.contains("enrol it again"), "{refusal}");
    }
}

async fn old_list_is_refused(gateway: &Node, revocations: Vec<u8>) {
    let mut registry = DirectoryServiceClient::new(gateway.issuer_channel().await.unwrap());
    let offer = WatchDirectoryRequest {
        revocations,
        trust_step: Some(gateway.identity().trust.step()),
        ..Default::default()
    };
    let refusal = registry.watch_directory(offer).await.unwrap_err();
    assert!(refusal.message().contains("revocation list"), "{refusal}");
}

async fn only_the_new_signer_is_obeyed(
    gateway: Node,
    meter: &Meter,
    providers: [Arc<Identity>; 2],
) {
    let mut gateway = CapturedGateway::new(gateway).await;
    let address = gateway.socket.local_addr().unwrap();
    let run = format!("run --log error {RADIO} --station-address {address}");
    let _running = meter.command(&run).spawn();
    let credential = gridseal_meter::profile(&meter.dir).unwrap().credential;
    let command = Command {
        meter: credential.certificate().serial(),
        number: u64::MAX,
        expires: time::now() + 3600,
        body: Body::ReadNow,
    };
    for (provider, outcome) in providers.iter().zip([Outcome::Refused, Outcome::Executed]) {
        let signed = SignedCommand::sign(provider.credential(Purpose::Command).unwrap(), &command);
        assert_eq!(
            gateway.offer(signed.unwrap().as_bytes()).await,
            Some(outcome)
        );
    }
}

/// Kills `victims` at some moment of a step, starts them again, and repeats the command.
async fn step_through_a_kill(system: &mut System, step: &str, victims: &[&str], stage: &str) {
    let cut_off = system.cli("ca rotate").words(step).spawn();
    let delay = Duration::from_millis(rand::random_range(0..700));
    println!("killing {victims:?} {delay:?} into {step}");
    tokio::time::sleep(delay).await;
    for name in victims {
        system.kill(name).await;
    }
    drop(cut_off);
    for name in victims {
        system.launch(name).await;
    }
    eventually(&format!("{step} is done"), async || {
        system.cli("ca rotate").words(step).try_json().await["stage"] == stage
    })
    .await;
}

#[tokio::test]
async fn an_expired_root_is_reported_and_its_rotation_resumes_after_any_kill() {
    let monitor = free_address().to_string();
    let mut system = System::configured(&[("METER_LIFETIME", "10s"), ("ROOT_LIFETIME", "1s")]);
    system.launch("ca").await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    system.kill("ca").await;
    let variables = &mut system.cluster.environment;
    variables.retain(|(name, _)| name != "GRIDSEAL_ROOT_LIFETIME");
    variables.push(("ca/GRIDSEAL_MONITOR_LISTEN".into(), monitor.clone()));
    system.cluster.start().await.unwrap();
    let years_left = async || {
        let metrics = http::get(&monitor, "/metrics").await.1;
        let line = (metrics.lines()).find(|line| line.starts_with("gridseal_root_expiry_seconds"));
        let seconds: f64 = line.unwrap().rsplit(' ').next().unwrap().parse().unwrap();
        (seconds / 31_557_600.0).ceil()
    };
    assert_eq!(years_left().await, 0.0);
    let problem = system.status("ca").await["problem"].to_string();
    assert!(problem.contains("its root has expired"), "{problem}");
    let expiring = system.cli("expiring --within 1s").json().await;
    assert_eq!(column(&expiring["certificates"], "name"), ["root"]);
    let meter = system.meter("m", "--standby aggregator").await;
    let mut old = FirstRelease::enrolled(&system, "old").await;

    system.kill("gateway").await;
    step_through_a_kill(&mut system, "prepare", &["ca", "registry"], "prepared").await;
    until_behind(
        &system,
        &["gateway unaware", "m unaware", "old cannot-learn"],
    )
    .await;
    assert_eq!(refused(&system, "activate").await, ["gateway unaware"]);
    system.back_up("registry").await;
    let victims = ["ca", "registry", "provider"];
    step_through_a_kill(&mut system, "activate --force", &victims, "activated").await;
    until_behind(
        &system,
        &["gateway unaware", "m unaware", "old cannot-learn"],
    )
    .await;

    // A registry from before `activate` has no new certificates to give meters until the services renew again.
    system.restore("registry").await;
    eventually("the services have renewed again", async || {
        let log = system.cli("audit list --service registry").try_json().await;
        let has_renewed = |name: &str| {
            (log["entries"].as_array().into_iter().flatten())
                .any(|entry| entry["action"] == "member.renew" && entry["subject"] == name)
        };
        has_renewed("aggregator") && has_renewed("provider")
    })
    .await;
    until_behind(
        &system,
        &["gateway unaware", "m unaware", "old cannot-learn"],
    )
    .await;

    // The meter stays under the old keys while its gateway does, and these readings wait past `retire`.
    system.kill("provider").await;
    eventually("the meter reports through its standby", async || {
        let briefly = format!("{RADIO} --timeout 6");
        meter.send(0..2, &briefly).try_run().await
    })
    .await;
    until_behind(
        &system,
        &["gateway unaware", "m not-renewed", "old cannot-learn"],
    )
    .await;
    system.launch("gateway").await;
    eventually("the old meter has renewed", async || {
        old.refresh().await.unwrap_or_default()
    })
    .await;
    old.radio().await.deliver(0).await;
    eventually("only the old meter is left", async || {
        meter.once(RADIO).succeeds().await;
        let status = system.cli("ca rotate status").json().await;
        column(&status["stragglers"], "name") == ["old"]
    })
    .await;

    let victims = ["ca", "registry", "aggregator", "gateway"];
    step_through_a_kill(&mut system, "retire --force", &victims, "steady").await;
    system.kill("gateway").await;
    system.launch("provider").await;
    eventually(
        "the meter has sent again what it had sealed under the old keys",
        async || {
            meter.send(2..4, RADIO).succeeds().await;
            system.cli("readings summary m").try_json().await["import_wh"] == 10
        },
    )
    .await;
    // What does not open is set aside for some seconds, and then counted and dropped.
    eventually("the provider has turned the old items down", async || {
        let problem = system.status("aggregator").await["problem"].to_string();
        let listed = system.cli("readings series m").json().await;
        problem.contains("refused") || listed["series"][0]["unopened"].as_u64() > Some(0)
    })
    .await;
    assert_eq!(years_left().await, 30.0);
    let ca = system.status("ca").await;
    assert!(
        ca["problem"].is_null() && ca["root_expires"].is_string(),
        "{ca}"
    );
}
