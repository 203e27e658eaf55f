//! The engine's storage on the log, and how the room there is shared out.

use alloc::vec::Vec;

use gridseal_engine::{Error, Limits, Result, Room, Storage, Table, Tables};

use crate::{Flash, Log};

/// The device's own tables, far above the engine's.
pub(crate) const AIRTIME: u8 = 13;
pub(crate) const UNDATED_ALARMS: u8 = 14;
pub(crate) const PROVISIONING: u8 = 15;

/// The least capacity with which a device works, which 64 KiB of flash give.
pub(crate) const MIN_CAPACITY: u32 = 28 << 10;
/// What alarms may take beyond the room for readings.
const ALARM_BYTES: u32 = 1 << 10;
/// For a second enrolment beside the first during a renewal, and for the ledgers and results of commands.
const WORKING_BYTES: u32 = 6 << 10;

impl<F: Flash> Log<F> {
    pub(crate) fn limits(&self) -> Limits {
        Limits {
            outbox_bytes: u64::MAX,
            journal_bytes: self.journal_bytes().into(),
            // Until its commit a batch is there twice, which a small flash must have room for.
            batch: Limits::SMALL.batch.min(self.capacity() as usize / 1000),
            ..Limits::SMALL
        }
    }

    fn journal_bytes(&self) -> u32 {
        self.capacity() / 8
    }

    /// Alarms enter the journal past its size, and leave it only along with a later commit. Past so
    /// many unconfirmed items they are refused, or they would shut out the readings that bring one.
    pub(crate) fn max_unconfirmed(&self) -> u32 {
        self.journal_bytes() / 24
    }

    /// How many more bytes new readings may take.
    pub fn spare(&self) -> u32 {
        self.spare_for_alarms().saturating_sub(ALARM_BYTES)
    }

    pub(crate) fn spare_for_alarms(&self) -> u32 {
        // A change of provider deletes the whole journal and writes it again, in one commit.
        let reserve = WORKING_BYTES + 2 * self.journal_bytes();
        self.capacity().saturating_sub(reserve + self.used())
    }

    /// Commits one row by itself.
    pub(crate) fn keep(&mut self, table: u8, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        Ok(self.transact(|log| log.set(table, key, value))?)
    }
}

impl<F: Flash> Storage for Log<F> {
    const KEEPS_SESSIONS: bool = false;

    fn read<T>(&mut self, query: impl FnOnce(&mut dyn Tables) -> Result<T>) -> Result<T> {
        query(&mut Transaction(self))
    }

    fn write<T: Send + 'static>(
        &mut self,
        room: Room,
        change: impl FnOnce(&mut dyn Tables) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if room == Room::Spare && self.spare() == 0 {
            return Err(Error::Full);
        }
        self.transact(|log| change(&mut Transaction(log)))
    }
}

struct Transaction<'a, F>(&'a mut Log<F>);

impl<F: Flash> Tables for Transaction<'_, F> {
    fn get(&mut self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(table as u8, key)?)
    }

    fn first(&mut self, table: Table, from: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        Ok(self.0.first(table as u8, from)?)
    }

    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.0.set(table as u8, key, Some(value))?)
    }

    fn delete(&mut self, table: Table, key: &[u8]) -> Result<()> {
        Ok(self.0.set(table as u8, key, None)?)
    }
}
