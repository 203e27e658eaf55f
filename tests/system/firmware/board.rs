//! The example firmware, on a board that QEMU plays.

use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout};
use tokio::time::{Instant, timeout_at};

use crate::support::modem::{Air, Modem, air};
use crate::support::{METER, PATIENCE, Program, System, repository};

/// How QEMU ends when the board's flash plays a power cut.
const POWER_CUT: i32 = 75;

/// With every suite and standbys.
pub(super) const WHOLE: &str = "meter.elf";
/// With `peas` alone. It is linked for 32 KiB of RAM.
pub(super) const SMALL: &str = "small.elf";

fn built(image: &str) -> PathBuf {
    let dir = std::env::var_os("GRIDSEAL_FIRMWARE_BUILD");
    let dir = dir.map_or(repository("firmware/build"), PathBuf::from);
    let image = dir.join(image);
    assert!(image.exists(), "run `make -C firmware` first");
    image
}

/// Quarter hour `n` of 2024 uses `n + 1` watt-hours.
fn quarter_hour(n: u64) -> (u64, u64) {
    (1_704_067_200 + 900 * n, 1000 * (n + 1))
}

struct Power {
    qemu: Child,
    /// Apart from the child, which would close it when it is waited for.
    input: ChildStdin,
    console: Lines<BufReader<ChildStdout>>,
    /// A meter that is stuck may still print, so its whole time is limited.
    deadline: Instant,
}

pub(super) struct Board {
    pub(super) name: String,
    /// All that it has printed, through every power cut.
    pub(super) log: Vec<String>,
    /// How many quarter hours it has said are stored. Those are never offered again.
    pub(super) stored: u64,
    image: PathBuf,
    dir: PathBuf,
    radio: Modem,
    /// The board's end, and the provisioner's.
    cable: [Modem; 2],
    power: Option<Power>,
}

impl Board {
    /// A new board, provisioned and switched off. `meter` is its name, and any flags of `meter add`.
    pub(super) async fn provisioned(system: &System, on: &Air, image: &str, meter: &str) -> Self {
        let name = meter.split(' ').next().unwrap();
        let (dir, wire) = (system.path(name), air());
        std::fs::create_dir(&dir).unwrap();
        let mut board = Self {
            name: name.to_owned(),
            log: Vec::new(),
            stored: 0,
            image: built(image),
            radio: Modem::plug_in(on, dir.join("radio"), false),
            cable: ["cable", "port"].map(|end| Modem::plug_in(&wire, dir.join(end), false)),
            dir,
            power: None,
        };
        let token = system.cli("meter add").words(meter).succeeds().await;
        board.switch_on();
        board.until("waiting to be provisioned").await.unwrap();
        let provision = Program::new(METER).words("provision --token").arg(token);
        let port = &board.cable[1].path;
        provision.arg("--port").arg(port).succeeds().await;
        board.until("certificate until").await.unwrap();
        board.switch_off().await;
        board
    }

    /// Has the power fail after so many more words of writing or pieces of erasing, in the middle of the last.
    pub(super) fn cut_after(&self, steps: u32) {
        std::fs::write(self.dir.join("cut"), steps.to_string()).unwrap();
    }

    pub(super) fn switch_on(&mut self) {
        let mut qemu = Program::new(repository("firmware/qemu").to_str().unwrap())
            .arg(&self.image)
            .arg(&self.radio.path)
            .arg(&self.cable[0].path)
            .0
            .current_dir(&self.dir)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(self.dir.join("errors")).unwrap())
            .spawn()
            .unwrap();
        self.power = Some(Power {
            input: qemu.stdin.take().unwrap(),
            console: BufReader::new(qemu.stdout.take().unwrap()).lines(),
            deadline: Instant::now() + 4 * PATIENCE,
            qemu,
        });
    }

    /// Kills QEMU, unless the power has failed already, and reads what it had printed.
    pub(super) async fn switch_off(&mut self) {
        if let Some(power) = &mut self.power {
            power.qemu.start_kill().unwrap();
        }
        while self.line().await.is_some() {}
        let _ = std::fs::remove_file(self.dir.join("cut"));
    }

    /// None once the power is off.
    async fn line(&mut self) -> Option<&str> {
        let power = self.power.as_mut()?;
        let line = timeout_at(power.deadline, power.console.next_line()).await;
        let Some(line) = line.expect("the board is stuck").unwrap() else {
            let status = power.qemu.wait().await.unwrap();
            let is_killed = status.signal() == Some(Signal::KILL.as_raw());
            assert!(is_killed || status.code() == Some(POWER_CUT), "{status}");
            self.power = None;
            return None;
        };
        if line == format!("stored {}", quarter_hour(self.stored).0) {
            self.stored += 1;
        }
        let is_error = line.starts_with("error") && !line.contains("full");
        assert!(!is_error && !line.starts_with("halted"), "{line}");
        self.log.push(line);
        self.log.last().map(String::as_str)
    }

    /// Reads on to a line that begins with `words`. None if the power fails first.
    pub(super) async fn until(&mut self, words: &str) -> Option<()> {
        while !self.line().await?.starts_with(words) {}
        Some(())
    }

    /// Gives it the next quarter hour, without waiting.
    pub(super) async fn offer(&mut self) -> Option<()> {
        let (start, energy) = quarter_hour(self.stored);
        let line = format!("{start} 900 {energy}\n");
        let input = &mut self.power.as_mut()?.input;
        input.write_all(line.as_bytes()).await.ok()
    }

    /// None if the power fails first.
    pub(super) async fn store(&mut self, quarter_hours: u64) -> Option<()> {
        for _ in 0..quarter_hours {
            self.offer().await?;
            self.until("stored").await?;
        }
        Some(())
    }

    /// The number on each line that began with `words`.
    pub(super) fn numbers(&self, words: &str) -> Vec<u64> {
        let rests = self.log.iter().filter_map(|line| line.strip_prefix(words));
        rests.filter_map(|rest| rest.trim().parse().ok()).collect()
    }

    pub(super) fn highest(&self, words: &str) -> u64 {
        self.numbers(words).into_iter().max().expect(words)
    }
}

impl Drop for Board {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let last = &self.log[self.log.len().saturating_sub(20)..];
            let errors = std::fs::read_to_string(self.dir.join("errors")).unwrap_or_default();
            eprintln!("--- {}\n{}\n{errors}", self.name, last.join("\n"));
        }
    }
}
