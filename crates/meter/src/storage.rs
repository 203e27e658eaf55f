//! The engine's storage: its tables are the store's, and its records are files beside that.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use gridseal_engine::{self as engine, Record, Room, Storage, Table, Tables};
use gridseal_store::{Error, Format, Span, Store, Txn, file};
use prost::bytes::{Buf, BufMut};
use prost::encoding::{DecodeContext, WireType, skip_field};
use prost::{DecodeError, Message};
use zeroize::Zeroizing;

/// The store's table, and the prefix of the keys there.
fn place_of(table: Table) -> (gridseal_store::Table<Encoded>, &'static [u8]) {
    let (name, prefix) = match table {
        Table::Urgent => ("outbox", "urgent\0"),
        Table::UrgentExtent => ("queues", "outbox\0urgent"),
        Table::Readings => ("outbox", "readings\0"),
        Table::ReadingsExtent => ("queues", "outbox\0readings"),
        Table::Items => ("journal", ""),
        Table::Volumes => ("journal volumes", ""),
        Table::Results => ("journal results", ""),
        Table::Ledgers => ("command ledger", ""),
        Table::Records => ("records", ""),
    };
    (gridseal_store::Table::new(name), prefix.as_bytes())
}

pub(crate) fn file_of(dir: &Path, record: Record) -> (PathBuf, Format) {
    let (name, kind, version) = match record {
        // Version 1 lacks series. An agent that ignored them would send what its provider drops.
        Record::Enrolment => ("meter.key", "meter key file", 2),
        Record::Session => ("session.sealed", "meter session file", 1),
        Record::Standby => ("standby", "meter standby file", 1),
        Record::Controls => ("controls", "meter controls file", 1),
    };
    (dir.join(name), Format { kind, version })
}

pub(crate) fn load(dir: &Path, record: Record) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
    let (path, format) = file_of(dir, record);
    Ok(file::load(&path, format)?.map(|Encoded(bytes)| bytes))
}

pub(crate) fn save(
    dir: &Path,
    record: Record,
    value: Option<Zeroizing<Vec<u8>>>,
) -> Result<(), Error> {
    let (path, format) = file_of(dir, record);
    match value {
        Some(value) => file::save(&path, format, &Encoded(value)),
        None => file::remove(&path),
    }
}

/// Runs a query of the engine's in a transaction of the agent's.
pub(crate) fn reading<T>(
    txn: &Txn,
    query: impl FnOnce(&mut dyn Tables) -> engine::Result<T>,
) -> anyhow::Result<T> {
    let cause = Cause::default();
    query(&mut Rows(Access::Read(txn), &cause)).map_err(|error| cause.explain(error))
}

/// Like [`reading`], for a change.
pub(crate) fn writing<T>(
    txn: &mut Txn,
    change: impl FnOnce(&mut dyn Tables) -> engine::Result<T>,
) -> anyhow::Result<T> {
    let cause = Cause::default();
    change(&mut Rows(Access::Write(txn), &cause)).map_err(|error| cause.explain(error))
}

/// Why the storage last failed. The engine's errors have no room for that.
#[derive(Clone, Default)]
pub(crate) struct Cause(Arc<Mutex<Option<Error>>>);

impl Cause {
    fn note(&self, error: Error) -> engine::Error {
        if matches!(error, Error::DiskFull) {
            return engine::Error::Full;
        }
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(error);
        engine::Error::Storage
    }

    pub(crate) fn explain(&self, error: engine::Error) -> anyhow::Error {
        let mut noted = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match noted.take_if(|_| error == engine::Error::Storage) {
            Some(cause) => cause.into(),
            None if error == engine::Error::Full => Error::DiskFull.into(),
            None => error.into(),
        }
    }
}

/// A meter's directory.
pub(crate) struct Disk {
    pub(crate) store: Store,
    pub(crate) cause: Cause,
}

