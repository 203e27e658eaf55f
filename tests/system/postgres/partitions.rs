//! The partitions of the table `readings`.

use gridseal_provider::{MIGRATIONS, STORE};
use gridseal_store::postgres::Database;
use gridseal_store::{Format, Store};

use super::locks::{Holder, query};
use crate::support::{System, database, eventually};

/// Gives the meter `m` a reading at each of the times that the query `times` gives.
fn insert(times: &str) -> String {
    format!(
        "INSERT INTO readings SELECT 'm', 0, 'import', 'interval', 0, time, 900, 7, 'actual', false, now()
         FROM ({times}) AS given (time)"
    )
}

async fn open(database: &Database, version: u32) -> Result<(), String> {
    let (database, format) = (database.clone(), Format { version, ..STORE });
    let opened = tokio::task::spawn_blocking(move || {
        let dir = tempfile::tempdir().unwrap();
        Store::connect(
            dir.path(),
            format,
            &database,
            &MIGRATIONS[..version as usize],
        )
        .map(drop)
    });
    opened.await.unwrap().map_err(|error| error.to_string())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn a_released_table_becomes_a_partition_with_its_views_and_grants_even_if_interrupted() {
    let database = &database::fresh();
    open(database, 2).await.unwrap();
    query(
        database,
        &insert("VALUES (timestamptz '2024-01-01Z'), ('2100-01-01Z')"),
    )
    .await;
    let users =
        "CREATE VIEW mine AS SELECT count(*) FROM readings; GRANT SELECT ON readings TO pg_monitor;
        CREATE MATERIALIZED VIEW kept AS SELECT count(*) FROM readings";
    query(database, users).await;
    let file = query(database, "SELECT pg_relation_filenode('readings')").await;

    let refusal = open(database, STORE.version).await.unwrap_err();
    assert!(refusal.contains("materialized view kept"), "{refusal}");
    query(database, "DROP MATERIALIZED VIEW kept").await;
    // The upgrade comes to this table last.
    let holder = Holder::of(database, "LOCK state IN SHARE MODE").await;
    let interrupt = async { holder.end(&holder.until_it_blocks().await).await };
    let (interrupted, ()) = tokio::join!(open(database, STORE.version), interrupt);
    interrupted.unwrap_err();
    holder.release().await;
    let as_before = "SELECT version, count FROM format, mine";
    assert_eq!(query(database, as_before).await, "2|2");

    open(database, STORE.version).await.unwrap();
    let first = query(database, "SELECT pg_relation_filenode('readings_early')").await;
    assert_eq!(first, file);
    let later = "SELECT date_trunc('day', now(), 'UTC') + interval '50 days'";
    query(
        database,
        &format!("SELECT readings_make_room(ARRAY ({later}))"),
    )
    .await;
    query(database, &insert(later).replace("'m'", "'new'")).await;
    let seen = "SELECT count, has_table_privilege('pg_monitor', 'readings', 'SELECT'),
        (SELECT sum(value) FROM usage WHERE meter = 'new') FROM mine";
    assert_eq!(query(database, seen).await, "3|t|7");

    // As a replica of an earlier release would write.
    let earlier = database::psql(database).arg("--command");
    let mut earlier = earlier.arg("SET application_name = gridseal; DELETE FROM state");
    let refusal = String::from_utf8(earlier.output().await.stderr).unwrap();
    assert!(refusal.contains("upgrade this one too"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn partitions_stay_few_and_retention_drops_them() {
    let mut system = System::start().await;
    let database = &system.databases["provider"].clone();
    system.stop("provider").await;
    // That of the far future, as it was made some months ago.
    let late = "DO $$ BEGIN EXECUTE format('CREATE TABLE readings_late PARTITION OF readings FOR VALUES FROM (%L) TO (%L)',
        date_trunc('month', now(), 'UTC'), 'infinity'); END $$";
    query(database, late).await;
    let times = "SELECT generate_series(timestamptz '1970-01-01Z', '2106-01-01Z', '20 days')";
    query(
        database,
        &format!("SELECT readings_make_room(ARRAY ({times}))"),
    )
    .await;
    query(database, &insert(times)).await;
    let few = "SELECT count(*) < 80 FROM readings_partitions()";
    assert_eq!(query(database, few).await, "t");
    let recent =
        "SELECT count(*) FROM readings WHERE time >= (SELECT day - interval '730 days' FROM start)";
    query(
        database,
        "CREATE TABLE start AS SELECT now() + interval '1 hour' AS day",
    )
    .await;
    let before = query(database, recent).await;

    let retention = ("GRIDSEAL_RETENTION".into(), "730d".into());
    system.cluster.environment.push(retention);
    system.launch("provider").await;
    let tidy = "SELECT min(until) > (SELECT day - interval '731 days' FROM start) AND max(since) > now() FROM readings_partitions()";
    eventually(
        "old partitions are gone, and the last is divided",
        async || query(database, tidy).await == "t",
    )
    .await;
    assert_eq!(query(database, recent).await, before);
}
