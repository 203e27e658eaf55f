//! Tells a new reading from a repeat, in bounded memory.

use std::cmp::Ordering;
use std::collections::{BTreeMap, VecDeque};

use gridseal_protocol::reading::{Channel, Kind, Quality, Reading};

const PAGE_SLOTS: u32 = 32;
/// The last 131,072 or so intervals are remembered, in 2 MiB.
const MAX_PAGES: usize = 4096;
/// Readings of registers that are remembered; only the time that they span is kept when there are more.
const MAX_REGISTERS: usize = 65_536;
/// Unbroken runs of readings that are remembered; all are forgotten when there are more.
const MAX_RUNS: usize = 16_384;

/// A meter, by its number within the input, and one of its channels.
type Series = (u32, Channel);
/// A series, an interval length, and the time of the page's first slot.
type PageKey = (Series, u32, u32);

pub(crate) enum Verdict {
    New,
    /// Adds nothing to an earlier reading.
    Repeat,
    /// Takes the place of an earlier value that was no measurement, or an older version.
    Replaces(u64, Quality),
    /// Does not go with this earlier value.
    Conflict(u64),
    /// Covers time that an earlier reading does, and cannot be compared with it.
    Overlap,
}

#[derive(Clone, Copy)]
struct Known {
    value: u64,
    /// 0 if the input gives none.
    version: u32,
    quality: Quality,
}

impl Known {
    /// The higher one wins, as at the provider. A newer version may put a substitute in the place
    /// of a measurement, but never an estimate or a null.
    fn rank(self) -> (u8, u32, u8) {
        let trust = trust(self.quality);
        (
            trust.min(self::trust(Quality::Substituted)),
            self.version,
            trust,
        )
    }

    fn verdict(self, earlier: Self) -> Verdict {
        match self.rank().cmp(&earlier.rank()) {
            Ordering::Greater => Verdict::Replaces(earlier.value, earlier.quality),
            Ordering::Equal if self.value != earlier.value => Verdict::Conflict(earlier.value),
            _ => Verdict::Repeat,
        }
    }
}

#[derive(Default)]
pub(crate) struct Repeats {
    /// A hash table would double in size once its keys had changed often enough.
    pages: BTreeMap<PageKey, Box<[Option<Known>; PAGE_SLOTS as usize]>>,
    oldest_first: VecDeque<PageKey>,
    registers: BTreeMap<(Series, u32), Known>,
    /// The end of each run, by its start.
    runs: BTreeMap<(Series, u32), u32>,
}

impl Repeats {
    pub(crate) fn check(&mut self, meter: u32, reading: &Reading, version: Option<u32>) -> Verdict {
        let series = (meter, reading.channel);
        let new = Known {
            value: reading.value,
            version: version.unwrap_or(0),
            quality: reading.quality,
        };
        match reading.channel.kind {
            Kind::Interval => self.check_interval(series, reading, new),
            Kind::Register => self.check_register(series, reading.time, new),
        }
    }

    fn check_interval(&mut self, series: Series, reading: &Reading, new: Known) -> Verdict {
        let step = reading.seconds.max(1);
        let index = reading.time / step % PAGE_SLOTS;
        let key = (series, reading.seconds, reading.time - index * step);
        let end = reading.time.saturating_add(reading.seconds);
        let verdict = match self.pages.get(&key).and_then(|page| page[index as usize]) {
            Some(earlier) => new.verdict(earlier),
            None if self.cover(series, reading.time, end) => Verdict::New,
            None => Verdict::Overlap,
        };
        if let Verdict::New | Verdict::Replaces(..) = verdict {
            let page = self.pages.entry(key).or_insert_with(|| {
                self.oldest_first.push_back(key);
                Box::default()
            });
            page[index as usize] = Some(new);
        }
        if self.pages.len() > MAX_PAGES
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.pages.remove(&oldest);
        }
        verdict
    }

    fn check_register(&mut self, series: Series, time: u32, new: Known) -> Verdict {
        let before = self
            .registers
            .range((series, 0)..=(series, time))
            .next_back();
        let after = self
            .registers
            .range((series, time)..=(series, u32::MAX))
            .next();
        let verdict = match before.zip(after) {
            Some((((_, then), earlier), _)) if *then == time => new.verdict(*earlier),
            _ if self
                .run_before(series, time.saturating_add(1))
                .is_some_and(|(_, end)| end > time) =>
            {
                Verdict::Overlap
            }
            // Between two readings of a running total there is no room for another value.
            Some(((_, low), (_, high)))
                if low.value <= high.value && !(low.value..=high.value).contains(&new.value) =>
            {
                Verdict::Conflict(low.value)
            }
            _ => Verdict::New,
        };
        if let Verdict::New | Verdict::Replaces(..) = verdict {
            if self.registers.len() == MAX_REGISTERS {
                self.forget_registers();
            }
            self.registers.insert((series, time), new);
        }
        verdict
    }

    fn forget_registers(&mut self) {
        let mut spans: BTreeMap<Series, (u32, u32)> = BTreeMap::new();
        for (series, time) in std::mem::take(&mut self.registers).into_keys() {
            spans.entry(series).or_insert((time, time)).1 = time;
        }
        for (series, (first, last)) in spans {
            self.cover(series, first, last.saturating_add(1));
        }
    }

    /// How many of the seconds of `reading` earlier intervals of its channel cover.
    pub(crate) fn covered_seconds(&self, meter: u32, reading: &Reading) -> u32 {
        let series = (meter, reading.channel);
        let (start, end) = (reading.time, reading.time.saturating_add(reading.seconds));
        let runs = self.runs.range((series, 0)..(series, end)).rev();
        runs.take_while(|(_, run_end)| **run_end > start)
            .map(|((_, run_start), run_end)| end.min(*run_end) - start.max(*run_start))
            .sum()
    }

    /// The last run that starts before `time`.
    fn run_before(&self, series: Series, time: u32) -> Option<(u32, u32)> {
        let ((_, start), end) = self.runs.range((series, 0)..(series, time)).next_back()?;
        Some((*start, *end))
    }

    /// Notes the time from `start` to `end`, unless some of it is covered already.
    fn cover(&mut self, series: Series, start: u32, end: u32) -> bool {
        if self.runs.len() >= MAX_RUNS {
            self.runs.clear();
        }
        let run_start = match self.run_before(series, end) {
            Some((_, run_end)) if run_end > start => return false,
            Some((run_start, run_end)) if run_end == start => run_start,
            _ => start,
        };
        let run_end = self.runs.remove(&(series, end)).unwrap_or(end);
        self.runs.insert((series, run_start), run_end);
        true
    }
}

/// Higher for a quality that supersedes a lower one.
pub(crate) fn trust(quality: Quality) -> u8 {
    match quality {
        Quality::Null => 0,
        Quality::Estimated => 1,
        Quality::Substituted => 2,
        Quality::Final => 3,
        Quality::ClockSuspect => 4,
        Quality::Actual => 5,
    }
}
