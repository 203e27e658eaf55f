//! What is particular to PostgreSQL.

mod batches;
mod connecting;
mod dashboards;
mod failover;
mod locks;
mod partitions;
mod passphrase;

use std::net::SocketAddr;

use gridseal_api::v1::JoinToken;
use gridseal_meter::{Agent, Settings, Until};
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_store::postgres::Database;
use tokio_util::sync::CancellationToken;

use crate::support::{
    Background, Backhaul, Meter, Program, Radio, ServerPair, System, column, database, eventually,
    free_address,
};

fn serve(system: &System, role: &str, database: &Database, address: SocketAddr) -> Program {
    let mut program = system.cli(&format!(
        "serve {role} --log error --dir replica-{} --listen {address}",
        address.port()
    ));
    program.0.envs(database::variables(database));
    program
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL's programs"]
async fn two_replicas_lose_and_repeat_nothing_when_either_or_the_database_goes_down() {
    let system = System::start().await;
    let servers = ServerPair::start(std::time::Duration::ZERO).await;
    let (database, addresses) = (servers.database.clone(), [free_address(), free_address()]);
    let balancer = Backhaul::to_any_of(&addresses).await;
    let front = balancer.address;
    let token = system
        .cli(&format!("service add provider pair --address {front}"))
        .succeeds()
        .await;
    let monitors = [free_address(), free_address()];
    let start = |index: usize| {
        serve(&system, "provider", &database, addresses[index])
            .words(&format!("--monitor-listen {} --token", monitors[index]))
            .arg(&token)
            .spawn()
    };
    let mut replicas: [Background; 2] = [start(0), start(1)];

    let mut settings = Settings::default();
    settings.poll_interval = Some(std::time::Duration::from_millis(200));
    let agent = Agent::open(&system.meter("m", "--provider pair").await.dir, settings).unwrap();
    let (outbox, stop) = (agent.outbox(), CancellationToken::new());
    let running = tokio::spawn(agent.run(Until::Stopped, stop.clone()));
    let stored = async || {
        system.cli("readings summary m").try_json().await["readings"]
            .as_u64()
            .unwrap_or(0)
    };

    const ROUND: u32 = 10_000;
    for (round, victim) in (0..).zip([Some(0), Some(1), None, Some(0), Some(1)]) {
        let times = round * ROUND..(round + 1) * ROUND;
        outbox
            .add(&Vec::from_iter(times.map(|time| {
                Reading::interval(
                    Quantity::Import,
                    1_704_067_200 + time,
                    1,
                    u64::from(time) * 1000,
                )
            })))
            .await
            .unwrap();
        eventually("this round is under way", async || {
            stored().await > u64::from(round * ROUND)
        })
        .await;
        match victim {
            Some(index) => replicas[index].child.kill().await.unwrap(),
            None => servers.restart_primary().await,
        }
        // A call can meet the replica just as it dies.
        eventually("a command is queued", async || {
            system
                .cli(&format!("command send m set-tariff {round}"))
                .try_run()
                .await
        })
        .await;
        let states = async || {
            system.cli("command list m").try_json().await["commands"]
                .as_array()
                .is_some_and(|all| all.iter().all(|command| command["state"] == "executed"))
        };
        eventually("it is executed", states).await;
        if let Some(index) = victim {
            replicas[index] = start(index);
            // One that is still starting when the database goes down gives up.
            let probe = format!("probe {} --wait 90s", monitors[index]);
            system.cli(&probe).succeeds().await;
        }
    }

    let count = u64::from(5 * ROUND);
    let summary = system.summary_at("m", count).await;
    assert_eq!(
        (&summary["import_wh"], &summary["corrections"]),
        (&(count * (count - 1) / 2).into(), &0.into())
    );
    let plain_sql = "SELECT count(*), sum(value) / 1000 = 1249975000, max(time) AT TIME ZONE 'UTC' FROM readings WHERE meter = 'm' AND quantity = 'import'";
    assert_eq!(
        servers.primary.query(plain_sql).await,
        "50000|t|2024-01-01 13:53:19"
    );
    stop.cancel();
    running.await.unwrap().unwrap();
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn what_one_registry_replica_does_the_other_knows_through_renewals() {
    let system = System::with(&[("SERVICE_LIFETIME", "15s")]).await;
    let (first, second) = (system.cluster.address("registry").unwrap(), free_address());
    let _replica = serve(&system, "registry", &system.databases["registry"], second)
        .words(&format!("--advertise {first}"))
        .spawn();
    let context = std::fs::read_to_string(system.cluster.context_path()).unwrap();
    std::fs::write(
        system.path("second.toml"),
        context.replace(&first.to_string(), &second.to_string()),
    )
    .unwrap();

    let mut expiries = std::collections::BTreeSet::new();
    let renewed_twice = async || {
        expiries.extend(
            system.cli("status --context second.toml").try_json().await["services"][1]["expires"]
                .as_str()
                .map(str::to_owned),
        );
        expiries.len() > 2
    };
    eventually(
        "the second replica serves under renewed certificates",
        renewed_twice,
    )
    .await;

    let token: JoinToken = system.cli("meter add m").succeeds().await.parse().unwrap();
    let meter = Meter::at(system.path("m"));
    meter
        .enroll(
            &JoinToken {
                address: second.to_string(),
                ..token
            }
            .to_text(),
        )
        .succeeds()
        .await;
    meter.send(0..3, "").succeeds().await;
    system.summary_at("m", 3).await;
    let as_them = system.person("them", "read-only").await;
    system
        .cli("operator revoke them --context second.toml")
        .succeeds()
        .await;
    eventually("the first replica refuses them", async || {
        !system.cli("meter list").words(&as_them).try_run().await
    })
    .await;
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn a_system_moves_from_sled_with_all_that_it_holds() {
    let mut system = System::planned();
    system.cluster.start().await.unwrap();
    let meter = system.meter("m", "").await;
    meter.command("alarm tamper").succeeds().await;
    meter.send(0..700, "").succeeds().await;
    Radio::enrolled(&system, "other", "").await.deliver(0).await;
    system.drained().await;
    system.summary_at("m", 700).await;
    system.summary_at("other", 1).await;
    system.cli("command send m disconnect").succeeds().await;
    let queries = [
        "readings list m",
        "readings list other",
        "alarms list",
        "meter list",
    ];
    let answers = async |system: &System| {
        futures_util::future::join_all(queries.map(|query| system.cli(query).json())).await
    };
    let before = answers(&system).await;
    let audited = async |system: &System| {
        let logs = system.cli("audit verify").json().await["logs"].take();
        let entries = |log: &serde_json::Value| {
            Some((log["log"].as_str()?.to_owned(), log["entries"].as_u64()?))
        };
        std::collections::BTreeMap::from_iter(logs.as_array().unwrap().iter().filter_map(entries))
    };
    let entries_before = audited(&system).await;

    for name in ["registry", "provider"] {
        system.stop(name).await;
        system.use_database(name);
        let migrate = || {
            let mut program = system.cli("migrate --dir").arg(name);
            program.0.envs(database::variables(&system.databases[name]));
            program
        };
        migrate().succeeds().await;
        migrate().fails(&["already holds"]).await;
        assert!(
            system
                .cluster
                .launch(name)
                .await
                .unwrap_err()
                .to_string()
                .contains("choose another --dir")
        );
        std::fs::rename(system.path(name), system.path(&format!("{name}.old"))).unwrap();
        system.launch(name).await;
    }
    assert_eq!(answers(&system).await, before);
    // The move copies the keys, and so is in the log itself.
    let entries = audited(&system).await;
    for name in ["registry", "provider"] {
        assert_eq!(entries[name], entries_before[name] + 1);
    }
    eventually("the command is executed", async || {
        meter.once("").succeeds().await;
        column(
            &system.cli("command list").json().await["commands"],
            "state",
        ) == ["executed"]
    })
    .await;
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_TEST_DATABASE_URL"]
async fn a_newer_or_foreign_schema_and_an_unverified_server_are_refused() {
    let system = System::start().await;
    let (registry, address) = (system.databases["registry"].clone(), free_address());
    serve(&system, "provider", &registry, address)
        .fails(&["is not a Gridseal provider store"])
        .await;
    let distrusting = Database {
        ca_file: Some(system.path("operator/ca.pem")),
        ..registry.clone()
    };
    serve(&system, "registry", &distrusting, address)
        .fails(&["cannot use the database", "UnknownIssuer"])
        .await;
    database::psql(&registry)
        .words("-c")
        .arg("UPDATE format SET version = 99")
        .succeeds()
        .await;
    serve(&system, "registry", &registry, address)
        .fails(&["format version 99", "upgrade Gridseal"])
        .await;
}
