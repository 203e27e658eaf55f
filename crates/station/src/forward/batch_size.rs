//! Sizes batches to the link: large enough to keep it busy, and small enough that each arrives in a
//! few seconds, so that an alarm never waits long and a broken link wastes little.

use std::time::Duration;

use gridseal_link::BATCH_BYTES;

const MIN_BYTES: usize = 4 << 10;
const MAX_GROWTH: usize = 8;
/// How long a batch should take to cross the link, unless the round trip is long.
const TARGET: Duration = Duration::from_secs(3);
/// A round trip that seems longer than this was held up by other traffic.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(5);

/// The most that the next batch may hold.
#[derive(Clone, Copy)]
pub(super) struct BatchSize(usize);

impl Default for BatchSize {
    fn default() -> Self {
        Self(MIN_BYTES)
    }
}

impl BatchSize {
    /// After a batch of `bytes` was answered in `elapsed`, on a link whose quickest answer took
    /// `round_trip`. A small batch says little about the link, so the next one is small too.
    pub(super) fn after(bytes: usize, elapsed: Duration, round_trip: Duration) -> Self {
        let round_trip = round_trip.min(MAX_ROUND_TRIP);
        let crossing = elapsed.saturating_sub(round_trip).as_secs_f64().max(1e-3);
        let fitting = bytes as f64 * TARGET.max(2 * round_trip).as_secs_f64() / crossing;
        let next = (fitting as usize).min(bytes * MAX_GROWTH);
        Self(next.clamp(MIN_BYTES, BATCH_BYTES))
    }

    pub(super) fn bytes(self) -> usize {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sizes of five batches after one of `first` bytes.
    fn sizes(first: usize, bytes_per_second: f64, round_trip: Duration) -> [usize; 5] {
        let mut bytes = first;
        [(); 5].map(|()| {
            let elapsed = round_trip + Duration::from_secs_f64(bytes as f64 / bytes_per_second);
            bytes = BatchSize::after(bytes, elapsed, round_trip).bytes();
            bytes
        })
    }

    #[test]
    fn a_fast_link_gets_full_batches_after_three_small_ones() {
        let sizes = sizes(MIN_BYTES, 1e7, Duration::from_millis(5));
        assert_eq!(sizes[..3], [32 << 10, 256 << 10, BATCH_BYTES]);
    }

    #[test]
    fn a_slow_link_gets_what_it_carries_in_three_seconds_or_two_round_trips() {
        for first in [MIN_BYTES, BATCH_BYTES] {
            assert!(sizes(first, 12_000.0, Duration::ZERO)[4].abs_diff(36_000) < 10);
            assert!(sizes(first, 12_000.0, Duration::from_secs(4))[4].abs_diff(96_000) < 10);
            assert_eq!(sizes(first, 1200.0, Duration::ZERO), [MIN_BYTES; 5]);
        }
    }
}
