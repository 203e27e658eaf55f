//! The appliance's side.

use alloc::vec::Vec;
use core::time::Duration;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use super::otp::{self, Seed, Start};
use super::pairing::{Hello, SentSeed};
use super::{DeviceId, InstallCode};
use crate::exchange::Exchange;
use crate::meter::{Clock, EARLIEST, Timing};
use crate::payload::MAX_UPLINK;
use crate::record::{RecordKeys, SentRecord};
use crate::wire::{FORMAT_VERSION, Reader};
use crate::{Error, Now, Secret};

/// What a frame from the meter brought about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The meter proved that it has the install code.
    Offered,
    /// The meter has the seed, and has told the time.
    Paired,
    /// The meter told the time.
    TimeLearned,
    /// A handshake succeeded.
    Connected,
    /// The meter acknowledged the payload, and answered with this one.
    Acknowledged(Vec<u8>),
}

enum Standing {
    Unpaired {
        code: InstallCode,
        password: Zeroizing<Vec<u8>>,
    },
    Paired(Seed),
}

enum Question {
    Hello(Hello),
    Seed(SentSeed),
    Resync(Vec<u8>),
    Start(Start),
    Record(SentRecord),
}

/// Delivers one payload at a time to a meter. It is driven like a
/// [`meter::Client`](crate::meter::Client), and pairs on its way to the first delivery.
pub struct Device {
    id: DeviceId,
    standing: Standing,
    unstored: bool,
    timing: Timing,
    clock: Clock,
    payload: Option<Vec<u8>>,
    session: Option<RecordKeys>,
    session_ends: u64,
    exchange: Option<Exchange<Question>>,
    /// Exchanges that went unanswered since the last ack.
    fallbacks: u32,
}

impl Device {
    /// A device that has yet to pair. The password, which may be empty, only adds to the seed.
    pub fn unpaired(id: DeviceId, code: InstallCode, password: &[u8], timing: Timing) -> Self {
        let password = Zeroizing::new(password.to_vec());
        Self::new(id, Standing::Unpaired { code, password }, timing)
    }

    /// A paired device, from the last bytes that [`Device::unstored`] gave.
    pub fn from_bytes(bytes: &[u8], timing: Timing) -> Result<Self, Error> {
        let mut reader = Reader::after(FORMAT_VERSION, bytes, "han device state")?;
        let (id, seed) = (DeviceId(*reader.array()?), Seed(Secret(*reader.array()?)));
        reader.finish()?;
        Ok(Self::new(id, Standing::Paired(seed), timing))
    }

    fn new(id: DeviceId, standing: Standing, timing: Timing) -> Self {
        Self {
            id,
            standing,
            unstored: false,
            timing,
            clock: Clock::default(),
            payload: None,
            session: None,
            session_ends: 0,
            exchange: None,
            fallbacks: 0,
        }
    }

    /// The secret bytes that must replace the stored ones before the next frame, if they changed.
    pub fn unstored(&self) -> Option<Zeroizing<Vec<u8>>> {
        match &self.standing {
            Standing::Paired(seed) if self.unstored => Some(Zeroizing::new(
                [&[FORMAT_VERSION][..], &self.id.0, &seed.0.0].concat(),
            )),
            _ => None,
        }
    }

    /// Says that what [`Device::unstored`] just gave is durable.
    pub fn mark_stored(&mut self) {
        self.unstored = false;
    }

    /// Starts to deliver a payload of at most [`MAX_UPLINK`] bytes. The device must be idle.
    pub fn send(&mut self, payload: &[u8]) -> Result<(), Error> {
        if payload.len() > MAX_UPLINK {
            return Err(Error::TooLarge("payload"));
        }
        if !self.is_idle() {
            return Err(Error::OutOfTurn(
                "the last payload has not been acknowledged",
            ));
        }
        self.payload = Some(payload.to_vec());
        Ok(())
    }

    /// Whether it can take a payload.
    pub fn is_idle(&self) -> bool {
        self.payload.is_none()
    }

    /// The unix time, corrected by what the meter has said.
    pub fn time(&self, now: Now) -> u64 {
        self.clock.read(now)
    }

    /// The monotonic time at which [`Device::poll_transmit`] next has a frame, which may have
    /// passed. There is none while the device is idle or waits for its state to be stored.
    pub fn deadline(&self) -> Option<Duration> {
        let due = self.exchange.as_ref().map_or(Duration::ZERO, Exchange::due);
        (!self.is_idle() && !self.unstored).then_some(due)
    }

