//! Writes that are not committed yet, laid over the rows that are.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::OnceLock;

use crate::Error;
use crate::disk::Direction;
use crate::postgres::Session;
use crate::vault::Vault;

/// A full key and its encoded value.
pub(crate) type Row = (Vec<u8>, Vec<u8>);

/// New values by full key; `None` deletes.
pub(crate) type Writes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// Ordered rows.
pub(crate) trait Source {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error>;
    /// The first `limit` rows from `start`, which is below `end`, or backwards from `end`.
    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, Error>;
    fn session(&self) -> Option<&Session<'_>> {
        None
    }
    fn vault(&self) -> Option<&OnceLock<Vault>> {
        None
    }
}

/// A source as it will be once `writes` are made.
pub(crate) struct Overlay<'a> {
    pub(crate) base: &'a dyn Source,
    pub(crate) writes: Writes,
}

impl<'a> Overlay<'a> {
    pub(crate) fn new(base: &'a dyn Source) -> Self {
        Self {
            base,
            writes: Writes::new(),
        }
    }
}

impl Source for Overlay<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        self.writes
            .get(key)
            .map_or_else(|| self.base.get(key), |written| Ok(written.clone()))
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, Error> {
        let written = self.writes.range(start.to_vec()..end.to_vec());
        let written = written.map(|(key, value)| (key.clone(), value.as_deref()));
        scan_over(self.base, written, (start, end), direction, limit)
    }
}

/// The bytes of their keys and values.
pub(crate) fn size(writes: &Writes) -> usize {
    let sizes = writes.iter();
    sizes
        .map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len))
        .sum()
}

/// Scans `base` as it is under `written`, which are the writes from `start` to `end` in order.
pub(crate) fn scan_over<'a>(
    base: &dyn Source,
    mut written: impl DoubleEndedIterator<Item = (Vec<u8>, Option<&'a [u8]>)>,
    (start, end): (&[u8], &[u8]),
    direction: Direction,
    limit: usize,
) -> Result<Vec<Row>, Error> {
    if direction.is_backwards {
        merge(base, &mut written.rev(), (start, end), direction, limit)
    } else {
        merge(base, &mut written, (start, end), direction, limit)
    }
}

/// `written` is in the order of the scan. Neither side is read much further than the last row
/// returned, since there may be any number of deletions beyond it.
fn merge(
    base: &dyn Source,
    written: &mut dyn Iterator<Item = (Vec<u8>, Option<&[u8]>)>,
    (start, end): (&[u8], &[u8]),
    direction: Direction,
    limit: usize,
) -> Result<Vec<Row>, Error> {
    let mut written = written.peekable();
    if written.peek().is_none() {
        return base.scan(start, end, direction, limit);
    }
    let (mut start, mut end) = (start.to_vec(), end.to_vec());
    let (mut rows, mut page_rows) = (Vec::new(), limit);
    let (mut page, mut has_more) = (Vec::<Row>::new().into_iter().peekable(), true);
    while rows.len() < limit {
        if page.peek().is_none() && has_more {
            let next = base.scan(&start, &end, direction, page_rows)?;
            match next.last() {
                Some((last, _)) if direction.is_backwards => end.clone_from(last),
                Some((last, _)) => start = [last, &[0][..]].concat(),
                None => {}
            }
            has_more = next.len() == page_rows && start < end;
            // A long run of deleted rows must not cost a database a query for each.
            page_rows = page_rows.saturating_mul(2);
            page = next.into_iter().peekable();
        }
        let order = match (page.peek(), written.peek()) {
            (Some((old, _)), Some((new, _))) if direction.is_backwards => new.cmp(old),
            (Some((old, _)), Some((new, _))) => old.cmp(new),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (None, None) => break,
        };
        let old = page.next_if(|_| order.is_le());
        rows.extend(match written.next_if(|_| order.is_ge()) {
            Some((key, value)) => value.map(|value| (key, value.to_vec())),
            None => old,
        });
    }
    Ok(rows)
}
