//! The edges of an export's range: use that straddles one is shared, so that exports add up.

use std::collections::BTreeMap;
use std::ops::Range;

use gridseal_protocol::reading::{Channel, Kind, Quality, Reading};

use crate::series::MAX_EXACT_SPLIT;
use crate::time::DAY;

/// How far before a range readings are always needed. A longer interval is never cut.
pub const LOOK_BACK: u32 = 2 * DAY;

/// The part of `used` that falls in `range`. The parts of adjacent ranges add up exactly.
pub(super) fn share(used: Reading, range: &Range<u32>) -> Option<Reading> {
    let start = used.time.max(range.start);
    let end = used.time.saturating_add(used.seconds).min(range.end);
    let seconds = end.checked_sub(start).filter(|seconds| *seconds > 0)?;
    let used_by = |time: u32| {
        (u128::from(used.value) * u128::from(time - used.time) / u128::from(used.seconds)) as u64
    };
    let is_guess = seconds < used.seconds && used.seconds > MAX_EXACT_SPLIT;
    Some(Reading {
        time: start,
        seconds,
        value: used_by(end) - used_by(start),
        quality: match used.quality {
            quality if !is_guess || quality == Quality::Null => quality,
            _ => Quality::Estimated,
        },
        ..used
    })
}

/// Finds the times whose readings an export of a range needs: a register's use at an edge lies
/// between a reading inside the range and one outside it, however far away.
#[derive(Debug)]
pub struct Reach {
    range: Range<u32>,
    registers: BTreeMap<Channel, Register>,
}

#[derive(Debug, Default)]
struct Register {
    /// Whether it stands above zero up to the range's start, and after it. A zero before the range
    /// may be a dropout, which only an earlier reading can tell.
    counts_before: bool,
    counts_after: bool,
    closing: Option<u32>,
}

impl Reach {
    pub fn new(range: Range<u32>) -> Self {
        Self {
            range,
            registers: BTreeMap::new(),
        }
    }

    /// The times of the readings to [push](Reach::push).
    pub fn survey(&self) -> Range<u32> {
        self.range.start.saturating_sub(LOOK_BACK)..u32::MAX
    }

    /// Takes a meter's readings, in time order within each channel.
    pub fn push(&mut self, reading: Reading) {
        if reading.channel.kind != Kind::Register || reading.quality == Quality::Null {
            return;
        }
        let register = self.registers.entry(reading.channel).or_default();
        if reading.time <= self.range.start {
            register.counts_before |= reading.value > 0;
        } else {
            register.counts_after |= reading.value > 0;
        }
        if reading.time >= self.range.end {
            register.closing.get_or_insert(reading.time);
        }
    }

    pub fn finish(self) -> Range<u32> {
        let registers = self.registers.values();
        let lacks_opening = (registers.clone()).any(|r| r.counts_after && !r.counts_before);
        let start = if lacks_opening {
            0
        } else {
            self.survey().start
        };
        let closing = registers.filter_map(|register| register.closing).max();
        start..closing.map_or(self.range.end, |time| time.saturating_add(1))
    }
}
