//! Ports, connections and streams, from the meter's side to the provider.

use std::fs::{self, File};
use std::path::Path;

use rustix::fs::{CWD, Mode};
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;
use tokio::net::{TcpListener, TcpStream};

use crate::support::p1::{Cable, assert_values, telegram, telegrams};
use crate::support::{METER, PATIENCE, Program, System, column, eventually};

async fn bridge() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let input = format!("tcp:{}", listener.local_addr().unwrap());
    (listener, input)
}

async fn accept_and_send(bridge: &TcpListener, text: &str) -> TcpStream {
    let accepted = tokio::time::timeout(PATIENCE, bridge.accept()).await;
    let (mut connection, _) = accepted.unwrap().unwrap();
    connection.write_all(text.as_bytes()).await.unwrap();
    connection
}

fn with_stdin(mut program: Program, file: &Path, text: &str) -> Program {
    fs::write(file, text).unwrap();
    program.0.stdin(File::open(file).unwrap());
    program
}

#[tokio::test]
async fn a_dropped_connection_is_made_again_and_costs_only_the_telegram_that_was_cut() {
    let system = System::start().await;
    let (meter, (bridge, input)) = (system.meter("m", "").await, bridge().await);
    let agent = meter
        .command("run --log error")
        .arg("--input")
        .arg(input)
        .spawn();
    let cut = telegrams([1, 2, 3]) + &telegrams([4])[..90];
    drop(accept_and_send(&bridge, &cut).await);
    let resumed = telegrams([4])[90..].to_owned() + &telegrams([5, 6, 7]);
    let _open = accept_and_send(&bridge, &resumed).await;
    // The last one is not due, and comes because the meter has fallen silent.
    assert_values(&system, "m", &[1, 3, 5, 7]).await;
    agent.stop().await;
}

#[tokio::test]
async fn a_port_is_awaited_and_replugged_and_a_stop_keeps_the_latest_telegram() {
    let system = System::start().await;
    let (meter, port, log) = (
        system.meter("m", "").await,
        system.path("p1"),
        system.path("log"),
    );
    let mut agent = meter.command("run").arg("--input").arg(&port);
    agent.0.stderr(File::create(&log).unwrap());
    let agent = agent.spawn();
    let retries = || {
        let log = fs::read_to_string(&log).unwrap();
        log.matches("trying again until it answers").count()
    };
    eventually("the port is missed", async || retries() == 1).await;

    Cable::plug(&port).play(telegrams(1..=3)).await;
    assert_values(&system, "m", &[1, 3]).await;
    eventually("the port is missed again", async || retries() == 2).await;
    let cable = Cable::plug(&port);
    cable.play(telegrams(4..=6)).await;
    agent.stop().await;
    assert_eq!(retries(), 2);
    meter.once("").succeeds().await;
    assert_values(&system, "m", &[1, 3, 4, 6]).await;
}

#[tokio::test]
async fn a_swap_between_two_runs_is_an_alarm_and_no_use() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    let send = async |id, second, watt_hours| {
        let text = telegram(id, second, watt_hours) + &telegram(id, second + 9, watt_hours + 10);
        let run = with_stdin(meter.once("--input -"), &system.path("in"), &text);
        run.succeeds().await;
    };
    // A used meter with a higher register, a new one with a lower, and the first capture again.
    send(1, 0, 5000).await;
    send(2, 100, 90_000).await;
    send(3, 200, 1).await;
    send(1, 0, 5000).await;
    send(3, 300, 21).await;
    let summary = system.summary_at("m", 8).await;
    assert_eq!(
        (&summary["import_wh"], &summary["corrections"]),
        (&50.into(), &0.into())
    );
    let alarms = system.cli("alarms list").json().await;
    assert_eq!(column(&alarms["alarms"], "kind"), ["register-reset"; 2]);
}

