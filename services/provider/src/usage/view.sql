-- The calculation of use, as `gridseal_formats::series` does it and docs/use.md describes it.
-- The view `usage` and the function `usage_between` are for users; the rest serves them.

-- A channel's readings that hold data and are in their place: a stale clock can put a register's
-- reading before an older one, which has a lower value. A tariff's null interval has no value.
CREATE FUNCTION usage_usable(m text, q quantity, k kind, t smallint)
RETURNS TABLE (at timestamptz, seconds bigint, value bigint, is_measured boolean)
LANGUAGE sql STABLE AS $$
    SELECT r.time, r.seconds, CASE WHEN r.value > 0 OR r.quality <> 'null' THEN r.value END, r.quality IN ('actual', 'clock_suspect')
    FROM readings r
    WHERE (r.meter, r.device, r.quantity, r.kind, r.tariff) = (m, 0, q, k, t)
        AND r.left_out IS NULL
        AND (r.quality <> 'null' OR (k = 'interval' AND (r.value > 0 OR t <> 0)))
        AND (k = 'interval' OR r.quality <> 'clock_suspect' OR (
            SELECT NOT n.restarted AND n.value < r.value
            FROM readings n
            WHERE (n.meter, n.device, n.quantity, n.kind, n.tariff) = (m, 0, q, k, t)
                AND n.time > r.time AND n.time <= r.time + interval '2 hours'
                AND (n.restarted OR (n.left_out IS NULL AND n.quality NOT IN ('clock_suspect', 'null')))
            ORDER BY n.time LIMIT 1
        ) IS NOT TRUE)
$$;

-- Whether other equipment takes over a register after one time, up to another.
CREATE FUNCTION usage_restarts(m text, q quantity, t smallint, after timestamptz, through timestamptz)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM readings r
        WHERE (r.meter, r.device, r.quantity, r.kind, r.tariff) = (m, 0, q, 'register', t)
            AND r.time > after AND r.time <= through AND r.restarted
    );
END $$;

-- Whether a register jumps here by more than is possible, and comes straight back.
CREATE FUNCTION usage_is_spike(m text, q quantity, t smallint, max_per_hour bigint, here timestamptz, peak bigint)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    earlier record;
    later record;
BEGIN
    SELECT * INTO later FROM usage_usable(m, q, 'register', t) WHERE at > here ORDER BY at LIMIT 1;
    IF (later.value < peak) IS NOT TRUE THEN
        RETURN false;
    END IF;
    SELECT * INTO earlier FROM usage_usable(m, q, 'register', t) WHERE at < here ORDER BY at DESC LIMIT 1;
    RETURN (earlier.value <= later.value) IS TRUE
        AND NOT is_possible(max_per_hour, 'register', peak - earlier.value, extract(epoch FROM here - earlier.at)::bigint)
        AND is_possible(max_per_hour, 'register', later.value - earlier.value, extract(epoch FROM later.at - earlier.at)::bigint)
        AND NOT usage_restarts(m, q, t, earlier.at, later.at);
END $$;

CREATE FUNCTION usage_kept(m text, q quantity, k kind, t smallint, max_per_hour bigint)
RETURNS TABLE (at timestamptz, seconds bigint, value bigint, is_measured boolean)
LANGUAGE sql STABLE AS $$
    SELECT * FROM usage_usable(m, q, k, t) u
    WHERE k = 'interval' OR NOT usage_is_spike(m, q, t, max_per_hour, u.at, u.value)
$$;

-- Whether a register that rises from `low` to `risen` comes back to its value before a fall.
CREATE FUNCTION usage_comes_back(m text, q quantity, t smallint, max_per_hour bigint, here timestamptz, low bigint, risen bigint)
RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    high bigint := low;
    earlier record;
BEGIN
    FOR since_fall IN 1..100000 LOOP
        SELECT * INTO earlier FROM usage_kept(m, q, 'register', t, max_per_hour) WHERE at < here ORDER BY at DESC LIMIT 1;
        EXIT WHEN (earlier.value >= high) IS NOT TRUE OR usage_restarts(m, q, t, earlier.at, here);
        high := earlier.value;
        here := earlier.at;
    END LOOP;
    RETURN high > low AND high <= risen;
