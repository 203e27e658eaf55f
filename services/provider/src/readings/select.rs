//! Walks through a meter's readings, a page at a time.

use std::ops::Range;

use gridseal_api::Result;
use gridseal_store::{Store, Txn};

use super::block::Position;
use super::{Storage, Stored};

const PAGE: usize = 4096;

/// A walk through some of one meter's readings, by channel and then time.
#[derive(Clone)]
pub(super) struct Selection {
    pub(super) storage: &'static dyn Storage,
    pub(super) meter: String,
    pub(super) range: Range<u64>,
    /// The last reading given.
    pub(super) after: Option<Position>,
}

impl Selection {
    pub(super) fn new(storage: &'static dyn Storage, meter: String, range: Range<u64>) -> Self {
        Self {
            storage,
            meter,
            range,
            after: None,
        }
    }

    /// The next readings; none at the end.
    pub(super) async fn next(&mut self, store: &Store) -> Result<Vec<Stored>> {
        let selection = self.clone();
        let page = store.read(move |txn| selection.page(txn, PAGE)).await?;
        self.after = page.last().map(Position::of).or(self.after);
        Ok(page)
    }

    pub(super) fn page(&self, txn: &Txn, limit: usize) -> Result<Vec<Stored>> {
        let mut page = Vec::new();
        let mut next = self.after.map_or_else(
            || self.storage.next_channel(txn, &self.meter, None),
            |after| Ok(Some(after.channel)),
        )?;
        while let Some(channel) = next.filter(|_| page.len() < limit) {
            let resumed = self
                .after
                .filter(|after| after.channel == channel)
                .map_or(0, |after| u64::from(after.time) + 1);
            page.extend(self.storage.read(
                txn,
                &self.meter,
                channel,
                resumed.max(self.range.start)..self.range.end,
                limit - page.len(),
            )?);
            next = self.storage.next_channel(txn, &self.meter, Some(channel))?;
        }
        Ok(page)
    }
}
