//! Time in which one tariff has no readings while others go on. Their use is then not the whole.

use std::ops::Range;

use gridseal_protocol::reading::{Channel, Kind, Reading};

use super::stretch::{Hole, Scanner, Stretch};
use super::tape::{Source, Tape};
use crate::time::DAY;

/// For how long a tariff is missed before its first reading and after its last. Beyond that it is
/// taken to be out of use.
const MAX_ABSENCE: u32 = 62 * DAY;

/// The part of `hole` in `times` for which the use of `channel` is missed, as a stretch.
pub(super) fn absence<S: Source>(
    source: &mut S,
    tapes: &mut [Tape],
    channel: Channel,
    hole: Hole,
    times: &Range<u32>,
) -> Result<Option<Stretch>, S::Error> {
    let is_sibling =
        |other: Channel| other.kind == channel.kind && ![0, channel.tariff].contains(&other.tariff);
    let mut siblings: Vec<_> = tapes
        .iter_mut()
        .filter(|tape| is_sibling(tape.channel))
        .collect();
    let end_of = |reading: Reading| reading.time.saturating_add(reading.seconds);
    let whole = match (hole.before, hole.after) {
        (Some(before), Some(after)) => end_of(before)..after.time,
        (Some(last), None) => end_of(last)..end_of(last).saturating_add(MAX_ABSENCE),
        (None, Some(first)) => first.time.saturating_sub(MAX_ABSENCE)..first.time,
        (None, None) => 0..0,
    };
    let mut missed = whole.start.max(times.start)..whole.end.min(times.end);
    if channel.tariff == 0 || siblings.is_empty() || missed.is_empty() {
        return Ok(None);
    }
    match (channel.kind, hole.after) {
        // Day and night tariffs take turns, so only one that runs alongside another is missed.
        (Kind::Interval, _) => {
            for neighbour in hole.before.into_iter().chain(hole.after) {
                let mut is_alongside = false;
                for sibling in &siblings {
                    let mut tape = Tape::new(sibling.channel, end_of(neighbour).into());
                    let latest = Scanner::new(source, &mut tape).before_origin()?;
                    is_alongside |= latest.is_some_and(|latest| end_of(latest) > neighbour.time);
                }
                if !is_alongside {
                    return Ok(None);
                }
            }
        }
        // A register that begins at zero has counted nothing before.
        (Kind::Register, Some(first)) if first.value == 0 => return Ok(None),
        // Other equipment may have other tariffs.
        (Kind::Register, Some(first)) => {
            for sibling in &mut siblings {
                let restarts = restarts(source, sibling, missed.start, first.time)?;
                missed.start = restarts.into_iter().fold(missed.start, u32::max);
            }
        }
        (Kind::Register, None) => {
            for sibling in &mut siblings {
                let restarts = restarts(source, sibling, whole.start, missed.end)?;
                missed.end = restarts.into_iter().fold(missed.end, u32::min);
            }
        }
    }
    Ok((!missed.is_empty()).then(|| Stretch::unknown(channel, missed)))
}

/// The times at which a register restarts, later than `after` and up to `through`.
fn restarts<S: Source>(
    source: &mut S,
    tape: &mut Tape,
    after: u32,
    through: u32,
) -> Result<Vec<u32>, S::Error> {
    let mut position = 0;
    while (tape.get(source, position - 1)?).is_some_and(|reading| reading.time > after) {
        position -= 1;
    }
    let mut times = Vec::new();
    while let Some(reading) = tape.get(source, position)?.filter(|r| r.time <= through) {
        times.extend((reading.restarted && reading.time > after).then_some(reading.time));
        position += 1;
    }
    Ok(times)
}
