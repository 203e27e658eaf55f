//! Transactions on PostgreSQL.

use std::cell::{Cell, RefCell};

use tokio_postgres::{Client, Statement};

use super::pool::{Connection, Pool};
use super::{Row, Sql, ToSql};
use crate::Error;
use crate::disk::Direction;
use crate::overlay::{self, Source, Writes};

/// One transaction, which begins with its first statement and is rolled back unless committed.
pub(super) struct Session<'a> {
    pool: &'a Pool,
    begin: String,
    connection: RefCell<Option<Connection>>,
    /// After a failure nothing more is done, even if the caller chose to overlook it.
    failed: Cell<bool>,
    wrote: Cell<bool>,
}

impl<'a> Session<'a> {
    pub(super) fn reading(pool: &'a Pool) -> Self {
        Self::new(
            pool,
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY".into(),
        )
    }

    /// Each statement after the lock sees every earlier writer's commit.
    pub(super) fn writing(pool: &'a Pool) -> Self {
        Self::new(
            pool,
            format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(hashtext('gridseal {}'))",
                pool.schema
            ),
        )
    }

    fn new(pool: &'a Pool, begin: String) -> Self {
        Self {
            pool,
            begin,
            connection: RefCell::new(None),
            failed: Cell::new(false),
            wrote: Cell::new(false),
        }
    }

    fn run<T>(
        &self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, Error> {
        if self.failed.replace(true) {
            return Err(Error::Database("the transaction has failed".into()));
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let connection = self.pool.borrow_connection()?;
                self.pool
                    .block_on(connection.client.batch_execute(&self.begin))?;
                connection
            }
        };
        let value = self.pool.block_on(work(&mut connection))?;
        self.connection.replace(Some(connection));
        self.failed.set(false);
        Ok(value)
    }

    fn run_prepared<T>(
        &self,
        text: &'static str,
        work: impl AsyncFnOnce(&Client, &Statement) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, Error> {
        self.run(async |Connection { client, statements }| {
            if !statements.contains_key(text) {
                statements.insert(text, client.prepare(text).await?);
            }
            work(client, &statements[text]).await
        })
    }

    pub(super) fn script(&self, statements: &str) -> Result<(), Error> {
        self.run(async |connection| connection.client.batch_execute(statements).await)
    }

    pub(super) fn commit(self, writes: Writes) -> Result<(), Error> {
        let deleted: Vec<_> = writes
            .iter()
            .filter(|(_, value)| value.is_none())
            .map(|(key, _)| key)
            .collect();
        if !deleted.is_empty() {
            self.execute("DELETE FROM state WHERE key = ANY($1)", &[&deleted])?;
        }
        super::put_rows(
            &self,
            writes
                .into_iter()
                .filter_map(|(key, value)| Some((key, value?))),
        )?;
        self.script(&if self.wrote.get() {
            format!("NOTIFY \"{}\"; COMMIT", self.pool.schema)
        } else {
            "COMMIT".into()
        })?;
        self.connection
            .take()
            .into_iter()
            .for_each(|connection| self.pool.give_back(connection));
        if self.wrote.get() {
            self.pool.committed.send_replace(());
        }
        Ok(())
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take()
            && self
                .pool
                .block_on(connection.client.batch_execute("ROLLBACK"))
                .is_ok()
        {
            self.pool.give_back(connection);
        }
    }
}

impl Sql for Session<'_> {
    fn query(
        &self,
        statement: &'static str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, Error> {
        self.run_prepared(statement, async |client, statement| {
            client.query(statement, parameters).await
        })
    }

    fn execute(
        &self,
        statement: &'static str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<u64, Error> {
        let touched = self.run_prepared(statement, async |client, statement| {
            client.execute(statement, parameters).await
        })?;
        self.wrote.set(self.wrote.get() || touched > 0);
        Ok(touched)
    }
}

impl Source for Session<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        Ok(self
            .query("SELECT value FROM state WHERE key = $1", &[&key])?
            .first()
            .map(|row| row.try_get(0))
            .transpose()?)
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<overlay::Row>, Error> {
        let statement = match direction.is_backwards {
            false => {
                "SELECT key, value FROM state WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3"
            }
            true => {
                "SELECT key, value FROM state WHERE key >= $1 AND key < $2 ORDER BY key DESC LIMIT $3"
            }
        };
        let rows = self.query(
            statement,
            &[&start, &end, &i64::try_from(limit).unwrap_or(i64::MAX)],
        )?;
        rows.iter()
            .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
            .collect()
    }

    fn sql(&self) -> Option<&dyn Sql> {
        Some(self)
    }

    fn vault(&self) -> Option<&std::sync::OnceLock<crate::vault::Vault>> {
        Some(&self.pool.vault)
    }
}
