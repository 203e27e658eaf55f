//! Opens one meter's sealed items, counts them, and answers with receipts.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;
use std::sync::LazyLock;

use gridseal_api::v1::{Alarm, AlarmKind, MeterEntry, MeterReceipt, Series};
use gridseal_api::{Result, time};
use gridseal_protocol::payload::Item;
use gridseal_protocol::seal::{Notice, Receipt, Sealed, SeriesKey, Tally};
use gridseal_runtime::telemetry;
use gridseal_store::Txn;
use opentelemetry::metrics::Counter;

use super::{Account, Keys};
use crate::alarms;
use crate::arrivals::Arrivals;
use crate::readings::{ItemId, Source, corrections};

static UNOPENED: LazyLock<Counter<u64>> = LazyLock::new(|| {
    telemetry::counter(
        "gridseal.unopened.items",
        "Sealed items that did not open, and were dropped",
    )
});

/// A few can be honest ones, sealed to the key from before `service replace`.
const UNOPENED_PER_ALARM: u64 = 10;
/// The meter reports a gap that stays, but a station that drops one item can drop that report too.
const MAX_GAP_SECONDS: u64 = 2 * 3600;

/// An older alarm under a number that has come before is a replay, of one that retention may have taken.
const REPEATED_ALARM_SECONDS: u64 = 7 * alarms::DAY;

/// What became of a sealed item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opened {
    /// It is the latest that the meter is known to have made.
    Latest,
    Earlier,
    /// It opened, and must stay with its sender.
    NoRoom,
    /// It is forged, or sealed under a key that the provider does not have.
    Not,
}

/// A series that the batch has touched.
struct InUse {
    account: Account,
    tally: Tally,
    keys: Vec<SeriesKey>,
    /// Which key to make a receipt with, if one is owed.
    answer_with: Option<usize>,
    has_unopened_ask: bool,
}

pub(crate) struct Opener<'a> {
    meter: &'a MeterEntry,
    keys: &'a Keys,
    now: u64,
    in_use: BTreeMap<u64, InUse>,
}

impl<'a> Opener<'a> {
    pub(crate) fn new(meter: &'a MeterEntry, keys: &'a Keys, now: u64) -> Self {
        Self {
            meter,
            keys,
            now,
            in_use: BTreeMap::new(),
        }
    }

    /// Since when the meter is known to seal: by the registry's word, or by its first item.
    pub(crate) fn sealed_since(&self, txn: &Txn) -> Result<Option<u64>> {
        let Some(present) = self.meter.series.last().filter(|last| !last.has_ended()) else {
            return Ok(self.meter.unsealed_before);
        };
        let first_at = match self.in_use.get(&present.id) {
            Some(in_use) => in_use.account.first_at,
            None => Account::load(txn, &self.meter.name, present.id)?.first_at,
        };
        let by_item = Some(first_at).filter(|time| *time != 0);
        Ok(by_item.into_iter().chain(self.meter.unsealed_before).min())
    }

    /// Adds what `sealed` holds to `arrivals`, if it opens.
    pub(crate) fn open(
        &mut self,
        txn: &mut Txn,
        sealed: &Sealed,
        arrivals: &mut Arrivals,
    ) -> Result<Opened> {
        let (meter, now) = (self.meter, self.now);
        let Some(series) = meter.series_showing(sealed.series_bits, now) else {
            return Ok(Opened::Not);
        };
        let in_use = self.use_series(txn, series)?;
        let mut keys = in_use.keys.iter().enumerate();
        let Some((key, contents)) = keys.find_map(|(at, key)| Some((at, key.open(sealed).ok()?)))
        else {
            in_use.has_unopened_ask |= sealed.head.asks;
            return Ok(Opened::Not);
        };
        let mut tally = in_use.tally.clone();
        let noted = tally.note(sealed.head, !contents.is_empty());
        // No station has a say in any of this.
        let source = Source {
            enrolment: series.enrolment,
            received_at: now,
            item: ItemId {
                series: series.id,
                number: sealed.head.number,
            },
            // What it holds may still be new, if the meter's store has gone back in time.
            only_fills: noted.is_repeat,
        };
        let erased = match sealed.head.is_urgent || noted.is_repeat {
            true => corrections::erased_times(txn, &meter.name)?,
            false => Vec::new(),
        };
        let is_wanted = |item: &Item| belongs(item, series, source, &erased);
        match Notice::from_contents(&contents) {
            Some(_) if noted.is_repeat => {}
            Some(notice) => {
                if let Some(kind) = alarm_for(notice, &mut tally, &mut in_use.account) {
                    alarms::raise(txn, Alarm::about(&meter.name, kind, now))?;
                }
            }
            None if arrivals.add(txn, &contents, source, is_wanted)? => {}
            None => return Ok(Opened::NoRoom),
        }
        (in_use.tally, in_use.account.last_at) = (tally, now);
        if in_use.account.first_at == 0 {
            in_use.account.first_at = now;
        }
        // The meter reads receipts under its newest key, and a backlog may be under an older one.
        if sealed.head.asks || noted.shows_gap {
            in_use.answer_with = Some(in_use.answer_with.map_or(key, |other| other.min(key)));
        }
        Ok(if noted.is_highest {
            Opened::Latest
        } else {
            Opened::Earlier
        })
    }

