//! What operators have said of a meter's readings, and how that holds against those that arrive later.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use gridseal_api::v1::Void;
use gridseal_api::{Result, time};
use gridseal_protocol::reading::{Channel, Kind};
use gridseal_runtime::Node;
use gridseal_store::{Table, Txn};

use super::block::Position;
use super::blocks::{Blocks, Ending};
use super::insert::{mark_restarts, merge};
use super::{Arrival, ItemId, Limit, Storage, Stored};

/// By meter.
pub(super) const CORRECTIONS: Table<Corrections> = Table::new("corrections").claimed();
/// Voided readings, in any kind of store. Each void's stand under its [`shelf`] as under a meter.
pub(super) const VOIDED: Blocks = Blocks(Table::new("voided readings"), Ending::Plain);

/// Past these the oldest are forgotten. They matter only while older data is on its way.
const MAX_ERASURES: usize = 64;
const MAX_RESTARTS: usize = 1024;
const READINGS_PER_EDIT: usize = 16_384;

#[derive(PartialEq, prost::Message)]
pub(super) struct Corrections {
    /// Oldest first.
    #[prost(message, repeated, tag = "1")]
    pub(super) voids: Vec<Void>,
    #[prost(message, repeated, tag = "2")]
    erasures: Vec<Erasure>,
    /// The positions of restarts that were announced by readings which have been taken out since.
    #[prost(bytes, repeated, tag = "3")]
    restarts: Vec<Vec<u8>>,
    /// 0 for the default.
    #[prost(uint32, tag = "4")]
    pub(super) max_per_hour: u32,
    /// By the id of a void: what was not known of when it was made.
    #[prost(btree_map = "uint64, message", tag = "5")]
    unseen_by_void: BTreeMap<u64, Unseen>,
}

/// The first sealed item of each series that was not known of.
#[derive(PartialEq, prost::Message)]
struct Unseen {
    #[prost(message, repeated, tag = "1")]
    items: Vec<ItemId>,
}

#[derive(PartialEq, prost::Message)]
struct Erasure {
    #[prost(uint64, tag = "1")]
    start: u64,
    #[prost(uint64, tag = "2")]
    end: u64,
    #[prost(uint64, tag = "3")]
    made_at: u64,
    /// As in [`Unseen`].
    #[prost(message, repeated, tag = "4")]
    unseen: Vec<ItemId>,
}

impl Erasure {
    /// A meter can send a sealed reading again under a new number, so there only a later loading counts.
    fn holds_against(&self, new: &Arrival) -> bool {
        let time = u64::from(new.stored.reading.time);
        let may_be_resent = new.stored.is_sealed() && new.loaded.is_none() && time <= self.made_at;
        (self.start..self.end).contains(&time)
            && (may_be_resent || new.set_out_by(self.made_at, &self.unseen))
    }
}

/// No meter's name holds a tab.
pub(super) fn shelf(meter: &str, void: &Void) -> String {
    format!("{meter}\t{}", void.id)
}

fn made_at(void: &Void) -> u64 {
    void.create_time.as_ref().map_or(0, time::seconds)
}

/// The times of readings that each void and erasure of `meter` concerns, and when it last took effect.
pub(crate) fn edits(txn: &Txn, meter: &str) -> Result<Vec<(Range<u64>, u64)>> {
    let (corrections, mut edits) = (Corrections::load(txn, meter)?, Vec::new());
    for void in &corrections.voids {
        let undone_at = void.undo_time.as_ref().map_or(0, time::seconds);
        edits.push((time::range(void.range)?, made_at(void).max(undone_at)));
    }
    let erasures = corrections.erasures.iter();
    edits.extend(erasures.map(|erasure| (erasure.start..erasure.end, erasure.made_at)));
    Ok(edits)
}

impl Corrections {
    pub(super) fn load(txn: &Txn, meter: &str) -> Result<Self> {
        Ok(txn.get(&CORRECTIONS, meter)?.unwrap_or_default())
    }

    pub(super) fn save(&self, txn: &mut Txn, meter: &str) {
        if *self == Self::default() {
            txn.delete(&CORRECTIONS, meter);
        } else {
            txn.put(&CORRECTIONS, meter, self);
        }
    }

    pub(super) fn limit(&self) -> Limit {
        Limit::new(self.max_per_hour)
    }

    pub(super) fn add_void(&mut self, void: Void, unseen: Vec<ItemId>) {
        let voids = &self.voids;
        (self.unseen_by_void).retain(|id, _| voids.iter().any(|void| void.id == *id));
        self.unseen_by_void
            .insert(void.id, Unseen { items: unseen });
        self.voids.push(void);
    }

    pub(super) fn add_erasure(
        &mut self,
        Range { start, end }: Range<u64>,
        made_at: u64,
        unseen: Vec<ItemId>,
    ) {
        self.erasures
            .retain(|old| old.start < start || old.end > end);
        push_bounded(
            &mut self.erasures,
            Erasure {
                start,
                end,
                made_at,
                unseen,
            },
            MAX_ERASURES,
        );
    }

    /// Forgets what it says of readings, once there are none.
    pub(super) fn clear(&mut self) {
        self.voids.clear();
        self.unseen_by_void.clear();
        self.restarts.clear();
    }

    pub(super) fn has_restart_between(&self, before: &Stored, after: &Stored) -> bool {
        let mut restarts = self.restarts.iter().filter_map(|at| Position::ending(at));
        restarts.any(|at| Position::of(before) < at && at <= Position::of(after))
    }

