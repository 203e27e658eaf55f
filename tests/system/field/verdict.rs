//! What must hold once the troubles are over, with nothing more done by anyone.

use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::home::Truth;
use super::site::{Accepted, Site};
use crate::support::System;

/// After a long outage a meter tries about once a minute, and may need several tries to find its way back.
const PATIENCE: Duration = Duration::from_secs(300);

pub(super) async fn check(site: &mut Site) {
    let endings = site.homes.drain(..).map(async |home| {
        let (name, dir) = (home.plan.name, home.dir.clone());
        let ended = tokio::time::timeout(PATIENCE, home.last_reading()).await;
        (
            name,
            dir,
            ended.unwrap_or_else(|_| panic!("{name} is stuck")),
        )
    });
    let homes = futures_util::future::join_all(endings).await;

    let system = &site.system;
    for (name, _, (truth, _)) in &homes {
        until_right(async || has_true_energy(system, name, truth).await).await;
        until_right(async || has_every_alarm(system, name, truth).await).await;
    }
    until_right(async || every_command_has_ended(system).await).await;
    // A command lasts no longer than its signing key, which here can be under a minute.
    let reconnections = homes
        .iter()
        .map(|(name, ..)| until_right(async || reconnects(system, name).await));
    futures_util::future::join_all(reconnections).await;
    until_right(async || every_command_has_ended(system).await).await;
    for (name, ..) in &homes {
        until_right(async || has_every_item(system, name).await).await;
        until_right(async || has_streamed_every_reading(site, name).await).await;
    }
    until_right(async || every_queue_is_empty(system).await).await;

    for (name, dir, (truth, mut agent)) in homes {
        assert_eq!(
            agent.child.try_wait().unwrap(),
            None,
            "the agent of {name} has ended"
        );
        // Whatever was still on its way must have undone nothing.
        has_true_energy(system, name, &truth).await.unwrap();
        switch_did_as_reported(system, name, &dir).await;
    }
    for command in &site.commands {
        is_listed_unless_forgotten(system, command).await;
    }
}

async fn until_right(mut check: impl AsyncFnMut() -> Result<(), String>) {
    let deadline = Instant::now() + PATIENCE;
    while let Err(wrong) = check().await {
        assert!(Instant::now() < deadline, "{wrong}");
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

fn rows<'a>(answer: &'a Value, list: &str) -> Result<&'a Vec<Value>, String> {
    answer[list]
        .as_array()
        .ok_or(format!("the {list} cannot be listed"))
}

fn require(holds: bool, otherwise: String) -> Result<(), String> {
    holds.then_some(()).ok_or(otherwise)
}

async fn has_true_energy(system: &System, name: &str, truth: &Truth) -> Result<(), String> {
    let summary = system.cli("readings summary").arg(name).try_json().await;
    let wrong = format!(
        "{name} used {} Wh, and the provider has {summary}",
        truth.watt_hours
    );
    require(summary["import_wh"] == truth.watt_hours, wrong)
}

async fn has_every_alarm(system: &System, name: &str, truth: &Truth) -> Result<(), String> {
    let alarms = system
        .cli("alarms list --limit 1000")
        .arg(name)
        .try_json()
        .await;
    let tampers = rows(&alarms, "alarms")?
        .iter()
        .filter(|alarm| alarm["kind"] == "tamper");
    let wrong = format!(
        "{name} raised {} alarms, and the provider has {alarms}",
        truth.tampers
    );
    require(tampers.count() >= truth.tampers, wrong)
}

async fn has_every_item(system: &System, name: &str) -> Result<(), String> {
    let listed = system.cli("readings series").arg(name).try_json().await;
    let series = rows(&listed, "series")?;
    let is_whole = |series: &Value| series["missing"] == 0 && series["lost"] == 0;
    let are_whole = !series.is_empty() && series.iter().all(is_whole);
    require(are_whole, format!("{name} lacks sealed items: {listed}"))
}

async fn has_streamed_every_reading(site: &Site, name: &str) -> Result<(), String> {
    let listed = site.system.cli("readings list").arg(name).try_json().await;
    let readings = rows(&listed, "readings")?;
    let missed = Vec::from_iter(
        readings
            .iter()
            .filter(|reading| !site.reader.has_seen(name, reading)),
    );
    let is_whole = !readings.is_empty() && missed.is_empty();
    require(
        is_whole,
        format!("the live stream of {name} lacks {missed:?}"),
    )
}

/// A restore loses the commands that were sent after its backup, and no others.
async fn is_listed_unless_forgotten(system: &System, command: &Accepted) {
    let Accepted { home, watts, .. } = *command;
    let listed = system.cli("command list").arg(home).json().await;
    let mut all = rows(&listed, "commands").unwrap().iter();
    let is_listed = all.any(|listed| listed["argument"] == watts);
    assert_eq!(is_listed, !command.is_forgotten, "{watts} in {listed}");
}

async fn every_command_has_ended(system: &System) -> Result<(), String> {
    let commands = system.cli("command list").try_json().await;
    let is_open = |command: &&Value| {
        matches!(
            command["state"].as_str(),
            Some("queued" | "delivered" | "cancelling")
        )
    };
    let open: Vec<_> = rows(&commands, "commands")?
        .iter()
        .filter(is_open)
        .collect();
    require(open.is_empty(), format!("these have not ended: {open:?}"))
}

async fn reconnects(system: &System, name: &str) -> Result<(), String> {
    let sent = system
        .cli(&format!("command send {name} reconnect --wait"))
        .try_json()
        .await;
    require(
        sent["state"] == "executed",
        format!("{name} is not reconnected: {sent}"),
    )
}

async fn every_queue_is_empty(system: &System) -> Result<(), String> {
    let status = system.cli("status --check").try_json().await;
    let holds_data = |service: &Value| service["backlog_bytes"].as_u64().unwrap_or(0) > 0;
    let is_empty = !rows(&status, "services")?.iter().any(holds_data);
    let is_well = system.cli("status --check").try_run().await;
    require(is_empty && is_well, format!("not all is well: {status}"))
}

/// No command ran twice or out of turn, each that is said to be executed was, and the supply is on.
async fn switch_did_as_reported(system: &System, name: &str, dir: &Path) {
    let log = std::fs::read_to_string(dir.with_extension("switch.log")).unwrap();
    assert_eq!(log.lines().last(), Some("reconnect"), "{name}");
    let limits = log
        .lines()
        .filter_map(|line| line.strip_prefix("set-load-limit "));
    let limits: Vec<u64> = limits.map(|watts| watts.parse().unwrap()).collect();
    assert!(limits.is_sorted_by(|a, b| a < b), "{name} ran {limits:?}");

    let commands = system.cli("command list").arg(name).json().await;
    for command in rows(&commands, "commands").unwrap() {
        let Some(watts) = command["argument"].as_u64() else {
            continue;
        };
        // One that a power cut interrupted is reported as failed, whether or not it took effect.
        if command["state"] != "failed" {
            assert_eq!(
                limits.contains(&watts),
                command["state"] == "executed",
                "{name}: {command}"
            );
        }
    }
}
