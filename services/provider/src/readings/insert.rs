//! Merges arriving readings into those that are stored, and notices what calls for an alarm.

use std::collections::BTreeSet;
use std::ops::Range;

use gridseal_api::Result;
use gridseal_protocol::reading::{Kind, Quality};
use gridseal_store::Txn;

use super::block::Position;
use super::corrections::Corrections;
use super::{Arrival, Limit, Place, Storage, Stored};

/// Readings are merged a week at a time, so that two far apart do not load all that lies between.
const WEEK: u32 = 7 * 86_400;

/// What arriving readings did to those that were stored.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Changes {
    /// The readings that are new or different now, by channel.
    pub(crate) changed: Vec<Stored>,
    pub(crate) added: u64,
    pub(crate) corrections: u64,
    /// Different values that may not replace the stored one.
    pub(crate) outranked: u64,
    /// One of those was unsealed, and for a meter that seals.
    pub(crate) kept_out_unsealed: bool,
    /// Those that a void or an erasure holds against.
    pub(crate) withheld: u64,
    /// The times at which a register fell or restarted.
    pub(crate) register_resets: Vec<u32>,
    /// The times of the readings that show more use than the meter's limit allows.
    pub(crate) jumps: Vec<u32>,
    /// When a reading was received whose own time cannot be right.
    pub(crate) misdated_at: Option<u64>,
}

/// Stores `arrived`, which is in order of arrival.
pub(crate) fn insert(
    txn: &mut Txn,
    storage: &dyn Storage,
    meter: &str,
    arrived: Vec<impl Into<Arrival>>,
) -> Result<Changes> {
    let arrived = arrived.into_iter().map(Into::into).collect();
    let mut changes = insert_all(txn, storage, vec![(meter, arrived)])?;
    Ok(changes.pop().unwrap_or_default())
}

/// The same for different meters at once, with the changes of each.
pub(crate) fn insert_all(
    txn: &mut Txn,
    storage: &dyn Storage,
    by_meter: Vec<(&str, Vec<Arrival>)>,
) -> Result<Vec<Changes>> {
    let week =
        |Arrival { stored, .. }: &Arrival| (stored.reading.channel, stored.reading.time / WEEK);
    // For each place, the position of its meter and what is to be merged there.
    let (mut meters, mut places, mut merges) = (Vec::new(), Vec::new(), Vec::new());
    for (meter, mut arrived) in by_meter {
        let (mut changes, mut corrections) = (Changes::default(), Corrections::load(txn, meter)?);
        arrived.sort_by_key(|new| Position::of(&new.stored));
        for near in arrived.chunk_by(|a, b| week(a) == week(b)) {
            let (first, last) = (near[0].stored.reading, near[near.len() - 1].stored.reading);
            let range = first.time.into()..u64::from(last.time) + 1;
            let admitted = corrections.admit(txn, meter, &range, near)?;
            changes.withheld += (near.len() - admitted.len()) as u64;
            merges.push((meters.len(), admitted));
            places.push(Place {
                meter,
                channel: first.channel,
                range,
            });
        }
        meters.push((changes, corrections));
    }
    storage.edit_many(txn, &places, &mut |index, readings| {
        let ((meter, admitted), range) = (&merges[index], &places[index].range);
        let (changes, corrections) = &mut meters[*meter];
        let mut touched = Touched::default();
        for new in admitted {
            let merged = merge(readings, new);
            changes.kept_out_unsealed |=
                matches!(merged, Merged::Outranked) && new.stored.is_unvouched();
            touched.note(merged, new.stored.reading.time, changes);
        }
        touched.marked = mark_restarts(readings, range, corrections);
        touched.report(readings, range, corrections.limit(), changes);
    })?;
    Ok(meters.into_iter().map(|(changes, _)| changes).collect())
}

/// What became of one arriving reading.
pub(super) enum Merged {
    Added,
    Corrected,
    /// The same value, which was left out until now.
    Counted,
    Repeated,
    Outranked,
}

