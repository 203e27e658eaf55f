//! When to ask the registry for the meter's profile and a new certificate, and by which way.

use core::time::Duration;

use gridseal_protocol::meter::Profile;
use gridseal_protocol::{Certificate, Now};
use rand_core::Rng;

use crate::pace::{Pace, shortened};
use crate::span::Span;
use crate::{Policy, Schedule};

const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A station withholds commands from a meter that has yet to learn of its move.
const LONGEST_PAUSE_WHEN_TOLD: Duration = Duration::from_secs(120);

/// The longest message takes fewer of the shortest acks. A station cannot keep a meter waiting with more.
const MOST_PARTS: u8 = 200;

/// What the registry has answered, once the host has stored it.
pub struct ProfileAnswer {
    /// The registry's clock, in Unix seconds. Its first releases do not tell it.
    pub registry_time: Option<u64>,
    /// When the certificate that the meter now holds is to be renewed, in Unix seconds.
    pub renew_at: u64,
    /// The profile, if it, the certificate or the CA's keys have changed.
    pub changed: Option<Profile>,
    /// With `changed`, the profile for the meter's standby, if it has one.
    pub standby: Option<Profile>,
    /// The meter has been moved, renewed or told of new keys, so the registry waits to hear that it knows.
    pub needs_confirming: bool,
}

/// A request's way through the station.
#[derive(Clone, Copy)]
enum Relay {
    Idle,
    Sending,
    /// The station has had the request since this time, and polls collect the answer.
    Collecting(Duration),
}

/// Times are monotonic, unless they are called Unix times.
pub(crate) struct Refresh {
    patience: Duration,
    interval: Duration,
    can_call: bool,
    /// From this time on an answer is wanted: at the routine check, or sooner for a reason.
    wanted_from: Duration,
    /// A Unix time.
    renew_at: u64,
    /// The Unix time that the registry told, and when. A station can set the meter's own clock.
    registry_clock: Option<(u64, Duration)>,
    relay: Relay,
    /// How many more parts of a message may prolong the collecting.
    parts_left: u8,
    relay_pace: Pace,
    is_calling: bool,
    call_pace: Pace,
}

impl Refresh {
    pub(crate) fn new(policy: &Policy, schedule: Schedule, now: Now) -> Self {
        // A check that seems to lie ahead shows a wrong clock, which is as good a reason for one.
        let age = now.unix.checked_sub(schedule.profile_checked_at);
        let age = age.map_or(Duration::MAX, Duration::from_secs);
        Self {
            patience: policy.patience(Duration::ZERO),
            interval: policy.profile_interval,
            can_call: policy.can_call_registry,
            wanted_from: (now.monotonic)
                .saturating_add(policy.profile_interval.saturating_sub(age)),
            renew_at: schedule.renew_at,
            registry_clock: None,
            relay: Relay::Idle,
            parts_left: 0,
            relay_pace: Pace::new(Duration::from_secs(1), LONGEST_PAUSE),
            is_calling: false,
            call_pace: Pace::new(Duration::from_secs(10), LONGEST_PAUSE),
        }
    }

    pub(crate) fn set_patience(&mut self, patience: Duration) {
        self.patience = patience;
    }

    pub(crate) fn want(&mut self, now: Duration) {
        self.wanted_from = self.wanted_from.at_most(&now);
    }

    /// The station says that the profile is out of date.
    pub(crate) fn told_to(&mut self, now: Duration) {
        self.want(now);
        self.relay_pace.shorten_to(LONGEST_PAUSE_WHEN_TOLD);
    }

    /// The Unix time to judge a renewal by. `station_time` is the meter's own, if a session vouches for it.
    pub(crate) fn trusted_time(&self, station_time: Option<u64>, now: Duration) -> Option<u64> {
        let by_registry =
            |(time, at): (u64, Duration)| time.saturating_add(now.saturating_sub(at).as_secs());
        self.registry_clock.map(by_registry).or(station_time)
    }

    pub(crate) fn is_renewal_due(&self, time: Option<u64>) -> bool {
        time.is_some_and(|time| time >= self.renew_at)
    }

