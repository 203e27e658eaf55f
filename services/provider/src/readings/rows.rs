//! Readings as plain rows in PostgreSQL, for anyone's SQL.

use std::ops::Range;
use std::time::Duration;

use gridseal_api::v1::LeftOut;
use gridseal_api::{Error, Result, time};
use gridseal_formats::names;
use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};
use gridseal_runtime::Node;
use gridseal_store::postgres::{Row, Sql};
use gridseal_store::{Span, Txn};

use super::block::damaged;
use super::blocks::{meter_of, start_of};
use super::corrections::CORRECTIONS;
use super::stored::MAX_AHEAD;
use super::{BLOCKS, ItemId, Storage, Stored};
use crate::activity::ACTIVITY;

const ROWS_PER_TRANSACTION: i64 = 131_072;
/// How many rows on either side of a range an edit sees.
const NEIGHBOURS: usize = 2;

/// Rows of the meter `$1`, as [`stored`] reads them.
macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT device, quantity::text, kind::text, tariff, extract(epoch FROM time)::bigint, seconds, value,
                    quality::text, restarted, extract(epoch FROM received_at)::bigint,
                    extract(epoch FROM greatest(received_at, confirmed_at))::bigint,
                    coalesce(extract(epoch FROM enrolment)::bigint, 0), coalesce(equipment, 0),
                    coalesce(extract(epoch FROM version)::bigint, 0), coalesce(announced_restart, restarted),
                    coalesce(extract(epoch FROM coalesce(first_enrolment, enrolment))::bigint, 0),
                    coalesce(series, 0), coalesce(item, 0), coalesce(extract(epoch FROM loaded)::bigint, 0)
             FROM readings WHERE meter = $1 AND ",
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
        const AROUND: &str = concat!(
            "(",
            of_channel!("time < to_timestamp($6::bigint) ORDER BY time DESC LIMIT $8"),
            ") UNION ALL (",
            of_channel!("time >= to_timestamp($6::bigint) AND time < to_timestamp($7::bigint)"),
            ") UNION ALL (",
            of_channel!("time >= to_timestamp($7::bigint) ORDER BY time LIMIT $8"),
            ") ORDER BY 5"
        );
        let before = query(txn, AROUND, meter, channel, range, NEIGHBOURS)?;
        let mut after = before.clone();
        change(&mut after);
        let find = |list: &[Stored], stored: &Stored| {
            let index = list.binary_search_by_key(&stored.reading.time, |held| held.reading.time);
            index.ok().map(|index| list[index])
        };
        let gone = before.iter().filter(|old| find(&after, old).is_none());
        let gone: Vec<i64> = gone.map(|old| old.reading.time.into()).collect();
        delete(sql(txn)?, meter, channel, &gone)?;
        after.retain(|new| find(&before, new) != Some(*new));
        write(sql(txn)?, meter, &after)
    }

    fn erase_some(&self, txn: &mut Txn, meter: &str) -> Result<u64> {
        const DELETE: &str = "DELETE FROM readings WHERE ctid = ANY (ARRAY (
            SELECT ctid FROM readings WHERE meter = $1 LIMIT $2))";
        Ok(sql(txn)?.execute(DELETE, &[&meter, &ROWS_PER_TRANSACTION])?)
    }

    fn enforce_retention(&self, node: &Node, retention: Duration) {
        const DELETE: &str = "DELETE FROM readings WHERE meter = $1 AND (time < to_timestamp($2::bigint)
            OR time >= to_timestamp($3::bigint) AND greatest(received_at, confirmed_at) < to_timestamp($2::bigint))";
        let interval = crate::sweep_interval(retention);
        node.sweep(interval, ACTIVITY, move |txn, meter, _| {
            let (cutoff, future) = (
                moment(crate::cutoff(retention)),
                moment(time::now() + MAX_AHEAD),
            );
            sql(txn)?.execute(DELETE, &[&String::from_utf8_lossy(meter), &cutoff, &future])?;
            Ok(())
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

/// Copies a provider's store on sled into an empty one in PostgreSQL.
pub fn copy_into_sql(from: &Txn, to: &Txn) -> Result<()> {
    to.copy_from(from, Some(&BLOCKS.0))?;
    let mut rest = Span::all();
    while let Some((key, block)) = from.first(&BLOCKS.0, rest)? {
        let readings = block.unpack(start_of(&key)?.channel)?;
        write(sql(to)?, meter_of(&key)?, &readings)?;
        rest = Span::all().after(key);
    }
    let mut rest = Span::all();
    while let Some((meter, corrections)) = from.first(&CORRECTIONS, rest)? {
        Rows.publish_limit(
            to,
            &String::from_utf8_lossy(&meter),
            corrections.max_per_hour,
        )?;
        rest = Span::all().after(meter);
    }
    Ok(())
}

fn sql<'a>(txn: &Txn<'a>) -> Result<&'a dyn Sql> {
    txn.sql()
        .ok_or_else(|| Error::internal("the store is not in PostgreSQL"))
}

