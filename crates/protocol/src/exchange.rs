//! A question that is sent again until it is answered.

use core::ops::RangeInclusive;
use core::time::Duration;

use rand_core::CryptoRng;

use crate::Now;
use crate::meter::Timing;

pub(crate) struct Exchange<Q> {
    pub(crate) question: Q,
    /// When these bytes were first sent.
    first_sent: Duration,
    last_sent: Option<Duration>,
    sends: u32,
    due: Duration,
}

impl<Q> Exchange<Q> {
    pub(crate) fn new(question: Q, now: Now) -> Self {
        Self {
            question,
            first_sent: now.monotonic,
            last_sent: None,
            sends: 0,
            due: now.monotonic,
        }
    }

    /// Asks in other bytes, with the attempts that are left.
    pub(crate) fn reworded(&self, question: Q, now: Now) -> Self {
        Self {
            sends: self.sends,
            ..Self::new(question, now)
        }
    }

    /// When to send it next.
    pub(crate) fn due(&self) -> Duration {
        self.due
    }

    pub(crate) fn age(&self, now: Now) -> Duration {
        now.monotonic.saturating_sub(self.first_sent)
    }

    /// How long an answer that comes now has taken, if these bytes have been sent.
    pub(crate) fn took(&self, now: Now) -> Option<RangeInclusive<Duration>> {
        Some(now.monotonic.saturating_sub(self.last_sent?)..=self.age(now))
    }

    pub(crate) fn has_attempts_left(&self, timing: &Timing) -> bool {
        self.sends < timing.attempts
    }

    /// Counts a sending, and sets the time of the next.
    pub(crate) fn note_sent(
        &mut self,
        timing: &Timing,
        fallbacks: u32,
        now: Now,
        rng: &mut impl CryptoRng,
    ) {
        let wait = timing.wait(self.sends, fallbacks, rng);
        self.due = now.monotonic.saturating_add(wait);
        self.last_sent = Some(now.monotonic);
        self.sends += 1;
    }
}
