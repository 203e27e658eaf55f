//! Holding things up in the database.

use gridseal_store::postgres::Database;

use crate::support::{Background, database, eventually};

pub(super) async fn query(database: &Database, sql: &str) -> String {
    let psql = database::psql(database).arg("--command");
    psql.arg(sql).succeeds().await
}

/// A session that has run a statement, and keeps its locks.
pub(super) struct Holder<'a> {
    database: &'a Database,
    pid: String,
    _psql: Background,
}

impl<'a> Holder<'a> {
    pub(super) async fn of(database: &'a Database, statement: &str) -> Self {
        let hold = format!("BEGIN; {statement}; SELECT pg_backend_pid()");
        let psql = database::psql(database).arg("--command").arg(hold);
        let mut psql = psql.arg("--command").arg("SELECT pg_sleep(600)").spawn();
        Self {
            database,
            pid: psql.line().await,
            _psql: psql,
        }
    }

    /// Returns the process id of a session that waits for it.
    pub(super) async fn until_it_blocks(&self) -> String {
        let (pid, mut blocked) = (&self.pid, String::new());
        let find = format!(
            "SELECT min(pid) FROM pg_stat_activity WHERE {pid} = ANY (pg_blocking_pids(pid))"
        );
        eventually("a session waits", async || {
            blocked = query(self.database, &find).await;
            !blocked.is_empty()
        })
        .await;
        blocked
    }

    pub(super) async fn end(&self, pid: &str) {
        query(
            self.database,
            &format!("SELECT pg_terminate_backend({pid})"),
        )
        .await;
    }

    pub(super) async fn release(&self) {
        self.end(&self.pid).await;
    }
}
