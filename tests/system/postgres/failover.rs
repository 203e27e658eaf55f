//! A failover to a streaming standby that lags, on two servers of the test's own.

use std::io::Write;

use gridseal_store::postgres::Database;
use tempfile::TempDir;

use crate::sealing::{run_until_values, until_values};
use crate::support::{Program, System, database, eventually, free_address, repository};

/// It is stopped when it is dropped.
struct Server {
    dir: TempDir,
    port: u16,
}

impl Server {
    fn planned() -> Self {
        Self {
            dir: tempfile::tempdir().unwrap(),
            port: free_address().port(),
        }
    }

    fn control(&self, verb: &str) -> Program {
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
    async fn query(&self, sql: &str) -> String {
        let mut psql = database::psql(&Database {
            url: self.url(),
            schema: "provider".into(),
            ca_file: None,
        });
        psql.0.env_remove("PGSSLROOTCERT");
        let output = psql.arg("--command").arg(sql).output().await;
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    async fn start_standby(&self) -> Self {
        self.configure("pg_hba.conf", "hostssl replication all 127.0.0.1/32 trust");
        self.control("reload").succeeds().await;
        let standby = Self::planned();
        let data = standby.dir.path().join("data");
        let mut copy = Program::new("pg_basebackup")
            .words("--write-recovery-conf --no-sync --checkpoint fast --dbname")
            .arg(self.url());
        copy.0.env_remove("PGSSLROOTCERT");
        copy.arg("--pgdata").arg(&data).succeeds().await;
        let owner = Program::new("chown").words("--recursive --reference");
        owner.arg(self.dir.path()).arg(data).succeeds().await;
        standby.configure("postgresql.conf", &format!("port = {}", standby.port));
        standby.control("start").succeeds().await;
        standby
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.control("stop").0.as_std_mut().output();
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn what_a_lagging_standby_lacks_comes_again_after_the_failover() {
    let primary = Server::planned();
    primary.control("start").succeeds().await;
    let standby = primary.start_standby().await;
    let hosts = format!("127.0.0.1:{},127.0.0.1:{}", primary.port, standby.port);
    let both = Database {
        url: format!(
            "postgres://gridseal@{hosts}/postgres?sslmode=verify-full&target_session_attrs=read-write"
        ),
        schema: "provider".into(),
        ca_file: Some(primary.dir.path().join("ca.pem")),
    };
    let mut system = System::planned();
    let variables = database::variables(&both).into_iter();
    let of_provider = variables.map(|(name, value)| (format!("provider/{name}"), value));
    system.cluster.environment.extend(of_provider);
    system.cluster.start().await.unwrap();

    let count = "SELECT count(*) FROM readings";
    let known = system.meter("known", "").await;
    known.send(0..48, "").succeeds().await;
    eventually("the standby follows", async || {
        standby.query(count).await == "48"
    })
    .await;

    // It also misses a meter's enrolment, which the provider has taken from the directory.
    standby.control("stop").succeeds().await;
    let newcomer = system.meter("newcomer", "").await;
    known.send(48..144, "").succeeds().await;
    newcomer.send(0..144, "").succeeds().await;
    let all = Vec::from_iter(1..=144);
    for name in ["known", "newcomer"] {
        until_values(&system, name, &all).await;
    }
    system.drained().await;

    primary.control("stop").succeeds().await;
    standby.control("start").succeeds().await;
    assert_eq!(standby.query("SELECT pg_promote()").await, "t");
    assert_eq!(standby.query(count).await, "48");
    for name in ["known", "newcomer"] {
        run_until_values(&system, name, "", &all).await;
    }
    assert_eq!(standby.query(count).await, "288");
}
