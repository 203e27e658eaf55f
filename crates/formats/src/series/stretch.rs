//! What one channel says was used: an interval, or the difference of two readings of a register.

use std::ops::Range;

use gridseal_protocol::reading::{Channel, Kind, Quality, Reading};

use super::tape::{Source, Tape};
use crate::repeats::trust;
use crate::time::{DAY, HOUR};

/// A longer stretch yields to shorter ones.
const MAX_FINE: u32 = 2 * HOUR;
/// How far an interval may run on after the next has begun. It bounds the search for intervals.
const MAX_OVERLAP: u32 = 2 * DAY;
/// How far ahead of a reading with a suspect time a reading with a good one is looked for.
const SUSPECT_LOOK_AHEAD: u32 = 2 * HOUR;
/// From the first to the last of the low readings of a register that are passed over.
const MAX_DROPOUT: u32 = DAY;
/// Over how many readings a register's value before a fall is remembered.
const MAX_SINCE_FALL: usize = 100_000;

/// The channels of a rank add up to the meter's use. Lower is better.
pub(super) fn rank(channel: Channel) -> usize {
    2 * channel.kind as usize + usize::from(channel.tariff != 0)
}

/// How good a stretch is, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Fine,
    Coarse,
    Estimated,
    /// One tariff's use is not known, so the other tariffs do not make a whole.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stretch {
    pub(super) channel: Channel,
    pub(super) start: u32,
    pub(super) end: u32,
    pub(super) value: u64,
    pub(super) quality: Quality,
    pub(super) standing: Standing,
}

impl Stretch {
    /// A total whose use is not known has no stretch, which leaves its time to other channels.
    fn new(
        channel: Channel,
        times: Range<u32>,
        value: Option<u64>,
        quality: Quality,
    ) -> Option<Self> {
        let standing = match (value, quality) {
            (None, _) => return (channel.tariff != 0).then(|| Self::unknown(channel, times)),
            (_, Quality::Actual | Quality::ClockSuspect) => match times.end - times.start {
                ..=MAX_FINE => Standing::Fine,
                _ => Standing::Coarse,
            },
            _ => Standing::Estimated,
        };
        Some(Self {
            channel,
            start: times.start,
            end: times.end,
            value: value.unwrap_or(0),
            quality,
            standing,
        })
    }

    pub(super) fn unknown(channel: Channel, times: Range<u32>) -> Self {
        Self {
            channel,
            start: times.start,
            end: times.end,
            value: 0,
            quality: Quality::Null,
            standing: Standing::Unknown,
        }
    }

    pub(super) fn seconds(&self) -> u32 {
        self.end - self.start
    }
}

/// Time without readings of a channel: between two intervals, or at either end of the channel.
#[derive(Clone, Copy)]
pub(super) struct Hole {
    pub(super) before: Option<Reading>,
    pub(super) after: Option<Reading>,
}

/// From the first to the last moment that `channel` says anything about.
pub fn extent<S: Source>(source: &mut S, channel: Channel) -> Result<Option<Range<u32>>, S::Error> {
    let mut tape = Tape::new(channel, 0);
    let Some((_, first)) = Scanner::new(source, &mut tape).usable(-1, LATER)? else {
        return Ok(None);
    };
    let mut tape = Tape::new(channel, 1 << 32);
    let mut scanner = Scanner::new(source, &mut tape);
    let last = scanner.usable(0, EARLIER)?.map_or(first, |found| found.1);
    let mut end = last.time;
    if channel.kind == Kind::Interval {
        // An earlier interval may end later than the last.
        let mut stretches = Vec::new();
        scanner.stretches(&(last.time..u32::MAX), &mut stretches)?;
        let ends = stretches.iter().map(|stretch| stretch.end);
        end = ends.fold(last.time.saturating_add(last.seconds), u32::max);
    }
    Ok(Some(first.time..end))
}

/// Directions on a tape.
const EARLIER: isize = -1;
const LATER: isize = 1;

/// A reading, after its position on the tape.
type Found = (isize, Reading);

/// Finds a channel's stretches.
pub(super) struct Scanner<'a, S> {
    source: &'a mut S,
    tape: &'a mut Tape,
    /// Positions that are known to hold no restart and no reading with a good time.
    suspect_run: Range<isize>,
}

