//! Packs readings into full items, with little more than one item's readings in memory.

use alloc::vec::Vec;

use gridseal_protocol::payload::{Contents, Item, MAX_READINGS, Uplink};
use gridseal_protocol::reading::{Origin, Reading};

use super::Journal;
use crate::outbox::as_reading;
use crate::{Result, Tables};

/// It must be [flushed](Packer::flush) in the end.
#[derive(Default)]
pub(super) struct Packer {
    readings: Vec<(Reading, Origin)>,
    /// How many there were when they were last seen to fit one item.
    fitting: usize,
}

/// Whether the readings have outgrown an item is looked at each time that there are so many more.
const STEP: usize = 16;

impl Packer {
    /// Packs its readings anew. A payload that holds anything else is kept as it is.
    pub(super) fn add_payload(
        &mut self,
        journal: &mut Journal,
        tables: &mut dyn Tables,
        payload: &[u8],
    ) -> Result<()> {
        let Contents { items, unread, .. } = Contents::of(payload);
        if !unread.is_empty() || !items.iter().all(|it| matches!(it.0, Item::Reading(_))) {
            self.flush(journal, tables)?;
            return journal.add_whole(tables, payload, false);
        }
        let mut readings = items.into_iter().filter_map(as_reading);
        readings.try_for_each(|reading| self.add(journal, tables, reading))
    }

    pub(super) fn add(
        &mut self,
        journal: &mut Journal,
        tables: &mut dyn Tables,
        reading: (Reading, Origin),
    ) -> Result<()> {
        self.readings.push(reading);
        if self.readings.len() < self.fitting + STEP {
            return Ok(());
        }
        self.pack(journal, tables, false)
    }

    pub(super) fn flush(&mut self, journal: &mut Journal, tables: &mut dyn Tables) -> Result<()> {
        self.pack(journal, tables, true)
    }

    /// The last item, which more readings might join, is made only if they `have_ended`.
    fn pack(
        &mut self,
        journal: &mut Journal,
        tables: &mut dyn Tables,
        have_ended: bool,
    ) -> Result<()> {
        while let Some((first, _)) = self.readings.first() {
            let at = journal.place_for(Some(first.time))?;
            let goes_there =
                |(reading, _): &&(Reading, Origin)| journal.place_for(Some(reading.time)) == Ok(at);
            let near = self.readings.iter().take(MAX_READINGS);
            let count = near.take_while(goes_there).count();
            let (item, packed) = fill(&self.readings[..count], journal.limits.item_bytes)?;
            if packed == self.readings.len() && !have_ended {
                break;
            }
            journal.volumes[at].append(tables, item.as_bytes(), false)?;
            self.readings.drain(..packed);
        }
        self.fitting = self.readings.len();
        Ok(())
    }
}

/// An item of at least one of the first `readings`, and how many it holds.
fn fill(mut readings: &[(Reading, Origin)], max_bytes: usize) -> Result<(Uplink, usize)> {
    loop {
        let mut item = Uplink::new();
        let packed = item.push_for_sealing(readings)?;
        if packed <= 1 || item.as_bytes().len() <= max_bytes {
            return Ok((item, packed));
        }
        readings = &readings[..packed - 1];
    }
}
