//! Readings as plain rows in PostgreSQL, for anyone's SQL.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use gridseal_api::v1::LeftOut;
use gridseal_api::{Error, Result, time};
use gridseal_formats::names;
use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};
use gridseal_runtime::Node;
use gridseal_store::postgres::{Parameter, Row, Sql, ToSql};
use gridseal_store::{Span, Txn};

use super::block::damaged;
use super::blocks::{meter_of, start_of};
use super::corrections::CORRECTIONS;
use super::stored::MAX_AHEAD;
use super::{BLOCKS, ItemId, Place, Storage, Stored};
use crate::activity::ACTIVITY;
use crate::claims;

const ROWS_PER_TRANSACTION: i64 = 131_072;
/// How many rows on either side of a range an edit sees. [`around`] says the same in SQL.
const NEIGHBOURS: usize = 2;

/// How many rows are fetched at once for edits, unless one edit alone needs more.
const ROWS_PER_ROUND: usize = 65_536;
const ROWS_PER_COPY: usize = 8192;

/// The columns that [`stored`] reads.
macro_rules! stored_columns {
    () => {
        "device, quantity::text, kind::text, tariff, date_part('epoch', time)::bigint, seconds, value,
        quality::text, restarted, date_part('epoch', received_at)::bigint,
        date_part('epoch', greatest(received_at, confirmed_at))::bigint,
        coalesce(date_part('epoch', enrolment)::bigint, 0), coalesce(equipment, 0),
        coalesce(date_part('epoch', version)::bigint, 0), coalesce(announced_restart, restarted),
        coalesce(date_part('epoch', coalesce(first_enrolment, enrolment))::bigint, 0),
        coalesce(series, 0), coalesce(item, 0), coalesce(date_part('epoch', loaded)::bigint, 0)"
    };
}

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
        let (sql, mut index) = (sql(txn)?, 0);
        while index < places.len() {
            let found = around(sql, &places[index..])?;
            let round = &places[index..index + found.len()];
            let (mut found, mut edits) = (found.into_iter(), Edits::default());
            for places in round.chunk_by(|a, b| (a.meter, a.channel) == (b.meter, b.channel)) {
                // One place's neighbours may be in another, so all are edited in one list.
                let rows = found.by_ref().take(places.len()).flatten();
                let before = BTreeMap::from_iter(rows.map(|it| (it.reading.time, it)));
                let mut after = Vec::from_iter(before.values().copied());
                for Place { range, .. } in places {
                    let at = |time| after.partition_point(|it| u64::from(it.reading.time) < time);
                    let seen = at(range.start).saturating_sub(NEIGHBOURS)
                        ..after.len().min(at(range.end) + NEIGHBOURS);
                    let mut readings = after[seen.clone()].to_vec();
                    change(index, &mut readings);
                    after.splice(seen, readings);
                    index += 1;
                }
                edits.note(places[0].meter, before, after);
            }
            edits.queue(sql);
        }
        Ok(())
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