pub(super) fn merge(readings: &mut Vec<Stored>, arrival: &Arrival) -> Merged {
    let mut new = arrival.stored;
    let index = readings.partition_point(|held| held.reading.time < new.reading.time);
    let is_in_its_place = |held: &&mut Stored| held.reading.time == new.reading.time;
    let Some(held) = readings.get_mut(index).filter(is_in_its_place) else {
        readings.insert(index, new);
        return Merged::Added;
    };
    let is_repeat = new.has_value_of(held);
    let unchanged = if is_repeat {
        Merged::Repeated
    } else {
        Merged::Outranked
    };
    if !arrival.may_replace(held) {
        return unchanged;
    }
    // Nothing that a station may have made up outlasts the meter's own word.
    if new.is_sealed() && held.is_unvouched() && arrival.replaces(held) {
        (held.announced_restart, held.equipment) = (false, 0);
        held.first_enrolment = new.first_enrolment;
    }
    // A file that is read again does not know of the swap that a live port once saw.
    held.announced_restart |= new.announced_restart;
    held.first_enrolment = held.first_enrolment.min(new.first_enrolment);
    // Nor need a repeat know whose register it is.
    if is_repeat && (held.equipment == 0 || new.equipment == 0) {
        held.equipment = held.equipment.max(new.equipment);
        new.equipment = held.equipment;
    }
    if !arrival.replaces(held) {
        return unchanged;
    }
    new.announced_restart = held.announced_restart;
    new.first_enrolment = held.first_enrolment;
    new.reading.restarted = held.reading.restarted;
    if is_repeat {
        new.received_at = new.received_at.min(held.received_at);
    }
    let old = std::mem::replace(held, new);
    match is_repeat {
        false => Merged::Corrected,
        true if old.left_out() == new.left_out() => Merged::Repeated,
        true => Merged::Counted,
    }
}

/// The positions of the readings in `range`, and of the first `more` after it.
fn reach(readings: &[Stored], range: &Range<u64>, more: usize) -> Range<usize> {
    let at = |time| readings.partition_point(|stored| u64::from(stored.reading.time) < time);
    at(range.start)..readings.len().min(at(range.end) + more)
}

/// Sets `restarted` anew after a change within `range`, and returns the times where it changed.
pub(super) fn mark_restarts(
    readings: &mut [Stored],
    range: &Range<u64>,
    corrections: &Corrections,
) -> BTreeSet<u32> {
    let mut marked = BTreeSet::new();
    for index in reach(readings, range, 1) {
        let stored = readings[index];
        let restarted = match readings[..index].last() {
            Some(before) if stored.reading.channel.kind == Kind::Register => {
                let announced =
                    stored.announced_restart || corrections.has_restart_between(before, &stored);
                !stored.continues(before, announced)
            }
            _ => stored.announced_restart,
        };
        if restarted != stored.reading.restarted {
            readings[index].reading.restarted = restarted;
            marked.insert(stored.reading.time);
        }
    }
    marked
}

/// The times at which one edit changed something.
#[derive(Default)]
struct Touched {
    added: BTreeSet<u32>,
    replaced: BTreeSet<u32>,
    marked: BTreeSet<u32>,
}

impl Touched {
    fn note(&mut self, merged: Merged, time: u32, changes: &mut Changes) {
        match merged {
            Merged::Added => changes.added += u64::from(self.added.insert(time)),
            Merged::Corrected | Merged::Counted => {
                changes.corrections += u64::from(matches!(merged, Merged::Corrected));
                self.replaced.insert(time);
            }
            Merged::Outranked => changes.outranked += 1,
            Merged::Repeated => {}
        }
    }

    fn is_added(&self, stored: &Stored) -> bool {
        self.added.contains(&stored.reading.time)
    }

    fn is_changed(&self, stored: &Stored) -> bool {
        let time = &stored.reading.time;
        self.is_added(stored) || self.replaced.contains(time) || self.marked.contains(time)
    }

    fn report(&self, readings: &[Stored], range: &Range<u64>, limit: Limit, changes: &mut Changes) {
        let has_value = |stored: &&Stored| {
            stored.left_out().is_none() && stored.reading.quality != Quality::Null
        };
        let reach = reach(readings, range, 2);
        // The last register with a value, unless there has been a restart since.
        let mut before = readings[..reach.start].iter().rfind(has_value);
        for stored in &readings[reach] {
            let (reading, is_changed) = (stored.reading, self.is_changed(stored));
            if is_changed {
                changes.changed.push(*stored);
                if stored.left_out().is_some() {
                    changes.misdated_at = Some(stored.confirmed_at);
                }
            }
            before = before.filter(|_| !reading.restarted);
            if !has_value(&stored) {
                continue;
            }
            let kind = reading.channel.kind;
            let (is_reset, is_jump) = match (kind, before.replace(stored)) {
                (Kind::Interval, _) => (
                    false,
                    is_changed && !limit.allows(kind, reading.value, reading.seconds),
                ),
                (Kind::Register, None) => (is_changed && reading.restarted, false),
                (Kind::Register, Some(before)) => {
                    let seconds = reading.time - before.reading.time;
                    match reading.value.checked_sub(before.reading.value) {
                        // While a series is being corrected it falls where the correction has got to.
                        None => (self.is_added(stored) || self.is_added(before), false),
                        Some(rise) => (
                            false,
                            (is_changed || self.is_changed(before))
                                && !limit.allows(kind, rise, seconds),
                        ),
                    }
                }
            };
            changes
                .register_resets
                .extend(is_reset.then_some(reading.time));
            changes.jumps.extend(is_jump.then_some(reading.time));
        }
    }
}
