//! Join tokens as text, and the hashes that stand for secrets and requests.

use std::str::FromStr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use prost::Message;
use sha2::{Digest, Sha256};

use crate::Error;
use crate::v1::{JoinToken, KeyRequests, Role};

const PREFIX: &str = "gs1_";

/// What is stored of a token's secret, and what the proofs in its key requests are bound to.
pub fn hash_secret(secret: &[u8]) -> [u8; 32] {
    Sha256::digest(secret).into()
}

impl JoinToken {
    /// A token with a fresh secret.
    pub fn generate(role: Role, address: &str, x509_root: &[u8]) -> Self {
        Self {
            address: address.to_owned(),
            root_fingerprint: Sha256::digest(x509_root).to_vec(),
            secret: rand::random::<[u8; 24]>().to_vec(),
            role: role.into(),
        }
    }

    /// The text to hand over. It is not `Display`, so that it cannot slip into a log.
    pub fn to_text(&self) -> String {
        format!(
            "{PREFIX}{}",
            BASE64_URL_SAFE_NO_PAD.encode(self.encode_to_vec())
        )
    }
}

impl FromStr for JoinToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let bytes = BASE64_URL_SAFE_NO_PAD
                .decode(text.trim().strip_prefix(PREFIX)?)
                .ok()?;
            Self::decode(&bytes[..])
                .ok()
                .filter(|token| token.role() != Role::Unspecified)
        };
        parse().ok_or_else(|| {
            Error::Invalid(format!(
                "that is not a join token; copy all of it, from `{PREFIX}` on"
            ))
        })
    }
}

impl KeyRequests {
    /// Tells a repeat of this request from any other.
    pub fn digest(&self) -> Vec<u8> {
        Sha256::digest(self.encode_to_vec()).to_vec()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_survives_pasting_and_a_cut_one_is_refused() {
        let token = JoinToken::generate(Role::Meter, "registry.example:7401", b"root");
        let text = token.to_text();
        assert_eq!(format!(" {text}\r\n").parse::<JoinToken>().unwrap(), token);
        assert!((0..text.len()).all(|cut| text[..cut].parse::<JoinToken>().is_err()));
        assert_eq!(format!("{token:?}"), "JoinToken { .. }");
    }
}
