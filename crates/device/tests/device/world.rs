//! A device and its services, with a virtual clock and the air between them.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use gridseal_device::cable::{Answer, MAX_PART, Question};
use gridseal_device::framing::{Decoder, encode};
use gridseal_device::{Device, Error, Settings};
use gridseal_protocol::command::Body;
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_protocol::{Now, Suite};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::air::{Air, Side};
use crate::board::TestBoard;
use crate::flash::SimulatedFlash;
use crate::services::Services;

pub(crate) const START: u64 = 1_800_000_000;
pub(crate) const QUARTER: u64 = 900;
pub(crate) const HOUR: u64 = 3600;
pub(crate) const DAY: u64 = 24 * HOUR;
pub(crate) const TOKEN: &[u8; 32] = &[7; 32];
/// An idle device is polled later than it asks, so that a week takes seconds.
const IDLE_STEP: Duration = Duration::from_secs(5);

pub(crate) struct World {
    pub(crate) device: Device<SimulatedFlash, TestBoard>,
    pub(crate) flash: SimulatedFlash,
    pub(crate) services: Services,
    pub(crate) air: Air,
    /// The values that the device has said it has stored, by time.
    pub(crate) accepted: BTreeMap<u32, u64>,
    /// Through all resets.
    pub(crate) acted: Vec<Body>,
    pub(crate) resets: u32,
    pub(crate) rng: ChaCha8Rng,
    /// After how many resets each frame was first sent.
    frames: HashMap<Vec<u8>, u32>,
    offered: u32,
    elapsed: Duration,
    settings: Settings,
}

impl World {
    /// The device has 128 KiB of flash, and is yet to be provisioned.
    pub(crate) fn blank(suite: Suite, settings: Settings, seed: u64) -> Self {
        Self::on(
            SimulatedFlash::new(4096, 32, 4, seed),
            suite,
            settings,
            seed,
        )
    }

    pub(crate) fn on(flash: SimulatedFlash, suite: Suite, settings: Settings, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let board = TestBoard::new(rng.random());
        Self {
            device: Device::open(flash.clone(), board, settings.clone()).unwrap(),
            flash,
            services: Services::new(suite, rng.random()),
            air: Air::default(),
            accepted: BTreeMap::new(),
            acted: Vec::new(),
            resets: 0,
            rng,
            frames: HashMap::new(),
            offered: 0,
            elapsed: Duration::ZERO,
            settings,
        }
    }

    pub(crate) fn new(suite: Suite, settings: Settings, seed: u64) -> Self {
        let mut world = Self::blank(suite, settings, seed);
        world.provision().unwrap();
        world
    }

    /// Cuts the power unless it is off already, and brings it back.
    pub(crate) fn reset(&mut self) {
        let board = TestBoard::new(self.rng.random());
        self.device = Device::open(self.flash.power_on(), board, self.settings.clone()).unwrap();
        self.resets += 1;
    }

    /// Resets a device that has lost its power. Any other failure is the test's.
    fn has_survived(&mut self, outcome: Result<(), Error>) -> bool {
        self.acted.append(&mut self.device.board().acted);
        let is_off = self.flash.chip().is_off;
        match is_off {
            true => self.reset(),
            false => outcome.unwrap(),
        }
        !is_off
    }

    /// The answers to `bytes` on the cable.
    pub(crate) fn say(&mut self, bytes: &[u8]) -> Vec<(u32, Answer)> {
        self.device.board().cable_in.extend(bytes);
        let outcome = self.device.poll();
        self.has_survived(outcome);
        let (line, mut decoder) = (self.device.board().cable_out.drain(..), Decoder::default());
        let frames = line.filter_map(|byte| decoder.push(byte));
        frames.map(|it| Answer::decode(&it).unwrap()).collect()
    }

    /// There is no answer if the power is cut.
    pub(crate) fn ask(&mut self, question: Question) -> Option<Answer> {
        Some(self.say(&encode(&question.encode(0))).pop()?.1)
    }

