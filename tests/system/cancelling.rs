//! Commands that must not run: cancelled, superseded, over the limit, or for a marked meter.

use gridseal_api::v1::Role;
use gridseal_link::mailbox;
use gridseal_protocol::payload::DownMessage;
use serde_json::Value;

use crate::commands::{executed, with_program};
use crate::support::{Radio, System, column, eventually, insider, pty};

async fn reaches(system: &System, meter: &str, expected: &[&str]) {
    let what = format!("the commands of {meter} are {expected:?}");
    eventually(&what, async || {
        system.command_states(meter).await == expected
    })
    .await;
}

/// Waits until the gateway `station` holds so many commands for the meter m.
async fn holds(system: &System, station: &str, count: usize) {
    eventually(&format!("{station} holds {count}"), async || {
        let node = insider(system, Role::Gateway, station).await;
        let held = node.store().peek(|txn| mailbox::numbers(txn, "m"));
        node.shutdown().cancel();
        held.unwrap().len() == count
    })
    .await;
}

#[tokio::test]
async fn a_disconnect_cancelled_while_its_meter_is_offline_never_runs() {
    let mut system = System::start().await;
    system.add(Role::Gateway, "spare", "aggregator").await;
    let meter = system.meter("m", "--station gateway --standby spare").await;
    let flags = with_program(&system);
    system.until_customer("m").await;
    let number = system.cli("command send m disconnect").json().await["number"].clone();
    for station in ["gateway", "spare"] {
        holds(&system, station, 1).await;
        system.kill(station).await;
    }
    system.kill("aggregator").await;
    let backup = system.cli("backup --dir gateway --output before.backup");
    backup.succeeds().await;
    let cancel = format!("command cancel {number}");
    let waited = system.cli(&cancel).words("--wait --timeout 0");
    waited.fails(&["may still run at 1 meter"]).await;
    let again = system.cli("command cancel --meter m --wait --timeout 0");
    again.fails(&["may still run at 1 meter"]).await;
    system.kill("provider").await;
    for name in ["provider", "aggregator", "gateway"] {
        system.launch(name).await;
    }
    holds(&system, "gateway", 0).await;
    assert_eq!(system.command_states("m").await, ["cancelling"]);
    system.launch("spare").await;
    let cancelled = system.cli(&cancel).arg("--wait").json().await;
    assert_eq!(column(&cancelled["commands"], "state"), ["cancelled"]);

    for name in ["provider", "aggregator", "gateway", "spare"] {
        system.kill(name).await;
        system.launch(name).await;
    }
    // This backup still holds the disconnect.
    std::fs::rename(system.path("before.backup"), system.path("gateway.backup")).unwrap();
    system.restore("gateway").await;
    // Commands run in order, so the disconnect has had its chance once a later one has run.
    system.cli("command send m set-tariff 1").succeeds().await;
    holds(&system, "spare", 1).await;
    let _running = meter.command("run --log error").words(&flags).spawn();
    reaches(&system, "m", &["cancelled", "executed"]).await;
    assert_eq!(executed(&system), ["set-tariff 1"]);
    // The result has passed only one of the two.
    holds(&system, "spare", 0).await;
}

#[tokio::test]
async fn a_station_that_has_begun_a_handover_or_cannot_remember_says_too_late() {
    let mut system = System::start().await;
    let mut radio = Radio::enrolled(&system, "m", "").await;
    radio.deliver(0).await;
    system.until_customer("m").await;
    system.cli("command send m disconnect").succeeds().await;
    holds(&system, "gateway", 1).await;
    // No record follows the one that fetches it, so the station never hears that it has arrived.
    let is_command = |message| matches!(message, Some(DownMessage::Command(_)));
    eventually("it comes", async || {
        is_command(radio.exchange(&[]).await.message)
    })
    .await;
    assert_eq!(system.command_states("m").await, ["queued"]);
    system.kill("gateway").await;
    system.launch("gateway").await;
    let cancel = "command cancel --meter m --wait";
    system.cli(cancel).fails(&["too late for 1 meter"]).await;

    system.cli("command send m set-tariff 1").succeeds().await;
    holds(&system, "gateway", 1).await;
    system.back_up("gateway").await;
    system.restore("gateway").await;
    system.cli(cancel).fails(&["too late for 1 meter"]).await;
    holds(&system, "gateway", 0).await;
    assert_eq!(system.command_states("m").await, ["too-late"; 2]);
    // Both may still run, so a repeat says the same.
    system.cli(cancel).fails(&["too late for 1 meter"]).await;
    let nothing = system.cli("command cancel --group nobody");
    nothing.fails(&["no such command waits"]).await;
}

