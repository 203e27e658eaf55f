//! Changes the rows of many meters in a few statements.

use std::collections::{BTreeMap, BTreeSet};

use gridseal_api::Result;
use gridseal_store::postgres::{Parameter, Sql, ToSql};

use super::columns::{all_columns, channels, column, columns, stored, stored_columns};
use super::moment;
use crate::readings::block::damaged;
use crate::readings::{Place, Stored};

/// How many rows on either side of a range an edit sees. [`around`] says the same in SQL.
const NEIGHBOURS: usize = 2;

/// How many rows are fetched at once for edits, unless one edit alone needs more.
const ROWS_PER_ROUND: usize = 65_536;

/// As [`Storage::edit_many`](crate::readings::Storage::edit_many).
pub(super) fn apply(
    sql: &dyn Sql,
    places: &[Place],
    change: &mut dyn FnMut(usize, &mut Vec<Stored>),
) -> Result<()> {
    let mut index = 0;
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
pub(super) fn add(sql: &dyn Sql, rows: &[(String, Stored)]) {
    const MAKE_ROOM: &str =
        "SELECT readings_make_room(ARRAY (SELECT to_timestamp(unnest($1::bigint[]))))";
    let midnight = |time: u32| i64::from(time - time % 86_400);
    let days = BTreeSet::from_iter(rows.iter().map(|(_, it)| midnight(it.reading.time)));
    if !days.is_empty() {
        sql.queue(MAKE_ROOM, vec![Box::new(Vec::from_iter(days))]);
        sql.queue(insert!(""), all_columns(rows));
    }
}
