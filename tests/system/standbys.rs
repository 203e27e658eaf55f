//! Standby stations for meters, standby upstreams for gateways, and taking a station out for good.

use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use gridseal_api::v1::Role;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::support::modem::{Modem, air};
use crate::support::{Meter, System, column, eventually};

/// Returns the flag for a program that notes each action in the meter's directory.
fn noting_actions(meter: &Meter) -> String {
    let program = meter.dir.join("switch");
    std::fs::write(&program, "#!/bin/sh\necho \"$1\" >>\"$0.log\"\n").unwrap();
    std::fs::set_permissions(&program, std::fs::Permissions::from_mode(0o755)).unwrap();
    format!("--command-program {}", program.display())
}

fn actions(meter: &Meter) -> String {
    std::fs::read_to_string(meter.dir.join("switch.log")).unwrap_or_default()
}

async fn until_executed(system: &System, meter: &str, count: usize) {
    eventually("the results are in", async || {
        let listed = system.cli("command list").arg(meter).json().await;
        column(&listed["commands"], "state") == vec!["executed"; count]
    })
    .await;
}

/// Runs the agent until the meter has confirmed its new profile, and returns the meter.
async fn confirmed(system: &System, name: &str, meter: &Meter, flags: &str) -> Value {
    let mut shown = Value::Null;
    eventually("the meter confirms", async || {
        meter.once(flags).succeeds().await;
        shown = system.cli("meter show").arg(name).json().await;
        shown["moving"] == false
    })
    .await;
    shown
}

#[tokio::test]
async fn with_its_gateway_gone_and_the_registry_down_a_radio_only_meter_reports_and_obeys() {
    let (mut system, air) = (System::configured(&[]), air());
    let modem = |system: &System, name: &str| {
        Modem::plug_in(&air, system.path(&format!("{name}.port")), false)
    };
    let mut modems = Vec::new();
    for station in ["gateway", "north"] {
        let (modem, config) = (
            modem(&system, station),
            system.path(&format!("{station}.toml")),
        );
        std::fs::write(&config, format!("serial = [{:?}]", modem.path)).unwrap();
        let variable = (
            format!("{station}/GRIDSEAL_CONFIG"),
            config.display().to_string(),
        );
        system.cluster.environment.push(variable);
        modems.push(modem);
    }
    system.cluster.start().await.unwrap();
    system.add(Role::Gateway, "north", "aggregator").await;

    let mut homes = Vec::new();
    for (suite, transport) in [
        ("peas", "grpc"),
        ("laka", "serial"),
        ("salem", "udp"),
        ("ban", "udp"),
    ] {
        let choices = format!("--suite {suite} --station gateway --standby north");
        let meter = system.meter(suite, &choices).await;
        let mut flags = format!(
            "{} --radio-only --transport {transport}",
            noting_actions(&meter)
        );
        if transport == "serial" {
            modems.push(modem(&system, suite));
            flags += &format!(":{}", modems[2].path.display());
        }
        meter.send(0..3, &flags).succeeds().await;
        system.summary_at(suite, 3).await;
        for action in ["set-tariff 1", "reconnect"] {
            let send = system.cli("command send").arg(suite).words(action);
            send.succeeds().await;
        }
        homes.push((suite, meter, flags));
    }
    // A start brings its directory up to date, so it surely knows the meters.
    system.stop("north").await;
    system.launch("north").await;
    system.kill("registry").await;
    system.kill("gateway").await;
    std::fs::remove_dir_all(system.path("gateway")).unwrap();

    let began = Instant::now();
    let sends = (homes.iter()).map(|(_, meter, flags)| meter.send(3..8, flags).succeeds());
    JoinSet::from_iter(sends).join_all().await;
    for (suite, ..) in &homes {
        let summary = format!("{suite} --provider provider");
        assert_eq!(system.summary_at(&summary, 8).await["import_wh"], 36);
    }
    assert!(began.elapsed() < Duration::from_secs(120));
    for (_, meter, flags) in &homes {
        // The next run begins at the standby: it has too little time to fail over.
        let again = meter.once(&format!("{flags} --timeout 14"));
        again.succeeds().await;
        assert_eq!(actions(meter), "set-tariff\nreconnect\n");
        let status = meter.command("status").json().await;
        assert_eq!(status["standby_in_use"], true);
    }

    system.launch("registry").await;
    let move_all = || system.cli("service move-meters gateway --station north");
    assert_eq!(move_all().json().await["moved"], 4);
    assert_eq!(move_all().json().await["moved"], 0);
    for (suite, meter, flags) in &homes {
        until_executed(&system, suite, 2).await;
        let shown = confirmed(&system, suite, meter, flags).await;
        assert_eq!(
            json!([shown["station"], shown["standby"]]),
            json!(["north", null])
        );
        assert_eq!(meter.command("status").json().await["standby"], Value::Null);
    }
}

