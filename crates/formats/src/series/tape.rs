//! One channel's readings around a moment, fetched as they are looked at.

use std::ops::Range;

use gridseal_protocol::reading::{Channel, Kind, Reading};

/// The fewest readings that are fetched at once.
const FEW: usize = 16;

/// Where one meter's readings are kept.
pub trait Source {
    type Error;

    /// The first `limit` readings of `channel` that start in `times`, oldest first.
    fn read(
        &mut self,
        channel: Channel,
        times: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Reading>, Self::Error>;

    /// The last `limit` readings of `channel` that start before `end`, newest first.
    fn read_before(
        &mut self,
        channel: Channel,
        end: u64,
        limit: usize,
    ) -> Result<Vec<Reading>, Self::Error>;

    /// Whether the meter can have used `amount` in `seconds`, by a channel of this kind.
    fn is_possible(&self, kind: Kind, amount: u64, seconds: u32) -> bool;
}

/// Position 0 is the first reading at or after the origin, and position -1 the one before it.
pub(super) struct Tape {
    pub(super) channel: Channel,
    origin: u64,
    later: Vec<Reading>,
    /// Newest first.
    earlier: Vec<Reading>,
    has_last: bool,
    has_first: bool,
    /// How many were fetched when it last ran out of later readings.
    page: usize,
}

impl Tape {
    pub(super) fn new(channel: Channel, origin: u64) -> Self {
        Self {
            channel,
            origin,
            later: Vec::new(),
            earlier: Vec::new(),
            has_last: false,
            has_first: false,
            page: 0,
        }
    }

    /// Fetches up to `limit` readings from the origin to `end`, and returns how far they reach.
    pub(super) fn preload<S: Source>(
        &mut self,
        source: &mut S,
        end: u32,
        limit: usize,
    ) -> Result<u32, S::Error> {
        self.later = source.read(self.channel, self.origin..end.into(), limit)?;
        let last = self.later.last().filter(|_| self.later.len() == limit);
        Ok(last.map_or(end, |last| last.time + 1))
    }

    pub(super) fn get<S: Source>(
        &mut self,
        source: &mut S,
        position: isize,
    ) -> Result<Option<Reading>, S::Error> {
        if let Ok(index) = usize::try_from(position) {
            while index >= self.later.len() && !self.has_last {
                let next = |last: &Reading| u64::from(last.time) + 1;
                let start = self.later.last().map_or(self.origin, next);
                self.page = FEW.max(self.page * 2);
                let page = source.read(self.channel, start..u64::MAX, self.page)?;
                self.has_last = page.len() < self.page;
                self.later.extend(page);
            }
            return Ok(self.later.get(index).copied());
        }
        let index = position.unsigned_abs() - 1;
        while index >= self.earlier.len() && !self.has_first {
            let end = (self.earlier.last()).map_or(self.origin, |first| first.time.into());
            let limit = FEW.max(self.earlier.len() * FEW).min(1 << 16);
            let page = source.read_before(self.channel, end, limit)?;
            self.has_first = page.len() < limit;
            self.earlier.extend(page);
        }
        Ok(self.earlier.get(index).copied())
    }
}
