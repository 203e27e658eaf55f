//! Spacing out attempts.

use core::time::Duration;

use rand_core::Rng;

use crate::span::Span;

/// Pauses that double up to a limit, with jitter so that a fleet does not retry in step. They start
/// over once nothing has been attempted for a while.
pub(crate) struct Pace {
    first: Duration,
    longest: Duration,
    pause: Duration,
    attempted_at: Duration,
    not_before: Duration,
}

impl Pace {
    pub(crate) const fn new(first: Duration, longest: Duration) -> Self {
        Self {
            first,
            longest,
            pause: Duration::ZERO,
            attempted_at: Duration::ZERO,
            not_before: Duration::ZERO,
        }
    }

    #[inline(never)]
    pub(crate) fn allows(&self, now: Duration) -> bool {
        now >= self.not_before
    }

    /// Counts an attempt, and so makes the next one wait.
    pub(crate) fn note_attempt(&mut self, now: Duration, rng: &mut impl Rng) {
        // Long enough that an attempt which takes a while to fail is not taken for a rest.
        let rest = self
            .pause
            .saturating_mul(2)
            .at_least(&Duration::from_secs(60));
        self.pause = if now > self.not_before.saturating_add(rest) {
            self.first
        } else {
            (self.pause.saturating_mul(2).at_least(&self.first)).at_most(&self.longest)
        };
        self.attempted_at = now;
        self.not_before = now.saturating_add(shortened(self.pause, 2, rng));
    }

    /// Shortens the present pause to at most `longest` from its start.
    pub(crate) fn shorten_to(&mut self, longest: Duration) {
        self.not_before = self
            .not_before
            .at_most(&self.attempted_at.saturating_add(longest));
    }

    pub(crate) fn reset(&mut self) {
        *self = Self::new(self.first, self.longest);
    }
}

/// `span`, less a random share of up to one `part` of it.
pub(crate) fn shortened(span: Duration, part: u32, rng: &mut impl Rng) -> Duration {
    span - span / part / 1024 * (rng.next_u32() % 1024)
}
