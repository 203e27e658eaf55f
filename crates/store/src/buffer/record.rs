//! A commit's writes, as a log holds them. A row's first value in each log is whole, and later ones
//! are patches, so a log can be read without sled and without the log before it.

use super::bytes::{put_field, put_number, shared_length, take_field, take_number};
use super::patch;
use super::rows::{Generation, Row, Rows};
use crate::overlay::Writes;

const DELETED: usize = 0;
const WHOLE: usize = 1;
const PATCH: usize = 2;

/// `rows` are as before the commit.
pub(super) fn encode(writes: &Writes, rows: &Rows, generation: Generation) -> Vec<u8> {
    let (mut record, mut patch, mut last_key) = (Vec::new(), Vec::new(), &[][..]);
    for (key, value) in writes {
        let shared = shared_length(last_key, key);
        put_number(&mut record, shared);
        put_field(&mut record, &key[shared..]);
        last_key = key;
        let (kind, content) = match (value, logged_value(rows, key, generation)) {
            (None, _) => (DELETED, &[][..]),
            (Some(value), None) => (WHOLE, &value[..]),
            (Some(value), Some(old)) => {
                patch.clear();
                patch::make(old, value, &mut patch);
                if patch.len() < value.len() {
                    (PATCH, &patch[..])
                } else {
                    (WHOLE, &value[..])
                }
            }
        };
        put_number(&mut record, kind);
        put_field(&mut record, content);
    }
    record
}

/// Makes the record's writes to the keys from `start` on, and counts all that it has. Nothing, if
/// it makes no sense.
pub(super) fn replay(
    mut record: &[u8],
    start: &[u8],
    rows: &mut Rows,
    generation: Generation,
) -> Option<usize> {
    let (mut key, mut writes) = (Vec::new(), 0);
    while !record.is_empty() {
        writes += 1;
        key.truncate(take_number(&mut record)?);
        key.extend_from_slice(take_field(&mut record)?);
        let (kind, content) = (take_number(&mut record)?, take_field(&mut record)?);
        if key.as_slice() < start {
            continue;
        }
        let patched;
        let value = match kind {
            DELETED => None,
            WHOLE => Some(content),
            PATCH => {
                patched = patch::apply(logged_value(rows, &key, generation)?, content)?;
                Some(&patched[..])
            }
            _ => return None,
        };
        rows.insert(&key, Row { generation, value });
    }
    Some(writes)
}

fn logged_value<'a>(rows: &'a Rows, key: &[u8], generation: Generation) -> Option<&'a [u8]> {
    rows.get(key)
        .filter(|row| row.generation == generation)?
        .value
}
