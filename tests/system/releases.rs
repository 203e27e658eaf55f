//! What earlier releases stored, as `tests/releases/make` packed it, opens whole and works on.

use std::path::Path;

use serde_json::Value;

use crate::support::{METER, Meter, Program, System, column, database, eventually, repository};

/// Each meter's readings and their watt-hours, once those that wait at a hop have arrived.
const TOTALS: [(&str, u64, u64); 4] = [
    ("peas", 3, 6),
    ("laka", 2, 4),
    ("salem", 3, 6),
    ("ban", 2, 4),
];

async fn unpack(pack: &Path) -> System {
    let dir = tempfile::tempdir().unwrap();
    let tar = Program::new("tar").words("--extract --file").arg(pack);
    tar.arg("--directory").arg(dir.path()).succeeds().await;
    let mut system = System::at(dir);
    if database::url().is_some() {
        for name in ["registry", "provider"] {
            std::fs::remove_dir_all(system.path(name)).unwrap();
            system.use_database(name);
            let database = &system.databases[name];
            let rename = format!("ALTER SCHEMA {name} RENAME TO {}", database.schema);
            let dump = system.path(&format!("{name}.sql"));
            let load = database::psql(database).arg("--file").arg(dump);
            load.arg("--command").arg(rename).succeeds().await;
        }
    }
    system.cluster.start().await.unwrap();
    system
}

fn meter(system: &System, name: &str) -> Meter {
    Meter::at(system.path("meters").join(name))
}

async fn listed(system: &System, query: &str, rows: &str, field: &str) -> Vec<String> {
    let answer: Value = system.cli(query).json().await;
    column(&answer[rows], field)
}

async fn what_waited_arrives(system: &System) {
    // It waits at the aggregator, and would be dropped if its meter began to seal first.
    eventually("the alarm has arrived", async || {
        let alarms = listed(system, "alarms list", "alarms", "kind").await;
        alarms.contains(&"tamper".to_owned())
    })
    .await;
    for (name, readings, watt_hours) in TOTALS {
        meter(system, name).once("").succeeds().await;
        assert_eq!(
            system.summary_at(name, readings).await["import_wh"],
            watt_hours
        );
    }
    system.cli("command send laka read-now").succeeds().await;
    eventually("a new command has run", async || {
        meter(system, "laka").once("").succeeds().await;
        let mut states = listed(system, "command list", "commands", "state").await;
        states.sort();
        states == [&["executed"; 5][..], &["expired"]].concat()
    })
    .await;
}

async fn everyone_keeps_their_standing(system: &System) {
    let newcomer = system.meter("new", "").await;
    newcomer.send(0..1, "").succeeds().await;
    let revoked = meter(system, "revoked").send(0..1, "--timeout 3");
    revoked.fails(&["0 readings acknowledged"]).await;
    system.cli("audit verify").succeeds().await;

    let home = meter(system, "home");
    let _agent = home
        .command("run --log error --han-listen 127.0.0.1:9745")
        .spawn();
    let pump = Program::new(METER).words("device send --meter 127.0.0.1:9745 --timeout 90");
    let send = pump.words("--total-wh 6 --dir").arg(system.path("pump"));
    send.succeeds().await;
    system.summary_at("home", 2).await;
}

#[tokio::test]
#[ignore = "needs tar, and the ports from 9740"]
async fn the_stores_keys_and_backups_of_every_release_open() {
    let files = std::fs::read_dir(repository("tests/releases")).unwrap();
    let packs: Vec<_> = (files.map(|file| file.unwrap().path()))
        .filter(|path| path.extension() == Some("gz".as_ref()))
        .collect();
    assert!(!packs.is_empty());
    for pack in packs {
        eprintln!("{}", pack.display());
        let mut system = unpack(&pack).await;
        what_waited_arrives(&system).await;
        everyone_keeps_their_standing(&system).await;
        if system.databases.is_empty() {
            system.restore("provider").await;
            system.summary_at("peas", 1).await;
        }
        system.cluster.stop().await;
    }
}
