//! Storage that lasts only as long as the program.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use crate::{Result, Room, Storage, Table, Tables};

type Key = (Table, Vec<u8>);

/// For tests and simulations. A clone is what a power cut would leave.
#[derive(Clone, Default)]
pub struct MemoryStorage {
    rows: BTreeMap<Key, Vec<u8>>,
    /// What the present transaction has replaced, oldest first.
    undo: Vec<(Key, Option<Vec<u8>>)>,
    commits: u64,
}

impl MemoryStorage {
    /// How many transactions have written something.
    pub fn commits(&self) -> u64 {
        self.commits
    }

    fn set(&mut self, key: Key, value: Option<Vec<u8>>) -> Option<Vec<u8>> {
        match value {
            Some(value) => self.rows.insert(key, value),
            None => self.rows.remove(&key),
        }
    }

    fn change(&mut self, key: Key, value: Option<Vec<u8>>) -> Result<()> {
        let before = self.set(key.clone(), value);
        self.undo.push((key, before));
        Ok(())
    }
}

impl Tables for MemoryStorage {
    fn get(&mut self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.rows.get(&(table, key.to_vec())).cloned())
    }

    fn first(&mut self, table: Table, from: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let row = self.rows.range((table, from.to_vec())..).next();
        let row = row.filter(|(key, _)| key.0 == table);
        Ok(row.map(|(key, value)| (key.1.clone(), value.clone())))
    }

    fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.change((table, key.to_vec()), Some(value.to_vec()))
    }

    fn delete(&mut self, table: Table, key: &[u8]) -> Result<()> {
        self.change((table, key.to_vec()), None)
    }
}

impl Storage for MemoryStorage {
    fn read<T>(&mut self, query: impl FnOnce(&mut dyn Tables) -> Result<T>) -> Result<T> {
        query(self)
    }

    fn write<T: Send + 'static>(
        &mut self,
        _: Room,
        change: impl FnOnce(&mut dyn Tables) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.undo.clear();
        let outcome = change(self);
        self.commits += u64::from(outcome.is_ok() && !self.undo.is_empty());
        while let Some((key, before)) = self.undo.pop().filter(|_| outcome.is_err()) {
            self.set(key, before);
        }
        outcome
    }
}
