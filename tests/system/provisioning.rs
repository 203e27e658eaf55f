//! `gridseal-meter provision`, with a device at the other end of a pseudo-terminal.

#[path = "../../crates/device/tests/device/board.rs"]
mod board;
#[path = "../../crates/device/tests/device/flash.rs"]
#[allow(dead_code)]
mod flash;

use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use gridseal_device::{Device, Settings};
use gridseal_protocol::reading::{Quantity, Reading};

use self::board::TestBoard;
use self::flash::SimulatedFlash;
use crate::support::modem::{Air, Modem, air};
use crate::support::{METER, Program, System};

/// A device whose radio is a socket to the gateway.
struct Bench {
    device: Device<SimulatedFlash, TestBoard>,
    flash: SimulatedFlash,
    started: Instant,
    radio: UdpSocket,
    cable: Air,
    port: Modem,
}

fn boot(flash: &SimulatedFlash) -> Device<SimulatedFlash, TestBoard> {
    let board = TestBoard::new(rand::random());
    Device::open(flash.power_on(), board, Settings::default()).unwrap()
}

fn provision(port: &Path, token: &str) -> Program {
    let program = Program::new(METER).words("provision --token").arg(token);
    program.arg("--port").arg(port)
}

impl Bench {
    fn new(system: &System, name: &str, is_noisy: bool) -> Self {
        let (flash, cable) = (SimulatedFlash::new(4096, 16, 4, 1), air());
        let radio = UdpSocket::bind("127.0.0.1:0").unwrap();
        (radio.connect(system.cluster.address("gateway").unwrap())).unwrap();
        radio.set_nonblocking(true).unwrap();
        Self {
            device: boot(&flash),
            flash,
            started: Instant::now(),
            radio,
            port: Modem::plug_in(&cable, system.path(name), is_noisy),
            cable,
        }
    }

    fn provision(&self, token: &str) -> Program {
        provision(&self.port.path, token).words("--timeout 90")
    }

    /// Runs the device until `work` is done. It comes back at once from a power cut.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let (mut work, mut line) = (std::pin::pin!(work), self.cable.subscribe());
        loop {
            tokio::select! {
                outcome = &mut work => return outcome,
                () = tokio::time::sleep(Duration::from_millis(5)) => {}
            }
            let (board, mut frame) = (self.device.board(), [0; 256]);
            board.uptime = self.started.elapsed();
            while let Ok((from, bytes)) = line.try_recv() {
                if from == self.port.path {
                    board.cable_in.extend(bytes);
                }
            }
            while let Ok(length) = self.radio.recv(&mut frame) {
                board.heard.push_back(frame[..length].to_vec());
            }
            let outcome = self.device.poll();
            if self.flash.chip().is_off {
                self.device = boot(&self.flash);
                continue;
            }
            outcome.unwrap();
            let board = self.device.board();
            for frame in board.sent.drain(..) {
                self.radio.send(&frame).unwrap();
            }
            if !board.cable_out.is_empty() {
                let bytes = std::mem::take(&mut board.cable_out);
                self.cable.send((PathBuf::new(), bytes)).unwrap();
            }
        }
    }
}

#[tokio::test]
async fn devices_of_all_four_suites_are_provisioned_over_a_noisy_cable_and_deliver() {
    let system = System::start().await;
    let homes = ["peas", "laka", "salem", "ban"].map(async |suite| {
        let add = system.cli(&format!("meter add {suite} --suite {suite}"));
        let (token, mut bench) = (add.succeeds().await, Bench::new(&system, suite, true));
        bench.during(bench.provision(&token).succeeds()).await;

        let time = gridseal_api::time::now() as u32 / 900 * 900 - 900;
        let reading = Reading::interval(Quantity::Import, time, 900, 7000);
        bench.device.record(&[reading]).unwrap();
        let summary = bench.during(system.summary_at(suite, 1)).await;
        assert_eq!(summary["import_wh"], 7);
    });
    join_all(homes).await;
}

#[tokio::test]
async fn provisioning_is_run_again_after_a_cut_and_only_with_the_same_token() {
    let system = System::start().await;
    let token = system.cli("meter add flat").succeeds().await;
    let other = system.cli("meter add other").succeeds().await;
    let mut bench = Bench::new(&system, "port", false);
    let unplugged = provision(&system.path("nothing"), &token);
    unplugged.fails(&["nothing", "plugged in"]).await;
    let unpowered = Modem::plug_in(&air(), system.path("unpowered"), false);
    let silent = provision(&unpowered.path, &token).words("--timeout 1");
    silent.fails(&["no device answers"]).await;

    // It has its key by then, and is storing its enrolment, so the token is spent.
    bench.flash.chip().steps_left = Some(20);
    let cut = bench.provision(&token);
    bench
        .during(cut.fails(&["run the same command again"]))
        .await;
    assert!(!bench.device.status().is_provisioned);
    for _ in 0..2 {
        bench.during(bench.provision(&token).succeeds()).await;
    }
    assert!(bench.device.status().is_provisioned);

    let second = bench.provision(&other);
    bench.during(second.fails(&["another token"])).await;
    let mut spare = Bench::new(&system, "spare", false);
    spare.during(spare.provision(&other).succeeds()).await;
}
