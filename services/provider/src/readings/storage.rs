//! What the provider asks of the place where its readings are kept.

use std::ops::Range;
use std::time::Duration;

use gridseal_api::Result;
use gridseal_protocol::reading::Channel;
use gridseal_runtime::Node;
use gridseal_store::{Store, Txn};

use super::rows::Rows;
use super::{BLOCKS, Stored};

/// A range of time in one channel of a meter.
pub(crate) struct Place<'a> {
    pub(super) meter: &'a str,
    pub(super) channel: Channel,
    pub(super) range: Range<u64>,
}

/// Blocks on sled, or rows in PostgreSQL. It keeps what it is given, and knows no rules.
pub(crate) trait Storage: Send + Sync {
    /// The meter's first channel, or its first after `after`.
    fn next_channel(
        &self,
        txn: &Txn,
        meter: &str,
        after: Option<Channel>,
    ) -> Result<Option<Channel>>;

    /// The first `limit` readings of one channel in `range`, oldest first.
    fn read(
        &self,
        txn: &Txn,
        meter: &str,
        channel: Channel,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Stored>>;

    /// The last `limit` readings of one channel from before `end`, newest first.
    fn read_before(
        &self,
        txn: &Txn,
        meter: &str,
        channel: Channel,
        end: u64,
        limit: usize,
    ) -> Result<Vec<Stored>>;

    /// Lets `change` work on the readings of one channel in `range`, with at least the nearest one
    /// on either side, and stores what it leaves. They are, and must stay, in order of time.
    fn edit(
        &self,
        txn: &mut Txn,
        meter: &str,
        channel: Channel,
        range: Range<u64>,
        change: &mut dyn FnMut(&mut Vec<Stored>),
    ) -> Result<()>;

    /// As [`Storage::edit`] for each of `places` in turn, whose position `change` is told. Those of
    /// one channel lie together. If there are several, `change` must take no reading out.
    fn edit_many(
        &self,
        txn: &mut Txn,
        places: &[Place],
        change: &mut dyn FnMut(usize, &mut Vec<Stored>),
    ) -> Result<()> {
        for (index, place) in places.iter().enumerate() {
            let (range, mut change) = (place.range.clone(), |it: &mut Vec<Stored>| {
                change(index, it)
            });
            self.edit(txn, place.meter, place.channel, range, &mut change)?;
        }
        Ok(())
    }

    /// Deletes as many of a meter's readings as suit one transaction, and returns how many.
    fn erase_some(&self, txn: &mut Txn, meter: &str) -> Result<u64>;

    /// Keeps deleting the readings that are older than `retention`. One whose time is still to come
    /// is as old as its receipt.
    fn enforce_retention(&self, node: &Node, retention: Duration);

    /// Shows a meter's limit, or 0 for the default, to other programs that read this storage.
    fn publish_limit(&self, _txn: &Txn, _meter: &str, _max_per_hour: u32) -> Result<()> {
        Ok(())
    }
}

/// The one that suits `store`.
pub(crate) fn storage_for(store: &Store) -> &'static dyn Storage {
    if store.is_shared() { &Rows } else { &BLOCKS }
}
