//! Moving to PostgreSQL, and docs/postgresql.md.

use std::process::Command;

use tempfile::TempDir;

use super::{Page, enrol, running_system};
use crate::support::{Shell, repository};

const PSQL: &str = "psql --no-psqlrc --set ON_ERROR_STOP=1 -h db.example -U gridseal";

/// db.example, with an empty database and a certificate that the system trusts.
struct Server(TempDir);

impl Server {
    async fn start(shell: &mut Shell) -> Self {
        let server = Self(tempfile::tempdir().unwrap());
        let (script, dir) = (repository(".ci/postgres-server"), server.0.path());
        shell.run(format!("{script:?} {dir:?} 5432 start")).await;
        shell.write("hosts", "127.0.0.1 localhost db.example\n");
        shell.keep("mount --bind hosts /etc/hosts");
        shell.keep(format!("export SSL_CERT_FILE={dir:?}/ca.pem"));
        let create = format!("{PSQL} postgres -c 'CREATE DATABASE gridseal'");
        shell.run(create).await;
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let mut script = Command::new(repository(".ci/postgres-server"));
        let _ = script.arg(self.0.path()).args(["5432", "stop"]).status();
    }
}

/// Has flat-1 send one half hour of 2024.
async fn send(shell: &Shell, hour: u8, kwh: f64) {
    let row = format!("2024-01-01T{hour}:00Z,2024-01-01T{hour}:30Z,{kwh}");
    shell.write("readings.csv", &format!("start,end,import_kWh\n{row}\n"));
    let run = "gridseal-meter run --dir meter --input readings.csv --once";
    shell.run(run).await;
}

#[tokio::test]
#[ignore = "needs root and PostgreSQL"]
async fn postgresql() {
    let (mut page, mut shell) = (Page::open("docs/postgresql.md"), running_system().await);
    let mut task = Page::task("move-to-postgresql");
    let [migrate] = task.commands("Copy the store");
    let [export, serve] = task.commands("Start it on the database");
    let ([view], [function]) = (page.commands("Use in SQL"), page.commands("Use in SQL"));
    let _server = Server::start(&mut shell).await;
    shell.write(
        "query.sql",
        &format!("{}\n{}", view.command, function.command),
    );
    let query = format!("{PSQL} -f query.sql");

    enrol(&shell, "meter", "flat-1").await;
    send(&shell, 10, 1.5).await;
    let summary = "gridseal readings summary flat-1";
    shell.soon_prints(summary, "import_wh 1500").await;
    shell.stop("serve provider").await;
    shell.run(migrate).await;
    shell
        .prints(&query, "flat-1 | 2024-01-01 ... | 1.500 ... 1.500")
        .await;

    shell.keep(export);
    let moved = shell.start(&serve);
    send(&shell, 11, 0.25).await;
    shell
        .soon_prints(&query, "flat-1 | 2024-01-01 ... | 1.750 ... 1.750")
        .await;
    moved.stop().await;

    // The same block once more, for a provider that begins in the database.
    let empty = format!("{PSQL} -c 'DROP SCHEMA provider CASCADE'");
    shell.run(empty).await;
    let invite = "gridseal service replace provider >provider.token";
    shell.run(invite).await;
    let new = shell.start(&serve);
    send(&shell, 12, 2.0).await;
    // The meter also sends again the two that went with the schema, once a receipt has told it.
    // A run with --once may end before that, and by default a lost receipt costs a minute.
    let agent = "gridseal-meter run --dir meter --poll-interval 200ms --receipt-interval 1m";
    let agent = shell.start(agent);
    shell
        .soon_prints(&query, "flat-1 | 2024-01-01 ... | 3.750 ... 3.750")
        .await;
    agent.stop().await;
    new.stop().await;
}