#[tokio::test]
async fn a_backlog_goes_to_a_standby_upstream_and_follows_a_change_of_upstream() {
    let mut system = System::start().await;
    system.add(Role::Aggregator, "west", "").await;
    let (meter, leaver) = (
        system.meter("m", "").await,
        system.meter("leaver", "").await,
    );
    let switch = noting_actions(&meter);
    for (words, cause) in [
        ("service move gateway --standby aggregator", "for itself"),
        (
            "service move gateway --upstream provider",
            "cannot be the upstream",
        ),
        ("service move west --standby aggregator", "not a gateway"),
        (
            "service move-meters gatway --station west",
            "there is no service",
        ),
        ("meter move m --standby gateway", "for itself"),
        (
            "meter add other --standby provider",
            "cannot be the standby",
        ),
    ] {
        system.cli(words).fails(&[cause]).await;
    }
    let gateway = system.cli("service move gateway --standby west").json();
    assert_eq!(gateway.await["standby"], "west");

    // The first upstream dies holding a command, and offers it again when it returns.
    meter.send(0..2, "").succeeds().await;
    system.summary_at("m", 2).await;
    system.cli("command send m set-tariff 1").succeeds().await;
    system.kill("aggregator").await;
    system.cli("command send m reconnect").succeeds().await;
    meter.send(2..4, &switch).succeeds().await;
    system.summary_at("m", 4).await;
    eventually("both commands run", async || {
        meter.once(&switch).succeeds().await;
        actions(&meter).contains("reconnect")
    })
    .await;
    until_executed(&system, "m", 2).await;
    let problem = async |system: &System| system.status("gateway").await["problem"].clone();
    let said = problem(&system).await.to_string();
    assert!(said.contains("its standby west is in use"), "{said}");
    system.launch("aggregator").await;
    eventually("it is back", async || problem(&system).await.is_null()).await;
    system.stop("west").await;
    meter.send(4..6, &switch).succeeds().await;
    system.summary_at("m", 6).await;
    assert_eq!(actions(&meter), "set-tariff\nreconnect\n");

    // The backlog also has data of a meter that has left the gateway since.
    system
        .cli("service move gateway --no-standby")
        .succeeds()
        .await;
    system.kill("aggregator").await;
    meter.send(6..8, &switch).succeeds().await;
    leaver.send(0..3, "").succeeds().await;
    system.stop("gateway").await;
    system.launch("west").await;
    system.add(Role::Aggregator, "east", "").await;
    for words in [
        "meter move leaver --station west",
        "service move gateway --upstream east",
    ] {
        system.cli(words).succeeds().await;
    }
    system.launch("gateway").await;
    assert_eq!(system.summary_at("m", 8).await["import_wh"], 36);
    assert_eq!(system.summary_at("leaver", 3).await["import_wh"], 6);

    // An import gives a standby to a meter that is at work, which learns of it from its station.
    std::fs::write(system.path("meters.csv"), "name,Standby\nm,West\n").unwrap();
    let import = system.cli("meter import meters.csv --output tokens.csv");
    assert_eq!(import.json().await["updated"], 1);
    assert_eq!(
        confirmed(&system, "m", &meter, "--radio-only").await["standby"],
        "west"
    );
    let status = meter.command("status").json().await;
    let west = system.cluster.address("west").unwrap().to_string();
    assert_eq!(
        json!([status["standby"], status["standby_in_use"]]),
        json!([west, false])
    );
    // Feeders go by the station and upstream of the time, and never by a standby.
    for (station, watt_hours) in [("aggregator", 42), ("west", 0)] {
        let totals = system.cli("readings totals --interval 1y --to 2025-01-01");
        let totals = totals.arg(station).try_json().await;
        assert_eq!(
            totals["totals"][0]["import_wh"].as_u64().unwrap_or(0),
            watt_hours
        );
    }

    let audit = system.cli("audit list --service registry").succeeds().await;
    for deed in [
        "to aggregator with the standby west",
        "to east",
        "at gateway for provider with the standby west",
    ] {
        assert!(audit.contains(deed), "{deed}: {audit}");
    }
}
