//! Sessions at rest, under a key that only their owner can derive.

use alloc::vec;
use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::symmetric::{kdf, open, seal};
use crate::wire::{FORMAT_VERSION, Reader};
use crate::{Credential, Error, Secret};

pub(crate) const WHAT: &str = "saved session state";

fn key(label: &str, owner: &Credential, context: &[u8], salt: &[u8; 32]) -> Secret {
    kdf(label, &[&owner.key().to_bytes()[..], context, salt])
}

/// The version, a fresh salt, then `state` sealed. It opens only with the same `context`.
pub(crate) fn store(
    label: &str,
    owner: &Credential,
    context: &[u8],
    state: &[u8],
    rng: &mut impl CryptoRng,
) -> Vec<u8> {
    let salt = Secret::random(rng);
    let mut bytes = vec![FORMAT_VERSION];
    bytes.extend(salt.0);
    seal(&key(label, owner, context, &salt.0), &mut bytes, state);
    bytes
}

pub(crate) fn load(
    label: &str,
    owner: &Credential,
    context: &[u8],
    bytes: &[u8],
) -> Result<Zeroizing<Vec<u8>>, Error> {
    let salt = Reader::after(FORMAT_VERSION, bytes, WHAT)?.array()?;
    open(&key(label, owner, context, salt), bytes, 1 + salt.len())
        .map(Zeroizing::new)
        .ok_or(Error::NotAuthentic(WHAT))
}
