//! Voiding readings, undoing that, erasing them, and setting a meter's limit, each within one transaction.

use std::ops::Range;

use gridseal_api::v1::{GetCorrectionsResponse, Void};
use gridseal_api::{Error, Result, names, time};
use gridseal_protocol::reading::Channel;
use gridseal_store::Txn;

use super::corrections::{Corrections, VOIDED, shelf};
use super::{Arrival, Storage, Stored, insert};
use crate::series;

const MAX_VOIDS: usize = 128;
/// A void is one transaction, so that it is never half made.
const MAX_VOIDED_READINGS: u64 = 1_000_000;

/// One meter's readings, open to correction.
pub(crate) struct Editor<'a> {
    storage: &'a dyn Storage,
    meter: &'a str,
    /// What the live stream must be told.
    pub(crate) changed: Vec<Stored>,
}

impl<'a> Editor<'a> {
    pub(crate) fn new(storage: &'a dyn Storage, meter: &'a str) -> Self {
        Self {
            storage,
            meter,
            changed: Vec::new(),
        }
    }

    /// Makes `void`, and returns it with its count, and with an id if it had none.
    pub(crate) fn void(&mut self, txn: &mut Txn, mut void: Void) -> Result<Void> {
        let mut corrections = Corrections::load(txn, self.meter)?;
        if corrections.voids.len() >= MAX_VOIDS {
            let undone = corrections
                .voids
                .iter()
                .position(|void| void.undo_time.is_some());
            corrections.voids.remove(undone.ok_or_else(|| {
                Error::Full(format!(
                    "a meter can have {MAX_VOIDS} voids; undo some, and void one range that covers them"
                ))
            })?);
        }
        if void.id == 0 {
            // Above the clock, so that no restore and no other provider gives the same id again.
            void.id = txn.next("voids", time::now_micros())?;
        }
        if corrections.voids.iter().any(|made| made.id == void.id) {
            return Err(Error::Exists(format!(
                "there is a void {} already",
                void.id
            )));
        }
        let (range, shelf) = (time::range(void.range)?, shelf(self.meter, &void));
        for channel in channels(txn, self.storage, self.meter)? {
            let (storage, place) = (self.storage, (self.meter, channel));
            while let removed @ [first, ..] =
                &corrections.remove_some(txn, storage, place, &range, &mut self.changed)?[..]
            {
                void.readings += removed.len() as u64;
                if void.readings > MAX_VOIDED_READINGS {
                    return Err(Error::Invalid(format!(
                        "that range holds more than {MAX_VOIDED_READINGS} readings; void it in parts"
                    )));
                }
                let later = first.reading.time.into()..range.end;
                VOIDED.edit(txn, &shelf, channel, later, &mut |held| {
                    held.extend(removed)
                })?;
                self.changed.extend(removed.iter().map(|stored| Stored {
                    is_voided: true,
                    ..*stored
                }));
            }
        }
        corrections.add_void(void.clone(), series::first_unseen(txn, self.meter)?);
        corrections.save(txn, self.meter);
        Ok(void)
    }

    /// Lets a void's readings arrive again, as received when they were. Returns how many stand.
    pub(crate) fn undo_void(&mut self, txn: &mut Txn, id: u64, now: u64) -> Result<u64> {
        let mut corrections = Corrections::load(txn, self.meter)?;
        let Some(void) = corrections.voids.iter_mut().find(|void| void.id == id) else {
            return Err(Error::NotFound(format!(
                "{} has no void {id}; `gridseal readings voids` shows them",
                names::quote(self.meter)
            )));
        };
        if void.undo_time.is_some() {
            return Err(Error::Invalid(format!(
                "the void {id} has been undone already"
            )));
        }
        void.undo_time = time::timestamp(now);
        let (shelf, mut restored) = (shelf(self.meter, void), 0);
        corrections.save(txn, self.meter);
        for channel in channels(txn, &VOIDED, &shelf)? {
            let voided = VOIDED.read(txn, &shelf, channel, 0..u64::MAX, usize::MAX)?;
            // They were let in once, so none of them is a mere resend.
            let loaded = Some(u32::MAX);
            let arrived = voided.into_iter().map(|stored| Arrival {
                loaded,
                ..stored.into()
            });
            let changes = insert(txn, self.storage, self.meter, arrived.collect())?;
            restored += changes.added + changes.corrections;
            self.changed.extend(changes.changed);
        }
        while VOIDED.erase_some(txn, &shelf)? > 0 {}
        Ok(restored)
    }

    /// From now on, drops the readings of `range` that are on their way at the time `now`.
    pub(crate) fn begin_erasure(&self, txn: &mut Txn, range: Range<u64>, now: u64) -> Result<()> {
        let mut corrections = Corrections::load(txn, self.meter)?;
        corrections.add_erasure(range, now, series::first_unseen(txn, self.meter)?);
        corrections.save(txn, self.meter);
        Ok(())
    }

    /// Deletes some readings of `range`, voided or not, and returns how many; 0 once none is left.
    pub(crate) fn erase_some_in(&mut self, txn: &mut Txn, range: &Range<u64>) -> Result<u64> {
        let mut corrections = Corrections::load(txn, self.meter)?;
        let shelves = corrections.voids.iter().map(|void| shelf(self.meter, void));
        let (shelves, mut erased): (Vec<_>, _) = (shelves.collect(), 0);
        for channel in channels(txn, self.storage, self.meter)? {
            let (place, marked) = ((self.meter, channel), &mut self.changed);
            erased += corrections
                .remove_some(txn, self.storage, place, range, marked)?
                .len();
        }
        for shelf in &shelves {
            for channel in channels(txn, &VOIDED, shelf)? {
                let (place, marked) = ((shelf.as_str(), channel), &mut Vec::new());
                erased += corrections
                    .remove_some(txn, &VOIDED, place, range, marked)?
                    .len();
            }
        }
        corrections.save(txn, self.meter);
        Ok(erased as u64)
    }

    /// The same for all times, which is quicker. The voids go with the last of their readings.
    pub(crate) fn erase_some(&self, txn: &mut Txn) -> Result<u64> {
        let mut corrections = Corrections::load(txn, self.meter)?;
        let mut erased = self.storage.erase_some(txn, self.meter)?;
        for void in &corrections.voids {
            erased += VOIDED.erase_some(txn, &shelf(self.meter, void))?;
        }
        if erased == 0 {
            corrections.clear();
            corrections.save(txn, self.meter);
        }
        Ok(erased)
    }

    pub(crate) fn set_limit(&self, txn: &mut Txn, max_per_hour: u32) -> Result<()> {
        let mut corrections = Corrections::load(txn, self.meter)?;
        corrections.max_per_hour = max_per_hour;
        corrections.save(txn, self.meter);
        self.storage.publish_limit(txn, self.meter, max_per_hour)
    }

    pub(crate) fn describe(&self, txn: &Txn) -> Result<GetCorrectionsResponse> {
        let corrections = Corrections::load(txn, self.meter)?;
        Ok(GetCorrectionsResponse {
            max_per_hour: corrections.limit().per_hour,
            voids: corrections.voids,
        })
    }
}

fn channels(txn: &Txn, storage: &dyn Storage, meter: &str) -> Result<Vec<Channel>> {
    let mut channels = Vec::new();
    while let Some(next) = storage.next_channel(txn, meter, channels.last().copied())? {
        channels.push(next);
    }
    Ok(channels)
}
