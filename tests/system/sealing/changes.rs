//! A meter gets another provider, its provider another key, or its agent an upgrade.

use gridseal_api::time;
use gridseal_api::v1::{JoinToken, MeterProfile, Role, Trust};
use gridseal_client::NewKeys;
use gridseal_protocol::payload::AlarmKind;
use gridseal_store::{Format, file};
use serde_json::json;

use super::{
    alarms, half_hour, load, reading, replace, run_until_values, series, unsealed, unsealed_alarm,
    until_values, values,
};
use crate::support::{Meter, Radio, System, eventually};

#[tokio::test]
async fn each_reading_goes_to_the_provider_of_its_date_and_follows_a_new_key() {
    let mut system = System::start().await;
    system.add(Role::Provider, "second", "").await;
    let meter = system.meter("m", "--provider provider --suite laka").await;
    meter.send(0..1, "").succeeds().await;
    until_values(&system, "m", &[1]).await;

    // The first file is numbered for the first provider, and the second waits in the outbox behind it.
    system.stop("gateway").await;
    let later = time::now() + 600;
    for rows in [
        [(half_hour(1), 2), (later, 20)],
        [(half_hour(2), 3), (later + 1800, 30)],
    ] {
        eventually("the file is stored", async || {
            let mut run = load(&meter, &rows, "--radio-only --timeout 2");
            let said = run.output().await.stderr;
            String::from_utf8_lossy(&said).contains("the rest stay in the outbox")
        })
        .await;
    }
    let moved = system.cli("meter move m --provider second");
    moved.succeeds().await;
    system.launch("gateway").await;
    run_until_values(&system, "m", "", &[20, 30]).await;
    let former = "m --provider provider";
    until_values(&system, former, &[1, 2, 3]).await;
    meter.send(3..4, "").succeeds().await;
    until_values(&system, former, &[1, 2, 3, 4]).await;
    eventually("the registry has passed the count on", async || {
        let ended = series(&system, former).await;
        ended["end"] == "verified" && ended["missing"] == 0
    })
    .await;

    // One item waits at the aggregator under the old key, and the meter makes another before it knows.
    system.stop("second").await;
    load(&meter, &[(later, 21)], "").succeeds().await;
    replace(&mut system, "second").await;
    load(&meter, &[(later + 1800, 31)], "").succeeds().await;
    run_until_values(&system, "m", "", &[21, 31]).await;
    let present = series(&system, "m").await;
    assert_eq!(
        json!([present["end"], present["missing"]]),
        json!([null, 0])
    );
    assert_eq!(values(&system, former).await, [1, 2, 3, 4]);
}

/// What an agent that cannot seal has in `meter.key`.
#[derive(prost::Message)]
#[prost(skip_debug)]
struct FirstKeyFile {
    #[prost(bytes, tag = "1")]
    credential: Vec<u8>,
    #[prost(bytes, tag = "2")]
    serial: Vec<u8>,
    #[prost(message, optional, tag = "3")]
    profile: Option<MeterProfile>,
    #[prost(message, optional, tag = "4")]
    trust: Option<Trust>,
    #[prost(string, tag = "5")]
    registry_address: String,
    #[prost(uint64, tag = "6")]
    renew_at: u64,
}

async fn enrol_as_the_first_release(system: &System, name: &str) -> Meter {
    let token = system.cli("meter add").arg(name).succeeds().await;
    let (token, keys): (JoinToken, _) = (token.parse().unwrap(), NewKeys::generate(Role::Meter));
    let keys = keys.unwrap();
    let answer = gridseal_client::enroll(&token, &keys, Default::default()).await;
    let answer = answer.unwrap();
    let (grant, trust) = (answer.grant.unwrap(), answer.trust.unwrap());
    let credential = keys.accept(&grant, &trust).unwrap().remove(0);
    let content = FirstKeyFile {
        credential: credential.to_bytes().to_vec(),
        serial: credential.certificate().serial().0.to_vec(),
        profile: answer.profile,
        trust: Some(trust),
        registry_address: token.address.clone(),
        renew_at: grant.expires_at,
    };
    let format = Format {
        kind: "meter key file",
        version: 1,
    };
    let meter = Meter::at(system.path("meters").join(name));
    file::create_dir(&meter.dir).unwrap();
    file::save(&meter.dir.join("meter.key"), format, &content).unwrap();
    meter
}

async fn is_sealed(system: &System, meter: &str) -> bool {
    system.cli("meter show").arg(meter).json().await["sealed"] == true
}

/// Sends `payloads` with the meter's keys and no seal, which its station could do as well.
async fn send_unsealed(system: &System, meter: &Meter, payloads: &[Vec<u8>]) {
    let profile = gridseal_meter::profile(&meter.dir).unwrap();
    let mut radio = Radio::new(profile, system.cluster.address("gateway").unwrap()).await;
    for payload in payloads {
        radio.exchange(payload).await;
    }
}

#[tokio::test]
async fn an_upgraded_meter_begins_to_seal_and_unsealed_data_then_only_fills_its_past() {
    let mut system = System::with(&[("REQUIRE_SEALED", "true")]).await;
    let old = enrol_as_the_first_release(&system, "old").await;
    let plain = |start, used| unsealed(reading(start, used));
    send_unsealed(&system, &old, &[plain(half_hour(0), 1)]).await;
    let new = system.meter("new", "").await;
    new.send(0..1, "").succeeds().await;
    until_values(&system, "new", &[1]).await;
    assert!(is_sealed(&system, "new").await && !is_sealed(&system, "old").await);
    eventually("the aggregator holds it", async || {
        system.backlog("aggregator").await > 0
    })
    .await;
    system.summary_at("old", 0).await;

    system.stop("provider").await;
    let settings = &mut system.cluster.environment;
    settings.retain(|(name, _)| name != "GRIDSEAL_REQUIRE_SEALED");
    system.launch("provider").await;
    until_values(&system, "old", &[1]).await;

    eventually("it seals", async || {
        old.once("--radio-only").succeeds().await;
        is_sealed(&system, "old").await
    })
    .await;
    old.send(1..2, "").succeeds().await;
    until_values(&system, "old", &[1, 2]).await;
    assert_eq!(alarms(&system, "old").await, [""; 0]);

    let payloads = [
        unsealed_alarm(AlarmKind::TAMPER),
        plain(half_hour(0), 666),
        plain(half_hour(1), 666),
        plain(time::now() + 1800, 666),
        plain(half_hour(2), 3),
        plain(half_hour(3), 666),
    ];
    send_unsealed(&system, &old, &payloads).await;
    until_values(&system, "old", &[1, 2, 3, 666]).await;
    old.send(3..4, "").succeeds().await;
    until_values(&system, "old", &[1, 2, 3, 4]).await;
    let list = system.cli("readings list old").json().await;
    let sealed = [0, 1, 2, 3].map(|at| &list["readings"][at]["sealed"]);
    assert_eq!(sealed, [false, true, false, true]);
    assert_eq!(alarms(&system, "old").await, ["unsealed-data"]);
}
