//! Private keys in the database, under a passphrase.

use super::serve;
use crate::sealing::until_values;
use crate::support::{System, database, free_address};

const TABLES: [(&str, &str); 2] = [
    ("registry", "identity,members,relay key"),
    ("provider", "identity,seal key,series"),
];

/// Has the service start with the passphrase from now on.
fn give_passphrase(system: &mut System, name: &str) {
    std::fs::write(system.path("phrase"), "right\n").unwrap();
    let variable = format!("{name}/GRIDSEAL_DATABASE_PASSPHRASE_FILE");
    let path = system.path("phrase").display().to_string();
    system.cluster.environment.push((variable, path));
}

/// The tables of which every row is encrypted.
async fn encrypted(system: &System, name: &str) -> String {
    let query = r"SELECT string_agg(name, ',' ORDER BY name) FROM (
        SELECT split_part(encode(key, 'escape'), '\000', 1) AS name FROM state
        GROUP BY 1 HAVING bool_and(substr(value, 1, 1) = '\x00')) AS tables";
    let psql = database::psql(&system.databases[name]);
    psql.arg("-c").arg(query).succeeds().await
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn it_can_be_turned_on_and_is_then_needed_even_after_a_restore() {
    let mut system = System::start().await;
    let meter = system.meter("m", "").await;
    meter.send(0..2, "").succeeds().await;
    until_values(&system, "m", &[1, 2]).await;
    std::fs::write(system.path("wrong"), "wrong").unwrap();

    for (name, tables) in TABLES {
        assert_eq!(encrypted(&system, name).await, "");
        system.stop(name).await;
        give_passphrase(&mut system, name);
        system.launch(name).await;
        assert_eq!(encrypted(&system, name).await, tables);

        // As a replica that still ran without the passphrase might have left it.
        let stray = r"INSERT INTO state VALUES ('identity\000stray', '')";
        let psql = database::psql(&system.databases[name]);
        psql.arg("-c").arg(stray).succeeds().await;
        assert_ne!(encrypted(&system, name).await, tables);

        system.back_up(name).await;
        system.restore(name).await;
        let replica = || serve(&system, name, &system.databases[name], free_address());
        replica()
            .fails(&["encrypted; pass --database-passphrase-file"])
            .await;
        let wrong = replica().words("--database-passphrase-file wrong");
        wrong.fails(&["does not open"]).await;
    }

    meter.send(2..3, "").succeeds().await;
    let newcomer = system.meter("newcomer", "").await;
    newcomer.send(0..1, "").succeeds().await;
    until_values(&system, "m", &[1, 2, 3]).await;
    until_values(&system, "newcomer", &[1]).await;
    for (name, tables) in TABLES {
        assert_eq!(encrypted(&system, name).await, tables);
    }
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn a_store_that_moves_into_the_database_arrives_encrypted() {
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    let meter = system.meter("m", "").await;
    meter.send(0..2, "").succeeds().await;
    until_values(&system, "m", &[1, 2]).await;
    let on_disk = "serve provider --dir new --listen 127.0.0.1:0 --database-passphrase-file phrase";
    system.cli(on_disk).fails(&["pass --database-url"]).await;

    for (name, tables) in TABLES {
        system.stop(name).await;
        system.use_database(name);
        give_passphrase(&mut system, name);
        let mut migrate = system
            .cli("migrate --database-passphrase-file phrase --dir")
            .arg(name);
        migrate.0.envs(database::variables(&system.databases[name]));
        migrate.succeeds().await;
        assert_eq!(encrypted(&system, name).await, tables);
        system.wipe(name);
        system.launch(name).await;
    }
    meter.send(2..3, "").succeeds().await;
    until_values(&system, "m", &[1, 2, 3]).await;
}
