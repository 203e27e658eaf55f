//! The CA's key sets as they are sent and stored. Their rules are in [`gridseal_protocol::trust`].

use gridseal_protocol::{CaPublicKey, Serial, trust};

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

impl KeySet {
    /// What its endorsement signs.
    pub fn statement(&self) -> Vec<u8> {
        self.keys().statement()
    }

    fn keys(&self) -> trust::KeySet<'_> {
        trust::KeySet {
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
        self.rules().step()
    }

    pub fn newest_key_set(&self) -> u32 {
        self.rules().newest_key_set()
    }

    /// The set that holders should be under.
    pub fn active_key_set(&self) -> u32 {
        self.rules().active_key_set()
    }

    /// The set that issued `serial`, unless it is retired.
    pub fn key_set_of(&self, serial: Serial) -> Option<u32> {
        self.rules().key_set_of(serial)
    }

    pub fn root_of(&self, serial: Serial) -> Option<&[u8]> {
        self.rules().issuer_of(serial).map(|keys| keys.x509_root)
    }

    pub fn issuing_key_of(&self, serial: Serial) -> Result<CaPublicKey> {
        let keys = self.rules().issuer_of(serial).ok_or_else(|| {
            Error::Denied("the certificate is under keys of the CA that are retired".into())
        })?;
        Ok(CaPublicKey::from_bytes(keys.issuing_key)?)
    }

    /// As [`trust::Trust::key_to_check`].
    pub fn key_to_check(&self, serial: Serial) -> Result<CaPublicKey> {
        Ok(self.rules().key_to_check(serial)?)
    }

    /// Oldest first.
    pub fn roots(&self) -> impl Iterator<Item = &[u8]> {
        self.rules().sets().map(|keys| keys.x509_root)
    }

    /// What a holder of this trust has after it is `offered` another, by [`trust::Trust::yields_to`].
    pub fn updated(&self, offered: Self) -> Result<Self> {
        self.or_offered(self.rules().yields_to(offered.rules()), offered)
    }

    /// Like [`Trust::updated`], but never to keys that leave out the holder's `own` certificate.
    pub fn updated_for(&self, own: Serial, offered: Self) -> Result<Self> {
        self.or_offered(self.rules().yields_for(own, offered.rules()), offered)
    }

    fn or_offered(
        &self,
        yields: Result<bool, gridseal_protocol::Error>,
        offered: Self,
    ) -> Result<Self> {
        let yields = yields.map_err(|error| Error::NotReady(error.to_string()))?;
        Ok(if yields { offered } else { self.clone() })
    }

    fn rules(&self) -> trust::Trust<'_> {
        trust::Trust {
            oldest: trust::KeySet {
                number: self.key_set,
                x509_root: &self.x509_root,
                issuing_key: &self.issuing_key,
                revocation_key: &self.revocation_key,
            },
            next: self.next.as_ref().map(|next| trust::Successor {
                keys: next.keys(),
                endorsement: &next.endorsement,
                is_active: self.next_is_active,
            }),
        }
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
