//! The SQL table `readings` through an upgrade.

use gridseal_provider::{MIGRATIONS, STORE};
use gridseal_store::{Format, Store};

use crate::support::database;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn an_upgrade_of_postgres_marks_the_misdated_rows_that_are_there() {
    let (dir, database) = (tempfile::tempdir().unwrap(), database::fresh());
    let run = |statement| database::psql(&database).arg("--command").arg(statement);
    let released = Format {
        version: 2,
        ..STORE
    };
    Store::connect(dir.path(), released, &database, &MIGRATIONS[..2]).unwrap();
    let insert = "INSERT INTO readings
        SELECT 'm', 0, 'import', 'interval', 0, time, 1800, 7, 'actual', false, '2024-01-01Z'
        FROM unnest('{1970-01-01Z, 2024-01-01 01:00Z, 2024-01-01 01:00:01Z}'::timestamptz[]) AS time";
    run(insert).succeeds().await;

    Store::connect(dir.path(), STORE, &database, MIGRATIONS).unwrap();
    let rows = run("SELECT value, left_out FROM readings ORDER BY time");
    assert_eq!(rows.succeeds().await, "7|too_old\n7|\n7|future");
}
