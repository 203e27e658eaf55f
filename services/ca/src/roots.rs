use anyhow::{Result, ensure};
use gridseal_api::time;
use gridseal_protocol::{CaKey, SecretKey};
use gridseal_store::Store;
use prost::Message;
use zeroize::Zeroizing;

use crate::{ledger, vault, x509};

const FILE: &str = "roots.key";

/// Three keys, each with one purpose.
pub(crate) struct Roots {
    pub(crate) x509: x509::Root,
    pub(crate) issuing: CaKey,
    pub(crate) revocation: SecretKey,
    pub(crate) expires_at: u64,
}

#[derive(Message, zeroize::ZeroizeOnDrop)]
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
}

/// Loads the roots, or creates them on the first start.
pub(crate) fn open(store: &Store, passphrase: Option<&[u8]>, lifetime: u64) -> Result<Roots> {
    let path = store.dir().join(FILE);
    let stored = match vault::load(&path, passphrase)? {
        Some(content) => Stored::decode(&content[..])?,
        None => {
            ensure!(
                store.peek(ledger::is_empty)?,
                "{} is missing, and this CA has issued certificates; restore it from a backup",
                path.display()
            );
            let stored = generate(lifetime)?;
            vault::save(&path, &Zeroizing::new(stored.encode_to_vec()), passphrase)?;
            tracing::info!(encrypted = passphrase.is_some(), "created the root keys");
            stored
        }
    };
    Ok(Roots {
        x509: x509::Root::load(&stored.x509_key, &stored.x509)?,
        issuing: CaKey::from_bytes(&stored.issuing)?,
        revocation: SecretKey::from_bytes(&stored.revocation)?,
        expires_at: stored.expires_at,
    })
}

fn generate(lifetime: u64) -> Result<Stored> {
    let (now, rng) = (time::now(), &mut rand::rng());
    let (x509_key, x509) = x509::Root::generate(now..now + lifetime)?;
    Ok(Stored {
        x509_key,
        x509,
        issuing: CaKey::generate(rng).to_bytes().to_vec(),
        revocation: SecretKey::generate(rng).to_bytes().to_vec(),
        expires_at: now + lifetime,
    })
}
