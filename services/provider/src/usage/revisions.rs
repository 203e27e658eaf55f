//! When each day's use last changed. Nothing is stored for it: readings have their times of
//! receipt, and voids and erasures theirs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use gridseal_api::v1::{Revision, Revisions};
use gridseal_api::{Result, time};
use gridseal_formats::series::{Calendar, Piece};
use gridseal_protocol::reading::Kind;

use super::Meter;
use super::meter::{Arrival, Reported};
use crate::Provider;
use crate::readings::corrections;

/// The times that a void or an erasure concerns, and when it took effect.
type Edit = (Range<u64>, u64);

pub(super) async fn of(
    provider: &Provider,
    name: String,
    calendar: Calendar,
    range: Range<u32>,
) -> Result<Vec<Revisions>> {
    let meter = Meter::open(provider, &name).await?;
    let edits = (provider.store()).read(move |txn| corrections::edits(txn, &name));
    let (edits, mut all) = (edits.await?, Vec::new());
    for (quantity, reported) in &meter.reported {
        let mut days = Days {
            calendar: calendar.clone(),
            edits: edits.iter().map(|edit| reach(edit, reported)).collect(),
            last: 0..0,
            changed: BTreeMap::new(),
        };
        let mut rest = range.clone();
        loop {
            let start = rest.start;
            let next = meter.next_pieces_and_arrivals(*quantity, &mut rest).await?;
            let Some((pieces, arrivals)) = next else {
                break;
            };
            days.add(start..rest.start, &pieces, arrivals);
        }
        let tariffs = reported.channels.iter().map(|it| u32::from(it.tariff));
        let revision = |(start, changed): (u32, u64)| Revision {
            start: time::timestamp(start),
            update_time: time::timestamp(changed),
        };
        all.push(Revisions {
            quantity: *quantity as i32 + 1,
            tariffs: BTreeSet::from_iter(tariffs).into_iter().collect(),
            days: days.changed.into_iter().map(revision).collect(),
        });
    }
    Ok(all)
}

/// Taking out a register's first or last readings also takes the use between them and the rest.
fn reach((times, made_at): &Edit, Reported { channels, extent }: &Reported) -> Edit {
    if channels.iter().all(|it| it.kind == Kind::Interval) {
        return (times.clone(), *made_at);
    }
    let start = times.start.min(extent.end.saturating_sub(1).into());
    (start..times.end.max(u64::from(extent.start) + 1), *made_at)
}

struct Days {
    calendar: Calendar,
    edits: Vec<Edit>,
    /// The day that was last looked up.
    last: Range<u32>,
    /// By the day's start.
    changed: BTreeMap<u32, u64>,
}

impl Days {
    /// Takes the pieces in `window`.
    fn add(&mut self, window: Range<u32>, pieces: &[Piece], mut arrivals: Vec<Arrival>) {
        arrivals.sort_unstable_by_key(|arrival| arrival.time);
        // A long stretch may be cut into many pieces.
        let mut by_origin = BTreeMap::new();
        for piece in pieces {
            let (origin, kind) = (piece.origin(), piece.kind());
            let changed = *by_origin
                .entry((origin.start, origin.end, kind))
                .or_insert_with(|| self.last_change(&origin, kind, &arrivals));
            let mut time = piece.times.start;
            while time < piece.times.end {
                time = self.note(time, changed);
            }
        }
        // A reading that yields no use may have put an end to another's.
        for arrival in arrivals.iter().filter(|it| window.contains(&it.time)) {
            self.note(arrival.time, arrival.received_at);
        }
    }

    /// A stretch gets what better readings within it leave, so those count too.
    fn last_change(&self, origin: &Range<u32>, kind: Kind, arrivals: &[Arrival]) -> u64 {
        let is_register = kind == Kind::Register;
        let first = arrivals.partition_point(|arrival| arrival.time < origin.start);
        let within = (arrivals[first..].iter())
            .take_while(|arrival| arrival.time <= origin.end)
            .filter(|it| it.time < origin.end || (is_register && it.kind == kind));
        let end = u64::from(origin.end) + u64::from(is_register);
        let edited = self.last_edit(origin.start.into()..end);
        within.map(|it| it.received_at).fold(edited, u64::max)
    }

    fn last_edit(&self, times: Range<u64>) -> u64 {
        let overlapping = (self.edits.iter())
            .filter(|(edited, _)| edited.start < times.end && times.start < edited.end);
        overlapping.map(|(_, at)| *at).max().unwrap_or(0)
    }

    /// Notes a change at the time `changed` to the day that holds `time`, and returns its end.
    fn note(&mut self, time: u32, mut changed: u64) -> u32 {
        if !self.last.contains(&time) {
            self.last = self.calendar.at(time);
            changed = changed.max(self.last_edit(self.last.start.into()..self.last.end.into()));
        }
        let latest = self.changed.entry(self.last.start).or_default();
        *latest = changed.max(*latest);
        self.last.end
    }
}
