//! The CA's root keys: one set of three, or two sets during a rotation.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use gridseal_api::v1::{KeySet, RotationStage, Trust};
use gridseal_api::{Error, time};
use gridseal_protocol::{CaKey, SecretKey};
use gridseal_store::Store;
use prost::Message;
use zeroize::Zeroizing;

use crate::{Lifetimes, ledger, vault, x509};

const FILE: &str = "roots.key";

/// A key set: three keys, each with one purpose.
pub(crate) struct Roots {
    pub(crate) number: u32,
    pub(crate) x509: x509::Root,
    pub(crate) issuing: CaKey,
    pub(crate) revocation: SecretKey,
    pub(crate) expires_at: u64,
}

impl Roots {
    fn load(stored: &Stored) -> Result<Self> {
        Ok(Self {
            number: stored.number,
            x509: x509::Root::load(&stored.x509_key, &stored.x509)?,
            issuing: CaKey::from_bytes(&stored.issuing)?,
            revocation: SecretKey::from_bytes(&stored.revocation)?,
            expires_at: stored.expires_at,
        })
    }

    fn public_keys(&self) -> KeySet {
        KeySet {
            number: self.number,
            x509_root: self.x509.certificate.clone(),
            issuing_key: self.issuing.public_key().to_bytes().to_vec(),
            revocation_key: self.revocation.public_key().to_bytes().to_vec(),
            endorsement: Vec::new(),
        }
    }
}

#[derive(Clone, Message, zeroize::ZeroizeOnDrop)]
#[prost(skip_debug)]
struct Stored {
    #[prost(bytes, tag = "1")]
    x509_key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    x509: Vec<u8>,
    #[prost(bytes, tag = "3")]
    issuing: Vec<u8>,
    #[prost(bytes, tag = "4")]
    revocation: Vec<u8>,
    #[prost(uint64, tag = "5")]
    expires_at: u64,
    #[prost(uint32, tag = "6")]
    number: u32,
    #[prost(message, optional, boxed, tag = "7")]
    #[zeroize(skip)]
    next: Option<Box<Stored>>,
    #[prost(bool, tag = "8")]
    next_is_active: bool,
}

impl Stored {
    fn generate(number: u32, lifetime: u64) -> Result<Self> {
        let (now, rng) = (time::now(), &mut rand::rng());
        let (x509_key, x509) = x509::Root::generate(number, now..now + lifetime)?;
        Ok(Self {
            x509_key,
            x509,
            issuing: CaKey::generate(rng).to_bytes().to_vec(),
            revocation: SecretKey::generate(rng).to_bytes().to_vec(),
            expires_at: now + lifetime,
            number,
            next: None,
            next_is_active: false,
        })
    }
}

/// The key sets at one step of a rotation.
pub(crate) struct Keyring {
    oldest: Roots,
    next: Option<Roots>,
    pub(crate) trust: Trust,
    stored: Stored,
}

impl Keyring {
    fn load(stored: Stored, grace_seconds: u64) -> Result<Self> {
        let oldest = Roots::load(&stored)?;
        let next = stored.next.as_deref().map(Roots::load).transpose()?;
        let endorsed = |next: &Roots| {
            let mut keys = next.public_keys();
            keys.endorsement = oldest.revocation.sign(&keys.statement()).to_vec();
            keys
        };
        let public = oldest.public_keys();
        let trust = Trust {
            x509_root: public.x509_root,
            issuing_key: public.issuing_key,
            revocation_key: public.revocation_key,
            grace_seconds,
            key_set: public.number,
            next: next.as_ref().map(endorsed),
            next_is_active: stored.next_is_active,
        };
        Ok(Self {
            oldest,
            next,
            trust,
            stored,
        })
    }

    pub(crate) fn oldest(&self) -> &Roots {
        &self.oldest
    }

    /// The set that signs the revocation list.
    pub(crate) fn active(&self) -> &Roots {
        let next = self.next.as_ref().filter(|_| self.stored.next_is_active);
        next.unwrap_or(&self.oldest)
    }

    /// The set of that number if it issues, or else without a number the oldest. So too for a retired
    /// one, which a service asks for if it was away at `retire`.
    pub(crate) fn issuing(&self, key_set: Option<u32>) -> Result<&Roots, Error> {
        let wanted = key_set.unwrap_or_default().max(self.oldest.number);
        let found = [&self.oldest, self.active()]
            .into_iter()
            .find(|roots| roots.number == wanted);
        found.ok_or_else(|| {
            Error::NotReady(format!("the CA does not issue under the key set {wanted}"))
        })
    }