/// Copies a provider's store on sled into an empty one in PostgreSQL.
pub fn copy_into_sql(from: &Txn, to: &Txn) -> Result<()> {
    to.copy_from(from, Some(&BLOCKS.0))?;
    let (mut rest, mut rows) = (Span::all(), Vec::new());
    while let Some((key, block)) = from.first(&BLOCKS.0, rest)? {
        let readings = block.unpack(start_of(&key)?.channel)?;
        let meter = meter_of(&key)?;
        rows.extend(readings.into_iter().map(|it| (meter.to_owned(), it)));
        if rows.len() >= ROWS_PER_COPY {
            add(sql(to)?, &std::mem::take(&mut rows));
            sql(to)?.flush()?;
        }
        rest = Span::all().after(key);
    }
    add(sql(to)?, &rows);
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

/// The readings of each of the first `places`, at least one, with their neighbours and in any order.
fn around(sql: &dyn Sql, places: &[Place]) -> Result<Vec<Vec<Stored>>> {
    macro_rules! of_place {
        ($rest:literal) => {
            concat!(
                "(SELECT * FROM readings WHERE (meter, device, quantity, kind, tariff) = (m, d, q, k, t) AND ",
                $rest,
                ")"
            )
        };
    }
    const AROUND: &str = concat!(
        "SELECT ", stored_columns!(), ", number FROM (
            SELECT m, d, q::quantity, k::kind, t, to_timestamp(since), to_timestamp(until), number
            FROM unnest($1::text[], $2::smallint[], $3::text[], $4::text[], $5::smallint[], $6::bigint[], $7::bigint[])
                WITH ORDINALITY AS given (m, d, q, k, t, since, until, number)
            ORDER BY number OFFSET 0
        ) AS place (m, d, q, k, t, since, until, number), LATERAL (",
        of_place!("time < since ORDER BY time DESC LIMIT 2"),
        " UNION ALL ",
        of_place!("time >= since AND time < until"),
        " UNION ALL ",
        of_place!("time >= until ORDER BY time LIMIT 2"),
        ") AS found ORDER BY number LIMIT $8"
    );
    let limit = (places.len() > 1).then_some(ROWS_PER_ROUND);
    let mut with = channels(places.iter().map(|it| (it.meter, it.channel)));
    with.push(column(places, |it| moment(it.range.start)));
    with.push(column(places, |it| moment(it.range.end)));
    with.push(Box::new(limit.map(|limit| limit as i64)));
    let with: Vec<&(dyn ToSql + Sync)> = with.iter().map(|it| &**it as _).collect();
    let (rows, mut found) = (sql.query(AROUND, &with)?, vec![Vec::new(); places.len()]);
    let mut last = 0;
    for row in &rows {
        last = row.try_get::<_, i64>(19).map_err(|_| damaged())? as usize - 1;
        found[last].push(stored(row)?);
    }
    if Some(rows.len()) == limit {
        // The last place may have been cut short.
        if last == 0 {
            return around(sql, &places[..1]);
        }
        found.truncate(last);
    }
    Ok(found)
}

/// Readings with their meters.
type Listed = Vec<(String, Stored)>;

/// What edits have done.
#[derive(Default)]
struct Edits {
    added: Listed,
    replaced: Listed,
    gone: Listed,
}

/// Inserts rows from the parameters that [`all_columns`] gives.
macro_rules! insert {
    ($rest:literal) => {
        concat!("INSERT INTO readings
        SELECT meter, device, quantity::quantity, kind::kind, tariff, to_timestamp(time), seconds, value, quality::quality, restarted,
            to_timestamp(received), to_timestamp(nullif(confirmed, received)), left_out, nullif(equipment, 0),
            to_timestamp(nullif(enrolment, 0)), to_timestamp(nullif(version, 0)), nullif(announced, restarted),
            to_timestamp(nullif(first_enrolment, enrolment)), nullif(series, 0), CASE WHEN series <> 0 OR item <> 0 THEN item END,
            to_timestamp(nullif(loaded, 0))
        FROM unnest($1::text[], $2::smallint[], $3::text[], $4::text[], $5::smallint[],
                $6::bigint[], $7::bigint[], $8::bigint[], $9::text[], $10::boolean[], $11::bigint[], $12::bigint[],
                $13::text[], $14::bigint[], $15::bigint[], $16::bigint[], $17::boolean[], $18::bigint[], $19::bigint[], $20::bigint[], $21::bigint[])
            AS new (meter, device, quantity, kind, tariff, time, seconds, value, quality, restarted, received, confirmed, left_out,
                equipment, enrolment, version, announced, first_enrolment, series, item, loaded) ", $rest)
    };
}

impl Edits {
    fn note(&mut self, meter: &str, mut before: BTreeMap<u32, Stored>, after: Vec<Stored>) {
        for new in after {
            match before.remove(&new.reading.time) {
                None => self.added.push((meter.to_owned(), new)),
                Some(old) if old != new => self.replaced.push((meter.to_owned(), new)),
                Some(_) => {}
            }
        }
        (self.gone).extend(before.into_values().map(|old| (meter.to_owned(), old)));
    }

    fn queue(self, sql: &dyn Sql) {
        const REPLACE: &str = insert!("ON CONFLICT (meter, device, quantity, kind, tariff, time) DO UPDATE
        SET (seconds, value, quality, restarted, received_at, confirmed_at, left_out, equipment, enrolment, version, announced_restart,
             first_enrolment, series, item, loaded) =
            (excluded.seconds, excluded.value, excluded.quality, excluded.restarted, excluded.received_at, excluded.confirmed_at,
             excluded.left_out, excluded.equipment, excluded.enrolment, excluded.version, excluded.announced_restart,
             excluded.first_enrolment, excluded.series, excluded.item, excluded.loaded)");
        const DELETE: &str = "DELETE FROM readings
            WHERE (meter, device, quantity, kind, tariff) = ($1, $2, $3::text::quantity, $4::text::kind, $5)
            AND time = ANY (ARRAY (SELECT to_timestamp(at) FROM unnest($6::bigint[]) AS at))";
        for gone in
            (self.gone).chunk_by(|a, b| (&a.0, a.1.reading.channel) == (&b.0, b.1.reading.channel))
        {
            let (device, quantity, kind, tariff) = columns(gone[0].1.reading.channel);
            let with: Vec<Parameter> = vec![
                Box::new(gone[0].0.clone()),
                Box::new(device),
                Box::new(quantity),
                Box::new(kind),
                Box::new(tariff),
                column(gone, |(_, it)| i64::from(it.reading.time)),
            ];
            sql.queue(DELETE, with);
        }
        if !self.replaced.is_empty() {
            sql.queue(REPLACE, all_columns(&self.replaced));
        }
        add(sql, &self.added);
    }
}

/// Queues readings for places that are empty.
fn add(sql: &dyn Sql, rows: &[(String, Stored)]) {
    const MAKE_ROOM: &str =
        "SELECT readings_make_room(ARRAY (SELECT to_timestamp(unnest($1::bigint[]))))";
    let midnight = |time: u32| i64::from(time - time % 86_400);
    let days = BTreeSet::from_iter(rows.iter().map(|(_, it)| midnight(it.reading.time)));
    if !days.is_empty() {
        sql.queue(MAKE_ROOM, vec![Box::new(Vec::from_iter(days))]);
        sql.queue(insert!(""), all_columns(rows));
    }
}

fn all_columns(rows: &[(String, Stored)]) -> Vec<Parameter> {
    let numbers = |field: fn(&Stored) -> u64| column(rows, |(_, it)| field(it) as i64);
    let left_out = |stored: &Stored| match stored.left_out()? {
        LeftOut::TooOld => Some("too_old"),
        _ => Some("future"),
    };
    let mut all = channels(
        rows.iter()
            .map(|(meter, it)| (&meter[..], it.reading.channel)),
    );
    all.extend([
        numbers(|it| it.reading.time.into()),
        numbers(|it| it.reading.seconds.into()),
        numbers(|it| it.reading.value),
        column(rows, |(_, it)| names::quality(it.reading.quality)),
        column(rows, |(_, it)| it.reading.restarted),
        numbers(|it| it.received_at),
        numbers(|it| it.confirmed_at),
        column(rows, |(_, it)| left_out(it)),
        numbers(|it| it.equipment.into()),
        numbers(|it| it.enrolment.into()),
        numbers(|it| it.version.into()),
        column(rows, |(_, it)| it.announced_restart),
        numbers(|it| it.first_enrolment.into()),
        numbers(|it| it.item.series),
        numbers(|it| it.item.number.into()),
        numbers(|it| it.loaded.into()),
    ]);
    all
}

/// An array for each of the first five columns.
fn channels<'a>(all: impl Iterator<Item = (&'a str, Channel)>) -> Vec<Parameter> {
    let all = Vec::from_iter(all.map(|(meter, channel)| (meter, columns(channel))));
    vec![
        column(&all, |(meter, _)| meter.to_string()),
        column(&all, |(_, channel)| channel.0),
        column(&all, |(_, channel)| channel.1),
        column(&all, |(_, channel)| channel.2),
        column(&all, |(_, channel)| channel.3),
    ]
}

fn column<R, T: ToSql + Sync + 'static>(rows: &[R], field: impl Fn(&R) -> T) -> Parameter {
    Box::new(Vec::from_iter(rows.iter().map(field)))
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
