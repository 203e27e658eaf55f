//! A meter's dealings with the registry: its profile, and its renewals.

use gridseal_api::RENEWAL_CONTEXT;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{JoinToken, ProfileRequest, ProfileResponse, RelayRequest, Role};
use gridseal_client::{Dialer, NewKeys, Target};
use gridseal_protocol::relay::Asking;
use gridseal_protocol::{Credential, PublicKey};
use prost::Message;
use rustix::process::Signal;

use crate::support::{Meter, Program, System, column, eventually, free_address, signal};

/// A meter that asks for a new certificate whenever the test says so.
struct Asker {
    token: JoinToken,
    credential: Credential,
    registry_key: PublicKey,
}

impl Asker {
    async fn enrolled(system: &System) -> Self {
        let token = system.cli("meter add m").succeeds().await.parse().unwrap();
        let enrolled = gridseal_client::enroll_from(&system.path(""), &token, "").await;
        let (keys, answer) = enrolled.unwrap();
        let credentials = keys.accept(&answer.grant.unwrap(), &answer.trust.unwrap());
        Self {
            token,
            credential: credentials.unwrap().remove(0),
            registry_key: PublicKey::from_bytes(&answer.profile.unwrap().registry_key).unwrap(),
        }
    }

    async fn ask_to_renew(&self) -> ProfileResponse {
        let keys = NewKeys::generate(Role::Meter).unwrap();
        let body = ProfileRequest {
            revision: 0,
            key_request: keys.requests(RENEWAL_CONTEXT).unwrap().implicit.concat(),
            ..Default::default()
        };
        let (body, rng) = (body.encode_to_vec(), &mut rand::rng());
        let asking = Asking::new(&self.credential, &self.registry_key, &body, rng).unwrap();
        let registry = Target::only(Role::Registry, &self.token.address);
        let channel = Dialer::for_token(&self.token).connect(&registry).await;
        let frame = asking.request().to_vec();
        let answer = EnrollmentServiceClient::new(channel.unwrap())
            .relay(RelayRequest { frame })
            .await;
        ProfileResponse::decode(&asking.open(&answer.unwrap().get_ref().frame).unwrap()[..])
            .unwrap()
    }
}

async fn renewals(system: &System) -> usize {
    let log = system.cli("audit list --service registry").json().await;
    let actions = column(&log["entries"], "action");
    actions
        .iter()
        .filter(|action| *action == "meter.renew")
        .count()
}

async fn until_moved(system: &System) {
    eventually("the meter confirms its move", async || {
        system.cli("meter show m").json().await["moving"] == false
    })
    .await;
}

#[tokio::test]
async fn the_registry_renews_nothing_before_its_time() {
    let system = System::start().await;
    let answer = Asker::enrolled(&system).await.ask_to_renew().await;
    assert!(answer.grant.is_none() && answer.profile.is_some());
    assert!(answer.time.abs_diff(gridseal_api::time::now()) < 90);
}

#[tokio::test]
async fn a_renewal_that_fails_still_brings_the_profile() {
    let system = System::with(&[("METER_LIFETIME", "1s")]).await;
    let meter = Asker::enrolled(&system).await;
    let ca = system.cluster.process_id("ca").unwrap();
    signal(ca, Signal::STOP);
    let moved = system.cli("meter move m --station aggregator");
    moved.succeeds().await;

    let answer = meter.ask_to_renew().await;
    let aggregator = system.cluster.address("aggregator").unwrap().to_string();
    assert_eq!(answer.profile.unwrap().station_address, aggregator);
    assert!(answer.grant.is_none());
    signal(ca, Signal::CONT);
    eventually("it is renewed", async || {
        meter.ask_to_renew().await.grant.is_some()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_fast_clock_during_an_outage_neither_uses_up_certificates_nor_strands_the_meter() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    system.stop("gateway").await;
    let key_file = || std::fs::read(meter.dir.join("meter.key")).unwrap();
    let before = key_file();
    let two_years = 2 * 365 * 86_400;
    let agent = meter
        .command("run --log error")
        .with_clock_off_by(two_years)
        .spawn();
    eventually("it has asked the registry", async || key_file() != before).await;

    let moved = system.cli("meter move m --station aggregator");
    moved.succeeds().await;
    until_moved(&system).await;
    agent.stop().await;
    assert_eq!(renewals(&system).await, 0);
    meter.send(0..5, "").succeeds().await;
    system.summary_at("m", 5).await;
}

#[tokio::test]
async fn a_renewal_ends_the_use_of_a_stolen_key() {
    let system = System::with(&[("METER_LIFETIME", "12s")]).await;
    let (meter, thief) = (
        system.meter("m", "").await,
        Meter::at(system.path("stolen")),
    );
    let steal = Program::new("cp").arg("-r").arg(&meter.dir).arg(&thief.dir);
    steal.succeeds().await;
    let enrolled = gridseal_meter::profile(&thief.dir).unwrap().credential;
    eventually("the meter has renewed", async || {
        meter.once("").succeeds().await;
        gridseal_meter::profile(&meter.dir)
            .unwrap()
            .credential
            .certificate()
            != enrolled.certificate()
    })
    .await;
    meter.send(0..1, "").succeeds().await;

    let forged = thief.send(1..5, "--timeout 7");
    forged.fails(&["0 readings acknowledged"]).await;
    meter.send(0..2, "").succeeds().await;
    system.summary_at("m", 2).await;
}

#[tokio::test]
async fn a_meter_leaves_a_gateway_that_acknowledges_and_never_tells_it_of_its_move() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    meter.send(0..1, "").succeeds().await;
    system.stop("gateway").await;
    let nowhere = ("gateway/GRIDSEAL_ISSUER".into(), free_address().to_string());
    system.cluster.environment.push(nowhere);
    system.launch("gateway").await;
    let moved = system.cli("meter move m --station aggregator");
    moved.succeeds().await;

    let mut run = meter.command("run --poll-interval 200ms --log error");
    run.0.env("GRIDSEAL_PROFILE_INTERVAL", "1s");
    let agent = run.spawn();
    until_moved(&system).await;
    agent.stop().await;
    system.stop("gateway").await;
    meter.send(0..3, "").succeeds().await;
    system.summary_at("m", 3).await;
}
