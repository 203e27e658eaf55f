//! Notices when the rows stop keeping to the interval that the first ones showed.

use std::collections::HashMap;

use crate::Error;

/// This many equal steps in a row are a new interval, not a run of gaps.
const STEPS_OF_A_CHANGE: u8 = 12;
/// Series that are watched at once; the watch starts afresh when there are more.
const MAX_SERIES: usize = 4096;

/// For each series: its last time, its last step, and how often that step has come.
#[derive(Default)]
pub(super) struct Cadence(HashMap<u64, (u32, u32, u8)>);

impl Cadence {
    pub(super) fn check(
        &mut self,
        series: u64,
        line: u64,
        (time, seconds): (u32, u32),
    ) -> Result<(), Error> {
        if self.0.len() > MAX_SERIES {
            self.0.clear();
        }
        let (last, last_step, count) = self.0.entry(series).or_insert((time, seconds, 0));
        let step = time.abs_diff(std::mem::replace(last, time));
        if step == 0 {
            return Ok(());
        }
        *count = if step == std::mem::replace(last_step, step) {
            count.saturating_add(1)
        } else {
            1
        };
        if step == seconds || *count < STEPS_OF_A_CHANGE {
            return Ok(());
        }
        Err(Error::ambiguous(
            format!(
                "the rows up to line {line} are {step} s apart, but others are {seconds} s apart"
            ),
            "--interval-length MINUTES, or read each part of the file by itself",
        ))
    }
}
