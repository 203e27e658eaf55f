//! How an engine behaves, and how much it may keep.

use core::time::Duration;

use gridseal_delivery::Policy;
use gridseal_protocol::seal::MAX_CONTENTS;

#[derive(Clone, Debug)]
pub struct Config {
    /// What is sent when.
    pub policy: Policy,
    /// How often to ask the provider for a receipt, and how long to wait for one before trying the standby.
    pub receipt_interval: Duration,
    pub limits: Limits,
}

/// A count of 0 is taken as 1.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How much may wait to be numbered or sent. Past it, readings are refused.
    pub outbox_bytes: u64,
    /// How much of each series is kept, in case its provider lacks it. An item counts as its
    /// contents and 32 bytes. Only confirmed items leave; with none, readings wait in the outbox.
    pub journal_bytes: u64,
    /// How many payloads of the outbox one commit numbers or deletes.
    pub batch: usize,
    /// How many items that are to be sent again are held in memory, for each series.
    pub page: usize,
    /// Readings are packed into sealed items of at most this length, or else go one by one.
    pub item_bytes: usize,
    /// For so many of the latest commands, a repeat gets no second result.
    pub results: usize,
}

impl Limits {
    /// For a computer with a disk.
    pub const LARGE: Self = Self {
        outbox_bytes: 64 << 20,
        journal_bytes: 16 << 20,
        batch: 256,
        page: 256,
        item_bytes: MAX_CONTENTS,
        results: 64,
    };

    /// For a microcontroller.
    pub const SMALL: Self = Self {
        outbox_bytes: 16 << 10,
        journal_bytes: 16 << 10,
        batch: 64,
        page: 4,
        item_bytes: MAX_CONTENTS,
        results: 8,
    };

    pub(crate) fn at_least_one(self) -> Self {
        Self {
            batch: self.batch.max(1),
            page: self.page.max(1),
            item_bytes: self.item_bytes.max(1),
            results: self.results.max(1),
            ..self
        }
    }
}
