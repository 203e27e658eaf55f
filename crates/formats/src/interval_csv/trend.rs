//! Whether values behave like running totals or like the use in each interval.

use std::collections::BTreeMap;

use gridseal_protocol::reading::Channel;

use crate::time::HOUR;

/// Series that are watched; any further ones are taken to be like these.
const MAX_SERIES: usize = 4096;
/// In mWh or mL.
const KILO: u64 = 1_000_000;

/// Mean powers that are rare in a home, and at any meter.
const LARGE_HOME_KW: u64 = 30;
const LARGE_SITE_KW: u64 = 1000;

/// How one series has moved so far.
struct Course {
    column: usize,
    last: (i64, u64),
    lowest: u64,
    highest: u64,
    shortest_step: u64,
    steps: u64,
    rises: u64,
    falls: u64,
    /// Rises of over a twentieth of the value.
    leaps: u64,
    /// The smallest and the largest rise, a standstill being one of 0.
    rise_range: (u64, u64),
}

impl Course {
    /// Whether it never falls, and is far larger than its steps. One that hardly moves counts if
    /// it would be a mean power of `kilowatts`, were it the use in one step.
    fn creeps(&self, kilowatts: u64) -> bool {
        let is_huge = u128::from(self.highest) * u128::from(HOUR)
            >= u128::from(kilowatts * KILO) * u128::from(self.shortest_step);
        self.steps > 0
            && (self.falls + self.leaps) * 100 <= self.steps
            && self.rises >= 5 * self.falls
            && (is_huge
                || self.rises >= 5 && self.highest >= KILO / 10
                || self.rises >= 2 && self.highest >= 10 * KILO)
    }

    /// Whether it only rises, however few its rows. Use may well rise evenly from about nothing,
    /// or jump to a few levels and stay on each.
    fn climbs(&self) -> bool {
        let (least, most) = self.rise_range;
        let is_ramp = least == most && self.lowest <= 2 * most;
        let is_in_levels =
            self.rises < 4 && self.steps >= 10 * self.rises && self.highest * 2 >= self.lowest * 3;
        let has_risen = self.rises >= 2 || self.rises == 1 && self.lowest >= KILO;
        self.falls * 100 <= self.rises && has_risen && !is_ramp && !is_in_levels
    }
}

#[derive(Default)]
pub(super) struct Trend(BTreeMap<(u32, Channel), Course>);

impl Trend {
    pub(super) fn note(&mut self, series: (u32, Channel), column: usize, time: i64, value: u64) {
        let has_room = self.0.len() < MAX_SERIES;
        let Some(course) = self.0.get_mut(&series) else {
            let course = Course {
                column,
                last: (time, value),
                lowest: value,
                highest: value,
                shortest_step: u64::MAX,
                steps: 0,
                rises: 0,
                falls: 0,
                leaps: 0,
                rise_range: (u64::MAX, 0),
            };
            self.0.extend(has_room.then_some((series, course)));
            return;
        };
        let (then, earlier) = std::mem::replace(&mut course.last, (time, value));
        if then == time {
            return;
        }
        let (before, after) = if then < time {
            (earlier, value)
        } else {
            (value, earlier)
        };
        course.lowest = course.lowest.min(value);
        course.highest = course.highest.max(value);
        course.shortest_step = course.shortest_step.min(time.abs_diff(then));
        course.steps += 1;
        match after.checked_sub(before) {
            None => course.falls += 1,
            Some(rise) => {
                course.rises += u64::from(rise > 0);
                course.leaps += u64::from(rise > before / 20);
                course.rise_range = (course.rise_range.0.min(rise), course.rise_range.1.max(rise));
            }
        }
    }

    /// Whether nothing ever falls, and some series is far too large and too still to be use.
    pub(super) fn proves_registers(&self) -> bool {
        let is_proof = |course: &Course| {
            course.creeps(LARGE_SITE_KW)
                && course.steps >= 5
                && course.lowest >= 1000 * KILO
                && course.rise_range.1 <= course.lowest / 1000
        };
        let courses = || self.0.values();
        courses().all(|course| course.falls == 0)
            && courses().any(|course| course.rises > 0)
            && courses().any(is_proof)
    }

    /// A column that may hold running totals. Rows that have starts are seldom totals, so it takes
    /// more to doubt them.
    pub(super) fn rising_column(&self, has_starts: bool) -> Option<usize> {
        let courses = || self.0.values();
        let has_use = courses().any(|course| course.falls * 100 > course.rises);
        let course = courses().find(|course| match has_starts {
            true => course.creeps(LARGE_SITE_KW),
            false => course.creeps(LARGE_HOME_KW) || course.climbs() && !has_use,
        });
        course.map(|course| course.column)
    }

    /// A column that falls more often than a running total does through resets and swaps.
    pub(super) fn falling_column(&self) -> Option<usize> {
        let is_use = |course: &&Course| course.falls > 2 && course.falls * 10 > course.steps;
        self.0.values().find(is_use).map(|course| course.column)
    }
}
