//! Appliances and displays, as their owner uses them.

mod frames;

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::{Background, METER, Meter, Program, System, column, eventually};

/// A system with the meter "flat".
struct Home {
    system: System,
    meter: Meter,
    /// A loopback address of its own, so that it is still free when the agent starts again.
    address: SocketAddr,
}

impl Home {
    async fn new() -> Self {
        let system = System::start().await;
        let host = [127, rand::random_range(1..255), rand::random(), 1];
        Self {
            meter: system.meter("flat", "").await,
            system,
            address: (host, 7410).into(),
        }
    }

    fn agent(&self, flags: &str) -> Background {
        let run = format!("run --log error --han-listen {} {flags}", self.address);
        self.meter.command(&run).spawn()
    }

    /// Makes a device, and returns its ID and code.
    async fn unbox(&self, name: &str, flags: &str) -> String {
        let new = Program::new(METER).words("device new").words(flags);
        new.arg("--dir")
            .arg(self.system.path(name))
            .succeeds()
            .await
    }

    fn pair(&self, label: &str, flags: &str) -> Program {
        self.meter.command(&format!("han pair {label} {flags}"))
    }

    fn device(&self, name: &str, words: &str) -> Program {
        let patience = if words.contains("--timeout") {
            ""
        } else {
            "--timeout 90"
        };
        let words = format!("device {words} {patience} --meter {} --dir", self.address);
        Program::new(METER)
            .words(&words)
            .arg(self.system.path(name))
    }

    async fn devices(&self) -> Value {
        self.meter.command("han list").json().await["devices"].clone()
    }

    /// The device and value of each reading, once the provider has that many.
    async fn stored(&self, readings: u64) -> Vec<(u64, u64)> {
        self.system.summary_at("flat", readings).await;
        let listed = self.system.cli("readings list flat").json().await;
        let pair = |row: &Value| {
            (
                row["device"].as_u64().unwrap(),
                row["value"].as_u64().unwrap(),
            )
        };
        listed["readings"]
            .as_array()
            .unwrap()
            .iter()
            .map(pair)
            .collect()
    }
}

async fn crash(mut agent: Background) {
    agent.child.kill().await.unwrap();
}

#[tokio::test]
async fn devices_come_and_go_while_the_agent_runs_and_while_it_is_stopped() {
    let home = Home::new().await;
    let pump = home.unbox("pump", "").await;
    assert_eq!(home.pair(&pump, "--name Wärmepumpe").succeeds().await, "32");
    assert_eq!(column(&home.devices().await, "state"), ["invited"]);
    let agent = home.agent("");
    home.device("pump", "send --total-wh 5").succeeds().await;
    let id = &pump[..16];
    assert_eq!(
        home.devices().await,
        json!([{ "id": id, "number": 32, "state": "paired", "display": false, "name": "Wärmepumpe" }])
    );
    home.pair(&pump, "").fails(&["--replace"]).await;

    home.meter
        .command(&format!("han unpair {id}"))
        .succeeds()
        .await;
    let shut_out = home.device("pump", "send --total-wh 6 --timeout 2");
    shut_out.fails(&["does not answer"]).await;
    let oven = home.unbox("oven", "").await;
    assert_eq!(home.pair(&oven, "").succeeds().await, "33");
    home.device("oven", "send --total-wh 7").succeeds().await;
    assert_eq!(home.stored(2).await, [(32, 5000), (33, 7000)]);

    // Pairing again keeps the number; a successor takes one over only when asked to.
    let oven = home.unbox("oven", "--reset").await;
    assert_eq!(home.pair(&oven, "--replace").succeeds().await, "33");
    home.device("oven", "time").succeeds().await;
    let successor = home.unbox("successor", "").await;
    home.pair(&successor, "--number 0")
        .fails(&["32 to 255"])
        .await;
    home.pair(&successor, "--number 33")
        .fails(&["unpair it"])
        .await;
    assert_eq!(home.pair(&successor, "--number 32").succeeds().await, "32");

    agent.stop().await;
    let unpair = || home.meter.command(&format!("han unpair {}", &oven[..16]));
    unpair().succeeds().await;
    unpair().fails(&["no device"]).await;
    let _agent = home.agent("");
    home.device("successor", "time").succeeds().await;
    home.device("oven", "time --timeout 2")
        .fails(&["does not answer"])
        .await;
    for secret in [
        home.meter.dir.join("han.key"),
        home.system.path("oven/device.key"),
    ] {
        assert_eq!(
            secret.metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
}

#[tokio::test]
async fn a_wrong_code_does_not_pair_and_a_bad_one_is_not_echoed() {
    let home = Home::new().await;
    let (pump, other) = (home.unbox("pump", "").await, home.unbox("other", "").await);
    let error = home
        .pair(&pump[..pump.len() - 1], "")
        .fails(&["32 hexadecimal"])
        .await;
    assert!(!error.contains(&pump[17..26]));
    home.pair(&format!("{}{}", &pump[..16], &other[16..]), "")
        .succeeds()
        .await;
    home.pair(&other, "").succeeds().await;
    let _agent = home.agent("");
    home.device("other", "time").succeeds().await;
    home.device("pump", "time --timeout 2")
        .fails(&["does not answer"])
        .await;

    // Putting a typing error right costs no number.
    assert_eq!(home.pair(&pump, "").succeeds().await, "32");
    let before = jiff::Timestamp::now().as_second();
    let told: jiff::Timestamp = home
        .device("pump", "time")
        .succeeds()
        .await
        .parse()
        .unwrap();
    assert!((before - 30..=jiff::Timestamp::now().as_second()).contains(&told.as_second()));
}

#[tokio::test]
async fn acknowledged_readings_outlive_a_crash_and_add_nothing_to_the_bill() {
    let mut home = Home::new().await;
    home.meter.send(0..100, "").succeeds().await;
    home.system.stop("gateway").await;
    home.pair(&home.unbox("pump", "").await, "")
        .succeeds()
        .await;
    let agent = home.agent("");
    let send = home.device("pump", "send --values interval");
    send.arg("--input")
        .arg(home.meter.dir.join("input.csv"))
        .succeeds()
        .await;
    crash(agent).await;

    home.system.launch("gateway").await;
    home.meter.once("").succeeds().await;
    let of = |device| (1..=100).map(move |wh| (device, wh * 1000));
    assert_eq!(home.stored(200).await, Vec::from_iter(of(0).chain(of(32))));
    assert_eq!(home.system.summary_at("flat", 200).await["import_wh"], 5050);
}

#[tokio::test]
async fn only_a_display_sees_the_consumption_and_a_full_outbox_does_not_blind_it() {
    let home = Home::new().await;
    home.pair(&home.unbox("display", "").await, "--display")
        .succeeds()
        .await;
    home.pair(&home.unbox("pump", "").await, "")
        .succeeds()
        .await;
    home.meter.send(0..450, "").succeeds().await;

    let agent = home.agent("--outbox-mib 0");
    assert_eq!(
        home.device("display", "consumption").json().await,
        json!({ "import": { "watts": 900, "seconds": 1800, "end_utc": "2024-01-10T09:00:00Z" } })
    );
    home.device("pump", "consumption")
        .fails(&["--display"])
        .await;
    let refused = home.device("pump", "send --total-wh 5 --timeout 2");
    refused.fails(&["does not answer"]).await;
    agent.stop().await;

    let _agent = home.agent("--simulate");
    eventually("the display follows the input", async || {
        let shown = home.device("display", "consumption").json().await;
        shown["export"].is_object() && shown["import"]["end_utc"] == shown["export"]["end_utc"]
    })
    .await;
}
