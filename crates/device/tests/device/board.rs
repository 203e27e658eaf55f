//! A board whose radio, cable and switch are queues.

use std::collections::VecDeque;
use std::time::Duration;

use gridseal_device::{Cable, Clock, Entropy, Radio, Supply};
use gridseal_protocol::command::Body;
use gridseal_protocol::frame::MAX_FRAME;
use rand::rngs::ChaCha8Rng;
use rand::{Rng, SeedableRng};

pub(crate) struct TestBoard {
    pub(crate) uptime: Duration,
    /// The Unix time of its reset, if it has a calendar clock.
    pub(crate) started: Option<u64>,
    pub(crate) heard: VecDeque<Vec<u8>>,
    pub(crate) sent: Vec<Vec<u8>>,
    pub(crate) acted: Vec<Body>,
    pub(crate) cable_in: VecDeque<u8>,
    pub(crate) cable_out: Vec<u8>,
    rng: ChaCha8Rng,
}

impl TestBoard {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            uptime: Duration::ZERO,
            started: None,
            heard: VecDeque::new(),
            sent: Vec::new(),
            acted: Vec::new(),
            cable_in: VecDeque::new(),
            cable_out: Vec::new(),
            rng: ChaCha8Rng::seed_from_u64(seed),
        }
    }
}

impl Entropy for TestBoard {
    fn fill(&mut self, bytes: &mut [u8]) {
        self.rng.fill_bytes(bytes);
    }
}

impl Clock for TestBoard {
    fn uptime(&self) -> Duration {
        self.uptime
    }

    fn unix(&self) -> Option<u64> {
        Some(self.started? + self.uptime.as_secs())
    }
}

impl Radio for TestBoard {
    fn send(&mut self, frame: &[u8], _: bool) {
        self.sent.push(frame.to_vec());
    }

    fn receive(&mut self, frame: &mut [u8; MAX_FRAME]) -> Option<usize> {
        let heard = self.heard.pop_front()?;
        frame[..heard.len()].copy_from_slice(&heard);
        Some(heard.len())
    }
}

impl Supply for TestBoard {
    fn act(&mut self, command: Body) -> bool {
        self.acted.push(command);
        true
    }
}

impl Cable for TestBoard {
    fn write(&mut self, bytes: &[u8]) {
        self.cable_out.extend(bytes);
    }

    fn read(&mut self) -> Option<u8> {
        self.cable_in.pop_front()
    }
}
