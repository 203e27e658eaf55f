//! A home device whose every frame is in the test's hands, against the agent and its real files.

use std::time::{Duration, Instant};

use gridseal_api::time;
use gridseal_protocol::Now;
use gridseal_protocol::han::{Device, DeviceId, Event, InstallCode};
use gridseal_protocol::meter::Timing;
use gridseal_protocol::payload::{Alarm, AlarmKind, Uplink};
use gridseal_protocol::reading::{Quantity, Reading};
use tokio::net::UdpSocket;

use super::{Home, crash};
use crate::support::PATIENCE;

const ID: DeviceId = DeviceId([7; 8]);
const RESYNC_ASK: u8 = 0x36;

struct Gadget {
    engine: Device,
    /// What it would have on its own disk.
    stored: Vec<u8>,
    socket: UdpSocket,
    started: Instant,
}

impl Gadget {
    async fn invited(home: &Home) -> Self {
        let code = InstallCode::from_bytes(&[0x11; 16]).unwrap();
        home.pair(&format!("{ID} {}", "11".repeat(16)), "")
            .succeeds()
            .await;
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        socket.connect(home.address).await.unwrap();
        let mut engine = Device::unpaired(ID, code, b"password", Timing::default());
        engine.send(&[]).unwrap();
        Self {
            engine,
            stored: Vec::new(),
            socket,
            started: Instant::now(),
        }
    }

    /// Starts again from what it stored, with `payload` to deliver.
    fn reboot(&mut self, payload: &[u8]) {
        self.engine = Device::from_bytes(&self.stored, Timing::default()).unwrap();
        self.engine.send(payload).unwrap();
    }

    fn now(&self) -> Now {
        Now {
            unix: time::now(),
            monotonic: self.started.elapsed(),
        }
    }

    async fn hear(&self) -> Option<Vec<u8>> {
        let mut buffer = [0; 256];
        let received =
            tokio::time::timeout(Duration::from_millis(50), self.socket.recv(&mut buffer));
        let length = received.await.ok()?.ok()?;
        Some(buffer[..length].to_vec())
    }

    async fn reaches(&mut self, goal: &Event, patience: Duration) -> bool {
        let deadline = Instant::now() + patience;
        while Instant::now() < deadline {
            if let Some(frame) = self.engine.poll_transmit(self.now(), &mut rand::rng()) {
                let _ = self.socket.send(&frame).await;
            }
            let Some(frame) = self.hear().await else {
                continue;
            };
            let event = self.engine.receive(&frame, self.now());
            if let Some(bytes) = self.engine.unstored() {
                self.stored = bytes.to_vec();
                self.engine.mark_stored();
            }
            if event.as_ref() == Ok(goal) {
                return true;
            }
        }
        false
    }

    async fn until(&mut self, goal: Event) {
        assert!(self.reaches(&goal, PATIENCE).await, "never got to {goal:?}");
    }

    /// Whether its next frame is answered. The agent takes frames in order, so an answer that has
    /// not come before that to a later resync never will.
    async fn is_answered(&mut self) -> bool {
        let frame = self
            .engine
            .poll_transmit(self.now(), &mut rand::rng())
            .unwrap();
        let (deadline, ask) = (
            Instant::now() + PATIENCE,
            [&[RESYNC_ASK], &ID.0[..], &[0; 16]].concat(),
        );
        // A new socket hears no late answers to earlier frames.
        let meter = self.socket.peer_addr().unwrap();
        self.socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        self.socket.connect(meter).await.unwrap();
        let (mut answered, mut resyncs) = (false, 0);
        // A starting agent may have missed the frame before the first resync that it answers.
        while resyncs < 2 {
            assert!(Instant::now() < deadline, "the agent does not listen");
            let _ = (self.socket.send(&frame).await, self.socket.send(&ask).await);
            tokio::time::sleep(Duration::from_millis(50)).await;
            while let Some(answer) = self.hear().await {
                answered |= answer[0] != RESYNC_ASK + 1;
                resyncs += usize::from(answer[0] == RESYNC_ASK + 1);
            }
        }
        answered
    }
}

fn acknowledged() -> Event {
    Event::Acknowledged(Vec::new())
}

#[tokio::test]
async fn a_crash_after_any_answer_neither_locks_a_device_out_nor_revives_an_old_seed() {
    let home = Home::new().await;
    let mut gadget = Gadget::invited(&home).await;
    // The device steps at each reply, so a meter that forgot a proved index would fall two behind.
    for goal in [
        Event::Paired,
        Event::Connected,
        Event::Connected,
        Event::Connected,
    ] {
        let agent = home.agent("");
        gadget.until(goal).await;
        crash(agent).await;
        gadget.reboot(&[]);
    }
    let (agent, old_seed) = (home.agent(""), gadget.stored.clone());
    gadget.until(acknowledged()).await;
    crash(agent).await;
    assert_eq!(home.devices().await[0]["state"], "paired");

    let _agent = home.agent("");
    let new_seed = std::mem::replace(&mut gadget.stored, old_seed);
    gadget.reboot(&[]);
    assert!(!gadget.is_answered().await, "an old seed still works");
    let code = InstallCode::from_bytes(&[0x11; 16]).unwrap();
    gadget.engine = Device::unpaired(ID, code, b"", Timing::default());
    gadget.engine.send(&[]).unwrap();
    assert!(!gadget.is_answered().await, "a spent code still works");
    gadget.stored = new_seed;
    gadget.reboot(&[]);
    assert!(gadget.is_answered().await);
}

#[tokio::test]
async fn a_meter_that_cannot_store_a_step_stays_silent() {
    let home = Home::new().await;
    let (mut gadget, agent) = (Gadget::invited(&home).await, home.agent(""));
    gadget.until(Event::Connected).await;
    // A directory where the agent drafts the file makes saving fail, even for root.
    let draft = format!("han.key.{}.tmp", agent.child.id().unwrap());
    std::fs::create_dir(home.meter.dir.join(&draft)).unwrap();
    gadget.reboot(&[]);
    assert!(
        !gadget
            .reaches(&Event::Connected, Duration::from_secs(2))
            .await
    );
    std::fs::remove_dir(home.meter.dir.join(&draft)).unwrap();
    gadget.until(acknowledged()).await;
}

#[tokio::test]
async fn a_device_can_send_only_its_own_readings() {
    let home = Home::new().await;
    let (mut gadget, _agent) = (Gadget::invited(&home).await, home.agent(""));
    gadget.until(acknowledged()).await;
    let own = Reading::interval(Quantity::Import, 1_704_067_200, 1800, 1000);
    let (mut neighbours, mut future) = (own, own);
    (neighbours.channel.device, future.time) = (33, u32::MAX - 1800);
    let [own, neighbours, future] = [own, neighbours, future].map(|reading| {
        let mut uplink = Uplink::new();
        uplink.push_readings(&[reading]).unwrap();
        uplink
    });
    let mut with_alarm = own.clone();
    assert!(with_alarm.push_alarm(&Alarm {
        time: 1_704_067_200,
        kind: AlarmKind::TAMPER,
    }));
    let payloads = [&neighbours, &future, &with_alarm].map(Uplink::as_bytes);
    for payload in payloads.into_iter().chain([&[1, 9, 0][..]]) {
        gadget.reboot(payload);
        gadget.until(Event::Connected).await;
        assert!(!gadget.is_answered().await, "{payload:x?} was taken");
    }
    gadget.reboot(own.as_bytes());
    gadget.until(acknowledged()).await;
    assert_eq!(home.stored(1).await, [(32, 1000)]);
}
