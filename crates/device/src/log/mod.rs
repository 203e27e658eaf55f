//! Tables on NOR flash, with commits that a power cut leaves whole or undone.
//!
//! Changes are appended to a log, and count once a commit follows them. When the log has filled its
//! half of the flash, its rows are copied to a new one behind it, whose label is written last. The
//! same is done before the first write after a reset, since a cut may have spoilt words beyond the
//! end that still read as erased.
//!
//! No crate does this job: `sequential-storage` commits one item at a time, and `ekv` wants the keys
//! of a transaction in rising order and hides its writes from it.

mod entry;
mod ring;
mod view;

use alloc::vec::Vec;

use self::entry::{Entry, Kind, TABLES, Value};
use self::ring::Ring;
use self::view::{Rows, View};
use crate::Flash;
use crate::error::{Error, Result};

/// The engine's [`Storage`](gridseal_engine::Storage) on a [`Flash`].
pub struct Log<F> {
    ring: Ring<F>,
    committed: View,
    /// With the writes of the present transaction.
    pending: View,
    /// Whether the words beyond `pending` are known to be unwritten.
    can_append: bool,
    /// It has written a log since the reset, so none of its bits were left weak by a cut.
    is_firm: bool,
    /// Once a write has failed, so does the rest of its transaction.
    failure: Option<Error>,
}

impl<F: Flash> Log<F> {
    /// Writes nothing. Flash without a log counts as empty, whatever else it holds.
    pub fn open(flash: F) -> Result<Self> {
        let ring = Ring::new(flash)?;
        let committed = match ring.newest()? {
            Some(place) => recover(&ring, View::empty(place))?,
            None => View::empty(Default::default()),
        };
        Ok(Self {
            ring,
            committed,
            pending: committed,
            can_append: false,
            is_firm: false,
            failure: None,
        })
    }

    /// The most bytes that the rows and the writes of a transaction can take together.
    pub fn capacity(&self) -> u32 {
        self.ring.capacity()
    }

    /// How many bytes the rows take.
    pub fn used(&self) -> u32 {
        self.committed.used
    }

    /// A commit that was cut at its very end can read as whole now, and as undone after the next
    /// reset. So this comes before the world is told anything that rests on the rows.
    pub(crate) fn make_firm(&mut self) -> Result<()> {
        if self.is_firm { Ok(()) } else { self.compact() }
    }

    /// Commits what `change` puts and deletes, unless it fails.
    pub(crate) fn transact<T, E: From<Error>>(
        &mut self,
        change: impl FnOnce(&mut Self) -> core::result::Result<T, E>,
    ) -> core::result::Result<T, E> {
        let outcome = change(self);
        self.end_transaction(outcome.is_ok())?;
        outcome
    }

    fn end_transaction(&mut self, is_wanted: bool) -> Result<()> {
        if self.pending.end != self.committed.end {
            match is_wanted && self.append(Entry::COMMIT, &[]).is_ok() {
                true => self.committed = self.pending,
                false => self.can_append = false,
            }
        }
        self.pending = self.committed;
        self.failure.take().map_or(Ok(()), Err)
    }

    pub(crate) fn get(&self, table: u8, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let row = self.row(table, key)?;
        (row.map(|row| self.ring.value(self.pending.place, &row))).transpose()
    }

    /// The key and the value of the first row whose key is `from` or above.
    pub(crate) fn first(&self, table: u8, from: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let Some(row) = Rows::new(&self.pending, table, from).next(&self.ring)? else {
            return Ok(None);
        };
        let value = self.ring.value(self.pending.place, &row)?;
        Ok(Some((row.key().to_vec(), value)))
    }

    /// Within a transaction, sets a row or with `None` deletes it.
    pub(crate) fn set(&mut self, table: u8, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let freed = (self.row(table, key)?).map(|row| self.ring.size_of(&row));
        let (kind, value) = match value {
            Some(value) => (Kind::Put, value),
            None if freed.is_some() => (Kind::Delete, &[][..]),
            None => return Ok(()),
        };
        let entry = Entry::new(kind, table, key, value)?;
        self.append(entry, value)?;
        if kind == Kind::Put {
            self.pending.used += self.ring.size_of(&entry);
        }
        self.pending.used = self.pending.used.saturating_sub(freed.unwrap_or(0));
        Ok(())
    }