END $$;

-- If a register falls after `here`, and its next rise soon takes it back to `high` or higher: the
-- reading after that rise.
CREATE FUNCTION usage_end_of_dropout(m text, q quantity, t smallint, max_per_hour bigint, here timestamptz, high bigint)
RETURNS TABLE (back_at timestamptz, back_value bigint, back_is_measured boolean) LANGUAGE plpgsql STABLE ROWS 1 AS $$
DECLARE
    low record;
    later record;
    deadline timestamptz;
BEGIN
    SELECT * INTO low FROM usage_kept(m, q, 'register', t, max_per_hour) WHERE at > here ORDER BY at LIMIT 1;
    deadline := low.at + interval '24 hours';
    WHILE low.at <= deadline LOOP
        SELECT * INTO later FROM usage_kept(m, q, 'register', t, max_per_hour) WHERE at > low.at ORDER BY at LIMIT 1;
        IF later.value > low.value THEN
            RETURN QUERY SELECT later.at, later.value, later.is_measured
            WHERE later.value >= high AND NOT usage_restarts(m, q, t, here, later.at);
            RETURN;
        END IF;
        low := later;
    END LOOP;
END $$;

CREATE FUNCTION usage_tariffs(m text, q quantity, k kind) RETURNS smallint[] LANGUAGE plpgsql STABLE AS $$
DECLARE
    tariffs smallint[] := '{}';
    t smallint := -1;
BEGIN
    LOOP
        SELECT r.tariff INTO t FROM readings r
        WHERE (r.meter, r.device, r.quantity, r.kind) = (m, 0, q, k) AND r.tariff > t ORDER BY r.tariff LIMIT 1;
        EXIT WHEN NOT FOUND;
        tariffs := tariffs || t;
    END LOOP;
    RETURN tariffs;
END $$;

-- Whether one of the tariffs `siblings` has an interval that overlaps this one.
CREATE FUNCTION usage_is_alongside(m text, q quantity, siblings smallint[], since timestamptz, until timestamptz)
RETURNS boolean LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM unnest(siblings) AS sibling, LATERAL (
            SELECT * FROM usage_usable(m, q, 'interval', sibling) WHERE at < until ORDER BY at DESC LIMIT 1
        ) AS latest
        WHERE latest.at + latest.seconds * interval '1 second' > since
    );
END $$;

-- The times in a range for which tariff `t` is missed while its `siblings` go on. `first` and `last`
-- are readings on either side of the range, or infinite if it has none there.
CREATE FUNCTION usage_absences(
    m text, q quantity, k kind, t smallint, max_per_hour bigint, siblings smallint[],
    first timestamptz, last timestamptz, since timestamptz, until timestamptz
) RETURNS TABLE (opens timestamptz, closes timestamptz) LANGUAGE plpgsql STABLE AS $$
DECLARE
    longest interval := interval '1488 hours';
    hole record;
BEGIN
    FOR hole IN
        WITH kept AS (
            SELECT at, at + seconds * interval '1 second' AS end_at, value
            FROM usage_kept(m, q, k, t, max_per_hour) WHERE at BETWEEN first AND last
                AND (k = 'interval' OR first = '-infinity' OR last = 'infinity')
        ), pairs AS (
            SELECT at, end_at, lead(at) OVER w AS next_at, lead(end_at) OVER w AS next_end_at, lead(value) OVER w AS next_value
            FROM (SELECT * FROM kept UNION ALL SELECT NULL, NULL, NULL WHERE first = '-infinity') AS padded
            WINDOW w AS (ORDER BY at NULLS FIRST)
        )
        SELECT * FROM pairs
        WHERE (at IS NULL AND next_at IS NOT NULL) OR (next_at IS NULL AND at IS NOT NULL AND last = 'infinity')
            OR (k = 'interval' AND end_at < next_at)
    LOOP
        opens := greatest(since, coalesce(hole.end_at, hole.next_at - longest));
        closes := least(until, coalesce(hole.next_at, hole.end_at + longest));
        CONTINUE WHEN opens >= closes;
        IF k = 'interval' THEN
            CONTINUE WHEN NOT usage_is_alongside(m, q, siblings, hole.at, hole.end_at)
                OR NOT usage_is_alongside(m, q, siblings, hole.next_at, hole.next_end_at);
        ELSIF hole.at IS NULL THEN
            CONTINUE WHEN hole.next_value = 0;
            opens := greatest(opens, (
                SELECT max(r.time) FROM unnest(siblings) AS sibling, readings r
                WHERE (r.meter, r.device, r.quantity, r.kind, r.tariff) = (m, 0, q, k, sibling)
                    AND r.time > opens AND r.time <= hole.next_at AND r.restarted
            ));
        ELSE
            closes := least(closes, (
                SELECT min(r.time) FROM unnest(siblings) AS sibling, readings r
                WHERE (r.meter, r.device, r.quantity, r.kind, r.tariff) = (m, 0, q, k, sibling)
                    AND r.time > hole.at AND r.time <= closes AND r.restarted
            ));
        END IF;
        IF opens < closes THEN
            RETURN NEXT;
        END IF;
    END LOOP;
