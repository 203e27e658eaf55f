//! The tables that a provider makes in PostgreSQL, one step for each version of its store.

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
", "
    ALTER TABLE readings ADD left_out text, ADD equipment bigint, ADD enrolment timestamptz,
        ADD version timestamptz, ADD announced_restart boolean, ADD first_enrolment timestamptz;
    COMMENT ON COLUMN readings.left_out IS 'why it belongs in no sum: future or too_old; null if it counts';
    COMMENT ON COLUMN readings.announced_restart IS 'what the meter said of restarted, if that differs';
    UPDATE readings SET left_out = CASE WHEN time < '2001-01-01Z' THEN 'too_old' ELSE 'future' END
    WHERE time < '2001-01-01Z' OR time > greatest(received_at, confirmed_at) + interval '1 hour';

    CREATE TABLE limits (meter text COLLATE \"C\" PRIMARY KEY, max_per_hour bigint NOT NULL);
    COMMENT ON COLUMN limits.max_per_hour IS 'kWh, kvarh or cubic metres, for the meters that do not have the default';
    CREATE FUNCTION is_possible(max_per_hour bigint, kind kind, amount numeric, seconds numeric) RETURNS boolean
    LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
        SELECT amount * 3600 <= coalesce(max_per_hour, 1000) * 1e6 * greatest(seconds, 300)
            * CASE kind WHEN 'interval' THEN 100 ELSE 1 END
    $$;
", include_str!("../usage/view.sql"), "
    ALTER TABLE readings ADD series bigint, ADD item bigint, ADD loaded timestamptz;
    COMMENT ON COLUMN readings.series IS 'the series in which it was sealed; null if it was not';
    COMMENT ON COLUMN readings.item IS 'the number of its sealed item within that series; without one, 1 if it came unsealed from a meter that seals';
    COMMENT ON COLUMN readings.loaded IS 'for a sealed value without a version, when the meter loaded it from a file';
", include_str!("partitions.sql")];
