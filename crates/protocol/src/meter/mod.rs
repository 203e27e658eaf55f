//! The meter's side of a session.
//!
//! Give a [`Client`] one payload with [`Client::send`]. Then, until it is acknowledged, send
//! whatever [`Client::poll_transmit`] gives, pass each arriving frame to [`Client::receive`], and
//! sleep no longer than [`Client::deadline`]. The client never gives up: it repeats a record, falls
//! back to a handshake, then to asking the time, and goes round again ever more slowly.

mod clock;
mod exchange;
mod round_trip;
mod save;
mod timing;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

pub(crate) use clock::Clock;
pub use timing::Timing;

use self::exchange::{Asked, Session};
use self::round_trip::RoundTrip;
pub use crate::clock::EARLIEST;
use crate::curve::{Backend, Portable};
use crate::frame::{MAX_FRAME, MIN_ACK_LIMIT};
use crate::payload::{self, DownMessage, MAX_UPLINK, Outgoing, UpMessage};
pub use crate::suite::Profile;
use crate::{Error, Now};

/// For how long an idle meter rests between polls, unless its station asks for longer.
pub const DEFAULT_POLL_INTERVAL: Duration = Duration::from_secs(10);
/// The longest rest that a station can ask for, so that a captured one cannot silence a meter.
pub const LONGEST_POLL_INTERVAL: Duration = Duration::from_secs(30 * 60);

/// What a frame from the station brought about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The station told the time.
    TimeLearned {
        /// By how many seconds [`Client::time`] moved; 0 or close to it if the clock was right.
        step: i64,
    },
    /// A handshake succeeded.
    Connected,
    /// The station acknowledged a record.
    Acknowledged(Ack),
}

/// The station's answer to a record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ack {
    /// What was sent is durable at the station, and the client is idle. It is false only for the
    /// earlier parts of a message, and for the record that tells [the limit](Client::limit_acks).
    pub complete: bool,
    /// The message that this ack completes.
    pub message: Option<DownMessage>,
    /// The station has more to say: send something soon, if only an empty payload.
    pub more_waiting: bool,
    /// The downlink payload that the two fields above were read from. A receipt that has come in
    /// parts is added to the payload of its last.
    pub payload: Vec<u8>,
}

impl Ack {
    /// For how long the station asks the meter to rest after this ack, brought within
    /// [`DEFAULT_POLL_INTERVAL`] and [`LONGEST_POLL_INTERVAL`].
    pub fn poll_interval(&self) -> Option<Duration> {
        payload::poll_interval(&self.payload)
            .map(|told| told.clamp(DEFAULT_POLL_INTERVAL, LONGEST_POLL_INTERVAL))
    }
}

/// What a client is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The time.
    Time,
    /// A handshake's reply.
    Handshake,
    /// A record's ack.
    Record,
}

enum Cargo {
    Payload(Vec<u8>),
    Message(Outgoing),
}

/// Delivers one payload or message at a time to a station.
pub struct Client<B: Backend = Portable> {
    profile: Box<Profile>,
    timing: Timing,
    clock: Clock,
    cargo: Option<Cargo>,
    /// Between records. While one is in flight, its exchange holds the session.
    session: Option<Session>,
    exchange: Option<Asked<B>>,
    /// The oldest time ask and the oldest handshake that were given up, and whose answers would
    /// still be good. On a link that is slower than is known yet, those are the first to come.
    given_up: Vec<Asked<B>>,
    round_trip: RoundTrip,
    ack_limit: Option<u8>,
    /// The station has acknowledged the limit in this session.
    has_told_limit: bool,
    /// The last exchange was about the time, so a handshake is next whatever the clock says.
    asked_time: bool,
    /// The session is a restored one, so no handshake has tried the clock.
    doubts_clock: bool,
    /// Exchanges that went unanswered since the last ack.
    fallbacks: u32,
}

impl Client {
    /// A client with no session. It fails if the profile's certificates do not fit together.
    pub fn new(profile: Profile, timing: Timing) -> Result<Self, Error> {
        Self::with_backend(profile, timing)
    }
}

impl<B: Backend> Client<B> {
    /// Like [`Client::new`], with the curve work of its handshakes done by `B`.
    #[inline(never)]
    pub fn with_backend(profile: Profile, timing: Timing) -> Result<Self, Error> {
        profile.check()?;
        Ok(Self {
            profile: Box::new(profile),
            timing,
            clock: Clock::default(),
            cargo: None,
            session: None,
            exchange: None,
            given_up: Vec::new(),
            round_trip: RoundTrip::default(),
            ack_limit: None,
            has_told_limit: false,
            asked_time: false,
            doubts_clock: false,
            fallbacks: 0,
        })
    }

