//! Writing beside other writers. On sled there is one writer, and all this comes to a plain write.
//!
//! On PostgreSQL a transaction first locks the owners that it claims, and may then read and write
//! their rows of [claimed](crate::Table::claimed) tables. It takes the common lock, which all other
//! writers hold throughout, only when it first reads another table, or else to commit.

use std::any::Any;

use crate::postgres::{Session, Want};
use crate::{Error, Span, Table, Txn};

/// Whose rows a transaction may write in claimed tables.
pub enum Claim {
    Owners(Vec<String>),
    /// No other writer runs beside it.
    Everything,
}

/// What a transaction has returned.
pub struct Written<T> {
    pub value: T,
    /// To the database, if there is one.
    pub round_trips: u32,
}

pub(crate) type Step = Box<dyn FnOnce(&mut Txn) -> Result<(), Box<dyn Any>>>;

impl Txn<'_> {
    /// Says that `key` will be read, so that one round trip can fetch it with many others.
    pub fn expect<V>(&self, table: &Table<V>, key: impl AsRef<[u8]>) {
        if let Some(session) = self.session() {
            let key = key.as_ref();
            session.want(table.guard, key, Want::Key(table.full_key(key)));
        }
    }

    /// The same for the first `limit` keys of `span`.
    pub fn expect_span<V>(&self, table: &Table<V>, span: &Span, limit: usize) {
        if let Some(session) = self.session() {
            let (start, end) = table.bounds(span);
            session.want(
                table.guard_of(span),
                &span.start,
                Want::Span(start, end, limit),
            );
        }
    }

    /// Runs `step` now or, if the transaction has claimed owners, in order at its end. So a step
    /// that needs the common lock does not make it take that early.
    pub fn defer<E: 'static>(
        &mut self,
        step: impl FnOnce(&mut Txn) -> Result<(), E> + 'static,
    ) -> Result<(), E> {
        if !self.session().is_some_and(Session::has_owners) {
            return step(self);
        }
        self.deferred.push_back(Box::new(|txn: &mut Txn| {
            step(txn).map_err(|error| Box::new(error) as Box<dyn Any>)
        }));
        Ok(())
    }

    /// Keeps no trace of claimed `owners` that have turned out not to exist.
    pub fn forget_owners(&self, owners: &[String]) {
        if let Some(session) = self.session().filter(|_| !owners.is_empty()) {
            session.forget_owners(owners);
        }
    }
}

pub(crate) fn run<T, E: From<Error> + 'static>(
    session: Session,
    change: impl FnOnce(&mut Txn) -> Result<T, E>,
) -> Result<Written<T>, E> {
    let (value, writes) = {
        let mut txn = Txn::new(&session);
        let value = change(&mut txn)?;
        // These are most of the writes, and need no common lock.
        session.write(txn.take_claimed_writes());
        while let Some(step) = txn.deferred.pop_front() {
            step(&mut txn).map_err(|error| match error.downcast::<E>() {
                Ok(error) => *error,
                Err(_) => Error::Failed("a deferred step has failed".into()).into(),
            })?;
        }
        (value, txn.finish().writes)
    };
    let round_trips = session.commit(writes)?;
    Ok(Written { value, round_trips })
}
