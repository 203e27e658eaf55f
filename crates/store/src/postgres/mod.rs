//! The same tables in PostgreSQL, which several processes can share. One lock in the database puts
//! their commits in a row, so code that is right on sled is right here.

mod cache;
mod connect;
mod pipeline;
mod pool;
mod session;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::{mpsc, watch};
pub use tokio_postgres::Row;
pub use tokio_postgres::types::ToSql;

pub(crate) use self::cache::Want;
use self::pool::Pool;
pub(crate) use self::session::Session;
use crate::overlay::Source;
use crate::store::Reader;
use crate::writer::Job;
use crate::{Claim, Error, Format, Store, Txn, file};

/// Readers that may each hold a connection. The writer and the listener have one more each.
const MAX_READERS: usize = 8;

/// Where in PostgreSQL a store is.
#[derive(Clone)]
pub struct Database {
    pub url: String,
    pub schema: String,
    /// The certificates that the server's must be signed by, in place of the system's.
    pub ca_file: Option<PathBuf>,
}

pub type Parameter = Box<dyn ToSql + Sync>;

const UPSERT: &str = "INSERT INTO state SELECT * FROM unnest($1::bytea[], $2::bytea[])
    ON CONFLICT (key) DO UPDATE SET value = excluded.value";

/// For tables of a service's own, inside the transaction at hand.
pub trait Sql {
    fn query(
        &self,
        statement: &'static str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, Error>;
    /// Returns how many rows were touched.
    fn execute(
        &self,
        statement: &'static str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<u64, Error>;
    /// Makes a write ahead of the next statement or the commit, in the same round trip.
    fn queue(&self, statement: &'static str, parameters: Vec<Parameter>);
    /// Makes the queued writes now.
    fn flush(&self) -> Result<(), Error>;
}

impl Store {
    /// Opens the store in `database`, and creates or upgrades its schema: `migrations[n]` leads
    /// from format version `n` to the next. `dir` is for files alone. It blocks.
    pub fn connect(
        dir: &Path,
        format: Format,
        database: &Database,
        migrations: &[&str],
    ) -> Result<Self, Error> {
        file::create_dir(dir)?;
        let committed = watch::Sender::new(());
        let pool = Arc::new(Pool::new(database, committed.clone())?);
        migrate(&pool, format, migrations)?;
        let writer = pool.clone();
        let write = move |jobs| {
            write(&writer, format.version, jobs);
            Ok(())
        };
        let readers = Readers(pool, format.version);
        Self::start(dir, Box::new(readers), MAX_READERS, committed, write)
    }
}

/// With the version of the format.
struct Readers(Arc<Pool>, u32);

impl Reader for Readers {
    fn with_source(&self, read: &mut dyn FnMut(&dyn Source)) {
        read(&Session::reading(&self.0));
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn claiming(&self, claim: Claim) -> Option<Session<'_>> {
        Some(Session::writing(&self.0, self.1, Some(claim)))
    }
}

/// A failure costs one transaction, and the next one connects again.
fn write(pool: &Pool, version: u32, mut jobs: mpsc::Receiver<Job>) {
    while let Some(job) = jobs.blocking_recv() {
        let session = Session::writing(pool, version, None);
        if let Some((changes, reply)) = job(Txn::new(&session)) {
            reply(session.commit(changes.writes).map(drop));
        }
    }
}

pub(crate) fn put_rows(
    sql: &dyn Sql,
    rows: impl Iterator<Item = (Vec<u8>, Vec<u8>)>,
) -> Result<(), Error> {
    let (keys, values): (Vec<_>, Vec<_>) = rows.unzip();
    if !keys.is_empty() {
        sql.execute(UPSERT, &[&keys, &values])?;
    }
    Ok(())
}

fn migrate(pool: &Pool, format: Format, migrations: &[&str]) -> Result<(), Error> {
    let session = Session::migrating(pool, format.version);
    // Asking first spares an owner of the schema the right to create schemas.
    if session
        .query(
            "SELECT 1 FROM pg_namespace WHERE nspname = $1",
            &[&pool.schema],
        )?
        .is_empty()
    {
        session.script(&format!("CREATE SCHEMA \"{}\"", pool.schema))?;
    }
    // A published table takes no change without a key, and `format` once had none.
    session.script(
        "CREATE TABLE IF NOT EXISTS format (kind text NOT NULL, version integer NOT NULL);
         DO $$ BEGIN
             IF NOT EXISTS (SELECT FROM pg_index WHERE indrelid = 'format'::regclass AND indisprimary) THEN
                 ALTER TABLE format ADD PRIMARY KEY (kind);
             END IF;
         END $$;
         CREATE TABLE IF NOT EXISTS state (key bytea PRIMARY KEY, value bytea NOT NULL)",
    )?;
    // Its rows are there to be locked, and need not outlast a crash.
    session.script("CREATE UNLOGGED TABLE IF NOT EXISTS claims (owner bytea PRIMARY KEY)")?;
    let path = PathBuf::from(format!("the schema {}", pool.schema));
    let found = match session
        .query("SELECT kind, version FROM format", &[])?
        .first()
    {
        Some(row) if row.try_get::<_, &str>(0)? != format.kind => {
            return Err(Error::WrongKind {
                path,
                expected: format.kind,
            });
        }
        Some(row) => row.try_get::<_, i32>(1)?.unsigned_abs(),
        None => 0,
    };
    if found > format.version {
        return Err(Error::Newer {
            path,
            found,
            known: format.version,
        });
    }
    migrations
        .iter()
        .skip(found as usize)
        .try_for_each(|migration| session.script(migration))?;
    session.script("DELETE FROM format")?;
    session.execute(
        "INSERT INTO format VALUES ($1, $2)",
        &[&format.kind, &(format.version as i32)],
    )?;
    session.commit(Default::default()).map(drop)
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        let cause = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
            error.source()
        })
        .last();
        Self::Database(
            cause
                .map(ToString::to_string)
                .unwrap_or_default()
                .replace('\n', " "),
        )
    }
}
