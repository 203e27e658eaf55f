//! The difference between two values, as steps: keep so many bytes, skip so many, and add these.
//! What is left of the old value after the last step is kept.

use super::bytes::{put_field, put_number, shared_length, take_field, take_number};

/// So many equal bytes count as the end of a change.
const ANCHOR: usize = 3;
/// After a longer change, the rest of the value counts as new.
const MAX_CHANGE: usize = 24;

pub(super) fn make(mut old: &[u8], mut new: &[u8], patch: &mut Vec<u8>) {
    loop {
        let kept = shared_length(old, new);
        (old, new) = (&old[kept..], &new[kept..]);
        if old.is_empty() && new.is_empty() {
            return;
        }
        let (skipped, added) = end_of_change(old, new).unwrap_or((old.len(), new.len()));
        put_number(patch, kept);
        put_number(patch, skipped);
        put_field(patch, &new[..added]);
        (old, new) = (&old[skipped..], &new[added..]);
    }
}

/// Where in each they agree again. It looks only for bytes that were replaced or inserted.
fn end_of_change(old: &[u8], new: &[u8]) -> Option<(usize, usize)> {
    let mut anchors = new.windows(ANCHOR).enumerate().take(MAX_CHANGE);
    anchors.find_map(|(added, anchor)| {
        let is_there = |skipped: &usize| old.get(*skipped..skipped + ANCHOR) == Some(anchor);
        Some(((0..=added).rfind(is_there)?, added))
    })
}

/// Nothing, if the patch does not fit `old`.
pub(super) fn apply(mut old: &[u8], mut patch: &[u8]) -> Option<Vec<u8>> {
    let mut new = Vec::with_capacity(old.len() + patch.len());
    while !patch.is_empty() {
        new.extend_from_slice(old.split_off(..take_number(&mut patch)?)?);
        old = old.get(take_number(&mut patch)?..)?;
        new.extend_from_slice(take_field(&mut patch)?);
    }
    new.extend_from_slice(old);
    Some(new)
}