impl<'a, S: Source> Scanner<'a, S> {
    pub(super) fn new(source: &'a mut S, tape: &'a mut Tape) -> Self {
        Self {
            source,
            tape,
            suspect_run: 0..0,
        }
    }

    /// Appends the stretches that overlap `times`, which starts no later than the tape's origin.
    /// Returns the holes that may.
    pub(super) fn stretches(
        &mut self,
        times: &Range<u32>,
        stretches: &mut Vec<Stretch>,
    ) -> Result<Vec<Hole>, S::Error> {
        let (channel, mut first) = (self.tape.channel, None);
        let look_back = match channel.kind {
            Kind::Interval => times.start.saturating_sub(MAX_OVERLAP),
            Kind::Register => times.start,
        };
        while first.is_none_or(|(_, reading): Found| reading.time > look_back) {
            match self.kept(first.map_or(0, |found| found.0), EARLIER)? {
                None => break,
                earlier => first = earlier,
            }
        }
        let mut present = match first {
            None => self.kept(-1, LATER)?,
            found => found,
        };
        let mut holes = Vec::new();
        if let Some((_, first)) = present.filter(|(_, reading)| reading.time > look_back) {
            holes.push(Hole {
                before: None,
                after: Some(first),
            });
        }
        if let (Kind::Register, Some(found)) = (channel.kind, present) {
            // It may be one of the low readings of a dropout.
            present = Some(self.before_fall(found, found.1.time.saturating_sub(MAX_DROPOUT))?);
        }
        while let Some(found) = present.filter(|(_, reading)| reading.time < times.end) {
            present = self.kept(found.0, LATER)?;
            let stretch = match (channel.kind, present) {
                (Kind::Interval, next) => self.interval(found.1, next),
                (Kind::Register, Some(next)) => {
                    let next = self.end_of_dropout(found, next)?.unwrap_or(next);
                    present = Some(next);
                    if next.1.time > times.start {
                        self.difference(found, next)?
                    } else {
                        None
                    }
                }
                (Kind::Register, None) => None,
            };
            stretches
                .extend(stretch.filter(|stretch| stretch.end > times.start.max(stretch.start)));
            let (before, after) = (found.1, present.map(|next| next.1));
            let is_apart = |after: Reading| {
                channel.kind == Kind::Interval && after.time - before.time > before.seconds
            };
            if after.is_none_or(is_apart) {
                holes.push(Hole {
                    before: Some(before),
                    after,
                });
            }
        }
        Ok(holes)
    }

    /// The last reading that starts before the tape's origin.
    pub(super) fn before_origin(&mut self) -> Result<Option<Reading>, S::Error> {
        Ok(self.usable(0, EARLIER)?.map(|found| found.1))
    }

    fn interval(&self, reading: Reading, next: Option<Found>) -> Option<Stretch> {
        let end = reading.time.saturating_add(reading.seconds);
        if next.is_some_and(|(_, next)| end.saturating_sub(next.time) > MAX_OVERLAP) {
            return None;
        }
        let value = Some(reading.value)
            .filter(|value| *value > 0 || reading.quality != Quality::Null)
            .filter(|value| (self.source).is_possible(Kind::Interval, *value, reading.seconds));
        Stretch::new(reading.channel, reading.time..end, value, reading.quality)
    }

    fn difference(&mut self, before: Found, after: Found) -> Result<Option<Stretch>, S::Error> {
        let (from, to) = (before.1, after.1);
        let mut is_continuous = !self.restarts(before.0, after.0)?;
        if is_continuous && to.value > from.value {
            // A register that comes back after a long dropout has not counted its value again.
            let high = self.before_fall(before, 0)?.1.value;
            is_continuous = high == from.value || high > to.value;
        }
        let value = (to.value.checked_sub(from.value)).filter(|value| {
            is_continuous && (self.source).is_possible(Kind::Register, *value, to.time - from.time)
        });
        let quality = std::cmp::min_by_key(from.quality, to.quality, |q| trust(*q));
        Ok(Stretch::new(
            from.channel,
            from.time..to.time,
            value,
            quality,
        ))
    }

