//! The meter's idea of the time.

use core::time::Duration;

use crate::Now;

/// A difference of this many seconds is rounding and delay, not a wrong clock.
const TOLERANCE: u64 = 2;

/// The wall clock, unless the station has contradicted it. A learned time runs on the monotonic
/// clock, so it stays right when something else later sets the wall clock.
#[derive(Default)]
pub(crate) struct Clock {
    learned: Option<(u64, Duration)>,
    was_set: bool,
}

impl Clock {
    pub(crate) fn read(&self, now: Now) -> u64 {
        self.learned.map_or(now.unix, |(time, at)| {
            time.saturating_add(now.monotonic.saturating_sub(at).as_secs())
        })
    }

    pub(crate) fn set(&mut self, time: u64, now: Now) {
        self.learned = (time.abs_diff(now.unix) > TOLERANCE).then_some((time, now.monotonic));
        self.was_set = true;
    }

    pub(crate) fn was_set(&self) -> bool {
        self.was_set
    }
}