    /// Whether to send a request through the station now. If so, it counts as being sent.
    pub(crate) fn begin_relay(&mut self, now: Duration, rng: &mut impl Rng) -> bool {
        if matches!(self.relay, Relay::Collecting(_)) && !self.is_relaying(now) {
            // The pause counts from here, so that there always is one.
            self.relay = Relay::Idle;
            self.relay_pace.note_attempt(now, rng);
        }
        let begins =
            now >= self.wanted_from && !self.is_relaying(now) && self.relay_pace.allows(now);
        if begins {
            self.relay = Relay::Sending;
            self.relay_pace.note_attempt(now, rng);
        }
        begins
    }

    pub(crate) fn relay_sent(&mut self, now: Duration) {
        (self.relay, self.parts_left) = (Relay::Collecting(now), MOST_PARTS);
    }

    /// Part of a message has come, which may be the answer or have it behind.
    pub(crate) fn part_came(&mut self, now: Duration) {
        if let (Relay::Collecting(since), 1..) = (&mut self.relay, self.parts_left) {
            (*since, self.parts_left) = (now, self.parts_left - 1);
        }
    }

    /// The meter has been unable to collect for this long.
    pub(crate) fn excuse(&mut self, pause: Duration, now: Duration) {
        if let Relay::Collecting(since) = &mut self.relay {
            *since = since.saturating_add(pause).at_most(&now);
        }
    }

    pub(crate) fn relay_failed(&mut self) {
        self.relay = Relay::Idle;
    }

    /// For how much longer an answer is expected, while one is.
    pub(crate) fn collecting_left(&self, now: Duration) -> Option<Duration> {
        let Relay::Collecting(since) = self.relay else {
            return None;
        };
        let left = self.patience.saturating_sub(now.saturating_sub(since));
        (!left.is_zero()).then_some(left)
    }

    /// The pause before the next poll for an answer, while one is expected. It grows as hope fades.
    pub(crate) fn collecting_pause(&self, now: Duration) -> Option<Duration> {
        let left = self.collecting_left(now)?;
        let waited = self.patience - left;
        Some((waited / 2).at_least(&(self.patience / 50)).at_most(&left))
    }

    /// Whether to call the registry now. If so, the call counts as begun.
    pub(crate) fn begin_call(
        &mut self,
        station_is_of_no_help: bool,
        now: Duration,
        rng: &mut impl Rng,
    ) -> bool {
        let is_overdue = now >= self.wanted_from.saturating_add(self.patience);
        let begins = self.can_call
            && (station_is_of_no_help || is_overdue)
            && !self.is_calling
            && self.call_pace.allows(now);
        if begins {
            self.is_calling = true;
            self.call_pace.note_attempt(now, rng);
        }
        begins
    }

    pub(crate) fn call_ended(&mut self) {
        self.is_calling = false;
    }

    pub(crate) fn is_under_way(&self, now: Duration) -> bool {
        self.is_relaying(now) || self.is_calling
    }

    fn is_relaying(&self, now: Duration) -> bool {
        matches!(self.relay, Relay::Sending) || self.collecting_pause(now).is_some()
    }

    pub(crate) fn answered(&mut self, answer: &ProfileAnswer, now: Duration, rng: &mut impl Rng) {
        (self.relay, self.is_calling) = (Relay::Idle, false);
        let was_due = self.is_renewal_due(answer.registry_time);
        self.renew_at = answer.renew_at;
        self.registry_clock = answer.registry_time.map(|time| (time, now));
        self.wanted_from = if answer.needs_confirming {
            now
        } else {
            now.saturating_add(shortened(self.interval, 10, rng))
        };
        // A certificate that is due as soon as it comes must not be renewed in a tight loop.
        if answer.changed.is_some() && !(was_due && self.is_renewal_due(answer.registry_time)) {
            self.relay_pace.reset();
            self.call_pace.reset();
        }
    }
}

/// Whether a renewal can wait no longer for the station. Until then it does: a station that cannot
/// reach the registry would not know the new certificate, and would shut the meter out.
pub(crate) fn is_running_out(certificate: &Certificate, time: Option<u64>) -> bool {
    let last_tenth = certificate.expires().saturating_sub(certificate.issued()) / 10;
    time.is_some_and(|time| time.saturating_add(last_tenth) >= certificate.expires())
}
