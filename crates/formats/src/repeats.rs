//! Tells a new reading from a repeat, in bounded memory.

use std::collections::{BTreeMap, HashMap, VecDeque};

use gridseal_protocol::reading::{Channel, Quality, Reading};

const PAGE_SLOTS: u32 = 32;
/// The values of the last 131,072 or so readings are remembered, in 1 MiB.
const MAX_PAGES: usize = 4096;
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
    /// Takes the place of an earlier value that was no measurement.
    Replaces(u64, Quality),
    /// Differs from this earlier value.
    Conflict(u64),
    /// Covers time that an earlier reading does, and cannot be compared with it.
    Overlap,
}

#[derive(Default)]
pub(crate) struct Repeats {
    pages: HashMap<PageKey, Box<[u64; PAGE_SLOTS as usize]>>,
    oldest_first: VecDeque<PageKey>,
    /// The end of each run, by its start.
    runs: BTreeMap<(Series, u32), u32>,
}

impl Repeats {
    pub(crate) fn check(&mut self, meter: u32, reading: &Reading) -> Verdict {
        let series = (meter, reading.channel);
        let step = reading.seconds.max(1);
        let index = reading.time / step % PAGE_SLOTS;
        let key = (series, reading.seconds, reading.time - index * step);
        let earlier = self
            .pages
            .get(&key)
            .and_then(|page| unpack(page[index as usize]));
        let verdict = match earlier {
            None if self.cover(series, reading) => Verdict::New,
            None => return Verdict::Overlap,
            Some((value, quality)) if trust(reading.quality) > trust(quality) => {
                Verdict::Replaces(value, quality)
            }
            Some((value, _)) if value == reading.value => return Verdict::Repeat,
            Some((_, quality)) if trust(reading.quality) < trust(quality) => {
                return Verdict::Repeat;
            }
            Some((value, _)) => return Verdict::Conflict(value),
        };
        let page = self.pages.entry(key).or_insert_with(|| {
            self.oldest_first.push_back(key);
            Box::default()
        });
        page[index as usize] = reading.value << 8 | (reading.quality as u64 + 1);
        if self.pages.len() > MAX_PAGES
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.pages.remove(&oldest);
        }
        verdict
    }

    /// Notes the time that `reading` covers, unless some of it is covered already.
    fn cover(&mut self, series: Series, reading: &Reading) -> bool {
        let (start, end) = (reading.time, reading.time.saturating_add(reading.seconds));
        if start == end {
            return true;
        }
        if self.runs.len() >= MAX_RUNS {
            self.runs.clear();
        }
        let before = self.runs.range((series, 0)..(series, end)).next_back();
        let run_start = match before {
            Some((_, run_end)) if *run_end > start => return false,
            Some(((_, run_start), run_end)) if *run_end == start => *run_start,
            _ => start,
        };
        let run_end = self.runs.remove(&(series, end)).unwrap_or(end);
        self.runs.insert((series, run_start), run_end);
        true
    }
}

fn unpack(slot: u64) -> Option<(u64, Quality)> {
    Some((slot >> 8, Quality::from_code((slot as u8).checked_sub(1)?)?))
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
