//! The five services as real processes.

use std::collections::BTreeMap;
use std::path::PathBuf;

use gridseal_api::v1::Role;
use gridseal_cli::cluster::Cluster;
use gridseal_store::postgres::Database;
use gridseal_store::{Format, Store};
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::program::under_test;
use super::{GRIDSEAL, Meter, Program, column, database, eventually};

/// The five services in a temporary directory.
pub(crate) struct System {
    pub(crate) cluster: Cluster,
    /// Of the services that run on PostgreSQL.
    pub(crate) databases: BTreeMap<String, Database>,
    dir: TempDir,
}

impl System {
    pub(crate) async fn start() -> Self {
        Self::with(&[]).await
    }

    /// With settings such as `("METER_LIFETIME", "5s")`.
    pub(crate) async fn with(settings: &[(&str, &str)]) -> Self {
        let mut system = Self::configured(settings);
        system.cluster.start().await.unwrap();
        system
    }

    /// Like [`System::with`], with nothing running yet.
    pub(crate) fn configured(settings: &[(&str, &str)]) -> Self {
        let mut system = Self::planned();
        system.cluster.environment = settings
            .iter()
            .map(|(name, value)| (format!("GRIDSEAL_{name}"), value.to_string()))
            .collect();
        if database::url().is_some() {
            system.use_database("registry");
            system.use_database("provider");
        }
        system
    }

    /// With nothing running yet.
    pub(crate) fn planned() -> Self {
        Self::at(tempfile::tempdir().unwrap())
    }

    /// Goes on from whatever `gridseal dev` has left in `dir`.
    pub(crate) fn at(dir: TempDir) -> Self {
        Self {
            cluster: Cluster::plan(&under_test(GRIDSEAL), dir.path(), 0).unwrap(),
            databases: BTreeMap::new(),
            dir,
        }
    }

    pub(crate) fn use_database(&mut self, name: &str) {
        self.use_this_database(name, database::fresh());
    }

