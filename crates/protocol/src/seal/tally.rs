//! Which of a series' numbers have arrived.

use alloc::vec::Vec;
use core::ops::Range;

use super::Head;
use crate::Error;
use crate::payload::varint;
use crate::wire::Reader;

/// As many as are sure to fit an ack.
const MAX_RANGES: usize = 6;
pub(super) const MAX_TALLY_LEN: usize = 5 * (2 + 2 * MAX_RANGES);

/// The numbers below [`Tally::next`] have arrived, but for a few ranges. Past the limit on those, the
/// two closest become one, so it may forget that an item has arrived, and never that one has not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    next: u32,
    /// What is missing from here on may have been overtaken by an urgent item, and still come.
    due_before: u32,
    /// In order, and not touching.
    missing: Vec<Range<u32>>,
}

/// What an item's number has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Noted {
    /// It has arrived before.
    pub is_repeat: bool,
    /// It is above all that were known of.
    pub is_highest: bool,
    /// Something that should have come before it is missing.
    pub shows_gap: bool,
}

impl Tally {
    /// One above the highest number that the meter is known to have used.
    pub fn next(&self) -> u32 {
        self.next
    }

    /// Every item below this number has arrived.
    pub fn complete_before(&self) -> u32 {
        self.missing.first().map_or(self.next, |range| range.start)
    }

    /// How many of the items below [`Tally::next`] are not known to have arrived.
    pub fn missing_count(&self) -> u32 {
        self.missing.iter().map(|gap| gap.end - gap.start).sum()
    }

    /// The missing numbers that should have arrived by now, and so must be sent again.
    pub fn gaps(&self) -> impl Iterator<Item = Range<u32>> {
        let due = |range: &Range<u32>| range.start..range.end.min(self.due_before);
        self.missing.iter().map(due).filter(|gap| !gap.is_empty())
    }

    /// Counts an item that has opened.
    pub fn note(&mut self, head: Head, has_contents: bool) -> Noted {
        let number = head.number;
        let end = number.saturating_add(has_contents.into());
        let is_highest = has_contents && number >= self.next;
        if end > self.next {
            let start = (self.missing.pop_if(|last| last.end == self.next))
                .map_or(self.next, |last| last.start);
            self.missing.push(start..end);
            self.next = end;
        }
        let is_repeat = has_contents && self.stop_awaiting(number..end) == 0;
        self.merge_closest();
        let was_due = self.due_before;
        if !head.is_urgent {
            self.due_before = was_due.max(end);
        }
        Noted {
            is_repeat,
            is_highest,
            shows_gap: self.gaps().any(|gap| gap.end > was_due),
        }
    }

    /// Stops counting `numbers` as missing, and says how many of them were.
    pub fn give_up(&mut self, numbers: Range<u32>) -> u32 {
        let count = self.stop_awaiting(numbers);
        self.merge_closest();
        count
    }

    fn stop_awaiting(&mut self, numbers: Range<u32>) -> u32 {
        if numbers.is_empty() {
            return 0;
        }
        let before = self.missing_count();
        let around = |range: &Range<u32>| {
            let below = range.start..range.end.min(numbers.start);
            [below, range.start.max(numbers.end)..range.end]
        };
        let left = self.missing.iter().flat_map(around);
        self.missing = left.filter(|range| !range.is_empty()).collect();
        before - self.missing_count()
    }

    fn merge_closest(&mut self) {
        let ranges = &mut self.missing;
        while ranges.len() > MAX_RANGES
            && let Some(at) =
                (1..ranges.len()).min_by_key(|&at| ranges[at].start - ranges[at - 1].end)
        {
            ranges[at - 1].end = ranges.remove(at).end;
        }
    }

    /// As in a receipt.
    pub fn to_bytes(&self) -> Vec<u8> {
        let ranges = self
            .missing
            .iter()
            .flat_map(|range| [range.start, range.end]);
        let mut bytes = Vec::new();
        for number in [self.next, self.due_before].into_iter().chain(ranges) {
            varint::put(&mut bytes, number.into());
        }
        bytes
    }

    /// Loads what [`Tally::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let reader = &mut Reader::new(bytes, "tally");
        let (next, due_before) = (varint::read_u32(reader)?, varint::read_u32(reader)?);
        let mut missing = Vec::<Range<u32>>::new();
        while !reader.rest().is_empty() {
            let range = varint::read_u32(reader)?..varint::read_u32(reader)?;
            let follows_on = missing.last().is_none_or(|last| last.end < range.start);
            if range.is_empty() || range.end > next || !follows_on || missing.len() == MAX_RANGES {
                return Err(reader.malformed());
            }
            missing.push(range);
        }
        if due_before > next {
            return Err(reader.malformed());
        }
        Ok(Self {
            next,
            due_before,
            missing,
        })
    }
}
