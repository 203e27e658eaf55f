//! Readings as plain rows in PostgreSQL, for anyone's SQL.

mod columns;
mod copy;
mod edits;

use std::ops::Range;
use std::time::Duration;

use gridseal_api::{Error, Result, time};
use gridseal_protocol::reading::Channel;
use gridseal_runtime::Node;
use gridseal_store::Txn;
use gridseal_store::postgres::Sql;

use self::columns::{columns, stored, stored_columns};
pub use self::copy::copy_into_sql;
use super::stored::MAX_AHEAD;
use super::{Place, Storage, Stored};
use crate::activity::ACTIVITY;
use crate::claims;

const ROWS_PER_TRANSACTION: i64 = 131_072;

/// Rows of the meter `$1`.
macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT ",
            stored_columns!(),
            " FROM readings WHERE meter = $1 AND ",
            $rest
        )
    };
}

/// The same, of the channel `$2` to `$5`.
macro_rules! of_channel {
    ($rest:literal) => {
        concat!(
            select!("(device, quantity, kind, tariff) = ($2, $3::text::quantity, $4::text::kind, $5) AND "),
            $rest
        )
    };
}

/// Deletes at most `$1` rows.
macro_rules! delete_some {
    ($condition:literal) => {
        concat!(
            "DELETE FROM readings WHERE (meter, device, quantity, kind, tariff, time) IN (
                SELECT meter, device, quantity, kind, tariff, time FROM readings WHERE ",
            $condition,
            " LIMIT $1)"
        )
    };
}

/// The table `readings`.
pub(super) struct Rows;

impl Storage for Rows {
    fn next_channel(
        &self,
        txn: &Txn,
        meter: &str,
        after: Option<Channel>,
    ) -> Result<Option<Channel>> {
        const NEXT: &str = select!(
            "(device, quantity, kind, tariff) > ($2, $3::text::quantity, $4::text::kind, $5)
             ORDER BY device, readings.quantity, readings.kind, tariff LIMIT 1"
        );
        let (device, quantity, kind, tariff) = after.map_or((-1, "import", "interval", 0), columns);
        let rows = sql(txn)?.query(NEXT, &[&meter, &device, &quantity, &kind, &tariff])?;
        rows.first()
            .map(|row| Ok(stored(row)?.reading.channel))
            .transpose()
    }

    fn read(
        &self,
        txn: &Txn,
        meter: &str,
        channel: Channel,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Stored>> {
        const FORWARDS: &str = of_channel!(
            "time >= to_timestamp($6::bigint) AND time < to_timestamp($7::bigint) ORDER BY time LIMIT $8"
        );
        query(txn, FORWARDS, meter, channel, range, limit)
    }

    fn read_before(
        &self,
        txn: &Txn,
        meter: &str,
        channel: Channel,
        end: u64,
        limit: usize,
    ) -> Result<Vec<Stored>> {
        const BACKWARDS: &str = of_channel!(
            "time >= to_timestamp($6::bigint) AND time < to_timestamp($7::bigint) ORDER BY time DESC LIMIT $8"
        );
        query(txn, BACKWARDS, meter, channel, 0..end, limit)
    }

    fn edit(
        &self,
        txn: &mut Txn,
        meter: &str,
        channel: Channel,
        range: Range<u64>,
        change: &mut dyn FnMut(&mut Vec<Stored>),
    ) -> Result<()> {
        let place = Place {
            meter,
            channel,
            range,
        };
        self.edit_many(txn, &[place], &mut |_, readings| change(readings))
    }

    fn edit_many(
        &self,
        txn: &mut Txn,
        places: &[Place],
        change: &mut dyn FnMut(usize, &mut Vec<Stored>),
    ) -> Result<()> {
        edits::apply(sql(txn)?, places, change)
    }

    fn erase_some(&self, txn: &mut Txn, meter: &str) -> Result<u64> {
        const DELETE: &str = delete_some!("meter = $2");
        Ok(sql(txn)?.execute(DELETE, &[&ROWS_PER_TRANSACTION, &meter])?)
    }

    /// This is for the rows that no partition will take along within their grace.
    fn enforce_retention(&self, node: &Node, retention: Duration) {
        const DELETE: &str = delete_some!(
            "meter = ANY($2) AND time < to_timestamp($3::bigint) AND (
                time < to_timestamp($3::bigint - $4::bigint) OR time >= coalesce((
                    SELECT max(until) FROM readings_partitions() WHERE until <= to_timestamp($3::bigint + $4::bigint)
                ), '-infinity'))"
        );
        const MISDATED: &str = delete_some!(
            "meter = ANY($2) AND time >= to_timestamp($4::bigint)
            AND greatest(received_at, confirmed_at) < to_timestamp($3::bigint)"
        );
        let interval = crate::sweep_interval(retention);
        let grace = moment(super::partitions::grace(retention));
        claims::sweep_pages(node, interval, ACTIVITY, move |txn, keys| {
            let meters = Vec::from_iter(keys.iter().map(|key| claims::meter_in(key)));
            let cutoff = moment(crate::cutoff(retention));
            let (most, future) = (ROWS_PER_TRANSACTION, moment(time::now() + MAX_AHEAD));
            let old = sql(txn)?.execute(DELETE, &[&most, &meters, &cutoff, &grace])?;
            let misdated = sql(txn)?.execute(MISDATED, &[&most, &meters, &cutoff, &future])?;
            Ok(old.max(misdated) == most.unsigned_abs())
        });
    }

    fn publish_limit(&self, txn: &Txn, meter: &str, max_per_hour: u32) -> Result<()> {
        sql(txn)?.execute("DELETE FROM limits WHERE meter = $1", &[&meter])?;
        if max_per_hour != 0 {
            let limit = i64::from(max_per_hour);
            sql(txn)?.execute("INSERT INTO limits VALUES ($1, $2)", &[&meter, &limit])?;
        }
        Ok(())
    }
}

pub(super) fn sql<'a>(txn: &Txn<'a>) -> Result<&'a dyn Sql> {
    txn.sql()
        .ok_or_else(|| Error::internal("the store is not in PostgreSQL"))
}

/// A time as `to_timestamp` takes it. Every reading is before the largest.
pub(super) fn moment(seconds: u64) -> i64 {
    seconds.min(1 << 32) as i64
}

/// Runs a statement about one channel, whose `$6` and `$7` are a range and whose `$8` is a limit.
fn query(
    txn: &Txn,
    statement: &'static str,
    meter: &str,
    channel: Channel,
    range: Range<u64>,
    limit: usize,
) -> Result<Vec<Stored>> {
    let (device, quantity, kind, tariff) = columns(channel);
    let (start, end) = (moment(range.start), moment(range.end));
    let limit = i64::try_from(limit).unwrap_or(i64::MAX);
    let rows = sql(txn)?.query(
        statement,
        &[
            &meter, &device, &quantity, &kind, &tariff, &start, &end, &limit,
        ],
    )?;
    rows.iter().map(stored).collect()
}
