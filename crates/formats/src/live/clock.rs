//! Whether to believe a meter's clock.

use gridseal_ports::Telegram;

use super::Receipt;
use crate::time::HOUR;

/// The start of 2009. No such port is older, so an earlier time is a clock that was never set.
pub(super) const EARLIEST: u32 = 1_230_768_000;
/// How far a clock may run ahead, or step back, and still be believed.
pub(super) const TOLERANCE: u32 = HOUR / 4;
/// Two telegrams can fall in one second; a third with the same time means that the clock stands.
const MAX_SAME_TIME: u32 = 2;

/// What is wrong with a meter's `time`, if its telegram was truly `received` then.
pub(super) fn disagreement(time: u32, received: u32, max_lag: Option<u32>) -> Option<&'static str> {
    if time > received.saturating_add(TOLERANCE) {
        return Some("is ahead (or needs --winter-offset or --timezone)");
    }
    let lags = max_lag.is_some_and(|lag| time.saturating_add(lag) < received);
    lags.then_some("is further behind than --max-clock-lag")
}

pub(super) struct ClockJudge {
    pub(super) max_lag: Option<u32>,
    /// The latest time that was believed, the registers then, and how many telegrams had it.
    latest: Option<(u32, u128, u32)>,
}

impl ClockJudge {
    pub(super) fn new(max_lag: Option<u32>) -> Self {
        Self {
            max_lag,
            latest: None,
        }
    }

    /// Starts afresh for another meter.
    pub(super) fn forget(&mut self) {
        self.latest = None;
    }

    /// The telegram's own time, or why it is not believed. An unconfirmed clock is no judge.
    pub(super) fn judge(
        &mut self,
        telegram: &Telegram,
        receipt: Receipt,
    ) -> Result<u32, &'static str> {
        let time = telegram.time.ok_or("gives no time")?;
        if time < EARLIEST {
            return Err("was never set");
        }
        if let Receipt::Confirmed(received) = receipt
            && let Some(why) = disagreement(time, received, self.max_lag)
        {
            return Err(why);
        }
        // It rises whenever any register does.
        let progress: u128 = telegram.registers.values().copied().map(u128::from).sum();
        match &mut self.latest {
            Some((latest, then, count)) if time == *latest => {
                *count = count.saturating_add(1);
                if *count > MAX_SAME_TIME && progress != *then {
                    return Err("stands still");
                }
            }
            // A replay goes back too, but takes the registers back with it.
            Some((latest, then, _)) if time < *latest && progress > *then => {
                if *latest - time > TOLERANCE {
                    return Err("went back");
                }
            }
            latest => *latest = Some((time, progress, 1)),
        }
        Ok(time)
    }
}
