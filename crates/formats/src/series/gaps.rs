//! The time for which there are no readings.

use gridseal_protocol::reading::{Kind, Quality, Reading};

/// A stretch of time without data, in Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    pub start: u32,
    pub end: u32,
    /// How many intervals of a neighbour's length are missing; `None` if no neighbour is an interval.
    pub intervals: Option<u32>,
}

/// Finds the gaps in time-ordered readings. A reading that is marked as no data fills none.
///
/// Tariffs that take turns, such as day and night, must be merged by time and fed together.
#[derive(Clone, Debug)]
pub struct Gaps {
    covered_until: Option<u32>,
    to: Option<u32>,
    register_spacing: u32,
    interval: Option<u32>,
}

impl Gaps {
    /// Looks between `from` and `to`, or else the first and the last reading. Registers leave a
    /// gap when they are more than `register_spacing` seconds apart.
    pub fn new(from: Option<u32>, to: Option<u32>, register_spacing: u32) -> Self {
        Self {
            covered_until: from,
            to,
            register_spacing,
            interval: None,
        }
    }

    /// The gap that `reading` ends.
    pub fn push(&mut self, reading: Reading) -> Option<Gap> {
        self.interval = Some(reading.seconds).filter(|_| reading.channel.kind == Kind::Interval);
        let start = *self.covered_until.get_or_insert(reading.time);
        if reading.quality == Quality::Null {
            return None;
        }
        self.covered_until = Some(start.max(reading.time.saturating_add(reading.seconds)));
        self.gap(start, reading.time.min(self.to.unwrap_or(u32::MAX)))
    }

    /// The gap between the last reading and `to`.
    pub fn finish(self) -> Option<Gap> {
        self.gap(self.covered_until?, self.to?)
    }

    fn gap(&self, start: u32, end: u32) -> Option<Gap> {
        let seconds = end.checked_sub(start)?;
        let allowed = if self.interval.is_some() {
            0
        } else {
            self.register_spacing
        };
        let intervals = self.interval.map(|length| seconds.div_ceil(length.max(1)));
        (seconds > allowed).then_some(Gap {
            start,
            end,
            intervals,
        })
    }
}
