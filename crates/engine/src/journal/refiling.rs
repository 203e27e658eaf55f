//! Numbers items anew when they turn out to be in the wrong place.

use alloc::vec::Vec;
use core::ops::Range;

use gridseal_protocol::payload::{Contents, Item};
use gridseal_protocol::seal::Notice;

use super::{Journal, Packer, Volume, next_entry};
use crate::messages::MeterSeries;
use crate::outbox::as_reading;
use crate::{Result, Tables, queue};

impl Journal {
    /// Gives it a volume for each series of the meter's profile, and no other.
    pub(crate) fn follow(
        &mut self,
        tables: &mut dyn Tables,
        profile: &[MeterSeries],
        limit_bytes: u64,
    ) -> Result<()> {
        let (mut earlier, mut just_left) = (core::mem::take(&mut self.volumes), Vec::new());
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
            if held.is_some() || !(series.closed || series.redirected) {
                self.volumes.push(Volume {
                    series: series.id,
                    takes_before,
                    ..held.unwrap_or_default()
                });
            }
        }
        self.limits.journal_bytes = if profile.is_empty() { 0 } else { limit_bytes };
        for (volume, time) in just_left {
            self.pass_on(tables, &volume, time)?;
        }
        // Its provider is gone, or a restored registry has never heard of it.
        for mut unlisted in earlier {
            let unconfirmed = unlisted.progress.confirmed..unlisted.next;
            self.add_again(tables, unlisted.series, unconfirmed)?;
            remove(tables, &mut unlisted, 0..u32::MAX)?;
        }
        Ok(())
    }

    /// Goes on from the provider's `next`, with all that its last receipt had not confirmed.
    pub(crate) fn renumber(
        &mut self,
        tables: &mut dyn Tables,
        series: u64,
        next: u32,
    ) -> Result<()> {
        let Some(volume) = self.volume(series) else {
            return Ok(());
        };
        let doubtful = volume.progress.confirmed..volume.next;
        volume.next = volume.next.max(next);
        volume.append(tables, &Notice::RolledBack.to_contents(), true)?;
        self.add_again(tables, series, doubtful.clone())?;
        (self.volume(series)).map_or(Ok(()), |volume| remove(tables, volume, doubtful))
    }

    /// Copies what dates from the change of provider on. It was numbered before the meter knew of that.
    fn pass_on(&mut self, tables: &mut dyn Tables, former: &Volume, changed_at: u64) -> Result<()> {
        let is_later = |time: u32| u64::from(time) >= changed_at;
        let (mut rest, mut packer) = (0..former.next, Packer::default());
        while let Some(entry) = next_entry(tables, former.series, &mut rest)? {
            let items = Contents::of(&entry.contents).items;
            if matches!(items[..], [(Item::Alarm(alarm), _)] if is_later(alarm.time)) {
                self.add_whole(tables, &entry.contents, true)?;
            }
            let readings = items.into_iter().filter_map(as_reading);
            for reading in readings.filter(|(reading, _)| is_later(reading.time)) {
                packer.add(self, tables, reading)?;
            }
        }
        packer.flush(self, tables)
    }

    /// Copies the items of a series that have one of `numbers`: to the outbox, if the meter no longer seals.
    fn add_again(
        &mut self,
        tables: &mut dyn Tables,
        series: u64,
        mut numbers: Range<u32>,
    ) -> Result<()> {
        let mut packer = Packer::default();
        while let Some(entry) = next_entry(tables, series, &mut numbers)? {
            // A notice is about numbers that no longer apply.
            if Notice::from_contents(&entry.contents).is_some() {
                continue;
            }
            match (self.volumes.is_empty(), entry.is_urgent) {
                (true, _) => queue::push(tables, entry.priority(), &entry.contents)?,
                (false, true) => self.add_whole(tables, &entry.contents, true)?,
                (false, false) => packer.add_payload(self, tables, &entry.contents)?,
            }
        }
        packer.flush(self, tables)
    }
}

fn remove(tables: &mut dyn Tables, volume: &mut Volume, mut numbers: Range<u32>) -> Result<()> {
    while let Some(entry) = next_entry(tables, volume.series, &mut numbers)? {
        volume.delete(tables, &entry)?;
    }
    Ok(())
}
