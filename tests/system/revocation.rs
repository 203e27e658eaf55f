//! Revoked means revoked, whatever is restarted or restored.

use std::time::Duration;

use gridseal_api::v1::ca_service_client::CaServiceClient;
use gridseal_api::v1::{RevokeRequest, Role, Subject};

use crate::support::{Backhaul, Meter, Radio, System, eventually, insider};

/// How long a meter keeps trying before the test believes that it is shut out.
const TRIAL: Duration = Duration::from_secs(2);

/// Polls in the meter's live session until one goes unanswered.
async fn until_shut_out(radio: &mut Radio) {
    let refused = async || {
        radio.client.send(&[]).unwrap();
        !radio.gets_through(TRIAL).await
    };
    eventually("the session ends", refused).await;
}

async fn gets_a_new_session(radio: &mut Radio) -> bool {
    radio.client.reconnect();
    radio.gets_through(TRIAL).await
}

#[tokio::test]
async fn a_revoked_meter_stays_out_through_restarts_and_restores() {
    let mut system = System::start().await;
    let (mut revoked, mut honest) = (
        Radio::enrolled(&system, "revoked", "").await,
        Radio::enrolled(&system, "honest", "").await,
    );
    let late_token = system.cli("meter add late").succeeds().await;
    revoked.deliver(0).await;
    honest.deliver(0).await;
    for name in ["registry", "ca"] {
        system.back_up(name).await;
    }
    Meter::at(system.path("late"))
        .enroll(&late_token)
        .succeeds()
        .await;

    system.cli("meter revoke late").succeeds().await;
    system.cli("meter revoke revoked").succeeds().await;
    eventually("its session is gone", async || {
        system.status("gateway").await["sessions"] == 1
    })
    .await;
    until_shut_out(&mut revoked).await;
    honest.deliver(1).await;

    system.stop("registry").await;
    system.stop("gateway").await;
    system.launch("gateway").await;
    honest.deliver(2).await;
    assert!(!revoked.gets_through(TRIAL).await && !gets_a_new_session(&mut revoked).await);

    system.launch("registry").await;
    system.restore("registry").await;
    assert_eq!(
        system.cli("meter show revoked").json().await["standing"],
        "revoked"
    );
    Meter::at(system.path("late-again"))
        .enroll(&late_token)
        .fails(&["revoked"])
        .await;

    // With both restored, the stations are the last to know, and they teach the others.
    system.stop("registry").await;
    system.restore("ca").await;
    system.launch("registry").await;
    system.restore("registry").await;
    eventually("the registry knows again", async || {
        system.cli("meter show revoked").json().await["standing"] == "revoked"
    })
    .await;
    system
        .cli("meter set-groups revoked touched")
        .succeeds()
        .await;
    honest.deliver(3).await;
    system.summary_at("honest", 4).await;
    assert!(!gets_a_new_session(&mut revoked).await);
}

#[tokio::test]
async fn a_revocation_takes_hold_even_while_the_ca_is_away() {
    let mut system = System::start().await;
    let mut radio = Radio::enrolled(&system, "m", "").await;
    radio.deliver(0).await;
    let as_them = system.person("them", "admin").await;
    system.stop("ca").await;
    system
        .cli("meter revoke m")
        .fails(&["marked as revoked", "when the CA is back"])
        .await;
    until_shut_out(&mut radio).await;
    system
        .cli("operator revoke them")
        .fails(&["marked as revoked"])
        .await;
    system
        .cli("operator add accomplice --role admin")
        .words(&as_them)
        .fails(&["is revoked"])
        .await;
    system.launch("ca").await;
    eventually("it is listed with no more said", async || {
        !system.cli("meter list").words(&as_them).try_run().await
    })
    .await;
}

#[tokio::test]
async fn a_revoked_gateway_loses_its_link_and_its_access_and_comes_back_with_its_data() {
    let mut system = System::start().await;
    system.add(Role::Gateway, "north", "aggregator").await;
    let meter = system.meter("m", "--station north").await;
    meter.send(0..5, "").succeeds().await;
    system.summary_at("m", 5).await;

    system.stop("aggregator").await;
    meter.send(5..9, "").succeeds().await;
    system.cli("service revoke north").succeeds().await;
    eventually("it learns of it", async || {
        system.log("north").contains("not following the registry")
    })
    .await;
    meter
        .fails_to_send(9..12, "", 3, &["0 readings acknowledged"])
        .await;
    system.launch("aggregator").await;
    system.stop("north").await;
    let before = system.log("north").len();
    system.launch("north").await;
    let refusals = async || {
        system.log("north")[before..]
            .lines()
            .filter(|line| line.contains("gateway/north is revoked"))
            .count()
    };
    eventually("the registry and the aggregator refuse it", async || {
        refusals().await >= 2
    })
    .await;
    system.summary_at("m", 5).await;

    std::fs::write(
        system.path("north.token"),
        system.cli("service replace north").succeeds().await,
    )
    .unwrap();
    system.stop("north").await;
    system.launch("north").await;
    system.summary_at("m", 9).await;
    // The gateway's keys are all new, so the meter has to ask the registry for them.
    meter.once("").succeeds().await;
    system.summary_at("m", 12).await;
}