    /// What to store at `stage` of the rotation to the set `number`, unless that is done.
    fn step(
        &self,
        stage: RotationStage,
        number: u32,
        lifetime: u64,
    ) -> Result<Option<Stored>, Error> {
        use RotationStage::{Activated, Prepared, Steady};
        let (mut stored, newest) = (self.stored.clone(), self.trust.newest_key_set());
        match (self.trust.stage(), stage) {
            (Steady | Prepared, Prepared) if number > newest => {
                let next = Stored::generate(number, lifetime).map_err(Error::internal)?;
                stored.next = Some(Box::new(next));
            }
            (Prepared, Activated) if number == newest => stored.next_is_active = true,
            (Activated, Steady) if number == newest => {
                return Ok(stored.next.take().map(|next| *next));
            }
            (present, _) if present == stage && number == newest => return Ok(None),
            _ => {
                return Err(Error::Invalid(
                    "that is not the next step of the CA's rotation; see `gridseal ca rotate status`".into(),
                ));
            }
        }
        Ok(Some(stored))
    }
}

/// Where the keys are kept. Each step of a rotation replaces the file whole, so a kill leaves the
/// CA before the step or after it.
pub(crate) struct KeyFile {
    path: PathBuf,
    passphrase: Option<Zeroizing<Vec<u8>>>,
    lifetimes: Lifetimes,
}

impl KeyFile {
    /// Loads the keys, or creates them on the first start.
    pub(crate) fn open(
        store: &Store,
        passphrase: Option<Zeroizing<Vec<u8>>>,
        lifetimes: Lifetimes,
    ) -> Result<(Self, Keyring)> {
        let file = Self {
            path: store.dir().join(FILE),
            passphrase,
            lifetimes,
        };
        let keyring = match vault::load(&file.path, file.passphrase())? {
            Some(content) => Keyring::load(Stored::decode(&content[..])?, lifetimes.renewal_grace)?,
            None => {
                ensure!(
                    store.peek(ledger::is_empty)?,
                    "{} is missing, and this CA has issued certificates; restore it from a backup",
                    file.path.display()
                );
                let keyring = file.save(Stored::generate(0, lifetimes.root_lifetime)?)?;
                tracing::info!(
                    encrypted = file.passphrase.is_some(),
                    "created the root keys"
                );
                keyring
            }
        };
        Ok((file, keyring))
    }

    /// Stores the step from `present` to `stage` of the rotation to the set `number`, unless it is done.
    pub(crate) fn rotate(
        &self,
        present: &Keyring,
        stage: RotationStage,
        number: u32,
    ) -> Result<Option<Keyring>, Error> {
        let stored = present.step(stage, number, self.lifetimes.root_lifetime)?;
        let saved = stored.map(|stored| self.save(stored));
        saved.transpose().map_err(Error::internal)
    }

    /// Takes what is left of the rotation to the set `number`, for a CA that the registry cannot reach.
    pub(crate) fn retire_to(&self, mut keyring: Keyring, number: u32) -> Result<Keyring> {
        if keyring.oldest.number >= number {
            return Ok(keyring);
        }
        ensure!(
            keyring.trust.newest_key_set() == number,
            "this CA lacks the key set {number}; restore a backup that was made after its `prepare`"
        );
        for stage in [RotationStage::Activated, RotationStage::Steady] {
            keyring = self.rotate(&keyring, stage, number)?.unwrap_or(keyring);
        }
        tracing::info!(key_set = number, "retired the old keys");
        Ok(keyring)
    }

    fn save(&self, stored: Stored) -> Result<Keyring> {
        let content = Zeroizing::new(stored.encode_to_vec());
        let keyring = Keyring::load(stored, self.lifetimes.renewal_grace)?;
        vault::save(&self.path, &content, self.passphrase())?;
        Ok(keyring)
    }

    fn passphrase(&self) -> Option<&[u8]> {
        self.passphrase.as_deref().map(Vec::as_slice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_ca_from_before_retire_catches_up_and_then_issues_only_under_the_new_keys() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), crate::STORE, 1 << 20).unwrap();
        let lifetimes = Lifetimes {
            root_lifetime: 100,
            meter_lifetime: 10,
            service_lifetime: 10,
            operator_lifetime: 10,
            renewal_grace: 10,
        };
        let stored = || KeyFile::open(&store, None, lifetimes).unwrap().1;
        let (file, first) = KeyFile::open(&store, None, lifetimes).unwrap();
        assert!(file.retire_to(stored(), 1).is_err());
        file.rotate(&first, RotationStage::Prepared, 1).unwrap();
        let prepared = stored().trust.next.unwrap();
        for _ in 0..2 {
            file.retire_to(stored(), 1).unwrap();
            let trust = stored().trust;
            assert_eq!((trust.step(), &trust.x509_root), (3, &prepared.x509_root));
        }
        let issuing = |asked| stored().issuing(asked).ok().map(|roots| roots.number);
        assert_eq!(
            [None, Some(0), Some(1), Some(2)].map(issuing),
            [Some(1), Some(1), Some(1), None]
        );
    }
}
