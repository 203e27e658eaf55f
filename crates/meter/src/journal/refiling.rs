//! Numbers items anew when they turn out to be in the wrong place.

use anyhow::Result;
use gridseal_api::v1::MeterSeries;
use gridseal_delivery::Priority;
use gridseal_protocol::payload::{Contents, Item};
use gridseal_protocol::seal::Notice;
use gridseal_store::Txn;

use super::{BATCH, Entry, Journal, Volume, entries};
use crate::outbox::{self, as_reading};

impl Journal {
    /// Gives it a volume for each series of the meter's profile, and no other.
    pub(crate) fn follow(
        &mut self,
        txn: &mut Txn,
        profile: &[MeterSeries],
        limit_bytes: u64,
    ) -> Result<()> {
        let (mut earlier, mut just_left) = (std::mem::take(&mut self.volumes), Vec::new());
        for series in profile {
            let takes_before = match series.closed {
                true => Some(0),
                false => Some(series.takes_before).filter(|time| *time != 0),
            };
            let at = earlier.iter().position(|volume| volume.series == series.id);
            if let Some(volume) = at.map(|at| earlier[at]).filter(Volume::is_present)
                && series.takes_before != 0
            {
                just_left.push((volume, series.takes_before));
            }
            let held = at
                .filter(|_| !series.redirected)
                .map(|at| earlier.remove(at));
            if held.is_some() || !series.closed {
                self.volumes.push(Volume {
                    series: series.id,
                    takes_before,
                    ..held.unwrap_or_default()
                });
            }
        }
        self.limit_bytes = if profile.is_empty() { 0 } else { limit_bytes };
        for (volume, time) in just_left {
            self.pass_on(txn, &volume, time)?;
        }
        // Its provider is gone, or a restored registry has never heard of it.
        for mut unlisted in earlier {
            let confirmed = unlisted.progress.confirmed;
            let mut all = remove_from(txn, &mut unlisted, 0)?;
            all.retain(|entry| entry.number >= confirmed);
            self.add_again(txn, all)?;
        }
        Ok(())
    }

    /// Goes on from the provider's `next`, with all that its last receipt had not confirmed.
    pub(crate) fn renumber(&mut self, txn: &mut Txn, series: u64, next: u32) -> Result<()> {
        let Some(volume) = self
            .volumes
            .iter_mut()
            .find(|volume| volume.series == series)
        else {
            return Ok(());
        };
        let confirmed = volume.progress.confirmed;
        let doubtful = remove_from(txn, volume, confirmed)?;
        volume.next = volume.next.max(next);
        volume.append(txn, &Notice::RolledBack.to_contents(), true)?;
        self.add_again(txn, doubtful)
    }

    /// Copies what dates from the change of provider on. It was numbered before the meter knew of that.
    fn pass_on(&mut self, txn: &mut Txn, former: &Volume, changed_at: u64) -> Result<()> {
        let (mut start, is_later) = (0, |time: u32| u64::from(time) >= changed_at);
        while let page @ [.., last] = &entries(txn, former.series, start..former.next, BATCH)?[..] {
            let mut readings = Vec::new();
            for entry in page {
                let items = Contents::of(&entry.contents).items;
                if matches!(items[..], [(Item::Alarm(alarm), _)] if is_later(alarm.time)) {
                    self.add_whole(txn, &entry.contents, true)?;
                }
                readings.extend(items.into_iter().filter_map(as_reading));
            }
            readings.retain(|(reading, _)| is_later(reading.time));
            self.add_readings(txn, &readings)?;
            start = last.number + 1;
        }
        Ok(())
    }

    fn add_again(&mut self, txn: &mut Txn, mut entries: Vec<Entry>) -> Result<()> {
        // A notice is about numbers that no longer apply.
        entries.retain(|entry| Notice::from_contents(&entry.contents).is_none());
        let mut bulk = Vec::new();
        for Entry {
            is_urgent,
            contents,
            ..
        } in entries
        {
            match (self.volumes.is_empty(), is_urgent) {
                (true, true) => outbox::queue(Priority::Urgent).push(txn, &contents)?,
                (true, false) => outbox::queue(Priority::Bulk).push(txn, &contents)?,
                (false, true) => self.add_whole(txn, &contents, true)?,
                (false, false) => bulk.push(contents),
            }
        }
        self.add_bulk(txn, &bulk)
    }
}

/// Deletes the entries from `start` on, and returns them.
fn remove_from(txn: &mut Txn, volume: &mut Volume, start: u32) -> Result<Vec<Entry>> {
    let removed = entries(txn, volume.series, start..u32::MAX, usize::MAX)?;
    removed.iter().for_each(|entry| volume.delete(txn, entry));
    Ok(removed)
}