    /// Says whether `stored` announces a restart that was not known.
    fn keep_restart(&mut self, stored: &Stored) -> bool {
        if !stored.announced_restart || stored.reading.channel.kind != Kind::Register {
            return false;
        }
        let at = Position::of(stored).to_bytes();
        let is_new = !self.restarts.contains(&at);
        if is_new {
            push_bounded(&mut self.restarts, at, MAX_RESTARTS);
        }
        is_new
    }

    /// Those of `arrived`, which are of one channel and within `range`, that no erasure or void
    /// holds against. What a void holds against joins its readings.
    pub(super) fn admit(
        &mut self,
        txn: &mut Txn,
        meter: &str,
        range: &Range<u64>,
        arrived: &[Arrival],
    ) -> Result<Vec<Arrival>> {
        let (channel, mut rest) = (arrived[0].stored.reading.channel, arrived.to_vec());
        rest.retain(|new| {
            !self
                .erasures
                .iter()
                .any(|erasure| erasure.holds_against(new))
        });
        for void in self.voids.iter().filter(|void| void.undo_time.is_none()) {
            let voided = time::range(void.range)?;
            if voided.end <= range.start || range.end <= voided.start {
                continue;
            }
            let unseen = self
                .unseen_by_void
                .get(&void.id)
                .map_or(&[][..], |unseen| &unseen.items);
            VOIDED.edit(
                txn,
                &shelf(meter, void),
                channel,
                range.clone(),
                &mut |held| {
                    rest.retain(|new| {
                        if !voided.contains(&new.stored.reading.time.into()) {
                            true
                        } else if new.set_out_by(made_at(void), unseen) {
                            merge(held, new);
                            false
                        } else {
                            // Without a time of loading, the same value again may be a mere resend.
                            new.loaded.is_some() || !holds_value(held, &new.stored)
                        }
                    });
                },
            )?;
        }
        if rest.len() < arrived.len() {
            let kept = arrived.iter().filter(|new| self.keep_restart(&new.stored));
            if kept.count() > 0 {
                self.save(txn, meter);
            }
        }
        Ok(rest)
    }

    /// Takes the first readings of one channel in `range` out of `storage`, and returns them. A
    /// register whose `restarted` changes by that is added to `marked`.
    pub(super) fn remove_some(
        &mut self,
        txn: &mut Txn,
        storage: &dyn Storage,
        (meter, channel): (&str, Channel),
        range: &Range<u64>,
        marked: &mut Vec<Stored>,
    ) -> Result<Vec<Stored>> {
        let removed = storage.read(txn, meter, channel, range.clone(), READINGS_PER_EDIT)?;
        let Some(last) = removed.last() else {
            return Ok(removed);
        };
        let part = range.start..u64::from(last.reading.time) + 1;
        for stored in &removed {
            self.keep_restart(stored);
        }
        storage.edit(txn, meter, channel, part.clone(), &mut |readings| {
            readings.retain(|stored| !part.contains(&stored.reading.time.into()));
            let times = mark_restarts(readings, &part, self);
            marked.extend(readings.iter().filter(|stored| {
                let time = stored.reading.time;
                times.contains(&time) && !range.contains(&time.into())
            }));
        })?;
        Ok(removed)
    }
}

/// Says that the meter's corrections will be read.
pub(crate) fn expect(txn: &Txn, meter: &str) {
    txn.expect(&CORRECTIONS, meter);
}

/// The times that have been erased for a meter, each up to when that was done.
pub(crate) fn erased_times(txn: &Txn, meter: &str) -> Result<Vec<Range<u64>>> {
    let past = |erasure: &Erasure| erasure.start..erasure.end.min(erasure.made_at + 1);
    Ok(Corrections::load(txn, meter)?
        .erasures
        .iter()
        .map(past)
        .collect())
}

fn holds_value(readings: &[Stored], stored: &Stored) -> bool {
    readings
        .binary_search_by_key(&stored.reading.time, |held| held.reading.time)
        .is_ok_and(|index| readings[index].has_value_of(stored))
}

fn push_bounded<T>(list: &mut Vec<T>, item: T, limit: usize) {
    if list.len() >= limit {
        list.remove(0);
    }
    list.push(item);
}

/// Keeps deleting voided readings past `retention`, and what was said of them.
pub(crate) fn enforce_retention(node: &Node, retention: Duration) {
    VOIDED.enforce_retention(node, retention);
    let interval = crate::sweep_interval(retention);
    crate::claims::sweep(node, interval, CORRECTIONS, move |txn, meter, mut kept| {
        let (meter, cutoff) = (String::from_utf8_lossy(meter), crate::cutoff(retention));
        let entries =
            |kept: &Corrections| kept.voids.len() + kept.erasures.len() + kept.restarts.len();
        let before = entries(&kept);
        for void in std::mem::take(&mut kept.voids) {
            // A void goes last, so that its readings can always be found.
            let has_readings = VOIDED
                .next_channel(txn, &shelf(&meter, &void), None)?
                .is_some();
            if has_readings || made_at(&void) >= cutoff {
                kept.voids.push(void);
            }
        }
        if kept.voids.is_empty() {
            kept.unseen_by_void.clear();
        }
        kept.erasures.retain(|erasure| erasure.made_at >= cutoff);
        kept.restarts
            .retain(|at| Position::ending(at).is_some_and(|at| u64::from(at.time) >= cutoff));
        if entries(&kept) < before {
            kept.save(txn, &meter);
        }
        Ok(())
    });
}