#[tokio::test]
async fn a_repeat_for_a_group_is_not_too_late_for_what_had_run_before() {
    let mut system = System::start().await;
    let (quick, flags) = (
        system.meter("quick", "--group north").await,
        with_program(&system),
    );
    system.meter("m", "--group north").await;
    system.until_customer("m").await;
    let agent = quick.command("run --log error").words(&flags).spawn();
    let send = system.cli("command send --group north disconnect");
    send.succeeds().await;
    reaches(&system, "quick", &["executed"]).await;
    agent.stop().await;
    system.kill("gateway").await;

    let cancel = "command cancel --group north";
    system.cli(cancel).fails(&["too late for 1 meter"]).await;
    let repeat = system.cli(cancel).json().await["commands"].take();
    assert_eq!(column(&repeat, "meter"), ["m"]);
    assert_eq!(column(&repeat, "state"), ["cancelling"]);
}

#[tokio::test]
async fn a_home_gets_its_supply_back_although_a_later_disconnect_is_cancelled() {
    let system = System::start().await;
    let (meter, flags) = (system.meter("m", "").await, with_program(&system));
    system.until_customer("m").await;
    for action in ["reconnect", "set-load-limit 0"] {
        system.cli("command send m").words(action).succeeds().await;
    }
    for mistake in ["disconnect", "set-load-limit 1"] {
        let sent = system.cli("command send m").words(mistake).json().await;
        let cancel = format!("command cancel {} --wait", sent["number"]);
        system.cli(&cancel).succeeds().await;
    }
    let _running = meter.command("run --log error").words(&flags).spawn();
    reaches(
        &system,
        "m",
        &["executed", "executed", "cancelled", "cancelled"],
    )
    .await;
    assert_eq!(executed(&system), ["reconnect", "set-load-limit 0"]);
}

/// Runs a command on a terminal, types `answer`, and returns whether it succeeds and what it asked.
async fn on_a_terminal(system: &System, words: &str, answer: &str) -> (bool, String) {
    let link = system.path(&format!("terminal-{:x}", rand::random::<u32>()));
    let keyboard = pty::pseudo_terminal(&link);
    let mut program = system.cli(words);
    program
        .0
        .stdin(pty::open_port(&link))
        .stderr(pty::open_port(&link));
    rustix::io::write(&keyboard, answer.as_bytes()).unwrap();
    let status = program.0.stdout(std::process::Stdio::null()).status().await;
    drop(program);
    let (mut screen, mut piece) = (Vec::new(), [0; 1024]);
    while let Ok(length @ 1..) = rustix::io::read(&keyboard, &mut piece) {
        screen.extend(&piece[..length]);
    }
    (
        status.unwrap().success(),
        String::from_utf8(screen).unwrap(),
    )
}