    /// The answer to the last part.
    pub(crate) fn install(&mut self, enrolment: &[u8]) -> Option<Answer> {
        let (total, mut answer) = (enrolment.len() as u16, Answer::Taken);
        for (offset, bytes) in (0..).step_by(MAX_PART).zip(enrolment.chunks(MAX_PART)) {
            assert_eq!(answer, Answer::Taken);
            answer = self.ask(Question::Part {
                offset,
                total,
                bytes,
            })?;
        }
        Some(answer)
    }

    /// Does what `gridseal-meter provision` does, as far as the power lasts.
    pub(crate) fn provision(&mut self) -> Option<()> {
        if let Answer::Request(request) = self.ask(Question::Key(TOKEN))? {
            let enrolment = self.services.registry.enrol(&request, TOKEN);
            assert_eq!(self.install(&enrolment)?, Answer::Taken);
        }
        let answer = self.ask(Question::Key(TOKEN))?;
        assert_eq!(answer, Answer::Provisioned(b"name".into()));
        Some(())
    }

    pub(crate) fn unix(&self) -> u64 {
        START + self.elapsed.as_secs()
    }

    /// Offers the next quarter-hour, and says whether there was room for it.
    pub(crate) fn record(&mut self) -> bool {
        let time = START as u32 + self.offered * QUARTER as u32;
        let value = self.rng.random_range(0..2_000_000);
        let reading = Reading::interval(Quantity::Import, time, QUARTER as u32, value);
        let outcome = self.device.record(&[reading]);
        if outcome == Err(Error::Full) {
            return false;
        }
        self.offered += 1;
        if self.has_survived(outcome) {
            self.accepted.insert(time, value);
        }
        true
    }

    /// Lets time pass for a device that is about to be reset, as if it were off.
    pub(crate) fn skip(&mut self, seconds: u64) {
        self.elapsed += Duration::from_secs(seconds);
        self.air.arrivals(self.elapsed);
    }

    pub(crate) fn run_for(&mut self, seconds: u64) {
        let end = self.unix() + seconds;
        while self.unix() < end {
            self.turn();
        }
    }

    /// Fails unless `holds` comes true within `seconds`.
    #[track_caller]
    pub(crate) fn run_until(&mut self, seconds: u64, holds: impl Fn(&mut Self) -> bool) {
        let end = self.unix() + seconds;
        while !holds(self) {
            assert!(self.unix() < end, "not within {seconds} seconds");
            self.turn();
        }
    }

    /// Whether every accepted reading has arrived, and every command has its result.
    pub(crate) fn is_done(&mut self) -> bool {
        let arrived = |(time, value)| self.services.readings.get(time) == Some(value);
        self.services.commands.is_empty() && self.accepted.iter().rev().all(arrived)
    }

    fn turn(&mut self) {
        let outcome = self.device.poll();
        self.has_survived(outcome);
        for frame in std::mem::take(&mut self.device.board().sent) {
            let first_sent = *self.frames.entry(frame.clone()).or_insert(self.resets);
            assert_eq!(first_sent, self.resets, "a frame came again after a reset");
            (self.air).send(Side::Meter, frame, self.elapsed, &mut self.rng);
        }
        let wait = match self.device.status().is_settled {
            true => IDLE_STEP,
            false => (self.device.deadline().unwrap()).saturating_sub(self.device.board().uptime),
        };
        let next_end = self.air.next_end().unwrap_or(Duration::MAX);
        let wait = (wait.max(Duration::from_millis(1))).min(next_end - self.elapsed);
        self.elapsed += wait;
        self.device.board().uptime += wait;

        let now = Now {
            unix: self.unix(),
            monotonic: self.elapsed,
        };
        for (from, frame) in self.air.arrivals(self.elapsed) {
            if from == Side::Station {
                self.device.board().heard.push_back(frame);
            } else if let Some(answer) = self.services.answer(&frame, now, &mut self.rng) {
                (self.air).send(Side::Station, answer, self.elapsed, &mut self.rng);
            }
        }
    }
}
