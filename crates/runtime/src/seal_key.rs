//! The key to which a provider's meters seal. It is in the store, so replicas share it and a backup
//! holds it. Only `service replace` changes it.

use gridseal_api::{Error, Result};
use gridseal_protocol::{PublicKey, SecretKey};
use gridseal_store::{Table, Txn};

use crate::Node;

pub(crate) const KEY: Table<SealKey> = Table::new("seal key").lagging();

#[derive(prost::Message, zeroize::ZeroizeOnDrop)]
#[prost(skip_debug)]
pub struct SealKey {
    #[prost(bytes, tag = "1")]
    secret: Vec<u8>,
    #[prost(bytes, tag = "2")]
    public: Vec<u8>,
    /// That of the identity for which it was made.
    #[prost(bytes, tag = "3")]
    token_hash: Vec<u8>,
}

impl SealKey {
    /// Makes one unless this identity has it. Call it before following the directory, which announces it.
    pub async fn prepare(node: &Node) -> Result<()> {
        let token_hash = node.identity().token_hash().to_vec();
        let prepared = node.store().write(move |txn| {
            if txn
                .get(&KEY, "")?
                .is_none_or(|key| key.token_hash != token_hash)
            {
                let secret = SecretKey::generate(&mut rand::rng());
                let key = Self {
                    secret: secret.to_bytes().to_vec(),
                    public: secret.public_key().to_bytes().to_vec(),
                    token_hash,
                };
                txn.use_reserve();
                txn.put(&KEY, "", &key);
            }
            Ok(())
        });
        prepared.await
    }

    pub fn load(txn: &Txn) -> Result<Self> {
        let key = txn.get(&KEY, "")?;
        key.ok_or_else(|| Error::internal("there is no key to open sealed items with"))
    }

    /// What to tell the registry; nothing for a station.
    pub(crate) fn announcement(txn: &Txn) -> Result<Vec<u8>> {
        Ok(txn
            .get(&KEY, "")?
            .map(|key| key.public.clone())
            .unwrap_or_default())
    }

    pub fn public_bytes(&self) -> &[u8] {
        &self.public
    }

    pub fn pair(&self) -> Result<(SecretKey, PublicKey)> {
        let secret = SecretKey::from_bytes(&self.secret)?;
        Ok((secret, PublicKey::from_bytes(&self.public)?))
    }
}
