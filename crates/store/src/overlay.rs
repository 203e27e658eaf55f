//! Writes that are not committed yet, laid over the rows that are.

use std::collections::BTreeMap;

use crate::Error;
use crate::disk::Direction;
use crate::postgres::Sql;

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
    fn sql(&self) -> Option<&dyn Sql> {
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
    written: impl DoubleEndedIterator<Item = (Vec<u8>, Option<&'a [u8]>)>,
    (start, end): (&[u8], &[u8]),
    direction: Direction,
    limit: usize,
) -> Result<Vec<Row>, Error> {
    // Writes past the first `limit` new rows cannot matter.
    let mut added = 0;
    let within_limit = |(_, value): &(Vec<u8>, Option<&[u8]>)| {
        let matters = added < limit;
        added += usize::from(value.is_some());
        matters
    };
    let written: Vec<_> = if direction.is_backwards {
        written.rev().take_while(within_limit).collect()
    } else {
        written.take_while(within_limit).collect()
    };
    if written.is_empty() {
        return base.scan(start, end, direction, limit);
    }
    let deleted = written.iter().filter(|(_, value)| value.is_none()).count();
    let base = base.scan(start, end, direction, limit.saturating_add(deleted))?;

    let mut merged: Writes = base
        .into_iter()
        .map(|(key, value)| (key, Some(value)))
        .collect();
    merged.extend(
        written
            .into_iter()
            .map(|(key, value)| (key, value.map(<[u8]>::to_vec))),
    );
    let rows = merged
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)));
    Ok(if direction.is_backwards {
        rows.rev().take(limit).collect()
    } else {
        rows.take(limit).collect()
    })
}