    fn row(&self, table: u8, key: &[u8]) -> Result<Option<Entry>> {
        let entry = self.pending.find(&self.ring, table, key)?;
        Ok(entry.filter(|entry| entry.kind == Kind::Put))
    }

    fn append(&mut self, entry: Entry, value: &[u8]) -> Result<()> {
        let fits = self.pending.end + self.ring.size_of(&entry) <= self.capacity();
        if self.failure.is_none() && !(fits && self.can_append) {
            self.failure = self.compact().err();
        }
        if self.failure.is_none() {
            let value = Value::Given(value);
            self.failure = write(&mut self.ring, &mut self.pending, entry, value).err();
        }
        self.failure.map_or(Ok(()), Err)
    }

    /// Moves to a new log: first what is committed, then what the transaction has written so far.
    fn compact(&mut self) -> Result<()> {
        let (ring, committed, pending) = (&mut self.ring, self.committed, self.pending);
        let mut new = View::empty(ring.after(pending.place, pending.end));
        let copy = |ring: &mut Ring<F>, new: &mut View, entry: Entry| {
            ring.check(pending.place, &entry)?;
            write(
                ring,
                new,
                entry,
                Value::Copied(pending.place, entry.address),
            )
        };
        self.can_append = false;
        for table in 0..TABLES as u8 {
            let mut rows = Rows::new(&committed, table, &[]);
            while let Some(row) = rows.next(ring)? {
                copy(ring, &mut new, row)?;
            }
        }
        // Damage to a link or a key hides rows, and the new log would keep no trace of that.
        if new.end != committed.used {
            return Err(Error::Damaged);
        }
        new.used = new.end;
        write(ring, &mut new, Entry::COMMIT, Value::Given(&[]))?;
        ring.put_label(new.place)?;
        (self.committed, self.is_firm) = (new, true);

        let mut address = committed.end;
        while address < pending.end {
            let entry = ring.entry(pending.place, address)?.ok_or(Error::Damaged)?;
            let newest = pending.find(ring, entry.table, entry.key())?;
            if newest.is_some_and(|newest| newest.address == address) {
                copy(ring, &mut new, entry)?;
            }
            address += ring.size_of(&entry);
        }
        new.used = pending.used;
        (self.pending, self.can_append) = (new, true);
        Ok(())
    }
}

/// Adds `entry` at the end of `view`.
fn write(
    ring: &mut Ring<impl Flash>,
    view: &mut View,
    mut entry: Entry,
    value: Value,
) -> Result<()> {
    let size = ring.size_of(&entry);
    if view.end + size > ring.capacity() {
        return Err(Error::Full);
    }
    entry.address = view.end;
    entry.link = match entry.kind {
        Kind::Commit => view.used,
        Kind::Put | Kind::Delete => view.newest[usize::from(entry.table)],
    };
    ring.write_entry(view.place, &entry, value)?;
    view.extend(&entry, size);
    Ok(())
}

/// Reads a log up to its last commit.
fn recover(ring: &Ring<impl Flash>, mut view: View) -> Result<View> {
    let mut committed = None;
    while let Some(entry) = ring.entry(view.place, view.end)?
        && ring.is_whole(view.place, &entry)?
    {
        view.extend(&entry, ring.size_of(&entry));
        if entry.kind == Kind::Commit {
            committed = Some(view);
        }
    }
    // No power cut leaves a commit behind a broken entry. Going on without it could repeat a command.
    // The broken one is not read again: it may be a commit with weak bits.
    let word = ring.padded(1);
    for address in (view.end + word..ring.capacity()).step_by(word as usize) {
        if let Some(entry) = ring.entry(view.place, address)?
            && entry.is_like_commit()
            && ring.is_whole(view.place, &entry)?
        {
            return Err(Error::Damaged);
        }
    }
    committed.ok_or(Error::Damaged)
}
