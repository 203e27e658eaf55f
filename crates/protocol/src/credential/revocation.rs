//! The CA's signed list of revoked certificates.

use alloc::vec::Vec;
use core::cmp::Reverse;

use crate::symmetric::statement;
use crate::wire::{FORMAT_VERSION, Reader};
use crate::{Error, PublicKey, SecretKey, Serial};

const LABEL: &str = "gridseal/1/revocations";
const WHAT: &str = "revocation list";

/// One revoked certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revocation {
    /// The certificate's serial.
    pub serial: Serial,
    /// The unix time after which nothing would accept the certificate anyway, grace included.
    pub drop_after: u64,
}

/// A revocation list whose signature holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RevocationList {
    number: u64,
    issued: u64,
    /// In strictly rising order of serial.
    entries: Vec<Revocation>,
    signature: [u8; 64],
}

impl RevocationList {
    /// The most entries in one list, which is then 16 MiB long.
    pub const MAX_ENTRIES: usize = 1 << 20;

    /// Signs a list. Of two entries for one serial, the later `drop_after` is kept.
    pub fn sign(
        key: &SecretKey,
        number: u64,
        issued: u64,
        entries: impl IntoIterator<Item = Revocation>,
    ) -> Result<Self, Error> {
        let mut entries: Vec<_> = entries.into_iter().collect();
        entries.sort_unstable_by_key(|entry| (entry.serial, Reverse(entry.drop_after)));
        entries.dedup_by_key(|entry| entry.serial);
        if entries.len() > Self::MAX_ENTRIES {
            return Err(Error::TooLarge(WHAT));
        }
        let mut list = Self {
            number,
            issued,
            entries,
            signature: [0; 64],
        };
        list.signature = key.sign(&statement(LABEL, &[&list.body()]));
        Ok(list)
    }

    /// Reads a list and checks its signature. See also [`RevocationList::supersedes`].
    pub fn from_bytes(bytes: &[u8], key: &PublicKey) -> Result<Self, Error> {
        let (body, signature) = bytes.split_last_chunk().ok_or(Error::Malformed(WHAT))?;
        let mut reader = Reader::after(FORMAT_VERSION, body, WHAT)?;
        let (number, issued, count) = (reader.u64()?, reader.u64()?, reader.u32()? as usize);
        if count > Self::MAX_ENTRIES {
            return Err(Error::TooLarge(WHAT));
        }
        let mut entries = Vec::new();
        for _ in 0..count {
            let serial = Serial(*reader.array()?);
            entries.push(Revocation {
                serial,
                drop_after: reader.u64()?,
            });
        }
        reader.finish()?;
        Self::from_parts(number, issued, entries, *signature, key)
    }

    /// Puts together a list that was stored in parts, and checks its signature.
    pub fn from_parts(
        number: u64,
        issued: u64,
        entries: Vec<Revocation>,
        signature: [u8; 64],
        key: &PublicKey,
    ) -> Result<Self, Error> {
        if !entries.is_sorted_by(|a, b| a.serial < b.serial) {
            return Err(Error::Malformed(WHAT));
        }
        let list = Self {
            number,
            issued,
            entries,
            signature,
        };
        key.verify(&statement(LABEL, &[&list.body()]), &signature)
            .map_err(|_| Error::NotAuthentic(WHAT))?;
        Ok(list)
    }

    /// The CA's signature.
    pub fn signature(&self) -> &[u8; 64] {
        &self.signature
    }

    /// The list with its signature.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.body();
        bytes.extend(self.signature);
        bytes
    }

    /// The number, which rises with each list.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// When it was signed, in unix seconds.
    pub fn issued(&self) -> u64 {
        self.issued
    }

    /// The entries, in order of serial.
    pub fn entries(&self) -> &[Revocation] {
        &self.entries
    }

    /// Whether `serial` is revoked, by binary search.
    pub fn contains(&self, serial: Serial) -> bool {
        self.entries
            .binary_search_by_key(&serial, |entry| entry.serial)
            .is_ok()
    }

    /// Whether it may replace `held`. A holder never goes back to an older list.
    pub fn supersedes(&self, held: &Self) -> bool {
        self.number > held.number
    }

    fn body(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(21 + 16 * self.entries.len() + 64);
        bytes.push(FORMAT_VERSION);
        bytes.extend(self.number.to_be_bytes());
        bytes.extend(self.issued.to_be_bytes());
        bytes.extend((self.entries.len() as u32).to_be_bytes());
        for entry in &self.entries {
            bytes.extend(entry.serial.0);
            bytes.extend(entry.drop_after.to_be_bytes());
        }
        bytes
    }
}
