use std::ops::Range;

use gridseal_api::Result;
use gridseal_protocol::reading::{Channel, Kind};
use gridseal_store::{Span, Store, Txn};

use super::block::Position;
use super::{BLOCKS, Stored, block_at, block_key, channel_span, sql, start_of};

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
        let mut next = self.after.map_or_else(
            || next_channel(txn, &self.meter, None),
            |after| Ok(Some(after.channel)),
        )?;
        while let Some(channel) = next.filter(|_| page.len() < limit) {
            let resumed = self
                .after
                .filter(|after| after.channel == channel)
                .map_or(0, |after| u64::from(after.time) + 1);
            page.extend(read(
                txn,
                &self.meter,
                channel,
                resumed.max(self.range.start)..self.range.end,
                limit - page.len(),
            )?);
            if self.closing_registers
                && channel.kind == Kind::Register
                && resumed <= self.range.end
                && page.len() < limit
            {
                page.extend(read(
                    txn,
                    &self.meter,
                    channel,
                    self.range.end..u64::MAX,
                    1,
                )?);
            }
            next = next_channel(txn, &self.meter, Some(channel))?;
        }
        Ok(page)
    }
}

/// The meter's first channel, or its first after `after`.
fn next_channel(txn: &Txn, meter: &str, after: Option<Channel>) -> Result<Option<Channel>> {
    if let Some(sql) = txn.sql() {
        return sql::next_channel(sql, meter, after);
    }
    let span = after.map_or_else(
        || Span::of(meter),
        |after| Span::of(meter).after(block_key(meter, after, u32::MAX)),
    );
    txn.first(&BLOCKS, span)?
        .map(|(key, _)| Ok(start_of(&key)?.channel))
        .transpose()
}

/// The first `limit` readings of one channel in `range`.
fn read(
    txn: &Txn,
    meter: &str,
    channel: Channel,
    range: Range<u64>,
    limit: usize,
) -> Result<Vec<Stored>> {
    let Some(time) = u32::try_from(range.start)
        .ok()
        .filter(|_| !range.is_empty())
    else {
        return Ok(Vec::new());
    };
    if let Some(sql) = txn.sql() {
        return sql::read(sql, meter, Position { channel, time }, range.end, limit);
    }
    let (mut readings, mut next) = (Vec::new(), block_at(txn, meter, channel, time)?);
    while let Some((key, block)) = next.filter(|_| readings.len() < limit) {
        if u64::from(start_of(&key)?.time) >= range.end {
            break;
        }
        readings.extend(
            block
                .unpack(channel)?
                .into_iter()
                .filter(|stored| range.contains(&stored.reading.time.into())),
        );
        next = txn.first(&BLOCKS, channel_span(meter, channel).after(key))?;
    }
    readings.truncate(limit);
    Ok(readings)
}
