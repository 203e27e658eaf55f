//! The meter that a main loop polls.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

use gridseal_delivery::Policy;
use gridseal_engine::{Config, Controls, Engine, Record, Storage};
use gridseal_framing::{Decoder, encode};
use gridseal_protocol::Now;
use gridseal_protocol::frame::MAX_FRAME;
use gridseal_protocol::meter::{EARLIEST, Timing};
use gridseal_protocol::payload::{Alarm, AlarmKind};
use gridseal_protocol::reading::{Origin, Reading};

use crate::airtime::{self, Spent};
use crate::cable::{Answer, Question, Refusal};
use crate::error::{Error, Result};
use crate::hardware::Random;
use crate::provisioning::{self, Provisioning};
use crate::storage::MIN_CAPACITY;
use crate::{Board, Clock, Flash, Log, alarms};

/// The most readings that [`Device::record`] takes at once.
pub const MAX_READINGS: usize = 16;

/// A line that never falls silent must not keep a poll from ending.
const MAX_BYTES_PER_POLL: usize = 512;
const MAX_FRAMES_PER_POLL: usize = 8;
/// A commit that fails halfway costs the flash a new log, so it is tried again ever more slowly.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(3600)];

/// How a [`Device`] behaves.
#[derive(Clone, Debug)]
pub struct Settings {
    pub policy: Policy,
    /// How often it has its provider confirm what has arrived.
    pub receipt_interval: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            policy: Policy {
                timing: Timing::default(),
                poll_interval: None,
                profile_interval: Duration::from_secs(24 * 3600),
                can_call_registry: false,
                radio: Default::default(),
            },
            receipt_interval: Duration::from_secs(3600),
        }
    }
}

/// How a [`Device`] is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Status {
    pub is_provisioned: bool,
    pub has_session: bool,
    /// It has nothing to send, and its station nothing more to say.
    pub is_settled: bool,
    /// How much of the flash new readings can still take.
    pub free_bytes: u32,
    /// In Unix seconds.
    pub certificate_expires: u64,
    /// What commands have set. A cut just after [`Supply::act`](crate::Supply::act) can leave that command out.
    pub controls: Controls,
}

enum State<F: Flash> {
    Blank(Box<Log<F>>, Provisioning),
    Running(Box<Engine<Log<F>>>),
    /// The engine has failed to start, and has taken the flash with it.
    Stopped(Error),
}

/// A meter. Its power may be cut at any moment, so there is nothing to close.
pub struct Device<F: Flash, B> {
    state: State<F>,
    board: B,
    config: Config,
    cable: Decoder,
    spent: Spent,
    /// No alarm in the flash waits for the time.
    has_dated_alarms: bool,
    /// After a failure, until when it rests, and for how long that is.
    pause: Option<(Duration, Duration)>,
}

fn now(clock: &impl Clock) -> Now {
    Now {
        unix: clock.unix().unwrap_or(0),
        monotonic: clock.uptime() + airtime::MEMORY,
    }
}

impl<F: Flash, B: Board> Device<F, B> {
    /// Goes on from what the flash holds. On blank flash it waits to be provisioned.
    pub fn open(flash: F, board: B, settings: Settings) -> Result<Self> {
        let mut log = Log::open(flash)?;
        if log.capacity() < MIN_CAPACITY {
            return Err(Error::Geometry);
        }
        let config = Config {
            policy: Policy {
                can_call_registry: false,
                ..settings.policy
            },
            receipt_interval: settings.receipt_interval,
            limits: log.limits(),
        };
        let is_provisioned = log.load(Record::Enrolment)?.is_some();
        let mut device = Self {
            state: State::Blank(Box::new(log), Provisioning::default()),
            board,
            config,
            cable: Decoder::default(),
            spent: Spent::default(),
            has_dated_alarms: false,
            pause: None,
        };
        if is_provisioned {
            device.start()?;
        }
        Ok(device)
    }

    #[inline(never)]
    fn start(&mut self) -> Result<()> {
        if let State::Blank(log, _) =
            core::mem::replace(&mut self.state, State::Stopped(Error::Flash))
        {
            self.state = match Engine::open(*log, self.config.clone(), now(&self.board)) {
                Ok(engine) => State::Running(Box::new(engine)),
                Err(error) => State::Stopped(error.into()),
            };
        }
        self.spent = Spent::restore(self.state.engine()?)?;
        Ok(())
    }

    /// Stores all of `readings` or none. Once it has, no power cut loses them.
    pub fn record(&mut self, readings: &[Reading]) -> Result<()> {
        let is_valid =
            |reading: &Reading| reading.is_valid() && u64::from(reading.time) >= EARLIEST;
        if readings.len() > MAX_READINGS || !readings.iter().all(is_valid) {
            return Err(Error::Invalid);
        }
        let readings: Vec<_> = readings.iter().map(|it| (*it, Origin::default())).collect();
        Ok(self.state.engine()?.add_readings(&readings)?)
    }

    /// Stores an alarm, which goes ahead of any backlog. The flash has room for some when it has none
    /// for readings, but not for a flood of them that no receipt has confirmed.
    /// Without the time, the alarm waits for it, and counts as one with others of its kind.
    pub fn raise(&mut self, kind: AlarmKind) -> Result<()> {
        let (time, engine) = (self.time(), self.state.engine()?);
        let unconfirmed = engine.backlog()?.unconfirmed.unwrap_or(0);
        let log = engine.storage();
        if log.spare_for_alarms() == 0 || unconfirmed >= log.max_unconfirmed() {
            return Err(Error::Full);
        }
        match time {
            Some(time) => engine.add_alarm(Alarm { time, kind })?,
            None => {
                self.has_dated_alarms = false;
                alarms::keep_undated(engine.storage(), kind)?;
            }
        }
        Ok(())
    }

