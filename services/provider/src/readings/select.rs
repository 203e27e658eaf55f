use std::ops::Range;

use gridseal_api::Result;
use gridseal_protocol::reading::{Channel, Kind};
use gridseal_store::{Span, Store, Txn};

use super::block::Position;
use super::{BLOCKS, Stored, block_at, block_key, channel_span, start_of};

const PAGE: usize = 4096;

/// A walk through some of one meter's readings, by channel and then time.
#[derive(Clone)]
pub(super) struct Selection {
    pub(super) meter: String,
    pub(super) range: Range<u64>,
    /// Also gives each register's first reading past the range, which ends the last use in it.
    pub(super) closing_registers: bool,
    /// The last reading given.
    pub(super) after: Option<Position>,
}

impl Selection {
    pub(super) fn new(meter: String, range: Range<u64>) -> Self {
        Self {
            meter,
            range,
            closing_registers: false,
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
        let mut channels = Span::of(&self.meter);
        if let Some(after) = self.after {
            channels = channels.from(block_key(&self.meter, after.channel, 0));
        }
        while page.len() < limit
            && let Some((key, _)) = txn.first(&BLOCKS, channels.clone())?
        {
            let channel = start_of(&key)?.channel;
            self.read_channel(txn, channel, limit, &mut page)?;
            channels = channels.after(block_key(&self.meter, channel, u32::MAX));
        }
        Ok(page)
    }

    fn read_channel(
        &self,
        txn: &Txn,
        channel: Channel,
        limit: usize,
        page: &mut Vec<Stored>,
    ) -> Result<()> {
        let resumed = self
            .after
            .filter(|after| after.channel == channel)
            .map(|after| u64::from(after.time));
        if resumed.is_some_and(|time| time >= self.range.end) {
            return Ok(());
        }
        let from = resumed.map_or(0, |time| time + 1).max(self.range.start);
        let mut next = block_at(
            txn,
            &self.meter,
            channel,
            from.try_into().unwrap_or(u32::MAX),
        )?;
        while let Some((key, block)) = next {
            for stored in block
                .unpack(channel)?
                .into_iter()
                .filter(|stored| u64::from(stored.reading.time) >= from)
            {
                let is_past = u64::from(stored.reading.time) >= self.range.end;
                if !is_past || (self.closing_registers && channel.kind == Kind::Register) {
                    page.push(stored);
                }
                if is_past || page.len() == limit {
                    return Ok(());
                }
            }
            next = txn.first(&BLOCKS, channel_span(&self.meter, channel).after(key))?;
        }
        Ok(())
    }
}
