//! The running total that Home Assistant is shown.
//!
//! Home Assistant books each rise as use in the hour in which it arrives, and takes a fall for a new
//! meter, whose whole total is then use too. So this total is the provider's figure of use, which
//! knows about swaps, repeats and corrections. It never falls. Only use from after the sensor was
//! made counts, so history is left out by its own times, in whatever pieces it comes.

use std::ops::Range;

use anyhow::Result;

const DAY: u64 = 86_400;
/// How far before a meter's newest reading a late or corrected one still counts.
const OPEN: u64 = 31 * DAY;
/// How long a total waits for use to make up for a correction downwards.
const PATIENCE: u64 = 7 * DAY;

/// Times are in Unix seconds, and amounts in the quantity's unit.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(super) struct Total {
    #[prost(uint64, tag = "1")]
    pub(super) shown: u64,
    /// The use from `start` to `end` is asked for each time, and added to this.
    #[prost(uint64, tag = "3")]
    settled: u64,
    #[prost(uint64, tag = "4")]
    start: u64,
    #[prost(uint64, tag = "5")]
    end: u64,
    /// Since when `shown` has been too high.
    #[prost(uint64, optional, tag = "6")]
    ahead_since: Option<u64>,
}

impl Total {
    pub(super) fn new(now: u64) -> Self {
        Self {
            start: now,
            end: now,
            ..Self::default()
        }
    }

    /// `readings` is from the meter's first to its last, and `used` gives the use in some time.
    pub(super) async fn advance(
        &mut self,
        readings: Range<u64>,
        now: u64,
        used: impl AsyncFn(Range<u64>) -> Result<u64>,
    ) -> Result<()> {
        if readings.start > self.start {
            // Readings that were counted have been deleted, but their use did happen.
            (self.settled, self.start) = (self.shown, self.end);
        }
        self.end = self.end.max(readings.end.min(now));
        if self.end == self.start {
            return Ok(());
        }
        if self.end > self.start + OPEN + DAY {
            self.settled += used(self.start..self.end - OPEN).await?;
            self.start = self.end - OPEN;
        }
        let total = self.settled + used(self.start..self.end).await?;
        if total >= self.shown {
            (self.shown, self.ahead_since) = (total, None);
        } else if now > *self.ahead_since.get_or_insert(now) + PATIENCE {
            self.settled += self.shown - total;
            self.ahead_since = None;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MADE: u64 = 1000;

    /// What is shown at the end of `days`, for a meter that has used `rate` on each of them.
    async fn shown(total: &mut Total, days: Range<u64>, rate: u64) -> u64 {
        let held = days.start * DAY..days.end * DAY;
        let used = async |times: Range<u64>| {
            let seconds = times.end.saturating_sub(times.start.max(held.start));
            Ok(seconds / DAY * rate)
        };
        let now = held.end.max(MADE * DAY);
        total.advance(held.clone(), now, used).await.unwrap();
        total.shown
    }

    #[tokio::test]
    async fn history_is_no_use_and_a_backlog_is() {
        let total = &mut Total::new(MADE * DAY);
        for end in (101..500).chain([MADE - 1, MADE]) {
            assert_eq!(shown(total, 100..end, 10).await, 0);
        }
        assert_eq!(shown(total, 100..MADE + 1, 10).await, 10);
        assert_eq!(shown(total, 5..MADE + 1, 10).await, 10);
        assert_eq!(shown(total, 5..MADE + 90, 10).await, 900);
        assert_eq!(shown(total, 5..MADE + 91, 10).await, 910);
    }

    #[tokio::test]
    async fn a_short_retention_takes_nothing_away() {
        let total = &mut Total::new(MADE * DAY);
        for day in 1..60 {
            let held = MADE.max(MADE + day - 5)..MADE + day;
            assert_eq!(shown(total, held, 10).await, day * 10);
        }
    }

    #[tokio::test]
    async fn a_correction_downwards_holds_the_total_for_a_week_at_most() {
        let total = &mut Total::new(MADE * DAY);
        assert_eq!(shown(total, MADE..MADE + 1, 25).await, 25);
        assert_eq!(shown(total, MADE..MADE + 2, 10).await, 25);
        assert_eq!(shown(total, MADE..MADE + 3, 10).await, 30);
        assert_eq!(shown(total, MADE..MADE + 4, 1000).await, 4000);
        for day in 5..=13 {
            assert_eq!(shown(total, MADE..MADE + day, 10).await, 4000);
        }
        assert_eq!(shown(total, MADE..MADE + 14, 10).await, 4010);
    }
}
