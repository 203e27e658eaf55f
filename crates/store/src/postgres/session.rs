//! Transactions on PostgreSQL.

use std::cell::{Cell, RefCell};

use super::cache::{Cache, Want};
use super::pipeline::{Answer, Request, exchange};
use super::pool::{Connection, Pool};
use super::{Parameter, Row, Sql, ToSql};
use crate::disk::Direction;
use crate::overlay::{self, Source, Writes};
use crate::table::Guard;
use crate::{Claim, Error};

/// Every statement is a short walk along a primary key, whatever the statistics say.
const PLANS: &str = "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off;
    SET LOCAL jit = off; SET LOCAL plan_cache_mode = force_generic_plan";
/// An index cannot take a key of any length. Longer names share a claim.
const MAX_OWNER_BYTES: usize = 256;

/// What goes with the next round trip.
enum Queued {
    Script(String),
    Statement(&'static str, Vec<Parameter>),
}

/// One transaction, which begins with its first statement and is rolled back unless committed.
pub(crate) struct Session<'a> {
    pool: &'a Pool,
    connection: RefCell<Option<Connection>>,
    queue: RefCell<Vec<Queued>>,
    cache: RefCell<Cache>,
    wanted: RefCell<Vec<Want>>,
    /// What may be read only with the common lock.
    wanted_in_turn: RefCell<Vec<Want>>,
    /// With its owners in order.
    claim: Option<Claim>,
    /// It has asked for the common lock, or needs none.
    has_turn: Cell<bool>,
    /// Its statements may take any time.
    is_patient: bool,
    /// After a failure nothing more is done, even if the caller chose to overlook it.
    failure: Cell<Option<&'static str>>,
    wrote: Cell<bool>,
    round_trips: Cell<u32>,
}

impl<'a> Session<'a> {
    pub(super) fn reading(pool: &'a Pool) -> Self {
        let session = Self::begin(pool, "REPEATABLE READ READ ONLY", PLANS);
        session.has_turn.set(true);
        session
    }

    /// Each statement after a lock sees the commit of every earlier holder. `version` lets the
    /// schema refuse writers that do not know its format.
    pub(super) fn writing(pool: &'a Pool, version: u32, mut claim: Option<Claim>) -> Self {
        const CLAIM: &str = "INSERT INTO claims SELECT DISTINCT unnest($1::bytea[]) ORDER BY 1
            ON CONFLICT (owner) DO UPDATE SET owner = excluded.owner WHERE false";
        let settings = format!("{PLANS}; SET LOCAL gridseal.format = {version}");
        let mut session = Self::begin(pool, "READ COMMITTED", &settings);
        match &mut claim {
            None => session.take_turn(),
            Some(Claim::Everything) => {
                session.lock("pg_advisory_xact_lock", "gridseal claims");
                session.take_turn();
            }
            Some(Claim::Owners(owners)) => {
                owners.sort_unstable();
                session.lock("pg_advisory_xact_lock_shared", "gridseal claims");
                session.push(Queued::Statement(CLAIM, vec![claim_keys(owners)]));
            }
        }
        session.claim = claim;
        session
    }

    pub(super) fn migrating(pool: &'a Pool, version: u32) -> Self {
        let mut session = Self::writing(pool, version, Some(Claim::Everything));
        let scans = "SET LOCAL enable_seqscan = on; SET LOCAL statement_timeout = 0";
        session.push(Queued::Script(scans.into()));
        session.is_patient = true;
        session
    }

    fn begin(pool: &'a Pool, isolation: &str, settings: &str) -> Self {
        let begin = format!(
            "BEGIN ISOLATION LEVEL {isolation}; SET LOCAL search_path = \"{}\"; {settings}",
            pool.schema
        );
        Self {
            pool,
            connection: RefCell::new(None),
            queue: RefCell::new(vec![Queued::Script(begin)]),
            cache: RefCell::default(),
            wanted: RefCell::default(),
            wanted_in_turn: RefCell::default(),
            claim: None,
            has_turn: Cell::new(false),
            is_patient: false,
            failure: Cell::new(None),
            wrote: Cell::new(false),
            round_trips: Cell::new(0),
        }
    }

    fn push(&self, queued: Queued) {
        self.queue.borrow_mut().push(queued);
    }

    fn lock(&self, function: &str, name: &str) {
        let schema = &self.pool.schema;
        let script = format!("SELECT {function}(hashtext('{name} {schema}'))");
        self.push(Queued::Script(script));
    }

    /// Takes the common lock. It comes after all claims, so there is no deadlock.
    fn take_turn(&self) {
        if !self.has_turn.replace(true) {
            self.lock("pg_advisory_xact_lock", "gridseal");
            self.wanted.borrow_mut().extend(self.wanted_in_turn.take());
        }
    }

    /// Whether it runs beside other writers for part of its time.
    pub(crate) fn has_owners(&self) -> bool {
        matches!(self.claim, Some(Claim::Owners(_)))
    }

    /// Whether nobody else can change a claimed table's `key`.
    fn holds(&self, key: &[u8]) -> bool {
        let owner = crate::name_in(key);
        match &self.claim {
            None => false,
            Some(Claim::Everything) => true,
            Some(Claim::Owners(owners)) => owners
                .binary_search_by(|claimed| claimed.as_bytes().cmp(owner))
                .is_ok(),
        }
    }

    /// Whether rows from `key` on can be read without the common lock.
    fn is_free(&self, guard: Guard, key: &[u8]) -> bool {
        match guard {
            Guard::Common => false,
            Guard::Claimed => self.holds(key),
            Guard::Lagging => true,
        }
    }