/// A time as `to_timestamp` takes it. Every reading is before the largest.
fn moment(seconds: u64) -> i64 {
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

/// Adds or replaces readings of one channel, each at another time.
fn write(sql: &dyn Sql, meter: &str, readings: &[Stored]) -> Result<()> {
    const UPSERT: &str = "
        INSERT INTO readings
        SELECT $1, $2, $3::text::quantity, $4::text::kind, $5, to_timestamp(time), seconds, value, quality::quality, restarted,
            to_timestamp(received), to_timestamp(nullif(confirmed, received)), left_out, nullif(equipment, 0),
            to_timestamp(nullif(enrolment, 0)), to_timestamp(nullif(version, 0)), nullif(announced, restarted),
            to_timestamp(nullif(first_enrolment, enrolment)), nullif(series, 0), CASE WHEN series <> 0 OR item <> 0 THEN item END,
            to_timestamp(nullif(loaded, 0))
        FROM unnest($6::bigint[], $7::bigint[], $8::bigint[], $9::text[], $10::boolean[], $11::bigint[], $12::bigint[],
                $13::text[], $14::bigint[], $15::bigint[], $16::bigint[], $17::boolean[], $18::bigint[], $19::bigint[], $20::bigint[], $21::bigint[])
            AS new (time, seconds, value, quality, restarted, received, confirmed, left_out, equipment, enrolment, version, announced,
                first_enrolment, series, item, loaded)
        ON CONFLICT (meter, device, quantity, kind, tariff, time) DO UPDATE
        SET (seconds, value, quality, restarted, received_at, confirmed_at, left_out, equipment, enrolment, version, announced_restart,
             first_enrolment, series, item, loaded) =
            (excluded.seconds, excluded.value, excluded.quality, excluded.restarted, excluded.received_at, excluded.confirmed_at,
             excluded.left_out, excluded.equipment, excluded.enrolment, excluded.version, excluded.announced_restart,
             excluded.first_enrolment, excluded.series, excluded.item, excluded.loaded)";
    let Some(first) = readings.first() else {
        return Ok(());
    };
    let (device, quantity, kind, tariff) = columns(first.reading.channel);
    let numbers = |field: fn(&Stored) -> u64| column(readings, |stored| field(stored) as i64);
    let left_out = |stored: &Stored| match stored.left_out()? {
        LeftOut::TooOld => Some("too_old"),
        _ => Some("future"),
    };
    sql.execute(
        UPSERT,
        &[
            &meter,
            &device,
            &quantity,
            &kind,
            &tariff,
            &numbers(|stored| stored.reading.time.into()),
            &numbers(|stored| stored.reading.seconds.into()),
            &numbers(|stored| stored.reading.value),
            &column(readings, |stored| names::quality(stored.reading.quality)),
            &column(readings, |stored| stored.reading.restarted),
            &numbers(|stored| stored.received_at),
            &numbers(|stored| stored.confirmed_at),
            &column(readings, left_out),
            &numbers(|stored| stored.equipment.into()),
            &numbers(|stored| stored.enrolment.into()),
            &numbers(|stored| stored.version.into()),
            &column(readings, |stored| stored.announced_restart),
            &numbers(|stored| stored.first_enrolment.into()),
            &numbers(|stored| stored.item.series),
            &numbers(|stored| stored.item.number.into()),
            &numbers(|stored| stored.loaded.into()),
        ],
    )?;
    Ok(())
}

fn column<T>(readings: &[Stored], field: impl Fn(&Stored) -> T) -> Vec<T> {
    readings.iter().map(field).collect()
}

fn delete(sql: &dyn Sql, meter: &str, channel: Channel, times: &[i64]) -> Result<()> {
    const DELETE: &str = "DELETE FROM readings
        WHERE (meter, device, quantity, kind, tariff) = ($1, $2, $3::text::quantity, $4::text::kind, $5)
        AND time = ANY (ARRAY (SELECT to_timestamp(at) FROM unnest($6::bigint[]) AS at))";
    if !times.is_empty() {
        let (device, quantity, kind, tariff) = columns(channel);
        sql.execute(
            DELETE,
            &[&meter, &device, &quantity, &kind, &tariff, &times],
        )?;
    }
    Ok(())
}

fn columns(channel: Channel) -> (i16, &'static str, &'static str, i16) {
    (
        channel.device.into(),
        names::quantity(channel.quantity),
        names::kind(channel.kind),
        channel.tariff.into(),
    )
}

fn stored(row: &Row) -> Result<Stored> {
    let small = |index| row.try_get::<_, i16>(index).ok()?.try_into().ok();
    let large = |index| u64::try_from(row.try_get::<_, i64>(index).ok()?).ok();
    let text = |index| row.try_get::<_, &str>(index).ok();
    let parse = || {
        let channel = Channel {
            device: small(0)?,
            quantity: (0..)
                .map_while(Quantity::from_code)
                .find(|quantity| Some(names::quantity(*quantity)) == text(1))?,
            kind: [Kind::Interval, Kind::Register]
                .into_iter()
                .find(|kind| Some(names::kind(*kind)) == text(2))?,
            tariff: small(3)?,
        };
        let reading = Reading {
            channel,
            time: large(4)?.try_into().ok()?,
            seconds: large(5)?.try_into().ok()?,
            value: large(6)?,
            quality: (0..)
                .map_while(Quality::from_code)
                .find(|quality| Some(names::quality(*quality)) == text(7))?,
            restarted: row.try_get(8).ok()?,
        };
        Some(Stored {
            reading,
            received_at: large(9)?,
            confirmed_at: large(10)?,
            enrolment: large(11)?.try_into().ok()?,
            equipment: large(12)?.try_into().ok()?,
            version: large(13)?.try_into().ok()?,
            announced_restart: row.try_get(14).ok()?,
            first_enrolment: large(15)?.try_into().ok()?,
            item: ItemId {
                series: large(16)?,
                number: large(17)?.try_into().ok()?,
            },
            loaded: large(18)?.try_into().ok()?,
            is_voided: false,
        })
    };
    parse().ok_or_else(damaged)
}