    /// If the register falls from `high` to `first_low`, and its next rise soon takes it back to
    /// where it was or higher: the reading after that rise.
    fn end_of_dropout(&mut self, high: Found, first_low: Found) -> Result<Option<Found>, S::Error> {
        let mut low = first_low;
        while low.1.value < high.1.value && low.1.time - first_low.1.time <= MAX_DROPOUT {
            let Some(next) = self.kept(low.0, LATER)? else {
                break;
            };
            if next.1.value > low.1.value {
                let is_back = next.1.value >= high.1.value && !self.restarts(high.0, next.0)?;
                return Ok(is_back.then_some(next));
            }
            low = next;
        }
        Ok(None)
    }

    /// The reading since which the register has only fallen or stood still. The search ends at the
    /// first that is earlier than `since`.
    fn before_fall(&mut self, mut found: Found, since: u32) -> Result<Found, S::Error> {
        for _ in 0..MAX_SINCE_FALL {
            match self.kept(found.0, EARLIER)? {
                Some(earlier)
                    if found.1.time >= since
                        && earlier.1.value >= found.1.value
                        && !self.restarts(earlier.0, found.0)? =>
                {
                    found = earlier;
                }
                _ => break,
            }
        }
        Ok(found)
    }

    /// The nearest reading beyond `position` that is usable and no spike.
    fn kept(&mut self, mut position: isize, direction: isize) -> Result<Option<Found>, S::Error> {
        while let Some(found) = self.usable(position, direction)? {
            if found.1.channel.kind == Kind::Interval || !self.is_spike(found)? {
                return Ok(Some(found));
            }
            position = found.0;
        }
        Ok(None)
    }

    /// Whether the register jumps here by more than is possible, and comes straight back.
    fn is_spike(&mut self, (position, reading): Found) -> Result<bool, S::Error> {
        let after = self.usable(position, LATER)?;
        let Some((end, after)) = after.filter(|(_, after)| after.value < reading.value) else {
            return Ok(false);
        };
        let before = self.usable(position, EARLIER)?;
        let Some((start, before)) = before.filter(|(_, before)| before.value <= after.value) else {
            return Ok(false);
        };
        let can_reach = |to: Reading| {
            (self.source).is_possible(
                Kind::Register,
                to.value - before.value,
                to.time - before.time,
            )
        };
        Ok(!can_reach(reading) && can_reach(after) && !self.restarts(start, end)?)
    }

    /// The nearest reading beyond `position` that holds data and is in its place.
    fn usable(&mut self, mut position: isize, direction: isize) -> Result<Option<Found>, S::Error> {
        loop {
            position += direction;
            let Some(reading) = self.tape.get(self.source, position)? else {
                return Ok(None);
            };
            let is_usable = match (reading.channel.kind, reading.quality) {
                // A tariff's says that its use is missing.
                (Kind::Interval, Quality::Null) => {
                    reading.seconds > 0 && (reading.value > 0 || reading.channel.tariff != 0)
                }
                (Kind::Register, Quality::Null) => false,
                (Kind::Register, Quality::ClockSuspect) => {
                    !self.is_misplaced((position, reading))?
                }
                _ => true,
            };
            if is_usable {
                return Ok(Some((position, reading)));
            }
        }
    }

    /// Whether a stale clock has put this reading before an older one, which has a lower value.
    fn is_misplaced(&mut self, (position, reading): Found) -> Result<bool, S::Error> {
        if !(self.suspect_run.start..=self.suspect_run.end).contains(&(position + 1)) {
            self.suspect_run = position + 1..position + 1;
        }
        while let Some(next) = self.tape.get(self.source, self.suspect_run.end)? {
            if next.restarted || next.time - reading.time > SUSPECT_LOOK_AHEAD {
                break;
            }
            if !matches!(next.quality, Quality::ClockSuspect | Quality::Null) {
                return Ok(next.value < reading.value);
            }
            self.suspect_run.end += 1;
        }
        Ok(false)
    }

    /// Whether other equipment takes over after the position `after`, up to `through`.
    fn restarts(&mut self, after: isize, through: isize) -> Result<bool, S::Error> {
        for position in after + 1..=through {
            if (self.tape.get(self.source, position)?).is_some_and(|reading| reading.restarted) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
