//! The length of each interval, from the distance between the rows of its series.
//!
//! A long step is either a gap or a longer interval. Several equal ones in a row are an interval.

use crate::time::{DAY, HOUR};

/// This many like steps in a row show the interval.
const STEADY_STEPS: usize = 4;
/// The shortest day that a change of the clocks makes.
pub(super) const SHORT_DAY: i64 = (DAY - HOUR) as i64;
const MINUTE: i64 = 60;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Length {
    /// All the way to the next row.
    Exactly(i64),
    /// As long as its neighbours, which for days and months is a matter of the calendar.
    About(i64),
    /// A gap or a longer interval: the rows do not show which.
    Unknown,
}

/// Clocks jitter a little, and days, months and bills vary a lot.
fn are_alike(a: i64, b: i64) -> bool {
    let (short, long) = (a.min(b), a.max(b));
    match short >= SHORT_DAY {
        true => long * 2 < short * 3,
        false => (long - short) * 16 <= short,
    }
}

/// The middle one of `steps`, without a clock's jitter.
fn typical(steps: &[i64]) -> Option<i64> {
    let mut sorted = steps.to_vec();
    sorted.sort_unstable();
    let middle = *sorted.get(sorted.len() / 2)?;
    let round = (middle + MINUTE / 2) / MINUTE * MINUTE;
    Some(if are_alike(middle, round) {
        round
    } else {
        middle
    })
}

/// The interval of a series that is too short or too broken to have a steady run.
pub(super) fn usual_step(steps: &[i64]) -> Option<i64> {
    // A stray row between two intervals makes two odd steps.
    let is_round = |step: &&i64| i64::from(DAY) % **step == 0 || **step >= SHORT_DAY;
    let shortest = steps.iter().filter(is_round).min().or(steps.iter().min());
    match *shortest? > 2 * i64::from(DAY) {
        true => typical(steps),
        false => shortest.copied(),
    }
}

/// For each step that is part of a steady run, that run's interval.
fn steady_runs(mut steps: &[i64]) -> Vec<Option<i64>> {
    let mut steady = Vec::with_capacity(steps.len());
    while let Some(first) = steps.first() {
        let count = steps
            .iter()
            .take_while(|step| are_alike(*first, **step))
            .count();
        let (run, rest) = steps.split_at(count);
        let interval = (count >= STEADY_STEPS).then(|| typical(run)).flatten();
        steady.extend(std::iter::repeat_n(interval, count));
        steps = rest;
    }
    steady
}

/// The length of the interval that each of `steps` (all above 0) begins with, and of the one after
/// the last. A mean power is multiplied by its length, so less is taken on trust for it.
pub(super) fn lengths(steps: &[i64], is_power: bool) -> Vec<Length> {
    let Some(usual) = usual_step(steps) else {
        return vec![Length::Unknown];
    };
    let steady = steady_runs(steps);
    let mut next_steady = steady.clone();
    for index in (1..steps.len()).rev() {
        next_steady[index - 1] = next_steady[index - 1].or(next_steady[index]);
    }
    let (mut lengths, mut last_steady) = (Vec::with_capacity(steps.len() + 1), None);
    for (index, step) in steps.iter().copied().enumerate() {
        last_steady = steady[index].or(last_steady);
        let before = last_steady.or(next_steady[index]).unwrap_or(usual);
        let after = next_steady[index].unwrap_or(before);
        let interval = before.min(after);
        let is_finer = step < interval
            && (interval > 2 * i64::from(DAY) || step >= 5 * MINUTE && interval % step == 0);
        let is_gap = |step: &i64| *step > interval && !are_alike(*step, interval);
        let is_own = steady[index].is_some() || are_alike(step, before) || are_alike(step, after);
        lengths.push(if is_own || is_finer {
            Length::Exactly(step)
        } else if step < interval {
            // The next row is a stray, which will be dropped for overlapping this one.
            Length::About(interval)
        } else {
            let [earlier, later] = [index.wrapping_sub(1), index + 1].map(|index| steps.get(index));
            let neighbours = || earlier.into_iter().chain(later);
            let is_at_edge = earlier.is_none() || later.is_none();
            let is_off_grid = (step % interval).min(interval - step % interval) * 16 > interval;
            let is_doubtful = match is_power {
                true => {
                    is_at_edge
                        || is_off_grid
                        || !are_alike(before, after)
                        || neighbours().any(is_gap)
                }
                false => is_at_edge && neighbours().any(|other| are_alike(*other, step)),
            };
            if is_doubtful {
                Length::Unknown
            } else {
                Length::About(interval)
            }
        });
    }
    lengths.push(match lengths[steps.len() - 1] {
        Length::Exactly(step) => Length::About(
            last_steady
                .filter(|run| are_alike(*run, step))
                .unwrap_or(step),
        ),
        other => other,
    });
    lengths
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In minutes, with 0 for a length that is unknown.
    fn minutes(steps: &[i64], is_power: bool) -> Vec<i64> {
        let steps: Vec<_> = steps.iter().map(|step| step * MINUTE).collect();
        let minutes = |length| match length {
            Length::Exactly(seconds) | Length::About(seconds) => seconds / MINUTE,
            Length::Unknown => 0,
        };
        lengths(&steps, is_power).into_iter().map(minutes).collect()
    }

    #[test]
    fn one_long_step_is_a_gap_and_a_run_of_them_an_interval() {
        assert_eq!(minutes(&[30, 30, 90, 30], true), [30; 5]);
        let steps = [15, 15, 15, 15, 60, 60, 60, 60];
        assert_eq!(minutes(&steps, true), [&steps[..], &[60]].concat());
    }

    #[test]
    fn a_power_is_not_multiplied_by_a_doubtful_length() {
        for steps in [
            &[30, 30, 30, 30, 60, 60, 30][..],
            &[30, 30, 30, 30, 120, 60, 60, 60, 60],
            &[30, 30, 30, 30, 50, 30],
        ] {
            assert_eq!(minutes(steps, true)[4], 0, "{steps:?}");
            assert_eq!(minutes(steps, false)[4], 30, "{steps:?}");
        }
    }
}
