//! The Python meter, which knows only docs/protocol.md. `.ci/examples` runs these.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use gridseal_api::v1::JoinToken;
use prost::Message;

use crate::support::{Program, System, column, repository};

const EXAMPLE: &str = "examples/python-meter/meter.py";
/// Made by `git archive 33e4d34 examples/python-meter proto | gzip -9n`.
const FIRST_RELEASE: &str = "tests/releases/meters/python-1.tar.gz";

/// A Python meter, and the start and watt-hours of each half hour that it has sent.
struct Python {
    name: &'static str,
    script: PathBuf,
    dir: PathBuf,
    sent: Vec<(u64, u64)>,
}

impl Python {
    fn new(system: &System, name: &'static str, source: &Path) -> Self {
        Self {
            name,
            script: source.join(EXAMPLE),
            dir: system.path(name),
            sent: Vec::new(),
        }
    }

    fn command(&self, words: &str) -> Program {
        let interpreter = std::env::var("GRIDSEAL_EXAMPLES_PYTHON")
            .expect("set GRIDSEAL_EXAMPLES_PYTHON to a Python with the example's packages");
        let program = Program::new(&interpreter).arg("-B").arg(&self.script);
        program.words(words).arg("--dir").arg(&self.dir)
    }

    fn enroll(&self, token: &str) -> Program {
        self.command("enroll").arg("--token").arg(token)
    }

    /// Sends half hours of 2024, by their number, with values of every length.
    async fn send(&mut self, half_hours: impl Iterator<Item = u64>) {
        let mut lines = String::new();
        for (start, wh) in half_hours.map(|n| (1_704_067_200 + 1800 * n, n * n * n)) {
            lines += &format!("{start},1800,{wh}\n");
            self.sent.push((start, wh));
        }
        let file = self.dir.join("readings.csv");
        std::fs::write(&file, lines).unwrap();
        self.command("send").arg(file).succeeds().await;
    }

    async fn has_delivered(&self, system: &System, sealed: bool) {
        system.summary_at(self.name, self.sent.len() as u64).await;
        let listed = system.cli("readings list").arg(self.name).json().await;
        let stored = listed["readings"].as_array().unwrap().iter().map(|row| {
            assert_eq!(row["sealed"], sealed);
            let time: jiff::Timestamp = row["time"].as_str().unwrap().parse().unwrap();
            (time.as_second() as u64, row["value"].as_u64().unwrap())
        });
        assert!(stored.eq(self.sent.iter().map(|(start, wh)| (*start, wh * 1000))));
    }
}

#[tokio::test]
#[ignore = "needs tar and GRIDSEAL_EXAMPLES_PYTHON"]
async fn the_python_meter_seals_and_that_of_the_first_release_still_delivers() {
    let mut system = System::start().await;
    let tar = Program::new("tar").words("--extract --file");
    let tar = tar.arg(repository(FIRST_RELEASE)).arg("--directory");
    tar.arg(system.path("")).succeeds().await;
    let mut old = Python::new(&system, "old", &system.path(""));
    let mut new = Python::new(&system, "new", &repository(""));
    for (meter, sealed) in [(&mut old, false), (&mut new, true)] {
        let token = system.cli("meter add").arg(meter.name).succeeds().await;
        meter.enroll(&token).succeeds().await;
        // As if the answer had been lost.
        std::fs::remove_file(meter.dir.join("enrolment")).unwrap();
        meter.enroll(&token).succeeds().await;
        // Several frames' worth, with a gap.
        meter.send((0..200).filter(|n| *n != 77)).await;
        meter.has_delivered(&system, sealed).await;
    }

    let void = "readings void new --from 2024-01-01 --to 2024-01-02 --reason test --yes";
    assert_eq!(system.cli(void).json().await["voided_readings"], 48);
    new.sent.drain(..48);
    new.send(0..48).await;
    new.sent.sort();
    new.has_delivered(&system, true).await;

    // A restored provider gets back what it lost, from the journal alone.
    system.back_up("provider").await;
    let journal = new.dir.join("journal");
    let image = std::fs::read(&journal).unwrap();
    new.send(200..260).await;
    system.drained().await;
    system.restore("provider").await;
    system.summary_at("new", 199).await;
    new.send(0..0).await;
    new.has_delivered(&system, true).await;

    // A restored journal uses no number twice.
    std::fs::write(&journal, image).unwrap();
    new.send(260..261).await;
    new.has_delivered(&system, true).await;
    let alarms = system.cli("alarms list").json().await;
    let kinds = column(&alarms["alarms"], "kind");
    assert!(kinds.contains(&"meter-rolled-back".to_owned()), "{kinds:?}");
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_EXAMPLES_PYTHON"]
async fn the_python_meter_gives_its_secret_only_to_the_registry_of_its_token() {
    let system = System::start().await;
    let meter = Python::new(&system, "py", &repository(""));
    let text = system.cli("meter add py").succeeds().await;
    let token: JoinToken = text.parse().unwrap();
    let gateway = system.status("gateway").await["address"].clone();
    let (mut other_root, mut other_server) = (token.clone(), token);
    other_root.root_fingerprint[0] ^= 1;
    other_server.address = gateway.as_str().unwrap().to_owned();
    for (token, reason) in [(other_root, "root"), (other_server, "not the registry")] {
        let text = format!("gs1_{}", URL_SAFE_NO_PAD.encode(token.encode_to_vec()));
        meter.enroll(&text).fails(&[reason]).await;
    }
    meter.enroll(&text).succeeds().await;
}
