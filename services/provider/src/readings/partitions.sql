-- Partitions `readings` by time. There is no default partition, which would make every search for
-- a neighbouring reading look into all the others.

CREATE OR REPLACE FUNCTION readings_partitions() RETURNS TABLE (part regclass, since timestamptz, until timestamptz)
LANGUAGE sql STABLE SET datestyle = 'ISO' SET timezone = 'UTC' AS $$
    SELECT c.oid::regclass, split_part(bounds, '''', 2)::timestamptz, split_part(bounds, '''', 4)::timestamptz
    FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhrelid, pg_get_expr(c.relpartbound, c.oid) AS bounds
    WHERE i.inhparent = 'readings'::regclass
$$;

-- Gives each of `times` a partition: a month if it is near, a year if it is old, and otherwise one
-- of two for all the rest. So wrong clocks cannot make many.
CREATE OR REPLACE FUNCTION readings_make_room(times timestamptz[]) RETURNS void
LANGUAGE plpgsql SET datestyle = 'ISO' SET timezone = 'UTC' SET lock_timeout = 0 AS $$
DECLARE
    far timestamptz := date_trunc('month', now()) + interval '4 months';
    has_turn boolean := false;
    moment timestamptz;
    unit text;
    opens timestamptz;
    closes timestamptz;
    label text;
BEGIN
    LOOP
        WITH parts AS MATERIALIZED (SELECT * FROM readings_partitions())
        SELECT min(at) INTO moment FROM unnest(times) AS at WHERE NOT EXISTS (SELECT FROM parts WHERE since <= at AND at < until);
        EXIT WHEN moment IS NULL;
        IF NOT has_turn THEN
            -- The store's common lock. Its last holder may have made the same partition.
            PERFORM pg_advisory_xact_lock(hashtext('gridseal ' || current_schema()));
            has_turn := true;
            -- Commands wait from here on, so this must not wait for long itself.
            SET LOCAL lock_timeout = '2s';
            CONTINUE;
        END IF;
        unit := CASE WHEN moment < date_trunc('year', now()) - interval '3 years' THEN 'year' ELSE 'month' END;
        opens := date_trunc(unit, moment);
        closes := opens + ('1 ' || unit)::interval;
        IF moment < '2001-01-01' THEN
            opens := '-infinity';
            closes := '2001-01-01';
        ELSIF moment >= far THEN
            opens := far;
            closes := 'infinity';
        END IF;
        SELECT greatest(opens, max(until) FILTER (WHERE until <= moment)), least(closes, min(since) FILTER (WHERE since > moment))
        INTO opens, closes FROM readings_partitions();
        label := 'readings_' || CASE WHEN NOT isfinite(opens) THEN 'early' WHEN NOT isfinite(closes) THEN 'late' ELSE to_char(opens, 'YYYY_MM') END;
        -- In two steps, it waits for no reader.
        EXECUTE format('CREATE TABLE %I (LIKE readings INCLUDING CONSTRAINTS)', label);
        EXECUTE format('ALTER TABLE readings ATTACH PARTITION %I FOR VALUES FROM (%L) TO (%L)', label, opens, closes);
    END LOOP;
    -- Naming the table anew makes this transaction notice partitions that others have just made.
    EXECUTE 'SELECT FROM readings WHERE false';
END $$;

-- The partitions that end by `cutoff`, and that of the far future once its start is near.
CREATE OR REPLACE FUNCTION readings_due(cutoff timestamptz) RETURNS TABLE (part regclass, since timestamptz, is_expired boolean)
LANGUAGE sql STABLE AS $$
    SELECT p.part, p.since, p.until <= cutoff FROM readings_partitions() p
    WHERE p.until <= cutoff OR (p.until = 'infinity' AND p.since < now() + interval '1 month')
$$;

-- Takes the rows from `since` on out of `readings`. A publication shows that, and not where they wait.
CREATE OR REPLACE FUNCTION readings_set_aside(since timestamptz) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    CREATE UNLOGGED TABLE readings_moving (LIKE readings);
    WITH ahead AS (DELETE FROM readings WHERE time >= since RETURNING *) INSERT INTO readings_moving SELECT * FROM ahead;
END $$;

-- Puts them back, into the partitions that suit them now.
CREATE OR REPLACE FUNCTION readings_refile() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM readings_make_room(ARRAY (SELECT DISTINCT date_trunc('month', time, 'UTC') FROM readings_moving));
    INSERT INTO readings SELECT * FROM readings_moving;
    DROP TABLE readings_moving;
END $$;

-- Everyone waits while this waits for a long query, so it soon gives up.
CREATE OR REPLACE FUNCTION readings_tidy(cutoff timestamptz) RETURNS void LANGUAGE plpgsql SET lock_timeout = '2s' AS $$
DECLARE
    due record;
BEGIN
    FOR due IN SELECT part::text, since, is_expired FROM readings_due(cutoff) ORDER BY since LOOP
        IF due.is_expired THEN
            EXECUTE format('DROP TABLE %s', due.part);
        ELSE
            PERFORM readings_set_aside(due.since);
            EXECUTE format('DROP TABLE %s', due.part);
            PERFORM readings_refile();
        END IF;
    END LOOP;
END $$;

-- The table so far becomes the first partition, as it is. What refers to it would go on seeing
-- that partition alone, so views and grants are moved, and anything else stops the upgrade.
DO $$
DECLARE
    former oid := 'readings'::regclass;
    bound timestamptz := date_trunc('month', date_trunc('month', now(), 'UTC') + interval '40 days', 'UTC');
    obstacles text;
    steps text[];
    step text;
BEGIN
    SET LOCAL datestyle = 'ISO';
    -- Other replicas wait meanwhile. The view comes first, as it does for those who query it.
    SET LOCAL lock_timeout = '10s';
    LOCK TABLE usage, readings;
    SET LOCAL lock_timeout = 0;
    SELECT string_agg(DISTINCT pg_describe_object(classid, objid, 0), ', ') INTO obstacles FROM pg_depend
    WHERE refclassid = 'pg_class'::regclass AND refobjid = former AND CASE classid
        WHEN 'pg_constraint'::regclass THEN objid IN (SELECT oid FROM pg_constraint WHERE contype = 'f')
        WHEN 'pg_rewrite'::regclass THEN objid NOT IN (
            SELECT r.oid FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class
            WHERE c.relkind = 'v' AND r.rulename = '_RETURN' AND pg_has_role(c.relowner, 'USAGE'))
        ELSE classid = ANY ('{pg_proc, pg_policy, pg_trigger, pg_publication_rel}'::regclass[])
    END OR (refclassid = 'pg_type'::regclass AND refobjid = (SELECT reltype FROM pg_class WHERE oid = former) AND deptype = 'n');
    IF obstacles IS NOT NULL THEN
        RAISE 'the table readings cannot be partitioned while these depend on it: %; drop them, upgrade, and make them again', obstacles;
    END IF;

    steps := ARRAY (
        SELECT format('CREATE OR REPLACE VIEW %s %s AS %s', c.oid::regclass,
            'WITH (' || array_to_string(c.reloptions, ', ') || ')', pg_get_viewdef(c.oid))
        FROM pg_class c WHERE c.oid IN (
            SELECT r.ev_class FROM pg_rewrite r JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
            WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = former)
        UNION ALL
        SELECT format('GRANT %s %s ON readings TO %s %s; REVOKE ALL ON readings_early FROM %3$s CASCADE', privilege_type, columns,
            CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
        FROM (
            SELECT '', relacl FROM pg_class WHERE oid = former
            UNION ALL SELECT format('(%I)', attname), attacl FROM pg_attribute WHERE attrelid = former AND NOT attisdropped
        ) AS granted (columns, acl), aclexplode(acl)
        WHERE grantee <> (SELECT relowner FROM pg_class WHERE oid = former)
        UNION ALL
        SELECT 'ALTER TABLE readings ENABLE ROW LEVEL SECURITY' FROM pg_class WHERE oid = former AND relrowsecurity
    );
    PERFORM readings_set_aside(bound);
    ALTER TABLE readings RENAME TO readings_early;
    ALTER INDEX readings_pkey RENAME TO readings_early_pkey;
    CREATE TABLE readings (LIKE readings_early INCLUDING ALL) PARTITION BY RANGE (time);
    FOREACH step IN ARRAY steps LOOP
        EXECUTE step;
    END LOOP;

    IF EXISTS (SELECT FROM readings_early) THEN
        EXECUTE format('ALTER TABLE readings ATTACH PARTITION readings_early FOR VALUES FROM (%L) TO (%L)', '-infinity', bound);
    ELSE
        DROP TABLE readings_early;
    END IF;
    PERFORM readings_refile();
END $$;

-- Each reading rewrites two rows of its meter's. With room on their page, that touches no index.
ALTER TABLE state SET (fillfactor = 50);

-- A replica of an earlier release takes no claims, and its erasure would hit other partitions' rows.
CREATE OR REPLACE FUNCTION refuse_earlier_release() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'another replica has upgraded the schema %; upgrade this one too', TG_TABLE_SCHEMA;
END $$;
CREATE OR REPLACE FUNCTION is_earlier_release() RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT coalesce(nullif(current_setting('gridseal.format', true), '')::integer < 6, current_setting('application_name') = 'gridseal')
$$;
CREATE TRIGGER refuse_earlier_release BEFORE INSERT OR UPDATE OR DELETE ON state
    FOR EACH STATEMENT WHEN (is_earlier_release()) EXECUTE FUNCTION refuse_earlier_release();
CREATE TRIGGER refuse_earlier_release BEFORE INSERT OR UPDATE OR DELETE ON readings
    FOR EACH STATEMENT WHEN (is_earlier_release()) EXECUTE FUNCTION refuse_earlier_release();
