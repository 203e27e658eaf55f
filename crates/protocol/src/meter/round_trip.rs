//! How long the station's answers take.

use core::ops::RangeInclusive;
use core::time::Duration;

/// A handshake that took much longer would leave its window.
const LONGEST: Duration = Duration::from_secs(15);

/// It rises at once and falls slowly, since long frames take longer than short ones. Only an answer
/// that is far quicker brings it down at once, so that a stall on a fast link is soon forgotten.
#[derive(Default)]
pub(super) struct RoundTrip(Duration);

impl RoundTrip {
    /// Zero until an answer has come.
    pub(super) fn get(&self) -> Duration {
        self.0
    }

    /// An answer to a repeated frame may be to any copy, so it `took` from the time since the last
    /// to the time since the first.
    pub(super) fn note(&mut self, took: RangeInclusive<Duration>) {
        let (least, most) = took.into_inner();
        let was_loss = least.abs_diff(self.0) <= self.0 / 4;
        let likely = if was_loss { least } else { most };
        let kept = self.0 - self.0 / 8;
        self.0 = likely.max(kept).min(least.saturating_mul(4)).min(LONGEST);
    }
}
