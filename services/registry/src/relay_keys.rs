//! The registry's keys for meters' sealed requests: one for each of the CA's key sets.

use gridseal_api::v1::Trust;
use gridseal_api::{Error, Result};
use gridseal_protocol::SecretKey;
use gridseal_store::{Span, Table, Txn};

/// By the number of the key set. That of the first is under no number.
pub(crate) const SECRETS: Table<Vec<u8>> = Table::new("relay key");
/// The public halves, which cost a scalar multiplication to compute.
const PUBLIC: Table<Vec<u8>> = Table::new("relay public key");

fn row(key_set: u32) -> Vec<u8> {
    match key_set {
        0 => Vec::new(),
        _ => key_set.to_be_bytes().to_vec(),
    }
}

/// Whether [`settle`] has nothing to do.
pub(crate) fn are_settled(txn: &Txn, trust: &Trust) -> Result<bool> {
    let oldest = txn.first(&PUBLIC, Span::all())?;
    Ok(oldest.is_some_and(|(held, _)| held == row(trust.key_set))
        && txn.get(&PUBLIC, row(trust.newest_key_set()))?.is_some())
}

/// Makes a key for each trusted set that has none, and deletes those of retired sets.
pub(crate) fn settle(txn: &mut Txn, trust: &Trust) -> Result<()> {
    txn.use_reserve();
    for row in [trust.key_set, trust.newest_key_set()].map(row) {
        let key = match txn.get(&SECRETS, &row)? {
            Some(bytes) => SecretKey::from_bytes(&bytes)?,
            None => SecretKey::generate(&mut rand::rng()),
        };
        txn.put(&SECRETS, &row, &key.to_bytes().to_vec());
        txn.put(&PUBLIC, &row, &key.public_key().to_bytes().to_vec());
    }
    for (held, _) in txn.scan(&SECRETS, Span::all(), usize::MAX)? {
        if held < row(trust.key_set) {
            txn.delete(&SECRETS, &held);
            txn.delete(&PUBLIC, &held);
        }
    }
    Ok(())
}

pub(crate) fn public(txn: &Txn, key_set: u32) -> Result<Vec<u8>> {
    txn.get(&PUBLIC, row(key_set))?
        .ok_or_else(|| Error::Unavailable("the CA's keys have just changed; try again".into()))
}

/// The keys that a request may be sealed to.
pub(crate) fn in_use(txn: &Txn, trust: &Trust) -> Result<Vec<SecretKey>> {
    let mut key_sets = vec![trust.active_key_set(), trust.key_set];
    key_sets.dedup();
    let mut keys = Vec::new();
    for key_set in key_sets {
        if let Some(bytes) = txn.get(&SECRETS, row(key_set))? {
            keys.push(SecretKey::from_bytes(&bytes)?);
        }
    }
    Ok(keys)
}
