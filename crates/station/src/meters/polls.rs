//! How often meters are told to poll, so that together they stay within a budget.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use gridseal_protocol::Handle;
use gridseal_protocol::airtime::{Airtime, Budget, Claim};
use gridseal_protocol::meter::{DEFAULT_POLL_INTERVAL, LONGEST_POLL_INTERVAL};
use parking_lot::Mutex;

/// A poll and an ack that tells the interval are 44 bytes on a line, of ten bits each.
const BITS_PER_POLL: f64 = 440.0;
/// The length of that ack.
const ACK_WITH_INTERVAL: usize = 17;
/// The rest is for data, and keeps collisions rare.
const SHARE_OF_A_LINE: f64 = 0.25;
/// A meter that has been silent for this long has left its line.
const GONE_AFTER: Duration = LONGEST_POLL_INTERVAL.saturating_mul(2);

/// Polls a second.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PollBudget(f64);

impl std::str::FromStr for PollBudget {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let rate = text.parse().ok().filter(|rate: &f64| *rate > 0.0);
        rate.map(Self).ok_or("give a number above 0")
    }
}

impl PollBudget {
    /// `None` if so many `meters` can poll as they do untold.
    pub(super) fn interval(self, meters: usize) -> Option<Duration> {
        let seconds = (meters as f64 / self.0).ceil() as u64;
        let interval = Duration::from_secs(seconds).min(LONGEST_POLL_INTERVAL);
        (interval > DEFAULT_POLL_INTERVAL).then_some(interval)
    }
}

/// Up to a quarter longer, so that meters that report together do not go on to poll together.
pub(super) fn spread(interval: Duration) -> Duration {
    interval.mul_f64(rand::random_range(1.0..1.25))
}

/// A serial line, which has a budget of its own.
pub(crate) struct Line {
    budget: PollBudget,
    /// Handles are those of enrolled meters, so the directory bounds the map.
    heard_at: Mutex<HashMap<Handle, Instant>>,
    /// If its radio has a duty cycle.
    airtime: Option<Mutex<Budget>>,
    opened: Instant,
}

impl Line {
    pub(crate) fn new(baud: u32, airtime: Option<Airtime>) -> Self {
        let by_port = f64::from(baud) * SHARE_OF_A_LINE / BITS_PER_POLL;
        let by_radio = airtime.map(|it| it.spacing(ACK_WITH_INTERVAL).as_secs_f64().recip());
        Self {
            budget: PollBudget(by_radio.map_or(by_port, |by_radio| by_radio.min(by_port))),
            heard_at: Mutex::default(),
            airtime: airtime.map(|airtime| Mutex::new(Budget::new(airtime))),
            opened: Instant::now(),
        }
    }

    /// Counts a frame's airtime if there is room for it, and says whether there is.
    pub(super) fn spend(&self, frame: &[u8], claim: Claim) -> bool {
        (self.airtime.as_ref())
            .is_none_or(|budget| (budget.lock()).spend(frame.len(), claim, self.opened.elapsed()))
    }

    /// Counts `meter` as one of the line's, and gives the interval for them all.
    pub(super) fn interval_with(&self, meter: Handle, now: Instant) -> Option<Duration> {
        let mut heard_at = self.heard_at.lock();
        heard_at.retain(|_, at| now < *at + GONE_AFTER);
        heard_at.insert(meter, now);
        self.budget.interval(heard_at.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_fleet_is_told_nothing_and_a_large_one_shares_the_budget() {
        let budget: PollBudget = "1000".parse().unwrap();
        let told = [0, 10_000, 10_001, 1_000_000, 2_000_000]
            .map(|meters| budget.interval(meters).map(|it| it.as_secs()));
        assert_eq!(told, [None, None, Some(11), Some(1000), Some(1800)]);
        for text in ["0", "-1", "NaN", "many"] {
            assert!(text.parse::<PollBudget>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_line_counts_each_meter_once_and_forgets_those_that_have_left() {
        let (line, start) = (Line::new(9600, None), Instant::now());
        let meter = |number: u64| Handle(number.to_be_bytes());
        for number in (0..54).chain(0..54) {
            assert_eq!(line.interval_with(meter(number), start), None);
        }
        assert_eq!(
            line.interval_with(meter(54), start),
            Some(Duration::from_secs(11))
        );
        assert_eq!(line.interval_with(meter(0), start + GONE_AFTER), None);
    }
}
