//! Page sizes and tokens. A token is the store key of the last item of its page.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use crate::{Error, Result};

/// The largest page.
pub const MAX_SIZE: u32 = 1000;
const DEFAULT_SIZE: u32 = 100;

/// Which page a caller asked for.
pub struct Page {
    pub size: usize,
    /// The key at which the page before ended.
    pub resume: Option<Vec<u8>>,
}

impl Page {
    pub fn parse(size: u32, token: &str) -> Result<Self> {
        let resume = BASE64_URL_SAFE_NO_PAD
            .decode(token)
            .map_err(|_| bad_token())?;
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
    BASE64_URL_SAFE_NO_PAD.encode(key)
}

pub fn bad_token() -> Error {
    Error::Invalid("`page_token` is not one that this service gave out".into())
}
