//! Page sizes and tokens. A token is the store key of the last item of its page, and a checksum.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sha2::{Digest, Sha256};

use crate::{Error, Result};

/// The largest page.
pub const MAX_SIZE: u32 = 1000;
const DEFAULT_SIZE: u32 = 100;
const CHECK_BYTES: usize = 5;

/// Which page a caller asked for.
pub struct Page {
    pub size: usize,
    /// The key at which the page before ended.
    pub resume: Option<Vec<u8>>,
}

impl Page {
    pub fn parse(size: u32, token: &str) -> Result<Self> {
        let resume = match token {
            "" => Vec::new(),
            token => key_in(token).ok_or_else(bad_token)?,
        };
        let size = if size == 0 {
            DEFAULT_SIZE
        } else {
            size.min(MAX_SIZE)
        };
        Ok(Self {
            size: size as usize,
            resume: Some(resume).filter(|key| !key.is_empty()),
        })
    }
}

pub fn token(key: &[u8]) -> String {
    if key.is_empty() {
        return String::new();
    }
    BASE64_URL_SAFE_NO_PAD.encode([key, &check(key)].concat())
}

fn key_in(token: &str) -> Option<Vec<u8>> {
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(token).ok()?;
    let (key, said) = bytes.split_last_chunk()?;
    (*said == check(key)).then(|| key.to_vec())
}

/// It begins with a NUL, so a replica of the first release, which takes it for part of the key, skips nothing.
fn check(key: &[u8]) -> [u8; CHECK_BYTES] {
    let mut check = [0; CHECK_BYTES];
    check[1..].copy_from_slice(&Sha256::digest(key)[..CHECK_BYTES - 1]);
    check
}

pub fn bad_token() -> Error {
    Error::Invalid("`page_token` is not one that this service gave out".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_token_is_taken() {
        let given = token(b"flat-1");
        assert_eq!(Page::parse(0, &given).unwrap().resume.unwrap(), b"flat-1");
        assert_eq!(Page::parse(0, &token(b"")).unwrap().resume, None);
        for made_up in ["zzzz", "ZmxhdC0x", "?", &given[4..], &given[..12]] {
            assert!(Page::parse(0, made_up).is_err(), "{made_up}");
        }
    }
}