/// Why a write was not made.
enum Failure {
    Engine(engine::Error),
    Store(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl Storage for Disk {
    fn read<T>(
        &mut self,
        query: impl FnOnce(&mut dyn Tables) -> engine::Result<T>,
    ) -> engine::Result<T> {
        (self.store).peek(|txn| query(&mut Rows(Access::Read(txn), &self.cause)))
    }

    /// It blocks its thread for one commit. The store's writer has a thread of its own.
    fn write<T: Send + 'static>(
        &mut self,
        room: Room,
        change: impl FnOnce(&mut dyn Tables) -> engine::Result<T> + Send + 'static,
    ) -> engine::Result<T> {
        let cause = self.cause.clone();
        let written = self.store.write(move |txn| {
            if room == Room::Reserve {
                txn.use_reserve();
            }
            change(&mut Rows(Access::Write(txn), &cause)).map_err(Failure::Engine)
        });
        let outcome = futures_executor::block_on(tokio::task::unconstrained(written));
        outcome.map_err(|failure| match failure {
            Failure::Engine(error) => error,
            Failure::Store(error) => self.cause.note(error),
        })
    }

    fn load(&mut self, record: Record) -> engine::Result<Option<Zeroizing<Vec<u8>>>> {
        load(self.store.dir(), record).map_err(|error| self.cause.note(error))
    }

    fn save(&mut self, record: Record, value: Option<Zeroizing<Vec<u8>>>) -> engine::Result<()> {
        save(self.store.dir(), record, value).map_err(|error| self.cause.note(error))
    }
}

enum Access<'a, 'store> {
    Read(&'a Txn<'store>),
    Write(&'a mut Txn<'store>),
}

struct Rows<'a, 'store>(Access<'a, 'store>, &'a Cause);

impl<'store> Rows<'_, 'store> {
    fn txn(&self) -> &Txn<'store> {
        match &self.0 {
            Access::Read(txn) => txn,
            Access::Write(txn) => txn,
        }
    }

    fn txn_mut(&mut self) -> engine::Result<&mut Txn<'store>> {
        match &mut self.0 {
            Access::Read(_) => Err(self.1.note(Error::Failed("a query has written".into()))),
            Access::Write(txn) => Ok(txn),
        }
    }
}

impl Tables for Rows<'_, '_> {
    fn get(&mut self, table: Table, key: &[u8]) -> engine::Result<Option<Vec<u8>>> {
        let (table, prefix) = place_of(table);
        let row = self.txn().get(&table, [prefix, key].concat());
        let row = row.map_err(|error| self.1.note(error))?;
        Ok(row.map(|value| value.0.to_vec()))
    }

    fn first(&mut self, table: Table, from: &[u8]) -> engine::Result<Option<(Vec<u8>, Vec<u8>)>> {
        let (table, prefix) = place_of(table);
        let row = (self.txn()).first(&table, Span::all().from([prefix, from].concat()));
        let row = row.map_err(|error| self.1.note(error))?;
        Ok(row.and_then(|(key, value)| Some((key.strip_prefix(prefix)?.into(), value.0.to_vec()))))
    }

    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> engine::Result<()> {
        let ((table, prefix), value) = (place_of(table), Encoded(value.to_vec().into()));
        self.txn_mut()?.put(&table, [prefix, key].concat(), &value);
        Ok(())
    }

    fn delete(&mut self, table: Table, key: &[u8]) -> engine::Result<()> {
        let (table, prefix) = place_of(table);
        self.txn_mut()?.delete(&table, [prefix, key].concat());
        Ok(())
    }
}

/// A message that the engine encodes and decodes, and that passes through the store as it is.
#[derive(Default)]
struct Encoded(Zeroizing<Vec<u8>>);

impl Message for Encoded {
    fn encode_raw(&self, out: &mut impl BufMut) {
        out.put_slice(&self.0);
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn merge(&mut self, bytes: impl Buf) -> Result<(), DecodeError> {
        self.0.put(bytes);
        Ok(())
    }

    fn merge_field(
        &mut self,
        tag: u32,
        kind: WireType,
        bytes: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        skip_field(kind, tag, bytes, context)
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}
