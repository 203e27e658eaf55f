//! Which of the CA's key sets are trusted, which of them issued a certificate, and which may follow.

use alloc::vec::Vec;

use sha2::{Digest, Sha256};

use crate::{CaPublicKey, Error, PublicKey, Serial};

/// The public halves of one set of the CA's keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySet<'a> {
    /// Above that of every earlier set. Unless it is 0, the serials of its certificates end in it.
    pub number: u32,
    /// The root X.509 certificate, in DER.
    pub x509_root: &'a [u8],
    /// The key behind implicit certificates.
    pub issuing_key: &'a [u8],
    /// The key that signs the revocation list, and endorses the next set.
    pub revocation_key: &'a [u8],
}

impl KeySet<'_> {
    /// What its endorsement signs.
    pub fn statement(&self) -> Vec<u8> {
        let mut statement = [&b"gridseal key set"[..], &self.number.to_be_bytes()].concat();
        for field in [self.x509_root, self.issuing_key, self.revocation_key] {
            statement.extend_from_slice(&Sha256::digest(field));
        }
        statement
    }
}

/// The set that is to replace the oldest, during a rotation.
#[derive(Clone, Copy, Debug)]
pub struct Successor<'a> {
    /// Its keys.
    pub keys: KeySet<'a>,
    /// The signature of the set before on its [statement](KeySet::statement).
    pub endorsement: &'a [u8],
    /// Holders are to renew under it.
    pub is_active: bool,
}

impl Successor<'_> {
    fn is_endorsed_by(&self, key: &[u8]) -> bool {
        let (Ok(key), Ok(signature)) = (PublicKey::from_bytes(key), self.endorsement.try_into())
        else {
            return false;
        };
        key.verify(&self.keys.statement(), signature).is_ok()
    }
}

/// The one or two sets that a holder trusts.
#[derive(Clone, Copy, Debug)]
pub struct Trust<'a> {
    /// The only one, except during a rotation.
    pub oldest: KeySet<'a>,
    /// The other.
    pub next: Option<Successor<'a>>,
}

impl<'a> Trust<'a> {
    /// Rises with each step of each rotation.
    pub fn step(self) -> u64 {
        let steps_left = self.next.map_or(0, |next| 2 - u64::from(next.is_active));
        (3 * u64::from(self.newest_key_set())).saturating_sub(steps_left)
    }

    /// The highest number.
    pub fn newest_key_set(self) -> u32 {
        self.next.map_or(self.oldest, |next| next.keys).number
    }

    /// The set that holders should be under.
    pub fn active_key_set(self) -> u32 {
        let active = self.next.filter(|next| next.is_active);
        active.map_or(self.oldest, |next| next.keys).number
    }

    /// Oldest first.
    pub fn sets(self) -> impl DoubleEndedIterator<Item = KeySet<'a>> {
        core::iter::once(self.oldest).chain(self.next.map(|next| next.keys))
    }

    /// The set that issued `serial`, unless it is retired.
    pub fn issuer_of(self, serial: Serial) -> Option<KeySet<'a>> {
        self.sets()
            .rfind(|keys| keys.number == 0 || serial.0.ends_with(&keys.number.to_be_bytes()))
    }

    /// The number of that set.
    pub fn key_set_of(self, serial: Serial) -> Option<u32> {
        self.issuer_of(serial).map(|keys| keys.number)
    }

    /// The key to check a certificate by, for a meter, which must carry on. One under a retired set
    /// gets a key under which nothing that its holder does passes a check.
    pub fn key_to_check(self, serial: Serial) -> Result<CaPublicKey, Error> {
        CaPublicKey::from_bytes(self.issuer_of(serial).unwrap_or(self.oldest).issuing_key)
    }

    /// Whether a holder of this trust takes the `offered` one, or keeps its own. It never goes back, and
    /// takes a new set only from the one before, so whoever hands it on cannot slip in keys of their own.
    pub fn yields_to(mut self, offered: Self) -> Result<bool, Error> {
        let unnumbered = KeySet {
            number: 0,
            ..offered.oldest
        };
        // The first release stored the keys of any set without their number.
        if self.step() == 0 && self.oldest == unnumbered {
            self.oldest = offered.oldest;
        }
        if offered.step() < self.step() {
            return Ok(false);
        }
        let is_held = |keys: KeySet| self.sets().any(|held| held == keys);
        let follows = |next: Successor| {
            is_held(next.keys)
                || (next.keys.number > self.newest_key_set()
                    && next.is_endorsed_by(offered.oldest.revocation_key))
        };
        let keeps_active = (offered.sets()).any(|keys| keys.number == self.active_key_set());
        if keeps_active && is_held(offered.oldest) && offered.next.is_none_or(follows) {
            return Ok(true);
        }
        Err(Error::OutOfTurn(
            "the CA's new keys do not follow from those that are trusted here",
        ))
    }

    /// Like [`Trust::yields_to`], but never to keys that leave out the holder's `own` certificate.
    pub fn yields_for(self, own: Serial, offered: Self) -> Result<bool, Error> {
        let yields = self.yields_to(offered)?;
        match if yields { offered } else { self }.issuer_of(own) {
            Some(_) => Ok(yields),
            None => Err(Error::OutOfTurn(
                "the CA's new keys leave out the certificate that is held here",
            )),
        }
    }
}
