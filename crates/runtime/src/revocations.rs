use std::sync::Arc;

use gridseal_api::{Error, Result};
use gridseal_protocol::{PublicKey, RevocationList, Serial};
use gridseal_store::{Store, Table};
use tokio::sync::watch;

const LIST: Table<Vec<u8>> = Table::new("revocations");
/// Counts lists, for other replicas.
pub(crate) const CHANGES: &str = "revocations";

type Held = Option<Arc<RevocationList>>;

/// The newest revocation list that this service has seen. It is kept on disk and never goes back.
#[derive(Clone)]
pub struct Revocations {
    store: Store,
    key: PublicKey,
    held: watch::Sender<Held>,
}

impl Revocations {
    pub(crate) fn load(store: &Store, key: PublicKey) -> Result<Self> {
        let stored = store.peek(|txn| txn.get(&LIST, ""))?;
        let held = stored
            .map(|list| RevocationList::from_bytes(&list, &key))
            .transpose()?
            .map(Arc::new);
        Ok(Self {
            store: store.clone(),
            key,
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
        lists(&self.held.borrow(), serial)
    }

    /// Waits until `serial` is revoked.
    pub async fn until_revoked(&self, serial: Serial) {
        let _ = self
            .held
            .subscribe()
            .wait_for(|held| lists(held, serial))
            .await;
    }

    pub fn subscribe(&self) -> watch::Receiver<Option<Arc<RevocationList>>> {
        self.held.subscribe()
    }

    /// Checks the signature of a list. No bytes are no list.
    pub fn verify(&self, signed: &[u8]) -> Result<Option<RevocationList>> {
        Ok((!signed.is_empty())
            .then(|| RevocationList::from_bytes(signed, &self.key))
            .transpose()?)
    }

    /// Whether `other` revokes something, still worth listing, that the list held here does not.
    pub fn lacks(&self, other: &RevocationList) -> bool {
        self.current()
            .map_or(!other.entries().is_empty(), |held| omits(&held, other))
    }

    /// Obeys the list that another replica has stored.
    pub(crate) async fn reload(&self) -> Result<()> {
        self.adopt(
            &self
                .store
                .read(|txn| txn.get(&LIST, ""))
                .await?
                .unwrap_or_default(),
        )
        .await
    }

    /// Stores and obeys `signed`, unless the list held is as new.
    pub async fn adopt(&self, signed: &[u8]) -> Result<()> {
        let Some(list) = self
            .verify(signed)?
            .filter(|list| list.number() > self.number())
        else {
            return Ok(());
        };
        let (list, key) = (Arc::new(list), self.key);
        let newer = list.clone();
        let store = self.store.write(move |txn| {
            txn.use_reserve();
            let held = txn
                .get(&LIST, "")?
                .map(|held| RevocationList::from_bytes(&held, &key))
                .transpose()?;
            match held {
                Some(held) if !newer.supersedes(&held) => {}
                // A CA restored from a backup can sign a higher number on a shorter list.
                Some(held) if omits(&newer, &held) => {
                    return Err(Error::NotReady(
                        "the CA's revocation list lacks earlier revocations".into(),
                    ));
                }
                _ => {
                    txn.put(&LIST, "", &newer.to_bytes());
                    txn.next(CHANGES, 0)?;
                }
            }
            Ok(())
        });
        store.await?;
        self.held.send_if_modified(|held| {
            let is_newer = held.as_ref().is_none_or(|held| list.supersedes(held));
            if is_newer {
                *held = Some(list);
            }
            is_newer
        });
        Ok(())
    }
}

fn lists(held: &Held, serial: Serial) -> bool {
    held.as_ref().is_some_and(|list| list.contains(serial))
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
        let reload = || Revocations::load(&store, ca.public_key()).unwrap();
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
    }
}