#[tokio::test]
async fn a_revoked_operator_loses_open_streams_and_new_calls() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    let as_them = system.person("them", "operator").await;
    let mut watch = system.cli("alarms watch --after 0").words(&as_them).spawn();
    meter.command("alarm tamper").succeeds().await;
    meter.once("").succeeds().await;
    assert!(watch.line().await.contains("tamper"));

    system
        .cli("operator revoke them")
        .words(&as_them)
        .fails(&["may not call", "admin"])
        .await;
    system.cli("operator revoke them").succeeds().await;
    system
        .cli("meter list")
        .words(&as_them)
        .fails(&["operator/them is revoked"])
        .await;
    eventually("the stream ends", async || {
        watch.child.try_wait().unwrap().is_some()
    })
    .await;
}

#[tokio::test]
async fn a_replaced_meter_keeps_its_name_and_readings_and_its_old_device_is_out() {
    let system = System::start().await;
    let mut old = Radio::enrolled(&system, "m", "").await;
    old.deliver(0).await;
    let new = Meter::at(system.path("new"));
    new.enroll(&system.cli("meter replace m --suite salem").succeeds().await)
        .succeeds()
        .await;
    new.send(0..4, "").succeeds().await;
    until_shut_out(&mut old).await;
    system.summary_at("m", 5).await;
    assert_eq!(system.cli("meter show m").json().await["suite"], "salem");
}

#[tokio::test]
async fn losing_the_last_admin_is_mended_at_the_registry() {
    let mut system = System::start().await;
    system.cli("operator revoke admin").succeeds().await;
    system.cli("meter list").fails(&["is revoked"]).await;
    system.stop("registry").await;
    system.launch("registry").await;
    system
        .cli("login --dir . --token-file registry/admin.token")
        .succeeds()
        .await;
    system.cli("meter list").succeeds().await;
}

#[tokio::test]
async fn a_restored_registry_reopens_no_token_and_revokes_holders_that_it_never_knew() {
    let mut system = System::start().await;
    system.person("them", "operator").await;
    let token = system.cli("meter add m").succeeds().await;
    system.back_up("registry").await;
    Meter::at(system.path("first"))
        .enroll(&token)
        .succeeds()
        .await;
    system
        .cli("login --dir later --token")
        .arg(system.cli("operator replace them").succeeds().await)
        .succeeds()
        .await;

    system.restore("registry").await;
    Meter::at(system.path("second"))
        .enroll(&token)
        .fails(&["already been used"])
        .await;
    system
        .cli("meter list --context later/context.toml")
        .succeeds()
        .await;
    system.cli("operator revoke them").succeeds().await;
    system
        .cli("meter list --context later/context.toml")
        .fails(&["is revoked"])
        .await;
}

/// Makes the revocation list 320 kB long.
async fn revoke_many(system: &System) {
    let registry = insider(system, Role::Registry, "registry").await;
    let request = RevokeRequest {
        subject: Some(Subject {
            role: Role::Meter.into(),
            name: "many".into(),
            generation: 1,
            ..Default::default()
        }),
        serials: (0..20_000)
            .map(|_| rand::random::<[u8; 8]>().to_vec())
            .collect(),
    };
    let mut ca = CaServiceClient::new(registry.issuer_channel().await.unwrap());
    ca.revoke(request).await.unwrap();
}

#[tokio::test]
async fn a_long_revocation_list_adds_little_to_what_a_gateway_writes() {
    let system = System::start().await;
    let mut radio = Radio::enrolled(&system, "m", "").await;
    let io = format!("/proc/{}/io", system.cluster.process_id("gateway").unwrap());
    let written = || {
        let counters = std::fs::read_to_string(&io).unwrap();
        let bytes = counters
            .lines()
            .find_map(|line| line.strip_prefix("wchar: "));
        bytes.unwrap().parse::<u64>().unwrap()
    };
    let mut cost_of_100_records = async |first: u32| {
        let before = written();
        for n in first..first + 100 {
            radio.deliver(n).await;
        }
        system.drained().await;
        written() - before
    };
    let with_no_list = cost_of_100_records(0).await;

    let before = written();
    revoke_many(&system).await;
    eventually("the gateway has stored the list", async || {
        written() > before + 250_000
    })
    .await;
    cost_of_100_records(100).await;

    let with_the_list = cost_of_100_records(200).await;
    assert!(
        with_the_list < 3 * with_no_list,
        "{with_the_list} bytes against {with_no_list}"
    );
}

#[tokio::test]
async fn a_long_revocation_list_does_not_keep_a_gateway_on_a_slow_line_from_the_registry() {
    let mut system = System::start().await;
    revoke_many(&system).await;
    // This has the registry fetch the list, and the gateway hears of the next meter after that.
    system.meter("gone", "").await;
    system.cli("meter revoke gone").succeeds().await;
    system
        .meter("first", "")
        .await
        .send(0..1, "")
        .succeeds()
        .await;
    system.stop("gateway").await;

    let line = Backhaul::to(system.cluster.address("registry").unwrap()).await;
    line.set_rate(Some(19_200));
    let issuer = ("gateway/GRIDSEAL_ISSUER".into(), line.address.to_string());
    system.cluster.environment.push(issuer);
    system.launch("gateway").await;
    system
        .meter("second", "")
        .await
        .send(0..1, "")
        .succeeds()
        .await;
}