    pub(crate) fn before_read(&self, guard: Guard, key: &[u8]) {
        if !self.is_free(guard, key) {
            self.take_turn();
        }
    }

    pub(crate) fn before_claimed_write(&self, key: &[u8]) {
        if !self.holds(key) {
            self.failure.set(Some("a row was written without a claim"));
        }
    }

    pub(crate) fn want(&self, guard: Guard, key: &[u8], want: Want) {
        if self.has_turn.get() || self.is_free(guard, key) {
            self.wanted.borrow_mut().push(want);
        } else {
            self.wanted_in_turn.borrow_mut().push(want);
        }
    }

    pub(crate) fn forget_owners(&self, owners: &[String]) {
        const FORGET: &str = "DELETE FROM claims WHERE owner = ANY($1)";
        self.push(Queued::Statement(FORGET, vec![claim_keys(owners)]));
    }

    /// Sends what is queued, and `last`, in one round trip.
    fn run(&self, last: Option<Request>) -> Result<Answer, Error> {
        if let Some(failure) = self.failure.replace(Some("the transaction has failed")) {
            return Err(Error::Database(failure.into()));
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.pool.borrow_connection()?,
        };
        let queue = self.queue.take();
        let queued = queue.iter().map(|queued| match queued {
            Queued::Script(script) => Request::Script(script),
            Queued::Statement(text, with) => {
                Request::Execute(text, with.iter().map(|it| &**it as _).collect())
            }
        });
        let mut requests: Vec<_> = queued.collect();
        if let Some(last) = last {
            requests.push(last);
        }
        self.round_trips.set(self.round_trips.get() + 1);
        let answer = exchange(&mut connection, &requests);
        let answer = match self.is_patient {
            true => futures_executor::block_on(tokio::task::unconstrained(answer))?,
            false => self.pool.block_on(answer)?,
        };
        self.connection.replace(Some(connection));
        self.failure.set(None);
        Ok(answer)
    }

    pub(super) fn script(&self, statements: &str) -> Result<(), Error> {
        self.run(Some(Request::Script(statements))).map(drop)
    }

    /// Makes `writes` with the next round trip.
    pub(crate) fn write(&self, writes: Writes) {
        self.cache.borrow_mut().forget(&writes);
        let (mut deleted, mut keys, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for (key, value) in writes {
            match value {
                None => deleted.push(key),
                Some(value) => {
                    keys.push(key);
                    values.push(value);
                }
            }
        }
        if !deleted.is_empty() {
            const DELETE: &str = "DELETE FROM state WHERE key = ANY($1)";
            self.queue(DELETE, vec![Box::new(deleted)]);
        }
        if !keys.is_empty() {
            self.queue(super::UPSERT, vec![Box::new(keys), Box::new(values)]);
        }
    }

    /// Returns how many round trips the transaction has taken.
    pub(crate) fn commit(self, writes: Writes) -> Result<u32, Error> {
        let has_written = self.wrote.get() || !writes.is_empty();
        // So whoever holds the common lock sees no table change, claimed or not.
        if has_written {
            self.take_turn();
        }
        self.write(writes);
        self.script(&if has_written {
            format!("NOTIFY \"{}\"; COMMIT", self.pool.schema)
        } else {
            "COMMIT".into()
        })?;
        self.connection
            .take()
            .into_iter()
            .for_each(|connection| self.pool.give_back(connection));
        if has_written {
            self.pool.committed.send_replace(());
        }
        Ok(self.round_trips.get())
    }

    fn fetch_wanted(&self) -> Result<(), Error> {
        match self.wanted.take() {
            wants if wants.is_empty() => Ok(()),
            wants => self.cache.borrow_mut().fetch(self, wants),
        }
    }
}

fn claim_keys(owners: &[String]) -> Parameter {
    let key = |owner: &String| Vec::from_iter(owner.bytes().take(MAX_OWNER_BYTES));
    Box::new(Vec::from_iter(owners.iter().map(key)))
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
        let request = Request::Query(statement, parameters.to_vec());
        Ok(self.run(Some(request))?.rows)
    }

    fn execute(
        &self,
        statement: &'static str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<u64, Error> {
        let request = Request::Execute(statement, parameters.to_vec());
        let touched = self.run(Some(request))?.touched;
        self.wrote.set(self.wrote.get() || touched > 0);
        Ok(touched)
    }

    fn queue(&self, statement: &'static str, parameters: Vec<Parameter>) {
        self.wrote.set(true);
        self.push(Queued::Statement(statement, parameters));
    }

    fn flush(&self) -> Result<(), Error> {
        self.run(None).map(drop)
    }
}

impl Source for Session<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        if let Some(known) = self.cache.borrow().get(key) {
            return Ok(known);
        }
        self.wanted.borrow_mut().push(Want::Key(key.to_vec()));
        self.fetch_wanted()?;
        Ok(self.cache.borrow().get(key).flatten())
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<overlay::Row>, Error> {
        let known = || self.cache.borrow().scan(start, end, direction, limit);
        if let Some(rows) = known() {
            return Ok(rows);
        }
        self.fetch_wanted()?;
        if let Some(rows) = known() {
            return Ok(rows);
        }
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

    fn session(&self) -> Option<&Session<'_>> {
        Some(self)
    }

    fn vault(&self) -> Option<&std::sync::OnceLock<crate::vault::Vault>> {
        Some(&self.pool.vault)
    }
}