    /// Counts an item that has not opened and is being dropped. If it was the meter's, its journal has it.
    pub(crate) fn count_unopened(&mut self, txn: &mut Txn, sealed: &Sealed) -> Result<()> {
        UNOPENED.add(1, &[]);
        let (meter, now) = (self.meter, self.now);
        let series = meter.series_showing(sealed.series_bits, now);
        let Some(series) = series.or(meter.series.last()) else {
            return Ok(());
        };
        let account = &mut self.use_series(txn, series)?.account;
        account.unopened += 1;
        if account.unopened.is_multiple_of(UNOPENED_PER_ALARM) {
            let alarm = Alarm::about(&meter.name, AlarmKind::ItemsDoNotOpen, now);
            alarms::raise_daily(txn, alarm)?;
        }
        Ok(())
    }

    /// Stores the tallies. The `receipts` that it adds may be sent once that is committed.
    pub(crate) fn finish(self, txn: &mut Txn, receipts: &mut Vec<MeterReceipt>) -> Result<()> {
        for (series, in_use) in self.in_use {
            let (mut account, tally) = (in_use.account, in_use.tally);
            if account.set_tally(&tally, self.now) > MAX_GAP_SECONDS {
                let alarm = Alarm::about(&self.meter.name, AlarmKind::ItemsMissing, self.now);
                alarms::raise_daily(txn, alarm)?;
            }
            let receipt = match in_use.answer_with {
                Some(key) => {
                    // Above the clock, so that the meter takes receipts after a restore.
                    account.counter = (account.counter + 1).max(time::now_micros());
                    let counter = account.counter;
                    Some(in_use.keys[key].write_receipt(&Receipt { counter, tally }))
                }
                None => in_use.has_unopened_ask.then(|| Receipt::blank(series)),
            };
            receipts.extend(receipt.map(|receipt| MeterReceipt {
                meter: self.meter.name.clone(),
                receipt,
            }));
            account.save(txn, &self.meter.name, series);
        }
        Ok(())
    }

    fn use_series(&mut self, txn: &Txn, series: &Series) -> Result<&mut InUse> {
        Ok(match self.in_use.entry(series.id) {
            Entry::Occupied(in_use) => in_use.into_mut(),
            Entry::Vacant(place) => {
                let mut account = Account::load(txn, &self.meter.name, series.id)?;
                place.insert(InUse {
                    tally: account.tally()?,
                    keys: self.keys.of(series, &mut account.keys)?,
                    answer_with: None,
                    has_unopened_ask: false,
                    account,
                })
            }
        })
    }
}

/// What dates from after a change of provider is the next provider's, to whom the meter seals it again.
fn belongs(item: &Item, series: &Series, source: Source, erased: &[Range<u64>]) -> bool {
    let is_in_time = |time: u64| !series.changed_provider || time < series.ended_at;
    let is_repeat = source.only_fills;
    match item {
        Item::Reading(reading) => is_in_time(reading.time.into()),
        // One that is stored already is not raised again, so only a deleted one must be kept out.
        Item::Alarm(alarm) => {
            let time = u64::from(alarm.time);
            let may_have_expired = is_repeat && time + REPEATED_ALARM_SECONDS < source.received_at;
            is_in_time(time)
                && !may_have_expired
                && !erased.iter().any(|times| times.contains(&time))
        }
        Item::CommandResult(_) => true,
        Item::Unknown(_) => !is_repeat,
    }
}

fn alarm_for(notice: Notice, tally: &mut Tally, account: &mut Account) -> Option<AlarmKind> {
    match notice {
        Notice::Overdue => Some(AlarmKind::ReceiptsOverdue),
        Notice::RolledBack => Some(AlarmKind::MeterRolledBack),
        Notice::Gone(numbers) => {
            let lost = tally.give_up(numbers);
            account.lost = account.lost.saturating_add(lost);
            (lost > 0).then_some(AlarmKind::ItemsLost)
        }
        _ => None,
    }
}
