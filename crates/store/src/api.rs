//! The store as a gRPC service uses it: its errors as a caller sees them, and lists by the page.

use gridseal_api::paging::{Page, token};
use prost::Message;

use crate::{Error, Span, Table, Txn};

/// A filter that matches little gets a short page after this many rows, so writers are not held up.
const MAX_SCANNED: usize = 20_000;

impl From<Error> for gridseal_api::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::DiskFull => Self::DiskFull(error.to_string()),
            Error::Database(_) => Self::Unavailable(error.to_string()),
            _ => Self::internal(error),
        }
    }
}

impl Txn<'_> {
    /// One page of the rows that `select` keeps, and the token of the next.
    pub fn page<V: Message + Default, T>(
        &self,
        table: &Table<V>,
        span: Span,
        page: &Page,
        mut select: impl FnMut(V) -> Option<T>,
    ) -> gridseal_api::Result<(Vec<T>, String)> {
        let (mut items, mut resume, mut scanned) = (Vec::new(), page.resume.clone(), 0);
        while scanned < MAX_SCANNED {
            let rest = resume
                .as_ref()
                .map_or_else(|| span.clone(), |key| span.clone().resume(key));
            let rows = self.scan(table, rest, page.size + 1)?;
            if rows.is_empty() {
                return Ok((items, String::new()));
            }
            scanned += rows.len();
            for (key, row) in rows {
                if items.len() == page.size {
                    return Ok((items, token(&resume.unwrap_or_default())));
                }
                items.extend(select(row));
                resume = Some(key);
            }
        }
        Ok((items, token(&resume.unwrap_or_default())))
    }
}