#[tokio::test]
async fn no_one_operator_switches_off_more_than_the_limit_or_a_marked_meter() {
    let system = System::with(&[("MAX_DISCONNECTIONS_PER_HOUR", "2")]).await;
    let (ann, bob) = (
        system.person("ann", "operator").await,
        system.person("bob", "operator").await,
    );
    let by = |person: &str, words: &str| system.cli(words).words(person);
    for name in ["clinic", "other"] {
        system.meter(name, "--group south").await;
    }
    let (meter, flags) = (
        system.meter("m", "--group south").await,
        with_program(&system),
    );
    system.until_customer("m").await;
    std::fs::write(
        system.path("marks.csv"),
        "name,never_disconnect\nclinic,Yes\nm,no\n",
    )
    .unwrap();

    // Marking a meter cancels what waits for it, and only an admin lifts the mark.
    by(&ann, "command send m read-now").succeeds().await;
    by(&ann, "command send clinic disconnect").succeeds().await;
    by(&ann, "meter import marks.csv --output tokens.csv")
        .succeeds()
        .await;
    reaches(&system, "clinic", &["cancelled"]).await;
    for action in ["disconnect", "set-load-limit 5000"] {
        let send = by(&ann, "command send clinic").words(action);
        send.fails(&["never to be disconnected"]).await;
    }
    by(&ann, "meter allow-disconnect clinic")
        .fails(&["role admin"])
        .await;

    let send = format!("command send --group south disconnect {ann}");
    let (is_sent, screen) = on_a_terminal(&system, &send, "\n").await;
    for text in [
        "disconnected: 1 meter.",
        "have to approve",
        "Disconnect 2 meters in the group south?",
    ] {
        assert!(!is_sent && screen.contains(text), "{screen}");
    }
    assert_eq!(system.command_states("other").await, [""; 0]);

    // The second of the hour passes, and a newer command supersedes it. The third must wait.
    by(&ann, "command send other set-load-limit 1")
        .succeeds()
        .await;
    by(&ann, "command send other set-load-limit 3500")
        .succeeds()
        .await;
    let (is_sent, screen) = on_a_terminal(&system, &send, "y\n").await;
    let (_, approve) = screen.split_once("`gridseal ").expect(&screen);
    let approve = approve.split('`').next().unwrap();
    assert!(
        !is_sent && approve.starts_with("command approve"),
        "{screen}"
    );
    by(&ann, approve)
        .fails(&["another person must approve"])
        .await;
    by(&ann, "command send other reconnect").succeeds().await;
    reaches(
        &system,
        "other",
        &["cancelled", "queued", "cancelled", "queued"],
    )
    .await;

    // It runs once approved, although the meter has had a later command meanwhile.
    let agent = meter.command("run --log error").words(&flags).spawn();
    by(&ann, "command send m set-tariff 2 --wait")
        .succeeds()
        .await;
    assert_eq!(executed(&system), ["set-tariff 2"]);
    by(&bob, approve).succeeds().await;
    reaches(&system, "m", &["executed"; 3]).await;
    assert_eq!(executed(&system), ["set-tariff 2", "disconnect"]);
    assert_eq!(
        system.command_states("clinic").await,
        ["cancelled", "failed"]
    );
    agent.stop().await;

    // Revoking a person cancels what they queued, and nothing else.
    by(&bob, "command send --group south set-tariff 3")
        .succeeds()
        .await;
    system.cli("operator revoke ann").succeeds().await;
    let left = ["cancelled", "cancelled", "cancelled", "cancelled", "queued"];
    reaches(&system, "other", &left).await;
    let cancelled = by(&bob, "command cancel --group south --wait").json().await;
    assert_eq!(column(&cancelled["commands"], "state"), ["cancelled"; 3]);

    let log = system.cli("audit list --service provider").json().await;
    let has = |actor: &str, action: &str, detail: &str| {
        let matches = |entry: &Value| {
            (entry["actor"] == actor && entry["action"] == action)
                && entry["detail"].as_str().unwrap().contains(detail)
        };
        log["entries"].as_array().unwrap().iter().any(matches)
    };
    assert!(
        has("operator/bob", "command.approve", "disconnect"),
        "{log}"
    );
    assert!(
        has("operator/bob", "command.cancel", "by operator/bob"),
        "{log}"
    );
    assert!(
        has(
            "provider/provider",
            "command.cancel",
            "operator/ann is revoked"
        ),
        "{log}"
    );
}
