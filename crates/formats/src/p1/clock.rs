//! Whether to believe a meter's clock.

use super::telegram::Telegram;
use crate::time::HOUR;

/// The start of 2009. No P1 port is older, so an earlier time is a clock that was never set.
pub(super) const EARLIEST: u32 = 1_230_768_000;
/// How far a clock may run ahead, or step back, and still be believed.
pub(super) const TOLERANCE: u32 = HOUR / 4;
/// Two telegrams can fall in one second; a third with the same time means that the clock stands.
const MAX_SAME_TIME: u32 = 2;

#[derive(Default)]
pub(super) struct ClockJudge {
    max_lag: Option<u32>,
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

    /// The telegram's own time, or why it is not believed.
    pub(super) fn judge(
        &mut self,
        telegram: &Telegram,
        received: u32,
    ) -> Result<u32, &'static str> {
        let time = telegram.time.ok_or("gives no time")?;
        if time < EARLIEST {
            return Err("was never set");
        }
        // A receiver whose own clock is unset is no judge.
        if received >= EARLIEST && time > received.saturating_add(TOLERANCE) {
            return Err("is ahead (or needs --winter-offset)");
        }
        if self
            .max_lag
            .is_some_and(|lag| time.saturating_add(lag) < received)
        {
            return Err("is further behind than --max-clock-lag");
        }
        let progress = telegram.progress();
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