    /// The frame to send now, if one is due.
    pub fn poll_transmit(&mut self, now: Now, rng: &mut impl CryptoRng) -> Option<Vec<u8>> {
        if self.deadline()? > now.monotonic {
            return None;
        }
        let mut exchange = match self.exchange.take() {
            Some(exchange) if self.is_worth_repeating(&exchange, now) => exchange,
            Some(unanswered) => {
                self.fallbacks = self.fallbacks.saturating_add(1);
                let doubt_clock = matches!(unanswered.question, Question::Start(_));
                Exchange::new(self.connect(doubt_clock, now, rng), now)
            }
            None => match self
                .session
                .take()
                .filter(|_| self.time(now) < self.session_ends)
            {
                Some(step) => {
                    Exchange::new(Question::Record(step.seal(self.payload.as_ref()?)), now)
                }
                None => Exchange::new(self.connect(false, now, rng), now),
            },
        };
        exchange.note_sent(&self.timing, self.fallbacks, now, rng);
        Some(match &self.exchange.insert(exchange).question {
            Question::Hello(Hello { frame, .. })
            | Question::Seed(SentSeed { frame, .. })
            | Question::Start(Start { frame, .. })
            | Question::Resync(frame) => frame.clone(),
            Question::Record(record) => record.frame().to_vec(),
        })
    }

    fn is_worth_repeating(&self, exchange: &Exchange<Question>, now: Now) -> bool {
        let lifetime = match exchange.question {
            Question::Resync(_) => self.timing.time_answer_within,
            Question::Start(_) => Duration::from_secs(self.timing.window.into()),
            _ => Duration::MAX,
        };
        exchange.has_attempts_left(&self.timing) && exchange.age(now) <= lifetime / 2
    }

    fn connect(&self, doubt_clock: bool, now: Now, rng: &mut impl CryptoRng) -> Question {
        let (id, time) = (self.id, self.time(now));
        match &self.standing {
            Standing::Unpaired { code, password } => {
                Question::Hello(Hello::new(id, code, Seed::new(id, password, rng), rng))
            }
            // A meter whose own clock is unset must be believed, or the device would ask for ever.
            Standing::Paired(_) if doubt_clock || (time < EARLIEST && !self.clock.was_set()) => {
                Question::Resync(otp::resync_ask(id, rng))
            }
            Standing::Paired(seed) => Question::Start(Start::new(id, seed, time, rng)),
        }
    }

    /// Takes a frame from the meter. An error means that it was ignored and nothing changed.
    pub fn receive(&mut self, frame: &[u8], now: Now) -> Result<Event, Error> {
        let unexpected = Error::OutOfTurn("no answer is awaited");
        let exchange = self.exchange.as_ref().ok_or(unexpected)?;
        let time = self.time(now);
        let event = match (&exchange.question, &self.standing) {
            (Question::Hello(hello), _) => {
                let question = Question::Seed(hello.take_offer(self.id, frame)?);
                self.exchange = Some(Exchange::new(question, now));
                return Ok(Event::Offered);
            }
            (Question::Seed(sent), _) => {
                self.clock.set(sent.take_paired(frame)?, now);
                (self.standing, self.unstored) = (Standing::Paired(sent.seed.clone()), true);
                Event::Paired
            }
            (Question::Resync(ask), Standing::Paired(seed)) => {
                let told = otp::take_resync(seed, ask, frame)?;
                if exchange.age(now) > self.timing.time_answer_within {
                    return Err(Error::Expired("the time answer"));
                }
                self.clock.set(told, now);
                Event::TimeLearned
            }
            (Question::Start(start), Standing::Paired(seed)) => {
                self.session = Some(RecordKeys::derive(&start.finish(
                    frame,
                    time,
                    self.timing.window,
                )?));
                self.session_ends =
                    time.saturating_add(self.timing.session_lifetime.as_secs().max(1));
                // One step for each handshake, when V verifies.
                (self.standing, self.unstored) = (Standing::Paired(seed.next()), true);
                Event::Connected
            }
            (Question::Record(record), _) => {
                let (answer, step) = record.open_ack(frame)?;
                (self.session, self.payload, self.fallbacks) = (Some(step), None, 0);
                Event::Acknowledged(answer)
            }
            (_, Standing::Unpaired { .. }) => return Err(unexpected),
        };
        self.exchange = None;
        Ok(event)
    }
}
