//! What the engine needs in order to keep things.

use alloc::vec::Vec;

use zeroize::Zeroizing;

use crate::Result;

/// No stored key is longer. A search may start from one that is a byte longer.
pub const MAX_KEY: usize = 33;

/// An ordered map from keys to values. Its number is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Table {
    /// The outbox's alarms and results, by position.
    Urgent = 0,
    /// One row: where they begin and end.
    UrgentExtent = 1,
    /// The outbox's readings, by position.
    Readings = 2,
    /// One row: where they begin and end.
    ReadingsExtent = 3,
    /// The journal's items, by series and number.
    Items = 4,
    /// One row: the journal's series, and how far each has got.
    Volumes = 5,
    /// One row: which item holds the result of which command.
    Results = 6,
    /// The command ledgers, by issuing key of the CA.
    Ledgers = 7,
    /// Each [`Record`] by its number, unless the storage keeps them elsewhere.
    Records = 8,
}

/// A value that is always written by itself. Its number is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Record {
    /// Who the meter is. It holds the private key.
    Enrolment = 0,
    /// The session, from a clean stop to the next start.
    Session = 1,
    /// Since when the standby has been in use.
    Standby = 2,
    /// What commands have set.
    Controls = 3,
}

/// Which room a commit may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    /// It brings new readings, and is refused with [`Error::Full`](crate::Error::Full) while room is short.
    Spare,
    /// It makes room, moves data or must not wait, so it may take the last.
    Reserve,
}

/// The rows, as a transaction sees them: with its own writes.
pub trait Tables {
    fn get(&mut self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// The key and the value of the first row whose key is `from` or above, compared byte by byte.
    fn first(&mut self, table: Table, from: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>>;

    /// Both the key and the value may be empty.
    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()>;

    /// It is no error if there is no such row.
    fn delete(&mut self, table: Table, key: &[u8]) -> Result<()>;
}

/// Tables that outlive a power cut.
pub trait Storage {
    /// Whether a session outlasts a clean stop. Firmware has no such stop, and is spared the code.
    const KEEPS_SESSIONS: bool = true;

    /// Runs `query`, which writes nothing.
    fn read<T>(&mut self, query: impl FnOnce(&mut dyn Tables) -> Result<T>) -> Result<T>;

    /// Runs `change` with no other writer beside it. If it succeeds, all its writes are durable when
    /// this returns; if it fails, none is made. After a power cut there are all of them or none.
    ///
    /// It may write nothing. After a change of provider it may rewrite the whole journal.
    fn write<T: Send + 'static>(
        &mut self,
        room: Room,
        change: impl FnOnce(&mut dyn Tables) -> Result<T> + Send + 'static,
    ) -> Result<T>;

    fn load(&mut self, record: Record) -> Result<Option<Zeroizing<Vec<u8>>>> {
        let value = self.read(|tables| tables.get(Table::Records, &[record as u8]))?;
        Ok(value.map(Zeroizing::new))
    }

    /// Durably replaces `record`, or with `None` deletes it.
    fn save(&mut self, record: Record, value: Option<Zeroizing<Vec<u8>>>) -> Result<()> {
        self.write(Room::Reserve, move |tables| match value {
            Some(value) => tables.put(Table::Records, &[record as u8], &value),
            None => tables.delete(Table::Records, &[record as u8]),
        })
    }
}

impl<S: Storage> Storage for &mut S {
    const KEEPS_SESSIONS: bool = S::KEEPS_SESSIONS;

    fn read<T>(&mut self, query: impl FnOnce(&mut dyn Tables) -> Result<T>) -> Result<T> {
        S::read(self, query)
    }

    fn write<T: Send + 'static>(
        &mut self,
        room: Room,
        change: impl FnOnce(&mut dyn Tables) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        S::write(self, room, change)
    }

    fn load(&mut self, record: Record) -> Result<Option<Zeroizing<Vec<u8>>>> {
        S::load(self, record)
    }

    fn save(&mut self, record: Record, value: Option<Zeroizing<Vec<u8>>>) -> Result<()> {
        S::save(self, record, value)
    }
}
