//! Readings as plain rows in PostgreSQL, for anyone's SQL.

use gridseal_api::Result;
use gridseal_formats::names;
use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};
use gridseal_store::postgres::{Row, Sql};

use super::Stored;
use super::block::{Position, damaged};

/// The enums are in the order of their codes, so that rows sort as blocks do.
pub const MIGRATIONS: &[&str] = &["
    CREATE TYPE quantity AS ENUM ('import', 'export', 'gas', 'water', 'reactive_import', 'reactive_export');
    CREATE TYPE kind AS ENUM ('interval', 'register');
    CREATE TYPE quality AS ENUM ('actual', 'estimated', 'substituted', 'final', 'null', 'clock_suspect');
    CREATE TABLE readings (
        meter       text COLLATE \"C\" NOT NULL,
        device      smallint NOT NULL,
        quantity    quantity NOT NULL,
        kind        kind NOT NULL,
        tariff      smallint NOT NULL,
        time        timestamptz NOT NULL,
        seconds     bigint NOT NULL,
        value       bigint NOT NULL,
        quality     quality NOT NULL,
        restarted   boolean NOT NULL,
        received_at timestamptz NOT NULL,
        PRIMARY KEY (meter, device, quantity, kind, tariff, time)
    );
    COMMENT ON COLUMN readings.value IS 'mWh, mvarh or mL, by quantity';
", "
    ALTER TABLE readings ADD confirmed_at timestamptz;
    COMMENT ON COLUMN readings.confirmed_at IS 'when the value was last received, if it has been repeated';
"];

/// Rows of the meter `$1`, as [`stored`] reads them.
macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT device, quantity::text, kind::text, tariff, extract(epoch FROM time)::bigint, seconds, value,
                    quality::text, restarted, extract(epoch FROM received_at)::bigint,
                    extract(epoch FROM greatest(received_at, confirmed_at))::bigint
             FROM readings WHERE meter = $1 AND ",
            $rest
        )
    };
}

/// Up to `limit` readings of `from`'s channel, from its time on.
pub(super) fn read(
    sql: &dyn Sql,
    meter: &str,
    from: Position,
    until: u64,
    limit: usize,
) -> Result<Vec<Stored>> {
    const FORWARDS: &str = select!(
        "(device, quantity, kind, tariff) = ($2, $3::text::quantity, $4::text::kind, $5)
         AND time >= to_timestamp($6::bigint) AND time < to_timestamp($7::bigint) ORDER BY time LIMIT $8"
    );
    let (device, quantity, kind, tariff) = columns(from.channel);
    let (start, end) = (i64::from(from.time), until.min(1 << 32) as i64);
    let rows = sql.query(
        FORWARDS,
        &[
            &meter,
            &device,
            &quantity,
            &kind,
            &tariff,
            &start,
            &end,
            &(limit as i64),
        ],
    )?;
    rows.iter().map(stored).collect()
}

/// The stored readings of one channel at the times of `arrived`, and for a register the one before each.
pub(super) fn neighbours(sql: &dyn Sql, meter: &str, arrived: &[Stored]) -> Result<Vec<Stored>> {
    const NEIGHBOURS: &str = concat!(
        "SELECT DISTINCT found.* FROM unnest($6::bigint[]) AS at, LATERAL (",
        select!(
            "(device, quantity, kind, tariff) = ($2, $3::text::quantity, $4::text::kind, $5)
             AND time <= to_timestamp(at) ORDER BY time DESC LIMIT 1"
        ),
        ") AS found (device, quantity, kind, tariff, time) ORDER BY time"
    );
    let (device, quantity, kind, tariff) = columns(arrived[0].reading.channel);
    let times: Vec<i64> = arrived
        .iter()
        .map(|stored| stored.reading.time.into())
        .collect();
    sql.query(
        NEIGHBOURS,
        &[&meter, &device, &quantity, &kind, &tariff, &times],
    )?
    .iter()
    .map(stored)
    .collect()
}

/// The meter's first channel, or its first after `after`.
pub(super) fn next_channel(
    sql: &dyn Sql,
    meter: &str,
    after: Option<Channel>,
) -> Result<Option<Channel>> {
    const NEXT: &str = select!(
        "(device, quantity, kind, tariff) > ($2, $3::text::quantity, $4::text::kind, $5)
         ORDER BY device, readings.quantity, readings.kind, tariff LIMIT 1"
    );
    let (device, quantity, kind, tariff) = after.map_or((-1, "import", "interval", 0), columns);
    let rows = sql.query(NEXT, &[&meter, &device, &quantity, &kind, &tariff])?;
    rows.first()
        .map(|row| Ok(stored(row)?.reading.channel))
        .transpose()
}

/// Adds or replaces readings of one channel, each at another time.
pub(super) fn write(sql: &dyn Sql, meter: &str, readings: &[Stored]) -> Result<()> {
    const UPSERT: &str = "
        INSERT INTO readings
        SELECT $1, $2, $3::text::quantity, $4::text::kind, $5, to_timestamp(time), seconds, value, quality::quality, restarted,
            to_timestamp(received), to_timestamp(nullif(confirmed, received))
        FROM unnest($6::bigint[], $7::bigint[], $8::bigint[], $9::text[], $10::boolean[], $11::bigint[], $12::bigint[])
            AS new (time, seconds, value, quality, restarted, received, confirmed)
        ON CONFLICT (meter, device, quantity, kind, tariff, time) DO UPDATE
        SET (seconds, value, quality, restarted, received_at, confirmed_at) =
            (excluded.seconds, excluded.value, excluded.quality, excluded.restarted, excluded.received_at, excluded.confirmed_at)";
    let Some(first) = readings.first() else {
        return Ok(());
    };
    let (device, quantity, kind, tariff) = columns(first.reading.channel);
    let column = |field: fn(&Stored) -> u64| {
        readings
            .iter()
            .map(|stored| field(stored) as i64)
            .collect::<Vec<_>>()
    };
    let (times, seconds) = (
        column(|stored| stored.reading.time.into()),
        column(|stored| stored.reading.seconds.into()),
    );
    let (values, received, confirmed) = (
        column(|stored| stored.reading.value),
        column(|stored| stored.received_at),
        column(|stored| stored.confirmed_at),
    );
    let qualities: Vec<_> = readings
        .iter()
        .map(|stored| names::quality(stored.reading.quality))
        .collect();
    let restarted: Vec<_> = readings
        .iter()
        .map(|stored| stored.reading.restarted)
        .collect();
    sql.execute(
        UPSERT,
        &[
            &meter, &device, &quantity, &kind, &tariff, &times, &seconds, &values, &qualities,
            &restarted, &received, &confirmed,
        ],
    )?;
    Ok(())
}

/// Deletes up to `limit` of a meter's readings from before `cutoff`, and returns how many.
pub(super) fn delete(sql: &dyn Sql, meter: &str, cutoff: u64, limit: usize) -> Result<u64> {
    const DELETE: &str = "DELETE FROM readings WHERE ctid = ANY (ARRAY (
        SELECT ctid FROM readings WHERE meter = $1 AND time < to_timestamp($2::bigint) LIMIT $3))";
    Ok(sql.execute(
        DELETE,
        &[
            &meter,
            &(cutoff.min(1 << 32) as i64),
            &i64::try_from(limit).unwrap_or(i64::MAX),
        ],
    )?)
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
        })
    };
    parse().ok_or_else(damaged)
}
