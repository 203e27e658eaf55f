//! The rows that a transaction has fetched, many in one statement.

use std::collections::{BTreeMap, HashMap};

use super::Sql;
use crate::Error;
use crate::disk::Direction;
use crate::overlay::{Row, Writes};

/// What a transaction expects to read, by full keys.
pub(crate) enum Want {
    Key(Vec<u8>),
    /// The first so many rows from a start to before an end.
    Span(Vec<u8>, Vec<u8>, usize),
}

#[derive(Default)]
pub(super) struct Cache {
    keys: HashMap<Vec<u8>, Option<Vec<u8>>>,
    /// By start: the end, and every row between the two.
    spans: BTreeMap<Vec<u8>, (Vec<u8>, Vec<Row>)>,
}

impl Cache {
    pub(super) fn fetch(&mut self, sql: &dyn Sql, wants: Vec<Want>) -> Result<(), Error> {
        const FETCH: &str = "SELECT 0::bigint, key, value FROM state WHERE key = ANY($1)
            UNION ALL SELECT span.number, found.key, found.value
            FROM unnest($2::bytea[], $3::bytea[], $4::bigint[]) WITH ORDINALITY AS span (start, stop, most, number),
                LATERAL (SELECT * FROM state WHERE key >= span.start AND key < span.stop ORDER BY key LIMIT span.most) AS found";
        let (mut keys, mut starts, mut ends, mut limits) = (vec![], vec![], vec![], vec![]);
        for want in wants {
            match want {
                Want::Key(key) if self.get(&key).is_some() => {}
                Want::Key(key) => keys.push(key),
                Want::Span(start, end, limit) => {
                    starts.push(start);
                    ends.push(end);
                    limits.push(i64::try_from(limit.max(1)).unwrap_or(i64::MAX));
                }
            }
        }
        let fetched = sql.query(FETCH, &[&keys, &starts, &ends, &limits])?;
        self.keys.extend(keys.into_iter().map(|key| (key, None)));
        let mut by_span = vec![Vec::<Row>::new(); starts.len()];
        for row in fetched {
            let (key, value) = (row.try_get(1)?, row.try_get(2)?);
            match row.try_get::<_, i64>(0)? as usize {
                0 => _ = self.keys.insert(key, Some(value)),
                number => by_span[number - 1].push((key, value)),
            }
        }
        for (((start, end), limit), mut rows) in
            starts.into_iter().zip(ends).zip(limits).zip(by_span)
        {
            rows.sort_unstable();
            let end = match rows.last() {
                Some((last, _)) if rows.len() as i64 == limit => [last, &[0][..]].concat(),
                _ => end,
            };
            self.spans.insert(start, (end, rows));
        }
        Ok(())
    }

    /// Drops what `writes` make untrue.
    pub(super) fn forget(&mut self, writes: &Writes) {
        self.keys.retain(|key, _| !writes.contains_key(key));
        self.spans.retain(|start, (end, _)| {
            let next = writes.range(start.clone()..).next();
            next.is_none_or(|(key, _)| key[..] >= end[..])
        });
    }

    /// `None` if it is not known whether there is such a row.
    pub(super) fn get(&self, key: &[u8]) -> Option<Option<Vec<u8>>> {
        self.keys.get(key).cloned().or_else(|| {
            let rows = self.scan(key, &[key, &[0]].concat(), Direction::default(), 1)?;
            Some(rows.into_iter().next().map(|(_, value)| value))
        })
    }

    pub(super) fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        limit: usize,
    ) -> Option<Vec<Row>> {
        let (_, (known_to, rows)) = self.spans.range(..=start.to_vec()).next_back()?;
        let at = |bound: &[u8]| rows.partition_point(|(key, _)| &key[..] < bound);
        let rows = rows.get(at(start)..at(end))?.iter();
        let is_whole = end <= &known_to[..];
        if direction.is_backwards {
            is_whole.then(|| rows.rev().take(limit).cloned().collect())
        } else {
            (is_whole || rows.len() >= limit).then(|| rows.take(limit).cloned().collect())
        }
    }
}
