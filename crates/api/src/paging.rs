//! Page sizes and tokens. A token is the store key of the last item of its page.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use gridseal_store::{Span, Table, Txn};

use crate::{Error, Result};

/// The largest page.
pub const MAX_SIZE: u32 = 1000;
const DEFAULT_SIZE: u32 = 100;
/// A filter that matches little gets a short page after this many rows, so writers are not held up.
const MAX_SCANNED: usize = 20_000;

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

    /// This page of the rows that `select` keeps, and the token of the next.
    pub fn scan<V: prost::Message + Default, T>(
        &self,
        txn: &Txn,
        table: &Table<V>,
        span: Span,
        mut select: impl FnMut(V) -> Option<T>,
    ) -> Result<(Vec<T>, String)> {
        let (mut items, mut resume, mut scanned) = (Vec::new(), self.resume.clone(), 0);
        while scanned < MAX_SCANNED {
            let rest = resume
                .as_ref()
                .map_or_else(|| span.clone(), |key| span.clone().resume(key));
            let rows = txn.scan(table, rest, self.size + 1)?;
            if rows.is_empty() {
                return Ok((items, String::new()));
            }
            scanned += rows.len();
            for (key, row) in rows {
                if items.len() == self.size {
                    return Ok((items, token(&resume.unwrap_or_default())));
                }
                items.extend(select(row));
                resume = Some(key);
            }
        }
        Ok((items, token(&resume.unwrap_or_default())))
    }
}

pub fn token(key: &[u8]) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(key)
}

pub fn bad_token() -> Error {
    Error::Invalid("`page_token` is not one that this service gave out".into())
}