    /// The profile in use.
    pub fn profile(&self) -> &Profile {
        &self.profile
    }

    /// Changes to a renewed or moved profile, and [reconnects](Client::reconnect).
    pub fn set_profile(&mut self, profile: Profile) -> Result<(), Error> {
        profile.check()?;
        *self.profile = profile;
        self.reconnect();
        Ok(())
    }

    /// Changes its patience, from the next frame on.
    pub fn set_timing(&mut self, timing: Timing) {
        self.timing = timing;
    }

    /// Asks the station for acks of at most `len` bytes, or [`MIN_ACK_LIMIT`] if that is more. It
    /// costs a record in each session. A station of an earlier release takes no notice.
    pub fn limit_acks(&mut self, len: u8) {
        self.ack_limit = Some(len.clamp(MIN_ACK_LIMIT as u8, MAX_FRAME as u8));
        self.has_told_limit = false;
    }

    /// How long answers take of late. It is zero until one has come.
    pub fn round_trip(&self) -> Duration {
        self.round_trip.get()
    }

    /// Whether part of a message has come, and the rest is to follow.
    pub fn is_receiving(&self) -> bool {
        (self.session.as_ref()).is_some_and(|session| !session.incoming.is_empty())
    }

    /// Starts to deliver an uplink payload; an empty one polls. The client must be idle.
    pub fn send(&mut self, payload: &[u8]) -> Result<(), Error> {
        if payload.len() > MAX_UPLINK {
            return Err(Error::TooLarge("payload"));
        }
        self.load(Cargo::Payload(payload.to_vec()))
    }

    /// Starts to deliver a message, in as many records as it takes. The client must be idle.
    pub fn send_message(&mut self, message: &UpMessage) -> Result<(), Error> {
        self.load(Cargo::Message(Outgoing::up(message)?))
    }

    fn load(&mut self, cargo: Cargo) -> Result<(), Error> {
        if !self.is_idle() {
            return Err(Error::OutOfTurn(
                "the last payload has not been acknowledged",
            ));
        }
        self.cargo = Some(cargo);
        Ok(())
    }

    /// Whether it can take a payload.
    pub fn is_idle(&self) -> bool {
        self.cargo.is_none()
    }

    /// The payload being delivered, which after [`Client::restore`] may be from before the stop.
    pub fn payload_in_flight(&self) -> Option<&[u8]> {
        match &self.cargo {
            Some(Cargo::Payload(payload)) => Some(payload),
            _ => None,
        }
    }

    /// Gives up on what is being delivered, which may or may not have arrived. If its record was
    /// already sealed, that costs the session. The backoff goes on where it was.
    pub fn cancel(&mut self) {
        self.cargo = None;
        if self.stage() == Some(Stage::Record) {
            self.exchange = None;
        }
    }

    /// Drops the session and the backoff, so that the next frame begins a fresh handshake.
    /// Whatever is being delivered goes in the new session.
    pub fn reconnect(&mut self) {
        (self.session, self.exchange) = (None, None);
        self.given_up.clear();
        (self.asked_time, self.fallbacks) = (false, 0);
    }

    /// Whether it holds a session, which the station may have lost.
    pub fn has_session(&self) -> bool {
        self.session.is_some() || self.stage() == Some(Stage::Record)
    }

    /// What it is waiting for, to explain a timeout.
    pub fn stage(&self) -> Option<Stage> {
        self.exchange
            .as_ref()
            .map(|exchange| exchange.question.stage())
    }

    /// The monotonic time at which [`Client::poll_transmit`] next has a frame, which may have
    /// passed. An idle client has none.
    pub fn deadline(&self) -> Option<Duration> {
        self.cargo.as_ref()?;
        Some(self.exchange.as_ref().map_or(Duration::ZERO, |it| it.due()))
    }

    /// The unix time, corrected by what the station has said.
    pub fn time(&self, now: Now) -> u64 {
        self.clock.read(now)
    }

    /// Corrects the time from another trusted source, such as enrolment.
    pub fn set_time(&mut self, unix: u64, now: Now) {
        self.clock.set(unix, now);
    }
}
