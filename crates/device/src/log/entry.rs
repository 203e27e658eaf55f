//! One entry of a log.
//!
//! ```text
//! kind and table (1) | key length (1) | value length (2) | link (4) | key | value | CRC-32 | padding
//! ```

use alloc::vec;
use alloc::vec::Vec;

use super::ring::{MAX_WORD, Place, Ring};
use crate::error::{Error, Result};
use crate::{CRC, Fault, Flash};

pub(super) const TABLES: usize = 16;
const MAX_KEY: usize = gridseal_engine::MAX_KEY;
const HEAD: usize = 8;
const SUM: usize = 4;

/// Neither erased flash nor zeros are any of these.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Put = 0x10,
    Delete = 0x20,
    /// Everything before it counts.
    Commit = 0x30,
}

/// All of an entry but its value.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) address: u32,
    pub(super) kind: Kind,
    pub(super) table: u8,
    /// The address of the table's entry before this one. In a commit, how many bytes all rows take.
    pub(super) link: u32,
    value_length: u16,
    key_length: u8,
    key: [u8; MAX_KEY],
}

/// Where the value of a new entry comes from.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Given(&'a [u8]),
    /// That of the entry at this address, which need not fit in RAM.
    Copied(Place, u32),
}

impl Entry {
    pub(super) const COMMIT: Self = Self {
        address: 0,
        kind: Kind::Commit,
        table: 0,
        link: 0,
        value_length: 0,
        key_length: 0,
        key: [0; MAX_KEY],
    };

    /// It has yet to get its address and its link.
    pub(super) fn new(kind: Kind, table: u8, key: &[u8], value: &[u8]) -> Result<Self> {
        let mut entry = Self {
            kind,
            table,
            value_length: value.len().try_into().map_err(|_| Error::Invalid)?,
            key_length: key.len() as u8,
            ..Self::COMMIT
        };
        let room = entry.key.get_mut(..key.len());
        room.ok_or(Error::Invalid)?.copy_from_slice(key);
        Ok(entry)
    }

    pub(super) fn key(&self) -> &[u8] {
        &self.key[..self.key_length.into()]
    }

    pub(super) fn is_like_commit(&self) -> bool {
        self.kind == Kind::Commit && self.sum_offset() == HEAD as u32
    }

    fn head(&self) -> [u8; HEAD] {
        let ([a, b], [c, d, e, f]) = (self.value_length.to_be_bytes(), self.link.to_be_bytes());
        [
            self.kind as u8 | self.table,
            self.key_length,
            a,
            b,
            c,
            d,
            e,
            f,
        ]
    }

    fn value_offset(&self) -> u32 {
        HEAD as u32 + u32::from(self.key_length)
    }

    fn sum_offset(&self) -> u32 {
        self.value_offset() + u32::from(self.value_length)
    }
}

impl<F: Flash> Ring<F> {
    pub(super) fn size_of(&self, entry: &Entry) -> u32 {
        self.padded(entry.sum_offset() + SUM as u32)
    }

    /// What looks like an entry at `address`. Only [`Ring::is_whole`] can tell.
    pub(super) fn entry(&self, place: Place, address: u32) -> Result<Option<Entry>> {
        let mut head = [0; HEAD];
        self.read(place, address, &mut head)?;
        let [first, key_length, a, b, link @ ..] = head;
        let kinds = [Kind::Put, Kind::Delete, Kind::Commit];
        let kind = kinds.into_iter().find(|kind| *kind as u8 == first & 0xf0);
        let mut key = [0; MAX_KEY];
        let (Some(kind), Some(room)) = (kind, key.get_mut(..key_length.into())) else {
            return Ok(None);
        };
        self.read(place, address + HEAD as u32, room)?;
        Ok(Some(Entry {
            address,
            kind,
            table: first & 0x0f,
            link: u32::from_be_bytes(link),
            value_length: u16::from_be_bytes([a, b]),
            key_length,
            key,
        }))
    }

    pub(super) fn is_whole(&self, place: Place, entry: &Entry) -> Result<bool> {
        if entry.address + self.size_of(entry) > self.capacity() {
            return Ok(false);
        }
        let (mut digest, mut chunk) = (CRC.digest(), [0; MAX_WORD]);
        digest.update(place.salt(entry.address).as_flattened());
        // Not read again, since bits that a cut has left weak may read otherwise each time.
        digest.update(&entry.head());
        for offset in (HEAD as u32..entry.sum_offset()).step_by(MAX_WORD) {
            let part = &mut chunk[..MAX_WORD.min((entry.sum_offset() - offset) as usize)];
            self.read(place, entry.address + offset, part)?;
            digest.update(part);
        }
        let mut sum = [0; SUM];
        self.read(place, entry.address + entry.sum_offset(), &mut sum)?;
        Ok(digest.finalize().to_be_bytes() == sum)
    }

    pub(super) fn check(&self, place: Place, entry: &Entry) -> Result<()> {
        (self.is_whole(place, entry)?.then_some(())).ok_or(Error::Damaged)
    }

    pub(super) fn value(&self, place: Place, entry: &Entry) -> Result<Vec<u8>> {
        self.check(place, entry)?;
        let mut value = vec![0; entry.value_length.into()];
        self.read(place, entry.address + entry.value_offset(), &mut value)?;
        Ok(value)
    }

    pub(super) fn write_entry(&mut self, place: Place, entry: &Entry, value: Value) -> Result<()> {
        let mut writer = Writer {
            place,
            address: entry.address,
            chunk: [0xff; MAX_WORD],
            filled: 0,
        };
        let mut digest = CRC.digest();
        digest.update(place.salt(entry.address).as_flattened());
        let mut push = |ring: &mut Self, bytes: &[u8]| {
            digest.update(bytes);
            writer.push(ring, bytes)
        };
        push(self, &entry.head())?;
        push(self, entry.key())?;
        match value {
            Value::Given(value) => push(self, value)?,
            Value::Copied(from, address) => {
                let mut chunk = [0; MAX_WORD];
                for offset in (entry.value_offset()..entry.sum_offset()).step_by(MAX_WORD) {
                    let part = &mut chunk[..MAX_WORD.min((entry.sum_offset() - offset) as usize)];
                    self.read(from, address + offset, part)?;
                    push(self, part)?;
                }
            }
        }
        writer.push(self, &digest.finalize().to_be_bytes())?;
        writer.flush(self)?;
        // A worn page can take a write and not hold it.
        let has_held = match self.entry(place, entry.address)? {
            Some(written) => self.is_whole(place, &written)?,
            None => false,
        };
        self.change(|_| has_held.then_some(()).ok_or(Fault))
    }
}

/// Gathers bytes into whole words.
struct Writer {
    place: Place,
    address: u32,
    chunk: [u8; MAX_WORD],
    filled: usize,
}

impl Writer {
    fn push(&mut self, ring: &mut Ring<impl Flash>, bytes: &[u8]) -> Result<()> {
        for byte in bytes {
            self.chunk[self.filled] = *byte;
            self.filled += 1;
            if self.filled == MAX_WORD {
                self.flush(ring)?;
            }
        }
        Ok(())
    }

    fn flush(&mut self, ring: &mut Ring<impl Flash>) -> Result<()> {
        let length = ring.padded(self.filled as u32);
        ring.write(self.place, self.address, &self.chunk[..length as usize])?;
        (self.chunk, self.filled) = ([0xff; MAX_WORD], 0);
        self.address += length;
        Ok(())
    }
}
