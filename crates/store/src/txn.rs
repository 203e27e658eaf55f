//! What a transaction can do.

use std::collections::VecDeque;

use prost::Message;

use crate::claim::Step;
use crate::disk::Direction;
use crate::overlay::{Overlay, Row, Source, Writes};
use crate::postgres::{Session, Sql};
use crate::table::Guard;
use crate::{Error, Span, Table};

/// What a transaction wants committed.
pub(crate) struct Changes {
    pub(crate) writes: Writes,
    pub(crate) needs_room: bool,
    pub(crate) is_routine: bool,
}

/// A consistent view of the store that also sees its own writes.
pub struct Txn<'a> {
    rows: Overlay<'a>,
    pub(crate) deferred: VecDeque<Step>,
    /// The claimed tables that it has written to.
    claimed: Vec<&'static str>,
    uses_reserve: bool,
    is_routine: bool,
}

impl<'a> Txn<'a> {
    pub(crate) fn new(source: &'a dyn Source) -> Self {
        Self {
            rows: Overlay::new(source),
            deferred: VecDeque::new(),
            claimed: Vec::new(),
            uses_reserve: false,
            is_routine: false,
        }
    }

    pub fn get<V: Message + Default>(
        &self,
        table: &Table<V>,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<V>, Error> {
        self.before_read(table.guard, key.as_ref());
        let key = table.full_key(key.as_ref());
        self.rows
            .get(&key)?
            .map(|value| decode(table, &self.reveal(&key, value)?))
            .transpose()
    }

    /// The first `limit` keys of `span`, with their values.
    pub fn scan<V: Message + Default>(
        &self,
        table: &Table<V>,
        span: Span,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, V)>, Error> {
        self.before_read(table.guard_of(&span), &span.start);
        let (start, end) = table.bounds(&span);
        if start >= end {
            return Ok(Vec::new());
        }
        let (rows, prefix) = (
            self.rows.scan(&start, &end, span.direction, limit)?,
            table.full_key(&[]).len(),
        );
        rows.into_iter()
            .map(|(mut key, value)| {
                let value = decode(table, &self.reveal(&key, value)?)?;
                Ok((key.split_off(prefix), value))
            })
            .collect()
    }

    /// The first key of `span`, with its value.
    pub fn first<V: Message + Default>(
        &self,
        table: &Table<V>,
        span: Span,
    ) -> Result<Option<(Vec<u8>, V)>, Error> {
        Ok(self.scan(table, span, 1)?.pop())
    }

    pub fn put<V: Message>(&mut self, table: &Table<V>, key: impl AsRef<[u8]>, value: &V) {
        self.before_write(table, key.as_ref());
        let key = table.full_key(key.as_ref());
        let value = self.conceal(&key, value.encode_to_vec());
        self.rows.writes.insert(key, Some(value));
    }

    pub fn delete<V>(&mut self, table: &Table<V>, key: impl AsRef<[u8]>) {
        self.before_write(table, key.as_ref());
        self.rows.writes.insert(table.full_key(key.as_ref()), None);
    }

    /// Deletes the first `limit` keys of `span`, and returns their values.
    pub fn delete_span<V: Message + Default>(
        &mut self,
        table: &Table<V>,
        span: Span,
        limit: usize,
    ) -> Result<Vec<V>, Error> {
        let rows = self.scan(table, span, limit)?;
        rows.iter().for_each(|(key, _)| self.delete(table, key));
        Ok(rows.into_iter().map(|(_, value)| value).collect())
    }

    /// Lets the transaction through when the disk is nearly full. It is for those that make room,
    /// and for small ones that must not wait, such as a revocation.
    pub fn use_reserve(&mut self) {
        self.uses_reserve = true;
    }

    /// Spares flash memory: a small transaction is written in one piece, and the count of commits
    /// may lag by an hour. It is as durable as any; but should damage to the disk take it within
    /// that hour, that could go unnoticed.
    pub fn mark_routine(&mut self) {
        self.is_routine = true;
    }

    pub(crate) fn finish(self) -> Changes {
        let needs_room = !self.uses_reserve && self.rows.writes.values().any(Option::is_some);
        Changes {
            writes: self.rows.writes,
            needs_room,
            is_routine: self.is_routine,
        }
    }

    /// The way to SQL, if the store is in PostgreSQL.
    pub fn sql(&self) -> Option<&'a dyn Sql> {
        self.session().map(|session| session as _)
    }

