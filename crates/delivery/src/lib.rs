//! What a meter sends, and when. There is no I/O, and time and randomness are arguments, so the
//! Linux agent and firmware can share it.
//!
//! The protocol's [`Client`](gridseal_protocol::meter::Client) gets one payload to the station. A
//! [`Courier`] decides which: a request to the registry, then alarms and results, then readings,
//! then a poll for commands. It also decides what to do when the station is silent or refuses,
//! when to turn to the meter's standby, and what waits when the [`Radio`] is short of airtime.
//! A meter that seals also keeps a [`FollowUp`] for each series, which checks that its provider has everything.
//!
//! To run one, implement [`Host`], and then in a loop:
//!
//! 1. send the frame that [`Courier::poll_transmit`] gives, if any, to the station that
//!    [`Courier::is_at_standby`] then names;
//! 2. wait until a frame arrives, the outbox changes, or [`Courier::deadline`] passes;
//! 3. pass a frame to [`Courier::receive`], and act on the [`Event`].
//!
//! A host whose station can reach it unasked also calls [`Courier::set_subscribed`] and [`Courier::nudge`].

#![no_std]

extern crate alloc;

mod courier;
mod failover;
mod follow_up;
mod pace;
mod refresh;
mod span;

use alloc::vec::Vec;
use core::time::Duration;

pub use courier::{Courier, Event, Standing};
pub use follow_up::{Finding, FollowUp};
use gridseal_protocol::Suite;
use gridseal_protocol::airtime::Airtime;
use gridseal_protocol::frame::{FrameKind, MAX_FRAME};
use gridseal_protocol::meter::{Client, Timing};

use crate::span::Span;
pub use refresh::ProfileAnswer;

/// Whether this build can turn to a standby.
pub const USES_STANDBY: bool = !cfg!(feature = "no-standby");

/// The two queues of a meter's outbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Alarms and command results, which go ahead of any backlog.
    Urgent,
    /// Readings.
    Bulk,
}

impl Priority {
    /// The most pressing first.
    pub const ALL: [Self; 2] = [Self::Urgent, Self::Bulk];
}

/// What a [`Courier`] needs from the device that it runs on.
pub trait Host {
    /// Why the outbox or the keys cannot be used.
    type Error: From<gridseal_protocol::Error>;

    /// A payload from the front of a queue. It stays there until [`Event::Acknowledged`] names the queue.
    fn oldest_payload(&mut self, priority: Priority) -> Result<Option<Vec<u8>>, Self::Error>;

    /// A sealed request for the meter's profile, and for a new certificate if `renew` is set.
    fn profile_request(&mut self, renew: bool) -> Result<Vec<u8>, Self::Error>;

    /// Starts to take `request` to the registry without the station. The host then calls
    /// [`Courier::call_ended`], and with an answer [`Courier::profile_answered`] too. It is never
    /// asked to unless [`Policy::can_call_registry`] is set.
    fn call_registry(&mut self, request: Vec<u8>);
}

/// How a [`Courier`] behaves.
#[derive(Clone, Debug)]
pub struct Policy {
    /// When a frame is repeated.
    pub timing: Timing,
    /// How often to ask for commands when there is nothing to send. `None` leaves it to the station.
    pub poll_interval: Option<Duration>,
    /// How often to ask the registry for the profile when nothing suggests a change. A station
    /// that has been captured would never tell its meters that they have been moved.
    pub profile_interval: Duration,
    /// Whether the meter has a way to the registry besides its station.
    pub can_call_registry: bool,
    /// What its link allows.
    pub radio: Radio,
}

/// What a meter's radio allows. The default is anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Radio {
    /// Its speed and duty cycle.
    pub airtime: Option<Airtime>,
    /// The longest ack that the station is to send, in bytes.
    pub longest_ack: Option<u8>,
}

impl Radio {
    /// `timing`, with a first wait in which a frame and its answer get through, and a longest
    /// wait with which an outage leaves most of the budget unused.
    pub fn slowed(&self, timing: Timing) -> Timing {
        let Some(airtime) = self.airtime else {
            return timing;
        };
        let start = FrameKind::Start(Suite::Peas).min_len();
        Timing {
            first_wait: timing.first_wait.at_least(&(airtime.of(MAX_FRAME) * 3)),
            longest_wait: timing.longest_wait.at_least(&airtime.spacing(start)),
            ..timing
        }
    }
}

impl Policy {
    /// For how long an answer is awaited before another way is tried.
    fn patience(&self, round_trip: Duration) -> Duration {
        let learned = round_trip
            .saturating_mul(10)
            .at_least(&Duration::from_secs(5));
        learned.at_least(&self.timing.first_wait.saturating_mul(12))
    }

    /// Makes a client keep to what the radio allows.
    fn fit(&self, mut client: Client) -> Client {
        if self.radio.airtime.is_some() {
            client.set_timing(self.timing.clone());
        }
        if let Some(len) = self.radio.longest_ack {
            client.limit_acks(len);
        }
        client
    }
}

/// What a meter remembers from one run to the next. Both are Unix seconds.
#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    /// When its certificate is to be renewed.
    pub renew_at: u64,
    /// When the registry last told it its profile.
    pub profile_checked_at: u64,
}
