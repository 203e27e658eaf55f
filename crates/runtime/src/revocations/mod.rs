//! A service's copy of the revocation list.

mod stored;

use std::sync::Arc;

use gridseal_api::v1::Trust;
use gridseal_api::{Error, Result, time};
use gridseal_protocol::{PublicKey, RevocationList, Serial};
use gridseal_store::Store;
use tokio::sync::watch;

pub(crate) use self::stored::forget_if_foreign;

/// Counts lists, for other replicas.
pub(crate) const CHANGES: &str = "revocations";

/// Lists are numbered by the CA's clock, in microseconds. This allows for any clock that is merely wrong.
const MAX_NUMBER_LEAD: u64 = 100 * 365 * 86_400 * 1_000_000;

type Held = Option<Arc<RevocationList>>;

/// The newest revocation list that this service has seen. It is kept on disk and never goes back.
/// Every certificate under a retired key set counts as revoked too.
#[derive(Clone)]
pub struct Revocations {
    store: Store,
    trust: watch::Sender<Arc<Trust>>,
    held: watch::Sender<Held>,
}

impl Revocations {
    pub(crate) fn load(store: &Store, trust: &Trust) -> Result<Self> {
        let held = store.peek(|txn| stored::load(txn, trust))?.map(Arc::new);
        Ok(Self {
            store: store.clone(),
            trust: watch::Sender::new(Arc::new(trust.clone())),
            held: watch::Sender::new(held),
        })
    }

    pub fn current(&self) -> Option<Arc<RevocationList>> {
        self.held.borrow().clone()
    }

    pub fn number(&self) -> u64 {
        self.held.borrow().as_ref().map_or(0, |list| list.number())
    }

    /// The signed list, or nothing if there is none.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.current()
            .map(|list| list.to_bytes())
            .unwrap_or_default()
    }

    pub fn contains(&self, serial: Serial) -> bool {
        self.revokes(&self.held.borrow(), serial)
    }

    /// Waits until `serial` is revoked.
    pub async fn until_revoked(&self, serial: Serial) {
        let _ = self
            .held
            .subscribe()
            .wait_for(|held| self.revokes(held, serial))
            .await;
    }

    pub fn subscribe(&self) -> watch::Receiver<Option<Arc<RevocationList>>> {
        self.held.subscribe()
    }

    /// Checks the signature of a list. No bytes are no list.
    pub fn verify(&self, signed: &[u8]) -> Result<Option<RevocationList>> {
        Ok((!signed.is_empty())
            .then(|| under_any_key(&self.trust(), |key| RevocationList::from_bytes(signed, key)))
            .transpose()?)
    }

    /// Like [`Revocations::verify`], for a list on its way up to the CA, which must number the next one
    /// higher. A thief of the old key could otherwise use up the numbers of the new key too.
    pub fn verify_offered(&self, signed: &[u8]) -> Result<Option<RevocationList>> {
        match self.verify(signed)? {
            Some(list) if list.number() > time::now_micros() + MAX_NUMBER_LEAD => {
                Err(Error::Invalid(
                    "the revocation list's number is over a century ahead of the clock".into(),
                ))
            }
            list => Ok(list),
        }
    }

    /// Whether `other` revokes something, still worth listing, that the list held here does not.
    pub fn lacks(&self, other: &RevocationList) -> bool {
        self.current()
            .map_or(!other.entries().is_empty(), |held| omits(&held, other))
    }

    /// Whether the list held here has anything to teach a registry that has sent `signed`, or if it
    /// has sent nothing, whose list has this `number`.
    pub(crate) fn is_ahead_of(&self, signed: &[u8], number: u64) -> Result<bool> {
        Ok(match (self.current(), self.verify(signed)?) {
            (None, _) => false,
            (Some(held), Some(theirs)) => omits(&theirs, &held),
            (Some(held), None) => held.number() > number,
        })
    }

    /// Obeys the list that another replica has stored.
    pub(crate) async fn reload(&self) -> Result<()> {
        let trust = self.trust();
        let key_set = trust.key_set;
        if let Some(list) = self
            .store
            .read(move |txn| stored::load(txn, &trust))
            .await?
        {
            self.obey(Arc::new(list), key_set)?;
        }
        Ok(())
    }

    /// Rewrites a list that an earlier release stored. Until that succeeds, it is read as it is.
    pub(crate) async fn migrate(self) {
        let trust = self.trust();
        let migrated = self.store.write(move |txn| stored::migrate(txn, &trust));
        if let Err(error) = migrated.await {
            tracing::warn!(%error, "cannot rewrite the revocation list yet");
        }
    }

    /// Stores and obeys `signed`, unless the list held is as new.
    pub async fn adopt(&self, signed: &[u8]) -> Result<()> {
        let trust = self.trust();
        let Some(list) = self
            .verify(signed)?
            .filter(|list| list.number() > self.number())
        else {
            return Ok(());
        };
        let (list, key_set) = (Arc::new(list), trust.key_set);
        let newer = list.clone();
        let store = self.store.write(move |txn| {
            txn.use_reserve();
            match stored::load(txn, &trust)? {
                Some(held) if !newer.supersedes(&held) => {}
                // A CA restored from a backup can sign a higher number on a shorter list.
                Some(held) if omits(&newer, &held) => {
                    return Err(Error::NotReady(
                        "the CA's revocation list lacks earlier revocations".into(),
                    ));
                }
                _ => {
                    stored::save(txn, &newer)?;
                    txn.next(CHANGES, 0)?;
                }
            }
            Ok(())
        });
        store.await?;
        self.obey(list, key_set)
    }

    /// Follows a step of a rotation. A list under a retired key is dropped, which loses nothing:
    /// the next key set signs the list from the moment that it issues anything.
    pub(crate) fn obey_trust(&self, trust: &Trust) {
        self.held.send_modify(|held| {
            self.trust.send_replace(Arc::new(trust.clone()));
            held.take_if(|list| self.verify(&list.to_bytes()).is_err());
        });
    }

    /// `key_set` is the oldest that was trusted when the list was checked.
    fn obey(&self, list: Arc<RevocationList>, key_set: u32) -> Result<()> {
        let mut is_checked = true;
        self.held.send_if_modified(|held| {
            is_checked = self.trust().key_set == key_set;
            let is_newer = is_checked && held.as_ref().is_none_or(|held| list.supersedes(held));
            if is_newer {
                *held = Some(list);
            }
            is_newer
        });
        is_checked
            .then_some(())
            .ok_or_else(|| Error::Unavailable("the CA's keys have just changed; try again".into()))
    }

    fn trust(&self) -> Arc<Trust> {
        self.trust.borrow().clone()
    }

    fn revokes(&self, held: &Held, serial: Serial) -> bool {
        held.as_ref().is_some_and(|list| list.contains(serial))
            || self.trust.borrow().key_set_of(serial).is_none()
    }
}