    pub(crate) fn session(&self) -> Option<&'a Session<'a>> {
        self.rows.base.session()
    }

    fn before_read(&self, guard: Guard, key: &[u8]) {
        if let Some(session) = self.session() {
            session.before_read(guard, key);
        }
    }

    fn before_write<V>(&mut self, table: &Table<V>, key: &[u8]) {
        if let Some(session) = self.session().filter(|_| table.guard == Guard::Claimed) {
            session.before_claimed_write(key);
            if !self.claimed.contains(&table.name) {
                self.claimed.push(table.name);
            }
        }
    }

    pub(crate) fn take_claimed_writes(&mut self) -> Writes {
        let is_claimed = |(key, _): &(Vec<u8>, _)| {
            (self.claimed.iter()).any(|table| table.as_bytes() == crate::name_in(key))
        };
        let all = std::mem::take(&mut self.rows.writes);
        let (claimed, others) = all.into_iter().partition(is_claimed);
        self.rows.writes = others;
        claimed
    }

    /// The rows as they are stored, without this transaction's writes.
    pub(crate) fn source(&self) -> &'a dyn Source {
        self.rows.base
    }

    /// Whether no table has a row.
    pub fn is_empty(&self) -> Result<bool, Error> {
        let first = self.rows.scan(&[1], &[0xff], Direction::default(), 1)?;
        Ok(first.is_empty())
    }

    /// Every row of every table, a page at a time. No table's keys begin with a NUL.
    pub(crate) fn for_each_page(
        &self,
        mut each: impl FnMut(Vec<Row>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut start = vec![1];
        loop {
            let page = self
                .rows
                .scan(&start, &[0xff], Direction::default(), 1024)?;
            let Some((last, _)) = page.last() else {
                return Ok(());
            };
            start = [last, &[0][..]].concat();
            each(page)?;
        }
    }

    /// Fills an empty store in PostgreSQL with every table of `from`, but for `except`.
    pub fn copy_from<V>(&self, from: &Txn, except: Option<&Table<V>>) -> Result<(), Error> {
        let is_empty = self.is_empty()?;
        let sql = self.sql().filter(|_| is_empty).ok_or(Error::Occupied)?;
        let skipped = except.map(|table| table.full_key(&[]));
        from.for_each_page(|page| {
            let rows = page.into_iter().filter(|(key, _)| {
                !skipped
                    .as_ref()
                    .is_some_and(|prefix| key.starts_with(prefix))
            });
            let rows = rows.map(|(key, value)| {
                let value = self.conceal(&key, value);
                (key, value)
            });
            crate::postgres::put_rows(sql, rows)
        })
    }

    /// Forgets every write so far, but for those made through [`Txn::sql`].
    pub fn roll_back(&mut self) {
        self.rows.writes.clear();
        self.deferred.clear();
    }

    /// Steps the counter `name` and returns it. It is at least `floor`, so that a counter kept
    /// above the clock goes on rising after a restore from backup.
    pub fn next(&mut self, name: &str, floor: u64) -> Result<u64, Error> {
        let next = (self.counter(name)? + 1).max(floor);
        self.put(&COUNTERS, name, &next);
        Ok(next)
    }

    /// As [`Txn::expect`], for the counter `name`.
    pub fn expect_counter(&self, name: &str) {
        self.expect(&COUNTERS, name);
    }

    /// What [`Txn::next`] last returned for `name`, or 0.
    pub fn counter(&self, name: &str) -> Result<u64, Error> {
        Ok(self.get(&COUNTERS, name)?.unwrap_or(0))
    }
}

const COUNTERS: Table<u64> = Table::new("counters");

fn decode<V: Message + Default>(table: &Table<V>, value: &[u8]) -> Result<V, Error> {
    V::decode(value).map_err(|error| Error::Damaged(format!("the table {} ({error})", table.name)))
}
