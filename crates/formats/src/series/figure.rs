//! The use in a period, and how much of it is estimated or missing.

use std::ops::Range;
use std::sync::Arc;

use super::stretch::Standing;
use super::{Calendar, Piece};

/// A part of a stretch is an estimate if the stretch is longer than this.
const MAX_EXACT_SPLIT: u32 = 15 * 60;

/// The use in one period, of one meter or of several together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Figure {
    /// Measured and estimated together.
    pub value: u64,
    pub estimated_value: u64,
    /// For how long the use is known, measured or estimated. The rest is missing.
    pub covered_seconds: u64,
    pub estimated_seconds: u64,
}

impl std::ops::AddAssign for Figure {
    fn add_assign(&mut self, other: Self) {
        self.value = self.value.saturating_add(other.value);
        self.estimated_value = self.estimated_value.saturating_add(other.estimated_value);
        self.covered_seconds += other.covered_seconds;
        self.estimated_seconds += other.estimated_seconds;
    }
}

impl Figure {
    /// What `pieces`, which have equal times, add to `period`, which they overlap.
    pub(super) fn of(pieces: &[Piece], period: &Range<u32>) -> Self {
        let times = &pieces[0].times;
        let part = times.start.max(period.start)..times.end.min(period.end);
        let (mut figure, mut is_estimated) = (Self::default(), false);
        for piece in pieces {
            let value = piece.value(&part);
            figure.value = figure.value.saturating_add(value);
            if piece.stretch.standing == Standing::Estimated || piece.is_split_by(period) {
                figure.estimated_value = figure.estimated_value.saturating_add(value);
                is_estimated = true;
            }
        }
        if pieces.iter().all(Piece::is_known) {
            figure.covered_seconds = (part.end - part.start).into();
            figure.estimated_seconds = figure.covered_seconds * u64::from(is_estimated);
        }
        figure
    }
}

impl Piece {
    /// Whether only a part of a long stretch counts in `period`.
    pub(super) fn is_split_by(&self, period: &Range<u32>) -> bool {
        let stretch = &self.stretch;
        let is_whole = self.seconds == stretch.seconds()
            && period.start <= stretch.start
            && stretch.end <= period.end;
        !is_whole && stretch.seconds() > MAX_EXACT_SPLIT
    }
}

/// A range of time, divided by a calendar, at given times, both or neither.
#[derive(Clone, Debug)]
pub struct Periods {
    pub range: Range<u32>,
    pub calendar: Option<Calendar>,
    /// Ascending.
    pub cuts: Arc<[u32]>,
}

impl Periods {
    pub fn new(range: Range<u32>, calendar: Option<Calendar>) -> Self {
        let cuts = Arc::default();
        Self {
            range,
            calendar,
            cuts,
        }
    }

    /// The period that holds `time`, which is in the range.
    pub fn at(&mut self, time: u32) -> Range<u32> {
        let whole = (self.calendar.as_mut()).map_or(0..u32::MAX, |calendar| calendar.at(time));
        let (earlier, later) = (self.cuts).split_at(self.cuts.partition_point(|cut| *cut <= time));
        let start = earlier.last().map_or(0, |cut| *cut);
        let end = later.first().map_or(u32::MAX, |cut| *cut);
        start.max(whole.start).max(self.range.start)..end.min(whole.end).min(self.range.end)
    }

    /// The periods from the one that holds `time` to the end of the range.
    pub fn starting_at(&mut self, mut time: u32) -> impl Iterator<Item = Range<u32>> {
        std::iter::from_fn(move || {
            let period = (time < self.range.end).then(|| self.at(time))?;
            time = period.end;
            Some(period)
        })
    }

    /// Calls `add`, in order of time, with a period and something to add to its figure. `pieces`
    /// lie in the range.
    pub fn share_out<E>(
        &mut self,
        pieces: &[Piece],
        mut add: impl FnMut(&Range<u32>, Figure) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut period = 0..0;
        for together in pieces.chunk_by(|a, b| a.times == b.times) {
            let Range { mut start, end } = together[0].times;
            while start < end.min(self.range.end) {
                if !period.contains(&start) {
                    period = self.at(start);
                }
                add(&period, Figure::of(together, &period))?;
                start = period.end;
            }
        }
        Ok(())
    }
}