/// The list that `check` gives with one of the trusted revocation keys.
fn under_any_key(
    trust: &Trust,
    check: impl Fn(&PublicKey) -> Result<RevocationList, gridseal_protocol::Error>,
) -> Result<RevocationList, gridseal_protocol::Error> {
    let under = |key: &[u8]| check(&PublicKey::from_bytes(key)?);
    under(&trust.revocation_key).or_else(|error| match &trust.next {
        Some(next) => under(&next.revocation_key),
        None => Err(error),
    })
}

fn omits(list: &RevocationList, other: &RevocationList) -> bool {
    other
        .entries()
        .iter()
        .any(|entry| entry.drop_after > list.issued() && !list.contains(entry.serial))
}

#[cfg(test)]
mod tests {
    use gridseal_protocol::{Revocation, SecretKey};
    use gridseal_store::Format;

    use super::*;

    pub(super) fn trusting(key: &SecretKey, key_set: u32) -> Trust {
        Trust {
            revocation_key: key.public_key().to_bytes().to_vec(),
            key_set,
            ..Default::default()
        }
    }

    fn list(key: &SecretKey, number: u64, issued: u64, serials: &[u8]) -> Vec<u8> {
        let entries = serials.iter().map(|byte| Revocation {
            serial: Serial([*byte; 8]),
            drop_after: 100,
        });
        RevocationList::sign(key, number, issued, entries)
            .unwrap()
            .to_bytes()
    }

    #[tokio::test]
    async fn nothing_but_the_passing_of_time_undoes_a_revocation() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(
            dir.path(),
            Format {
                kind: "test",
                version: 1,
            },
            1 << 20,
        )
        .unwrap();
        let [ca, stranger] = [(); 2].map(|()| SecretKey::generate(&mut rand::rng()));
        let reload = || Revocations::load(&store, &trusting(&ca, 0)).unwrap();
        reload().adopt(&list(&ca, 5, 10, &[1])).await.unwrap();

        reload().adopt(&list(&ca, 4, 10, &[])).await.unwrap();
        reload()
            .adopt(&list(&stranger, 6, 10, &[1, 2]))
            .await
            .unwrap_err();
        reload().adopt(&list(&ca, 6, 99, &[2])).await.unwrap_err();
        assert_eq!(
            (reload().number(), reload().contains(Serial([1; 8]))),
            (5, true)
        );

        reload().adopt(&list(&ca, 6, 100, &[2])).await.unwrap();
        assert_eq!(
            (reload().number(), reload().contains(Serial([1; 8]))),
            (6, false)
        );

        for (number, is_taken) in [
            (time::now_micros() + 1_000_000_000, true),
            (u64::MAX - 1, false),
        ] {
            let offered = reload().verify_offered(&list(&ca, number, 100, &[3]));
            assert_eq!(offered.is_ok(), is_taken);
        }

        // Once its key is retired, the list counts for nothing, and nor does anything that it could name.
        let (running, retired) = (reload(), trusting(&stranger, 1));
        running.obey_trust(&retired);
        for revocations in [running, Revocations::load(&store, &retired).unwrap()] {
            assert_eq!(revocations.number(), 0);
            assert!(revocations.contains(Serial([1; 8])));
            assert!(!revocations.contains(gridseal_api::draw_serial(1)));
            revocations
                .adopt(&list(&ca, 7, 10, &[2]))
                .await
                .unwrap_err();
        }
    }
}