    pub(crate) fn use_this_database(&mut self, name: &str, database: Database) {
        let variables = database::variables(&database).into_iter();
        self.cluster
            .environment
            .extend(variables.map(|(variable, value)| (format!("{name}/{variable}"), value)));
        self.databases.insert(name.to_owned(), database);
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// `gridseal`, as the first admin, in the system's directory.
    pub(crate) fn cli(&self, words: &str) -> Program {
        let mut program = Program::new(GRIDSEAL).words(words);
        program
            .0
            .env("GRIDSEAL_CONTEXT", self.cluster.context_path())
            .current_dir(self.dir.path());
        program
    }

    /// Adds and enrols a meter. `choices` are flags of `meter add`.
    pub(crate) async fn meter(&self, name: &str, choices: &str) -> Meter {
        let token = self
            .cli("meter add")
            .arg(name)
            .words(choices)
            .succeeds()
            .await;
        let meter = Meter::at(self.path("meters").join(name));
        meter.enroll(&token).succeeds().await;
        meter
    }

    /// Adds a person, and returns the flag that acts as them.
    pub(crate) async fn person(&self, name: &str, role: &str) -> String {
        let token = self
            .cli(&format!("operator add {name} --role {role}"))
            .succeeds()
            .await;
        self.cli(&format!("login --dir {name} --token {token}"))
            .succeeds()
            .await;
        format!("--context {name}/context.toml")
    }

    pub(crate) async fn add(&mut self, role: Role, name: &str, upstream: &str) {
        if role == Role::Provider && database::url().is_some() {
            self.use_database(name);
        }
        self.cluster.add(role, name, upstream).await.unwrap();
    }

    pub(crate) async fn stop(&mut self, name: &str) {
        assert!(
            self.cluster
                .signal(name, Signal::TERM)
                .await
                .unwrap()
                .success(),
            "the {name} did not stop cleanly"
        );
    }

    pub(crate) async fn kill(&mut self, name: &str) {
        self.cluster.signal(name, Signal::KILL).await.unwrap();
    }

    pub(crate) async fn launch(&mut self, name: &str) {
        self.cluster.launch(name).await.unwrap();
    }

    /// Backs a running service up, in the way that its store calls for.
    pub(crate) async fn back_up(&self, name: &str) -> PathBuf {
        let file = self.path(&format!("{name}.backup"));
        let program = match self.databases.get(name) {
            Some(database) => Program::new("pg_dump")
                .words("--schema")
                .arg(&database.schema)
                .arg(&database.url)
                .arg("--file"),
            None => self.cli("backup").arg(name).arg("--output"),
        };
        program.arg(&file).succeeds().await;
        file
    }

    /// Deletes all that is in a stopped service's directory, which may be a disk of its own.
    pub(crate) fn wipe(&self, name: &str) {
        for entry in std::fs::read_dir(self.path(name)).unwrap() {
            let path = entry.unwrap().path();
            let removed = std::fs::remove_file(&path);
            removed.or_else(|_| std::fs::remove_dir_all(&path)).unwrap();
        }
    }

    /// Puts a stopped service back as it was in its backup.
    pub(crate) async fn unpack(&self, name: &str) {
        self.wipe(name);
        let program = match self.databases.get(name) {
            Some(database) => database::psql(database)
                .arg("--command")
                .arg(format!("DROP SCHEMA {} CASCADE", database.schema))
                .arg("--file"),
            None => self.cli("restore --dir").arg(name),
        };
        program
            .arg(self.path(&format!("{name}.backup")))
            .succeeds()
            .await;
    }

    /// Stops a service, and starts it again from its backup.
    pub(crate) async fn restore(&mut self, name: &str) {
        self.stop(name).await;
        self.unpack(name).await;
        self.launch(name).await;
    }

    /// The store of the service `name`: the one in its database, or else the one in `dir`.
    pub(crate) fn store(&self, role: Role, name: &str, dir: &str) -> Store {
        let format = Format {
            kind: format!("{role} store").leak(),
            version: if role == Role::Provider {
                gridseal_provider::STORE.version
            } else {
                2
            },
        };
        match self.databases.get(name) {
            Some(database) => Store::connect(&self.path(dir), format, database, &[]).unwrap(),
            None => Store::open(&self.path(dir), format, 1 << 20).unwrap(),
        }
    }

    /// Waits until the provider has at least `readings` of the meter, and checks that it has no more.
    /// `meter` may be followed by flags.
    pub(crate) async fn summary_at(&self, meter: &str, readings: u64) -> Value {
        let mut summary = Value::Null;
        let arrived = async || {
            summary = self.cli("readings summary").words(meter).try_json().await;
            summary["readings"].as_u64() >= Some(readings)
        };
        eventually(&format!("{meter} has {readings} readings"), arrived).await;
        assert_eq!(summary["readings"], readings);
        summary
    }

    /// `meter` may be followed by flags.
    pub(crate) async fn command_states(&self, meter: &str) -> Vec<String> {
        let list = self.cli("command list").words(meter).json().await;
        column(&list["commands"], "state")
    }

    async fn statuses(&self) -> Vec<Value> {
        serde_json::from_value(self.cli("status").json().await["services"].take()).unwrap()
    }

    /// The service's row of `gridseal status`, once it has answered or is known to be down.
    pub(crate) async fn status(&self, name: &str) -> Value {
        let mut status = Value::Null;
        eventually(&format!("the {name} answers in time"), async || {
            let mut all = self.statuses().await.into_iter();
            status = all.find(|status| status["name"] == name).expect(name);
            !is_late(&status)
        })
        .await;
        status
    }

    /// The bytes that wait at `station`.
    pub(crate) async fn backlog(&self, station: &str) -> u64 {
        let status = self.status(station).await;
        status["backlog_bytes"].as_u64().unwrap_or(0)
    }

    /// Waits until no station holds anything. Data can slip past one look, from a station that is
    /// asked late to one that was asked early, so it takes a look for each hop that there may be.
    pub(crate) async fn drained(&self) {
        let mut empty_looks = 0;
        eventually("the outboxes are empty", async || {
            let mut stations = self.statuses().await;
            stations.retain(|it| it["role"] == "gateway" || it["role"] == "aggregator");
            let may_hold = |it: &Value| is_late(it) || it["backlog_bytes"].as_u64() > Some(0);
            empty_looks += usize::from(!stations.iter().any(may_hold));
            empty_looks >= stations.len()
        })
        .await;
    }

    pub(crate) fn log(&self, name: &str) -> String {
        std::fs::read_to_string(self.cluster.log_path(name)).unwrap_or_default()
    }
}

/// `gridseal status` gives a service only a few seconds, and knows nothing of one that is slower.
fn is_late(status: &Value) -> bool {
    status["problem"] == "it does not answer"
}

impl Drop for System {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for name in self.cluster.names() {
                let log = self.log(&name);
                let lines: Vec<_> = log.lines().collect();
                eprintln!(
                    "--- {name}\n{}",
                    lines[lines.len().saturating_sub(12)..].join("\n")
                );
            }
        }
    }
}