#[tokio::test]
async fn commands_steer_the_reporting_of_a_port() {
    let system = System::start().await;
    let (meter, (bridge, input)) = (system.meter("m", "").await, bridge().await);
    let run = meter
        .once("--poll-interval 200ms --input")
        .arg(&input)
        .succeeds();
    let play = async {
        let mut port = accept_and_send(&bridge, &telegrams([1])).await;
        assert_values(&system, "m", &[1]).await;
        system
            .cli("command send m read-now --wait")
            .succeeds()
            .await;
        port.write_all(telegrams(2..=4).as_bytes()).await.unwrap();
        assert_values(&system, "m", &[1, 2, 4]).await;
        let command = system.cli("command send m set-reporting-interval 10 --wait");
        command.succeeds().await;
        port.write_all(telegrams(5..=22).as_bytes()).await.unwrap();
    };
    tokio::join!(run, play);
    // The interval outlasts a restart.
    let rest = telegrams(28..=32);
    let again = with_stdin(meter.once("--input -"), &system.path("in"), &rest);
    again.succeeds().await;
    assert_values(&system, "m", &[1, 2, 4, 10, 20, 22, 28, 30, 32]).await;
}

#[tokio::test]
async fn a_stream_that_is_refused_late_sends_nothing_and_a_fifo_awaits_its_next_writer() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    let row = |id, hour, wh| format!("{id},2024-03-01T0{hour}:00Z,2024-03-01T0{hour}:30Z,{wh}\n");
    let header = "meter,start,end,import_Wh\n";
    let two_meters = [header, &row("A1", 0, 9), &row("B2", 1, 8)].concat();
    with_stdin(meter.once("--input -"), &system.path("in"), &two_meters)
        .fails(&["stdin", "A1, B2", "--select"])
        .await;

    let fifo = system.path("fifo");
    rustix::fs::mkfifoat(CWD, &fifo, Mode::RUSR | Mode::WUSR).unwrap();
    let agent = meter
        .command("run --log error")
        .arg("--input")
        .arg(&fifo)
        .spawn();
    for (hour, expected) in [(2, &[2][..]), (3, &[2, 3])] {
        let file = [header, &row("A1", hour, hour)].concat();
        eventually(
            "the agent opens the FIFO",
            async || match pipe::OpenOptions::new().open_sender(&fifo) {
                Ok(mut writer) => writer.write_all(file.as_bytes()).await.is_ok(),
                Err(_) => false,
            },
        )
        .await;
        assert_values(&system, "m", expected).await;
    }
    agent.stop().await;
}

#[tokio::test]
async fn a_single_run_fails_on_a_useless_input_and_on_one_that_does_not_end() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    let damaged = telegrams([1]).replace("001*", "007*");
    with_stdin(meter.once("--input -"), &system.path("in"), &damaged)
        .fails(&["no usable reading", "line 1", "--ignore-crc"])
        .await;
    let (_silent, input) = bridge().await;
    let run = meter.once("--timeout 1 --input").arg(input);
    run.fails(&["stopped with 0 readings"]).await;
}

#[tokio::test]
async fn inspect_listens_to_a_bridge_and_counts_what_it_drops() {
    let (bridge, input) = bridge().await;
    let inspect = || {
        Program::new(METER)
            .arg("inspect")
            .arg(input.replace("tcp:", "tcp://"))
    };
    let serve = async |text: String| drop(accept_and_send(&bridge, &text).await);
    let damaged = telegrams([9]).replace("009*", "007*");

    let (text, ()) = tokio::join!(inspect().succeeds(), serve(telegrams(1..=3) + &damaged));
    for line in [
        "Telegrams   3",
        "Import      0.003 kWh",
        "Left out    1 damaged",
    ] {
        assert!(text.lines().any(|found| found == line), "{text}");
    }
    let mut as_json = inspect().arg("--json");
    let (output, ()) = tokio::join!(as_json.output(), serve(damaged));
    let found: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (
            output.status.code(),
            &found["dropped_telegrams"],
            &found["import_wh"]
        ),
        (Some(1), &1.into(), &Value::Null)
    );
    let endless = Program::new(METER).words("inspect /dev/zero");
    endless.fails(&["limit of 64 KiB"]).await;
}

#[tokio::test]
async fn an_enrolment_table_may_capitalise_its_keywords() {
    let system = System::start().await;
    let table = "Name;Suite;Station;Groups\nFlat 1;LAKA;Gateway;North\n";
    fs::write(system.path("meters.csv"), table).unwrap();
    system
        .cli("meter import meters.csv --output tokens.csv")
        .succeeds()
        .await;
    let found = system
        .cli("meter list --group north --station gateway")
        .json()
        .await;
    assert_eq!(column(&found["meters"], "name"), ["Flat 1"]);
}