END $$;

-- What one channel says was used, for the stretches that overlap a range of Unix seconds.
-- `standing` is 0 for fine, 1 for coarse, 2 for estimated and 3 for a tariff whose use is unknown.
CREATE FUNCTION usage_stretches(m text, q quantity, k kind, t smallint, siblings smallint[], since bigint, until bigint)
RETURNS TABLE (start bigint, stop bigint, value bigint, standing integer)
LANGUAGE plpgsql STABLE AS $$
DECLARE
    most bigint := (SELECT max_per_hour FROM limits WHERE meter = m);
    first timestamptz;
    first_value bigint;
    last timestamptz;
    day_before timestamptz;
    may_restart boolean;
BEGIN
    SELECT r.at, r.value INTO first, first_value FROM usage_kept(m, q, k, t, most) r
    WHERE at <= to_timestamp(since - CASE k WHEN 'interval' THEN 172800 ELSE 0 END) ORDER BY at DESC LIMIT 1;
    SELECT at INTO last FROM usage_kept(m, q, k, t, most) WHERE at >= to_timestamp(until) ORDER BY at LIMIT 1;
    first := coalesce(first, '-infinity');
    last := coalesce(last, 'infinity');
    IF t <> 0 AND siblings <> '{}' THEN
        RETURN QUERY SELECT extract(epoch FROM opens)::bigint, extract(epoch FROM closes)::bigint, 0::bigint, 3
        FROM usage_absences(m, q, k, t, most, siblings, first, last, to_timestamp(since), to_timestamp(until));
    END IF;
    IF k = 'register' AND isfinite(first) THEN
        -- It may be one of the low readings of a dropout.
        SELECT at INTO day_before FROM usage_kept(m, q, k, t, most) WHERE at < first - interval '24 hours' ORDER BY at DESC LIMIT 1;
        first := least(first, (
            SELECT at FROM usage_kept(m, q, k, t, most) r
            WHERE at >= coalesce(day_before, '-infinity') AND at < first AND r.value > first_value ORDER BY at LIMIT 1
        ));
    END IF;
    may_restart := k = 'register' AND usage_restarts(m, q, t, first, last);

    RETURN QUERY
    WITH usable AS (
        SELECT r.*, k = 'register' AND (lead(r.value) OVER (ORDER BY r.at) < r.value) IS TRUE AS falls
        FROM usage_usable(m, q, k, t) r WHERE r.at BETWEEN first AND last
    ), neighbours AS (
        SELECT r.*, lag(r.value) OVER w AS last_value, lead(r.at) OVER w AS next_at,
            lead(r.value) OVER w AS next_value, lead(r.is_measured) OVER w AS next_is_measured
        FROM usable r WHERE NOT (r.falls AND usage_is_spike(m, q, t, most, r.at, r.value))
        WINDOW w AS (ORDER BY r.at)
    ), pairs AS (
        SELECT p.at, p.value, p.is_measured, p.last_value, p.next_at,
            coalesce(p.at + nullif(p.seconds, 0) * interval '1 second', back_at, p.next_at) AS end_at,
            coalesce(back_value, p.next_value) AS next_value, coalesce(back_is_measured, p.next_is_measured) AS next_is_measured,
            p.at < max(back_at) OVER (ORDER BY p.at ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS is_low
        FROM neighbours p LEFT JOIN LATERAL (
            SELECT * FROM usage_end_of_dropout(m, q, t, most, p.at, p.value) WHERE k = 'register' AND p.next_value < p.value OFFSET 0
        ) AS dropout ON true
    ), used AS MATERIALIZED (
        SELECT extract(epoch FROM p.at)::bigint AS start, extract(epoch FROM p.end_at)::bigint AS stop,
            p.is_measured AND (k = 'interval' OR p.next_is_measured) AS is_measured,
            CASE
                WHEN k = 'interval' THEN p.value
                WHEN p.next_value < p.value OR (may_restart AND usage_restarts(m, q, t, p.at, p.end_at)) THEN NULL
                WHEN p.next_value = p.value OR p.last_value < p.value THEN p.next_value - p.value
                WHEN NOT usage_comes_back(m, q, t, most, p.at, p.value, p.next_value) THEN p.next_value - p.value
            END AS value
        FROM pairs p
        WHERE p.at < to_timestamp(until) AND p.end_at > to_timestamp(since) AND p.is_low IS NOT TRUE
            AND (k = 'interval' AND p.end_at > p.next_at + interval '48 hours') IS NOT TRUE
    )
    SELECT u.start, u.stop, CASE WHEN is_known THEN u.value ELSE 0 END,
        CASE WHEN NOT is_known THEN 3 WHEN NOT u.is_measured THEN 2 WHEN u.stop - u.start > 7200 THEN 1 ELSE 0 END
    FROM used u, LATERAL (SELECT is_possible(most, k, u.value, u.stop - u.start) IS TRUE) AS known (is_known)
    WHERE is_known OR t <> 0;
END $$;

-- The part of `value` that falls between two times of `seconds`. Adjacent parts add up exactly.
CREATE FUNCTION usage_share(value numeric, since numeric, until numeric, seconds numeric)
RETURNS numeric LANGUAGE sql IMMUTABLE AS $$
    SELECT div(value * until, seconds) - div(value * since, seconds)
$$;

-- A time in which no stretch begins or ends, with the best stretch of one channel in it.
CREATE TYPE usage_slice AS (
    slice_start bigint, slice_stop bigint, share numeric, counts boolean,
    rank integer, tariff smallint, start bigint, stop bigint, value bigint, standing integer
);

CREATE FUNCTION usage_slices(m text, q quantity, since bigint, until bigint)
RETURNS usage_slice[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY (
        WITH stretches AS (
            SELECT 2 * (k = 'register')::integer + (t <> 0)::integer AS rank, t AS tariff, s.*,
                greatest(s.start, since) AS opens, least(s.stop, until) AS closes
            FROM unnest('{interval, register}'::kind[]) AS k, usage_tariffs(m, q, k) AS tariffs, unnest(tariffs) AS t,
                usage_stretches(m, q, k, t, array_remove(array_remove(tariffs, t), 0::smallint), since, until) s
        ), edges AS MATERIALIZED (
            SELECT array_agg(DISTINCT edge ORDER BY edge) AS at FROM stretches, unnest(ARRAY[opens, closes]) AS edge
        ), best AS (
            SELECT DISTINCT ON (n, s.rank, s.tariff) at[n] AS slice_start, at[n + 1] AS slice_stop, s.*
            FROM edges, stretches s, generate_series(width_bucket(opens, at), width_bucket(closes, at) - 1) AS n
            ORDER BY n, s.rank, s.tariff, s.standing, s.start
        ), ranked AS (
            -- A rank stands as well as the worst of its tariffs.
            SELECT *, 4 * max(standing) OVER (PARTITION BY slice_start, rank) + rank AS place FROM best
        )
        SELECT (
            slice_start, slice_stop, usage_share(value, slice_start - start, slice_stop - start, stop - start),
            place = min(place) OVER (PARTITION BY slice_start), rank, tariff, start, stop, value, standing
        )::usage_slice
        FROM ranked
    );
END $$;

CREATE FUNCTION usage_between(meter text, quantity quantity, since timestamptz, until timestamptz)
RETURNS TABLE (value bigint, estimated_value bigint, estimated_seconds bigint, missing_seconds bigint)
LANGUAGE plpgsql STABLE STRICT ROWS 1
-- Every look-up above is a short walk along the primary key, whatever the statistics say.
SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    a bigint := ceil(extract(epoch FROM since));
    b bigint := ceil(extract(epoch FROM until));
    slices usage_slice[];
    whole_start bigint;
    whole_stop bigint;
BEGIN
    IF b < a THEN
        RAISE invalid_parameter_value USING MESSAGE = 'the time range ends before it starts';
    END IF;
    slices := usage_slices(meter, quantity, a, b);
    -- A stretch's remainder depends on all of its time, also that outside the range.
    SELECT least(a, min(s.start)), greatest(b, max(s.stop)) INTO whole_start, whole_stop FROM unnest(slices) s WHERE s.counts;
    IF (whole_start, whole_stop) <> (a, b) THEN
        slices := usage_slices(meter, quantity, whole_start, whole_stop);
    END IF;

    RETURN QUERY
    WITH pieces AS (
        SELECT s.*, greatest(s.slice_start, a) AS part_start, least(s.slice_stop, b) AS part_stop,
            sum(s.slice_stop - s.slice_start) OVER stretch AS seconds,
            sum(s.slice_stop - s.slice_start) OVER (stretch ORDER BY s.slice_start) - s.slice_stop AS time_to_elapsed
        FROM unnest(slices) s WHERE s.counts
        WINDOW stretch AS (PARTITION BY s.rank, s.tariff, s.start)
    ), parts AS (
        SELECT p.part_start, p.part_stop, p.standing,
            p.standing = 2 OR (p.stop - p.start > 900 AND (p.seconds < p.stop - p.start OR p.start < a OR p.stop > b)) AS is_estimated,
            usage_share(CASE WHEN p.seconds = p.stop - p.start THEN p.value ELSE (
                -- What better stretches leave. Tariffs bear other ranks in proportion to their values.
                SELECT greatest(0, p.value
                    - coalesce(sum(o.share) FILTER (WHERE o.counts AND (o.rank, o.tariff) = (p.rank, p.tariff) AND o.start <> p.start), 0)
                    - coalesce(div(
                        p.value * sum(o.share) FILTER (WHERE o.counts AND o.rank <> p.rank),
                        nullif(p.value + coalesce(sum(o.share) FILTER (WHERE o.rank = p.rank AND o.tariff <> p.tariff), 0), 0)
                    ), 0))
                FROM unnest(slices) o WHERE o.slice_start >= p.start AND o.slice_stop <= p.stop
            ) END, p.part_start + p.time_to_elapsed, p.part_stop + p.time_to_elapsed, p.seconds) AS used
        FROM pieces p WHERE p.part_start < p.part_stop
    ), moments AS (
        SELECT sum(used) AS used, sum(used) FILTER (WHERE is_estimated) AS estimated, bool_or(is_estimated) AS is_estimated,
            CASE WHEN max(standing) < 3 THEN part_stop - part_start END AS covered
        FROM parts GROUP BY part_start, part_stop
    )
    SELECT coalesce(sum(used), 0)::bigint, coalesce(sum(estimated), 0)::bigint,
        coalesce(sum(covered) FILTER (WHERE is_estimated), 0)::bigint, (b - a - coalesce(sum(covered), 0))::bigint
    FROM moments;
END $$;
COMMENT ON FUNCTION usage_between IS 'a meter''s use in any range of time; value is in mWh, mvarh or mL';

-- Conditions on meter, quantity and time apply before a quarter-hour is worked out.
CREATE VIEW usage AS
SELECT reported.meter, reported.quantity, quarter.time, figure.*
FROM (
    SELECT meter, quantity, min(time) AS first, max(time + (seconds - 1) * interval '1 second') AS last
    FROM readings WHERE device = 0 AND left_out IS NULL GROUP BY meter, quantity
) AS reported,
    generate_series(to_timestamp(floor(extract(epoch FROM first) / 900) * 900), last, interval '15 minutes') AS quarter (time),
    usage_between(reported.meter, reported.quantity, quarter.time, quarter.time + interval '15 minutes') AS figure;
COMMENT ON VIEW usage IS 'use by quarter-hour; value is in mWh, mvarh or mL';