    /// Does all that is due. Call it after every other change, when the radio or the cable has
    /// something, and at the [deadline](Device::deadline). Go on after any error but [`Error::Flash`].
    pub fn poll(&mut self) -> Result<()> {
        self.serve_cable()?;
        let uptime = self.board.uptime();
        if matches!(self.state, State::Blank(..)) || self.pause.is_some_and(|(end, _)| uptime < end)
        {
            // Frames that were left unread would keep the board awake.
            let mut frame = [0; MAX_FRAME];
            for _ in 0..MAX_FRAMES_PER_POLL {
                self.board.receive(&mut frame);
            }
            return Ok(());
        }
        let outcome = self.serve_radio();
        let [shortest, longest] = PAUSES;
        let length = self
            .pause
            .map_or(shortest, |(_, last)| longest.min(last * 2));
        self.pause = outcome.is_err().then_some((uptime + length, length));
        outcome
    }

    fn serve_cable(&mut self) -> Result<()> {
        for _ in 0..MAX_BYTES_PER_POLL {
            let Some(byte) = self.board.read() else {
                break;
            };
            if let Some(frame) = self.cable.push(byte)
                && let Some((id, question)) = Question::decode(&frame)
            {
                let mut answer = self.answer(question)?;
                if matches!(answer, Answer::Request(_) | Answer::Provisioned(_))
                    && self.state.log().and_then(Log::make_firm).is_err()
                {
                    answer = Answer::Refused(Refusal::Flash);
                }
                self.board.write(&encode(&answer.encode(id)));
            }
        }
        Ok(())
    }

    fn answer(&mut self, question: Question) -> Result<Answer> {
        let answer = if let State::Blank(log, provisioning) = &mut self.state {
            let unix = now(&self.board).unix;
            let answer = provisioning.answer(question, log, unix, &mut Random(&mut self.board));
            if provisioning.is_done {
                self.start()?;
            }
            answer
        } else {
            provisioning::answer_when_done(question, self.state.engine()?)
        };
        Ok(answer.unwrap_or_else(Answer::Refused))
    }

    fn serve_radio(&mut self) -> Result<()> {
        let mut frame = [0; MAX_FRAME];
        for _ in 0..MAX_FRAMES_PER_POLL {
            let Some(length) = self.board.receive(&mut frame) else {
                break;
            };
            let (engine, board) = (self.state.engine()?, &mut self.board);
            engine.receive(
                frame.get(..length).unwrap_or(&[]),
                now(board),
                &mut Random(board),
            )?;
            if let Some(command) = engine.command() {
                let has_succeeded = board.act(command);
                engine.finish_command(has_succeeded, now(board))?;
            }
        }
        let (time, engine, board) = (self.time(), self.state.engine()?, &mut self.board);
        if let Some(time) = time.filter(|_| !self.has_dated_alarms) {
            alarms::release(engine, time)?;
            self.has_dated_alarms = true;
        }
        let now = now(board);
        let frame = engine.poll_transmit(now, &mut Random(board))?;
        self.spent.keep(engine, now.monotonic)?;
        if let Some(frame) = frame {
            // No sooner, so that resets with no station in reach need not wear the flash.
            if engine.courier().client().has_session() {
                engine.storage().make_firm()?;
            }
            board.send(&frame, engine.courier().is_at_standby());
        }
        Ok(())
    }

    /// The uptime by which to [poll](Device::poll) again. A device that is not provisioned has none.
    pub fn deadline(&self) -> Option<Duration> {
        let deadline = self.state.running()?.deadline(now(&self.board));
        let deadline = deadline.saturating_sub(airtime::MEMORY);
        Some(self.pause.map_or(deadline, |(end, _)| end))
    }

    /// Unix seconds, for readings: the station's, or until it has told them the board's, if it has any.
    pub fn time(&self) -> Option<u32> {
        let now = now(&self.board);
        let time = (self.state.running()).map_or(now.unix, |engine| engine.time(now));
        time.try_into().ok().filter(|_| time >= EARLIEST)
    }

    pub fn status(&mut self) -> Status {
        let Ok(engine) = self.state.engine() else {
            return Status::default();
        };
        let (free_bytes, client) = (engine.storage().spare(), engine.courier().client());
        Status {
            is_provisioned: true,
            has_session: client.has_session(),
            is_settled: engine.is_settled(now(&self.board)),
            free_bytes,
            certificate_expires: client.profile().credential.certificate().expires(),
            controls: engine.controls(),
        }
    }

    pub fn board(&mut self) -> &mut B {
        &mut self.board
    }
}

impl<F: Flash> State<F> {
    fn engine(&mut self) -> Result<&mut Engine<Log<F>>> {
        match self {
            Self::Blank(..) => Err(Error::NotProvisioned),
            Self::Running(engine) => Ok(engine),
            Self::Stopped(error) => Err(*error),
        }
    }

    fn log(&mut self) -> Result<&mut Log<F>> {
        match self {
            Self::Blank(log, _) => Ok(log),
            _ => Ok(self.engine()?.storage()),
        }
    }

    fn running(&self) -> Option<&Engine<Log<F>>> {
        match self {
            Self::Running(engine) => Some(engine),
            _ => None,
        }
    }
}
