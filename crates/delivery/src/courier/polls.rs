//! When the courier polls next.

use core::time::Duration;

use gridseal_protocol::Now;
use gridseal_protocol::frame::RECORD_OVERHEAD;
use gridseal_protocol::meter::{DEFAULT_POLL_INTERVAL, LONGEST_POLL_INTERVAL};
use rand_core::Rng;

use super::{Courier, State};
use crate::pace::shortened;
use crate::span::Span;

/// What the station has said about polling.
#[derive(Default)]
pub(super) struct Cues {
    /// The interval in its last ack.
    pub(super) interval: Option<Duration>,
    /// It will nudge the meter when something waits.
    is_subscribed: bool,
    /// It has done so since the last errand began, whose ack may have been made too early.
    pub(super) is_nudged: bool,
}

impl Courier {
    /// Tells it whether the station in use will [nudge](Courier::nudge) it. When that ends, it polls
    /// within the usual interval: the station may be gone, or else all its meters have been cut off at once.
    pub fn set_subscribed(&mut self, is_subscribed: bool, now: Now, rng: &mut impl Rng) {
        let was_subscribed = core::mem::replace(&mut self.cues.is_subscribed, is_subscribed);
        if was_subscribed
            && !is_subscribed
            && let State::Resting { poll_at } | State::Listening { poll_at } = &mut self.state
        {
            let pause = shortened(DEFAULT_POLL_INTERVAL, 1, rng);
            *poll_at = now.monotonic.saturating_add(pause).min(*poll_at);
        }
    }

    /// Tells it that something waits at the station.
    pub fn nudge(&mut self, now: Now) {
        self.cues.is_nudged = true;
        if self.errand().is_none() {
            self.state = self.after_ack(false, now.monotonic);
        }
    }

    pub(super) fn after_ack(&self, more_waiting: bool, now: Duration) -> State {
        if more_waiting || self.cues.is_nudged {
            return State::Listening { poll_at: now };
        }
        match self.pause_while_expecting(now) {
            Some(pause) => State::Listening {
                poll_at: now.saturating_add(pause),
            },
            None => State::Resting {
                poll_at: now.saturating_add(self.poll_interval()),
            },
        }
    }

    /// A nudge proves nothing, and nor does the lack of one, so even a subscribed meter polls in the end.
    fn poll_interval(&self) -> Duration {
        // An eighth of the budget, or half that while readings wait: on a lossy link, repeats double it.
        let thrift = if self.held.payload { 4 } else { 2 };
        let airtime = self.policy.radio.airtime;
        let affordable = airtime.map(|airtime| airtime.spacing(RECORD_OVERHEAD) * thrift);
        (self.policy.poll_interval)
            .or(self.cues.is_subscribed.then_some(LONGEST_POLL_INTERVAL))
            .or(self.cues.interval)
            .unwrap_or(DEFAULT_POLL_INTERVAL)
            .at_least(&affordable.unwrap_or_default())
    }

    /// The pause before the next poll for a receipt or the registry's answer, while one is expected.
    /// It grows, and after a few an ordinary poll will do.
    fn pause_while_expecting(&self, now: Duration) -> Option<Duration> {
        let unit = self.policy.timing.first_wait;
        let patience = unit.saturating_mul(5);
        let waited = (self.expects_receipt_since)
            .map(|since| now.saturating_sub(since))
            .filter(|waited| *waited < patience);
        if self.cues.is_subscribed {
            let left = waited.map(|waited| patience - waited);
            let left = left.max(self.refresh.collecting_left(now))?;
            return Some(left.at_most(&self.poll_interval()));
        }
        // A station that rations polls is spared the earliest, which seldom bring anything.
        let shortest = self.cues.interval.map_or(unit / 4, |_| unit);
        let pauses = [
            waited.map(|waited| waited.at_least(&shortest)),
            self.refresh.collecting_pause(now),
        ];
        pauses.into_iter().flatten().min()
    }
}
