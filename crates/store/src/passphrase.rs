//! Keys from passphrases, for the CA's key file, backups, and the keys in a database.

use std::path::Path;

use aes_gcm::{Aes256Gcm, KeyInit};
use argon2::{Algorithm, Argon2, Params, Version};
use zeroize::Zeroizing;

use crate::Error;

/// The second recommendation of RFC 9106: 64 MiB, 3 passes, 4 lanes. It is part of their formats.
const COST: (u32, u32, u32) = (64 << 10, 3, 4);

/// The passphrase in a file, without the white space at its end.
pub fn read(path: &Path) -> Result<Zeroizing<Vec<u8>>, Error> {
    let content = std::fs::read(path).map(Zeroizing::new).map_err(|error| {
        Error::Passphrase(format!(
            "cannot read {}: {error}; check the path given to --passphrase-file",
            path.display()
        ))
    })?;
    match content.trim_ascii_end() {
        [] => Err(Error::Passphrase(format!(
            "{} is empty; put the passphrase in it",
            path.display()
        ))),
        passphrase => Ok(Zeroizing::new(passphrase.to_vec())),
    }
}

/// AES-256-GCM under a key from Argon2id.
pub fn cipher(passphrase: &[u8], salt: &[u8]) -> Result<Aes256Gcm, Error> {
    Ok(Aes256Gcm::new((&*key(passphrase, salt)?).into()))
}

pub(crate) fn key(passphrase: &[u8], salt: &[u8]) -> Result<Zeroizing<[u8; 32]>, Error> {
    let mut key = Zeroizing::new([0; 32]);
    Params::new(COST.0, COST.1, COST.2, None)
        .and_then(|cost| {
            Argon2::new(Algorithm::Argon2id, Version::V0x13, cost)
                .hash_password_into(passphrase, salt, &mut *key)
        })
        .map_err(|error| {
            Error::Passphrase(format!("cannot derive a key from the passphrase: {error}"))
        })?;
    Ok(key)
}
