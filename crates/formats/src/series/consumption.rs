//! Use from the readings of a register.

use gridseal_protocol::reading::{Channel, Kind, Quality, Reading};

use crate::repeats::trust;

/// What happened between two readings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The use between them, as an interval reading.
    Used(Reading),
    /// Other equipment took over, so the use between them is unknown.
    Restarted { before: Reading, after: Reading },
    /// The register fell, through a reset or a swap that was not announced.
    Decreased { before: Reading, after: Reading },
}

/// Turns the time-ordered readings of a channel into use. Another channel starts afresh.
#[derive(Clone, Debug, Default)]
pub struct Consumption {
    last: Option<Reading>,
    /// The reading before `last`, if the register fell between the two.
    before_fall: Option<Reading>,
}

impl Consumption {
    /// An interval passes through as use. Nothing comes of a channel's first register, one that
    /// is marked as no data, or one that is not later than the last.
    pub fn push(&mut self, reading: Reading) -> Option<Step> {
        if reading.channel.kind == Kind::Interval {
            return Some(Step::Used(reading));
        }
        let last = self.last.filter(|last| last.channel == reading.channel);
        if reading.quality == Quality::Null || last.is_some_and(|last| reading.time <= last.time) {
            return None;
        }
        self.last = Some(reading);
        let before_fall = self.before_fall.take();
        let (before, after) = (last?, reading);
        if after.restarted {
            return Some(Step::Restarted { before, after });
        }
        if after.value < before.value {
            self.before_fall = Some(before_fall.unwrap_or(before));
            return Some(Step::Decreased { before, after });
        }
        if after.value == before.value {
            self.before_fall = before_fall;
        }
        // A register that drops out and comes back has not counted its whole value again.
        let base = before_fall
            .filter(|high| high.value <= after.value)
            .unwrap_or(before);
        Some(Step::Used(Reading {
            channel: Channel {
                kind: Kind::Interval,
                ..after.channel
            },
            time: before.time,
            seconds: after.time - before.time,
            value: after.value - base.value,
            quality: std::cmp::min_by_key(base.quality, after.quality, |quality| trust(*quality)),
            restarted: false,
        }))
    }
}
