//! Readings whose time cannot be known until the agent's own clock is.

use gridseal_protocol::reading::{Origin, Quality, Reading};

use super::clock::{TOLERANCE, disagreement};

/// What the agent's clock says, in Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    Confirmed(u32),
    /// It may be off by anything, as after a boot with no clock battery.
    Unconfirmed(u32),
}

/// The readings of a telegram that has no time of its own, or one that disagrees with an
/// unconfirmed clock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Provisional {
    pub readings: Vec<(Reading, Origin)>,
    /// By the unconfirmed clock.
    pub received: u32,
    /// The telegram's own time, if nothing but that clock speaks against it.
    pub meter_time: Option<u32>,
    pub max_clock_lag: Option<u32>,
}

impl Provisional {
    /// The readings as they would have been had the clock known that they were `received` then.
    pub fn settle(mut self, received: u32) -> Vec<(Reading, Origin)> {
        for (reading, _) in &mut self.readings {
            let needs_receipt = match self.meter_time {
                Some(time) => disagreement(time, received, self.max_clock_lag).is_some(),
                None => {
                    reading.quality == Quality::ClockSuspect
                        || reading.time > received.saturating_add(TOLERANCE)
                }
            };
            if needs_receipt {
                (reading.time, reading.quality) = (received, Quality::ClockSuspect);
            }
        }
        self.readings
    }
}
