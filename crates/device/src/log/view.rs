//! Finding rows in a log. The entries of each table are linked from the newest back, so that RAM
//! holds one address for a table however many rows it has.

use alloc::vec::Vec;

use super::entry::{Entry, Kind, TABLES};
use super::ring::{Place, Ring};
use crate::Flash;
use crate::error::{Error, Result};

/// The link of a table's oldest entry.
const NONE: u32 = u32::MAX;
/// So many keys are put in order in one pass over a table.
const BATCH: usize = 16;

/// A log, up to some point.
#[derive(Clone, Copy)]
pub(super) struct View {
    pub(super) place: Place,
    pub(super) end: u32,
    /// How many bytes its rows take, without what has been replaced or deleted.
    pub(super) used: u32,
    /// By table, the address of its newest entry.
    pub(super) newest: [u32; TABLES],
}

impl View {
    pub(super) fn empty(place: Place) -> Self {
        Self {
            place,
            end: 0,
            used: 0,
            newest: [NONE; TABLES],
        }
    }

    /// Takes in the entry at its end.
    pub(super) fn extend(&mut self, entry: &Entry, size: u32) {
        match entry.kind {
            Kind::Commit => self.used = entry.link,
            Kind::Put | Kind::Delete => self.newest[usize::from(entry.table)] = entry.address,
        }
        self.end += size;
    }

    /// The entry at `address`, which then moves on to the one before it in its table.
    fn step(&self, ring: &Ring<impl Flash>, address: &mut u32) -> Result<Option<Entry>> {
        if *address == NONE {
            return Ok(None);
        }
        let entry = ring.entry(self.place, *address)?;
        let entry = entry.filter(|entry| entry.link < *address || entry.link == NONE);
        *address = entry.ok_or(Error::Damaged)?.link;
        Ok(entry)
    }

    /// The newest entry about a row, which may be its deletion.
    pub(super) fn find(
        &self,
        ring: &Ring<impl Flash>,
        table: u8,
        key: &[u8],
    ) -> Result<Option<Entry>> {
        let mut address = self.newest[usize::from(table)];
        while let Some(entry) = self.step(ring, &mut address)? {
            if entry.key() == key {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// The newest entries of the lowest few keys that are `wanted`, the highest first.
    fn lowest(
        &self,
        ring: &Ring<impl Flash>,
        table: u8,
        wanted: &dyn Fn(&[u8]) -> bool,
    ) -> Result<Vec<Entry>> {
        let mut lowest: Vec<Entry> = Vec::with_capacity(BATCH + 1);
        let mut address = self.newest[usize::from(table)];
        while let Some(entry) = self.step(ring, &mut address)? {
            if wanted(entry.key())
                && let Err(at) = lowest.binary_search_by(|held| entry.key().cmp(held.key()))
            {
                lowest.insert(at, entry);
                if lowest.len() > BATCH {
                    lowest.remove(0);
                }
            }
        }
        Ok(lowest)
    }
}

/// The rows of a table from some key on, in order.
pub(super) struct Rows<'a> {
    view: &'a View,
    table: u8,
    from: &'a [u8],
    last: Option<Entry>,
    batch: Vec<Entry>,
    has_more: bool,
}

impl<'a> Rows<'a> {
    pub(super) fn new(view: &'a View, table: u8, from: &'a [u8]) -> Self {
        Self {
            view,
            table,
            from,
            last: None,
            batch: Vec::new(),
            has_more: true,
        }
    }

    pub(super) fn next(&mut self, ring: &Ring<impl Flash>) -> Result<Option<Entry>> {
        loop {
            if self.batch.is_empty() && self.has_more {
                let wanted = |key: &[u8]| match &self.last {
                    Some(last) => key > last.key(),
                    None => key >= self.from,
                };
                self.batch = self.view.lowest(ring, self.table, &wanted)?;
                self.has_more = self.batch.len() == BATCH;
            }
            self.last = self.batch.pop();
            if self.last.is_none_or(|entry| entry.kind == Kind::Put) {
                return Ok(self.last);
            }
        }
    }
}
