//! Which of the CA's key sets are trusted, and which of them issued a certificate.

use gridseal_protocol::{CaPublicKey, PublicKey, Serial};
use sha2::{Digest, Sha256};

use crate::v1::{KeySet, RotationStage, Trust};
use crate::{Error, Result};

/// A random serial that tells its key set. Those of set 0 tell it by naming no other.
pub fn draw_serial(key_set: u32) -> Serial {
    let mut serial = Serial::generate(&mut rand::rng());
    if key_set != 0 {
        serial.0[4..].copy_from_slice(&key_set.to_be_bytes());
    }
    serial
}

/// Either of the key sets in a [`Trust`].
#[derive(Clone, Copy, PartialEq)]
struct Keys<'a> {
    number: u32,
    x509_root: &'a [u8],
    issuing_key: &'a [u8],
    revocation_key: &'a [u8],
}

impl KeySet {
    /// What its endorsement signs.
    pub fn statement(&self) -> Vec<u8> {
        let mut statement = [&b"gridseal key set"[..], &self.number.to_be_bytes()].concat();
        for field in [&self.x509_root, &self.issuing_key, &self.revocation_key] {
            statement.extend_from_slice(&Sha256::digest(field));
        }
        statement
    }

    fn is_endorsed_by(&self, key: &[u8]) -> bool {
        let (Ok(key), Ok(signature)) = (
            PublicKey::from_bytes(key),
            <&[u8; 64]>::try_from(&self.endorsement[..]),
        ) else {
            return false;
        };
        key.verify(&self.statement(), signature).is_ok()
    }

    fn keys(&self) -> Keys<'_> {
        Keys {
            number: self.number,
            x509_root: &self.x509_root,
            issuing_key: &self.issuing_key,
            revocation_key: &self.revocation_key,
        }
    }
}

impl Trust {
    pub fn stage(&self) -> RotationStage {
        match self.next {
            None => RotationStage::Steady,
            Some(_) if self.next_is_active => RotationStage::Activated,
            Some(_) => RotationStage::Prepared,
        }
    }

    /// Rises with each step of each rotation.
    pub fn step(&self) -> u64 {
        let steps_left = match self.stage() {
            RotationStage::Prepared => 2,
            RotationStage::Activated => 1,
            _ => 0,
        };
        (3 * u64::from(self.newest_key_set())).saturating_sub(steps_left)
    }

    pub fn newest_key_set(&self) -> u32 {
        self.next.as_ref().map_or(self.key_set, |next| next.number)
    }

    /// The set that holders should be under.
    pub fn active_key_set(&self) -> u32 {
        match self.next_is_active {
            true => self.newest_key_set(),
            false => self.key_set,
        }
    }

    /// The set that issued `serial`, unless it is retired.
    pub fn key_set_of(&self, serial: Serial) -> Option<u32> {
        self.issuer_of(serial).map(|keys| keys.number)
    }

    pub fn root_of(&self, serial: Serial) -> Option<&[u8]> {
        self.issuer_of(serial).map(|keys| keys.x509_root)
    }

    pub fn issuing_key_of(&self, serial: Serial) -> Result<CaPublicKey> {
        let keys = self.issuer_of(serial).ok_or_else(|| {
            Error::Denied("the certificate is under keys of the CA that are retired".into())
        })?;
        Ok(CaPublicKey::from_bytes(keys.issuing_key)?)
    }

    /// Like [`Trust::issuing_key_of`], for a meter, which must carry on. A certificate under a retired
    /// set gets a key under which nothing that its holder does passes a check.
    pub fn key_to_check(&self, serial: Serial) -> Result<CaPublicKey> {
        let keys = self.issuer_of(serial).unwrap_or(self.oldest());
        Ok(CaPublicKey::from_bytes(keys.issuing_key)?)
    }

    /// Oldest first.
    pub fn roots(&self) -> impl Iterator<Item = &[u8]> {
        self.sets().map(|keys| keys.x509_root)
    }

