//! The file that holds the root keys: AES-256-GCM under a key from Argon2id, or plain.

use std::path::Path;

use aes_gcm::Nonce;
use aes_gcm::aead::Aead;
use anyhow::{Result, anyhow, bail};
use gridseal_store::passphrase::cipher;
use gridseal_store::{Format, file};
use zeroize::Zeroizing;

/// From version 2 on, the content can hold more than the first key set.
const FORMAT: Format = Format {
    kind: "CA key file",
    version: 2,
};

#[derive(prost::Message, zeroize::ZeroizeOnDrop)]
#[prost(skip_debug)]
struct Vault {
    /// Empty if the content is not encrypted.
    #[prost(bytes, tag = "1")]
    salt: Vec<u8>,
    #[prost(bytes, tag = "2")]
    content: Vec<u8>,
}

pub(crate) fn save(path: &Path, content: &[u8], passphrase: Option<&[u8]>) -> Result<()> {
    let vault = match passphrase {
        None => Vault {
            salt: Vec::new(),
            content: content.to_vec(),
        },
        Some(passphrase) => {
            let salt = rand::random::<[u8; 16]>().to_vec();
            // Each salt gives a key that seals one message, so the nonce can be fixed.
            let sealed = cipher(passphrase, &salt)?.encrypt(&Nonce::default(), content);
            Vault {
                salt,
                content: sealed.map_err(|_| anyhow!("cannot encrypt the root keys"))?,
            }
        }
    };
    Ok(file::save(path, FORMAT, &vault)?)
}

/// The content of the file, if there is one. A plain file is encrypted once there is a passphrase.
pub(crate) fn load(path: &Path, passphrase: Option<&[u8]>) -> Result<Option<Zeroizing<Vec<u8>>>> {
    let Some(vault) = file::load::<Vault>(path, FORMAT)? else {
        return Ok(None);
    };
    let content = match (vault.salt.is_empty(), passphrase) {
        (true, None) => vault.content.clone(),
        (true, Some(_)) => {
            save(path, &vault.content, passphrase)?;
            vault.content.clone()
        }
        (false, None) => bail!("{} is encrypted; pass --passphrase-file", path.display()),
        (false, Some(passphrase)) => cipher(passphrase, &vault.salt)?
            .decrypt(&Nonce::default(), &vault.content[..])
            .map_err(|_| {
                anyhow!(
                    "the passphrase does not open {}; check --passphrase-file",
                    path.display()
                )
            })?,
    };
    Ok(Some(Zeroizing::new(content)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_passphrase_encrypts_the_keys_and_only_it_opens_them() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("roots.key");
        let is_readable =
            || String::from_utf8_lossy(&std::fs::read(&path).unwrap()).contains("the root keys");
        save(&path, b"the root keys", None).unwrap();
        assert!(is_readable());

        load(&path, Some(b"right")).unwrap();
        assert!(!is_readable());
        assert_eq!(
            *load(&path, Some(b"right")).unwrap().unwrap(),
            b"the root keys"
        );
        assert!(
            load(&path, Some(b"wrong"))
                .unwrap_err()
                .to_string()
                .contains("does not open")
        );
        assert!(
            load(&path, None)
                .unwrap_err()
                .to_string()
                .contains("--passphrase-file")
        );
    }
}
