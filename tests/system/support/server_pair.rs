//! Two PostgreSQL servers of a test's own: a primary, and a streaming standby that can be made to lag.

use std::io::Write;
use std::time::Duration;

use gridseal_store::postgres::Database;
use tempfile::TempDir;

use super::{Backhaul, Program, database, eventually, free_address, repository};

pub(crate) struct ServerPair {
    pub(crate) primary: Server,
    pub(crate) standby: Server,
    /// The provider's schema, at whichever of the two takes writes.
    pub(crate) database: Database,
}

impl ServerPair {
    pub(crate) async fn start(round_trip: Duration) -> Self {
        let primary = Server::planned(round_trip).await;
        primary.control("start").succeeds().await;
        primary.configure("pg_hba.conf", "hostssl replication all 127.0.0.1/32 trust");
        // So that the standby can go on after the primary has restarted.
        primary.configure("postgresql.conf", "wal_keep_size = 128MB");
        primary.configure("postgresql.conf", "wal_retrieve_retry_interval = 200ms");
        primary.control("reload").succeeds().await;
        let standby = Server::planned(round_trip).await;
        standby.follow(&primary).await;
        let hosts = format!("{},{}", primary.line.address, standby.line.address);
        let database = Database {
            url: format!(
                "postgres://gridseal@{hosts}/postgres?sslmode=verify-full&target_session_attrs=read-write"
            ),
            schema: "provider".into(),
            ca_file: Some(primary.dir.path().join("ca.pem")),
        };
        Self {
            primary,
            standby,
            database,
        }
    }

    /// As after a crash.
    pub(crate) async fn restart_primary(&self) {
        self.primary.control("restart").succeeds().await;
    }

    /// The standby gets all that has been committed until now, and then nothing more.
    pub(crate) async fn begin_lag(&self) {
        let position = self
            .primary
            .query("SELECT pg_current_wal_flush_lsn()")
            .await;
        let has_it = format!("SELECT pg_last_wal_receive_lsn() >= '{position}'");
        eventually("the standby has caught up", async || {
            self.standby.query(&has_it).await == "t"
        })
        .await;
        self.standby.control("stop").succeeds().await;
    }

    /// The primary is lost and the standby that lags is promoted. A new standby follows it.
    pub(crate) async fn fail_over(&mut self) {
        self.primary.control("stop").succeeds().await;
        self.standby.control("start").succeeds().await;
        assert_eq!(self.standby.query("SELECT pg_promote()").await, "t");
        std::mem::swap(&mut self.primary, &mut self.standby);
        std::fs::remove_dir_all(self.standby.dir.path().join("data")).unwrap();
        self.standby.follow(&self.primary).await;
    }
}

/// It is stopped when it is dropped.
pub(crate) struct Server {
    pub(crate) dir: TempDir,
    pub(crate) port: u16,
    /// The way there for services.
    line: Backhaul,
}

impl Server {
    pub(crate) async fn planned(round_trip: Duration) -> Self {
        let address = free_address();
        let line = Backhaul::to(address).await;
        line.set_delay(round_trip / 2);
        Self {
            dir: tempfile::tempdir().unwrap(),
            port: address.port(),
            line,
        }
    }

    pub(crate) fn control(&self, verb: &str) -> Program {
        let mut script = Program::new(repository(".ci/postgres-server").to_str().unwrap());
        // A standby looks for a client certificate there, and may not be let into the caller's.
        script.0.env("HOME", self.dir.path());
        // It would check the primary against another server's root.
        script.0.env_remove("PGSSLROOTCERT");
        let script = script.arg(self.dir.path()).arg(self.port.to_string());
        script.arg(verb)
    }

    fn configure(&self, file: &str, line: &str) {
        let path = self.dir.path().join("data").join(file);
        let mut file = std::fs::File::options().append(true).open(path).unwrap();
        writeln!(file, "{line}").unwrap();
    }

    fn url(&self) -> String {
        format!("postgres://gridseal@127.0.0.1:{}/postgres", self.port)
    }

    /// Empty if the query fails.
    pub(crate) async fn query(&self, sql: &str) -> String {
        let mut psql = database::psql(&Database {
            url: self.url(),
            schema: "provider".into(),
            ca_file: None,
        });
        psql.0.env_remove("PGSSLROOTCERT");
        let output = psql.arg("--command").arg(sql).output().await;
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// Starts as a copy of `primary`.
    async fn follow(&self, primary: &Self) {
        let data = self.dir.path().join("data");
        let mut copy = Program::new("pg_basebackup")
            .words("--write-recovery-conf --no-sync --checkpoint fast --dbname")
            .arg(primary.url());
        copy.0.env_remove("PGSSLROOTCERT");
        copy.arg("--pgdata").arg(&data).succeeds().await;
        let owner = Program::new("chown").words("--recursive --reference");
        owner.arg(primary.dir.path()).arg(data).succeeds().await;
        self.configure("postgresql.conf", &format!("port = {}", self.port));
        self.control("start").succeeds().await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.control("stop").0.as_std_mut().output();
    }
}
