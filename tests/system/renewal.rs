//! Certificates that live for seconds.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gridseal_api::v1::ListMetersRequest;
use gridseal_api::v1::RenewRequest;
use gridseal_api::v1::Role;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::registry_service_client::RegistryServiceClient;
use gridseal_client::NewKeys;
use gridseal_meter::{Agent, Settings, Until};
use gridseal_protocol::Suite;
use gridseal_protocol::reading::{Quantity, Reading};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::support::{Radio, System, column, eventually};

/// Services and people renew with a third of this left, and commands fail if they take longer.
const SHORT: Duration = Duration::from_secs(15);

async fn with_short_lifetimes(of_meters: &str) -> System {
    let short = format!("{}s", SHORT.as_secs());
    System::with(&[
        ("METER_LIFETIME", of_meters),
        ("SERVICE_LIFETIME", &short),
        ("OPERATOR_LIFETIME", &short),
    ])
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn traffic_runs_through_three_renewals_of_everything_without_a_restart() {
    let mut system = with_short_lifetimes("8s").await;
    system.add(Role::Gateway, "building", "gateway").await;
    let (stop, mut agents, mut outboxes) = (CancellationToken::new(), JoinSet::new(), Vec::new());
    for (suite, station) in
        Suite::ALL
            .into_iter()
            .zip(["gateway", "gateway", "aggregator", "building"])
    {
        let meter = system
            .meter(
                suite.name(),
                &format!("--suite {suite} --station {station}"),
            )
            .await;
        let mut settings = Settings::default();
        (settings.transport, settings.radio_only) = ("udp".parse().unwrap(), true);
        settings.poll_interval = Some(Duration::from_millis(500));
        let agent = Agent::open(&meter.dir, settings).unwrap();
        outboxes.push(agent.outbox());
        agents.spawn(agent.run(Until::Stopped, stop.clone()));
    }

    let (mut sent, mut expiries) = (0, BTreeMap::<String, BTreeSet<String>>::new());
    let renewed_thrice = async || {
        for outbox in &outboxes {
            outbox
                .add(&[Reading::interval(
                    Quantity::Import,
                    1_704_067_200 + sent,
                    1,
                    1000,
                )])
                .await
                .unwrap();
        }
        sent += 1;
        for (command, list) in [
            ("status", "services"),
            ("meter list", "meters"),
            ("operator list", "operators"),
        ] {
            for row in system.cli(command).try_json().await[list]
                .as_array()
                .into_iter()
                .flatten()
            {
                expiries
                    .entry(row["name"].to_string())
                    .or_default()
                    .extend(row["expires"].as_str().map(str::to_owned));
            }
        }
        expiries.len() == 6 + 4 + 1 && expiries.values().all(|seen| seen.len() > 3)
    };
    eventually("everyone has renewed three times", renewed_thrice).await;

    for suite in Suite::ALL {
        assert_eq!(
            system.summary_at(suite.name(), sent.into()).await["import_wh"],
            sent
        );
    }
    // A command lives no longer than its signing key, which here can be five seconds.
    let obeyed = async || {
        system
            .cli("command send ban read-now --wait")
            .try_json()
            .await["state"]
            == "executed"
    };
    eventually("a command under a renewed key is executed", obeyed).await;
    stop.cancel();
    agents
        .join_all()
        .await
        .into_iter()
        .for_each(|outcome| drop(outcome.unwrap()));
    assert_eq!(system.cluster.exited(), [""; 0]);
}

#[tokio::test]
async fn past_its_expiry_a_holder_may_renew_and_do_nothing_else() {
    let mut system = with_short_lifetimes("4s").await;
    let (meter, mut radio) = (
        system.meter("m", "").await,
        Radio::enrolled(&system, "stubborn", "").await,
    );
    let old = system.cluster.connect().await.unwrap();
    system.cluster.stop().await;
    tokio::time::sleep(SHORT).await;
    // What is renewed from here on lasts.
    let settings = &mut system.cluster.environment;
    settings.retain(|(name, _)| !name.ends_with("_LIFETIME"));
    for name in system.cluster.names() {
        system.launch(&name).await;
    }

    meter
        .send(0..5, "--transport udp --radio-only")
        .succeeds()
        .await;
    system.summary_at("m", 5).await;
    radio.client.send(&[]).unwrap();
    assert!(
        radio.gets_through(crate::support::PATIENCE).await,
        "it gets a session to renew in"
    );
    radio.load(0);
    assert!(
        !radio.gets_through(Duration::from_secs(2)).await,
        "but may not report"
    );

    let registry = system
        .cluster
        .connect()
        .await
        .unwrap()
        .service("registry")
        .await
        .unwrap();
    let refusal = RegistryServiceClient::new(old.channel(&registry).await.unwrap())
        .list_meters(ListMetersRequest::default())
        .await;
    assert!(
        refusal
            .unwrap_err()
            .message()
            .contains("may only be renewed")
    );
    assert!(
        column(
            &system.cli("expiring --within 1s").json().await["certificates"],
            "name"
        )
        .contains(&"stubborn".into())
    );
}

#[tokio::test]
async fn past_the_grace_period_it_takes_a_new_token() {
    let system = System::with(&[("METER_LIFETIME", "1s"), ("RENEWAL_GRACE", "1s")]).await;
    let meter = system.meter("m", "").await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    meter
        .send(0..5, "--timeout 7")
        .fails(&["has expired", "enrol again"])
        .await;
    assert_eq!(
        system.cli("meter show m").json().await["standing"],
        "expired"
    );
}

#[tokio::test]
async fn no_certificate_outlives_the_root() {
    let system = System::with(&[("ROOT_LIFETIME", "2h")]).await;
    system.meter("m", "").await;
    let listed = system.cli("expiring --within 121m").json().await;
    assert_eq!(
        column(&listed["certificates"], "name"),
        ["root", "admin", "aggregator", "gateway", "provider", "m"]
    );
    assert_eq!(
        system.cli("expiring --within 1h").json().await["certificates"],
        serde_json::json!([])
    );
}

#[tokio::test]
async fn nobody_can_renew_without_end() {
    let system = System::start().await;
    let mut registry = EnrollmentServiceClient::new({
        let connection = system.cluster.connect().await.unwrap();
        connection
            .channel(&connection.service("registry").await.unwrap())
            .await
            .unwrap()
    });
    for held in 1..=32 {
        let keys = NewKeys::generate(Role::Admin).unwrap().requests(b"").ok();
        assert_eq!(
            registry
                .renew(RenewRequest {
                    keys,
                    ..Default::default()
                })
                .await
                .is_ok(),
            held < 32
        );
    }
}