    /// Oldest first.
    pub fn issuing_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.sets().map(|keys| keys.issuing_key)
    }

    /// What a holder of this trust has after it is `offered` another. It never goes back, and takes
    /// a new set only from the one before, so whoever hands it on cannot slip in keys of their own.
    pub fn updated(&self, offered: Self) -> Result<Self> {
        if offered.step() < self.step() {
            return Ok(self.clone());
        }
        // The first release stored the keys of any set without their number.
        if self.step() == 0
            && offered.key_set != 0
            && self.oldest()
                == (Keys {
                    number: 0,
                    ..offered.oldest()
                })
        {
            let numbered = Self {
                key_set: offered.key_set,
                ..self.clone()
            };
            return numbered.updated(offered);
        }
        let is_held = |keys: Keys| self.sets().any(|held| held == keys);
        let follows = |next: &KeySet| {
            is_held(next.keys())
                || (next.number > self.newest_key_set()
                    && next.is_endorsed_by(&offered.revocation_key))
        };
        let keeps_active = (offered.sets()).any(|keys| keys.number == self.active_key_set());
        if keeps_active && is_held(offered.oldest()) && offered.next.as_ref().is_none_or(follows) {
            return Ok(offered);
        }
        Err(Error::NotReady(
            "the CA's new keys do not follow from those that are trusted here".into(),
        ))
    }

    /// Like [`Trust::updated`], but never to keys that leave out the holder's `own` certificate.
    pub fn updated_for(&self, own: Serial, offered: Self) -> Result<Self> {
        let updated = self.updated(offered)?;
        match updated.key_set_of(own) {
            Some(_) => Ok(updated),
            None => Err(Error::NotReady(
                "the CA's new keys leave out the certificate that is held here".into(),
            )),
        }
    }

    fn oldest(&self) -> Keys<'_> {
        Keys {
            number: self.key_set,
            x509_root: &self.x509_root,
            issuing_key: &self.issuing_key,
            revocation_key: &self.revocation_key,
        }
    }

    fn sets(&self) -> impl DoubleEndedIterator<Item = Keys<'_>> {
        std::iter::once(self.oldest()).chain(self.next.as_ref().map(KeySet::keys))
    }

    fn issuer_of(&self, serial: Serial) -> Option<Keys<'_>> {
        self.sets()
            .rfind(|keys| keys.number == 0 || serial.0.ends_with(&keys.number.to_be_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use gridseal_protocol::SecretKey;

    use super::*;

    fn key_set(number: u32, endorser: &SecretKey) -> (KeySet, SecretKey) {
        let key = SecretKey::generate(&mut rand::rng());
        let mut set = KeySet {
            number,
            revocation_key: key.public_key().to_bytes().to_vec(),
            ..Default::default()
        };
        set.endorsement = endorser.sign(&set.statement()).to_vec();
        (set, key)
    }

    fn trust(oldest: &KeySet, next: Option<&KeySet>, next_is_active: bool) -> Trust {
        Trust {
            key_set: oldest.number,
            revocation_key: oldest.revocation_key.clone(),
            next: next.cloned(),
            next_is_active,
            ..Default::default()
        }
    }

    #[test]
    fn trust_moves_only_forward_and_only_to_endorsed_keys() {
        let stranger = SecretKey::generate(&mut rand::rng());
        let (first, first_key) = key_set(0, &stranger);
        let (second, second_key) = key_set(1, &first_key);
        let (third, _) = key_set(2, &second_key);
        let steps = [
            trust(&first, None, false),
            trust(&first, Some(&second), false),
            trust(&first, Some(&second), true),
            trust(&second, None, false),
            trust(&second, Some(&third), false),
        ];
        assert_eq!(steps.each_ref().map(Trust::step), [0, 1, 2, 3, 4]);
        let after = |held: usize, offered: &Trust| {
            let updated = steps[held].updated(offered.clone());
            updated.ok().map(|trust| trust.step())
        };
        for (held, offered, outcome) in [
            (0, 1, Some(1)),
            (0, 2, Some(2)),
            (2, 4, Some(4)),
            (3, 1, Some(3)),
            (0, 3, None),
        ] {
            assert_eq!(after(held, &steps[offered]), outcome, "{held} {offered}");
        }

        let (unendorsed, _) = key_set(1, &stranger);
        assert_eq!(after(0, &trust(&first, Some(&unendorsed), false)), None);
        // A prepared set can be prepared anew under a higher number, and an active one cannot.
        let [twin, anew] = [1, 2].map(|number| key_set(number, &first_key).0);
        assert_eq!(after(1, &trust(&first, Some(&twin), true)), None);
        assert_eq!(after(1, &trust(&first, Some(&anew), false)), Some(4));
        assert_eq!(after(2, &trust(&first, Some(&anew), false)), None);

        let issuers = |step: usize| [0, 1].map(|set| steps[step].key_set_of(draw_serial(set)));
        assert_eq!(issuers(2), [Some(0), Some(1)]);
        assert_eq!(issuers(3), [None, Some(1)]);
    }

    #[test]
    fn keys_that_the_first_release_stored_get_their_number() {
        let (second, second_key) = key_set(1, &SecretKey::generate(&mut rand::rng()));
        let (third, _) = key_set(2, &second_key);
        let steady = trust(&second, None, false);
        let stored = Trust {
            key_set: 0,
            ..steady.clone()
        };
        let own = draw_serial(1);
        for offered in [steady.clone(), trust(&second, Some(&third), true)] {
            assert_eq!(stored.updated_for(own, offered.clone()).unwrap(), offered);
        }
        stored.updated(trust(&third, None, false)).unwrap_err();
        let misnumbered = Trust {
            key_set: 9,
            ..steady
        };
        stored.updated_for(own, misnumbered).unwrap_err();
    }
}
