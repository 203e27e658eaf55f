//! Reading a payload without losing any of it, and joining payloads without losing any of them.

use alloc::vec::Vec;

use super::{
    INTERVALS, Item, MAX_READINGS, MAX_UPLINK, ORIGIN, REGISTERS, Uplink, decode_item, items,
    origin, put_item,
};
use crate::Error;
use crate::reading::Origin;

/// A payload, parted into what this release can read and what it cannot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contents {
    /// Each with the origin that holds for it. None is [`Item::Unknown`].
    pub items: Vec<(Item, Origin)>,
    /// A payload of the items from a later release, or all of a malformed one; otherwise empty.
    pub unread: Vec<u8>,
}

impl Contents {
    /// Reads an uplink payload, leaving out message parts.
    pub fn of(payload: &[u8]) -> Self {
        Self::of_well_formed(payload).unwrap_or_else(|_| Self {
            items: Vec::new(),
            unread: payload.to_vec(),
        })
    }

    fn of_well_formed(payload: &[u8]) -> Result<Self, Error> {
        if payload.len() > MAX_UPLINK {
            return Err(Error::TooLarge("payload"));
        }
        let (mut contents, mut decoded) = (Self::default(), Vec::new());
        // The origin item that holds, until it has been copied in front of an unread item.
        let (mut origin, mut origin_item) = (Origin::default(), None);
        let mut is_origin_known = true;
        for item in items(payload) {
            let (kind, body) = item?;
            if kind == ORIGIN {
                let read = supported(origin::decode(body))?;
                is_origin_known = read.is_some();
                (origin, origin_item) = (read.unwrap_or_default(), Some(body));
                continue;
            }
            decoded.clear();
            let is_readable = (is_origin_known || !matches!(kind, INTERVALS | REGISTERS))
                && supported(decode_item(kind, body, &mut decoded))?.is_some()
                && !matches!(decoded[..], [Item::Unknown(_)]);
            if is_readable {
                let read = decoded.iter().map(|item| (*item, origin));
                contents.items.extend(read);
                continue;
            }
            if let Some(body) = origin_item.take() {
                put_item(&mut contents.unread, ORIGIN, &[body]);
            }
            put_item(&mut contents.unread, kind, &[body]);
        }
        Ok(contents)
    }
}

/// `None` for what only a later release can read.
fn supported<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Unsupported(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// One payload that says all that some shorter ones did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repacked {
    /// What to send.
    pub payload: Vec<u8>,
    /// How many of the given payloads it stands for.
    pub entries: usize,
    /// How many readings it holds.
    pub readings: usize,
}

/// Joins as many of the first `entries` as fit one payload, so that readings that were stored one
/// by one leave as full frames. An entry that holds anything but readings goes alone, as it is.
pub fn repack(entries: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Repacked {
    let (mut repacked, mut readings) = (Repacked::default(), Vec::new());
    for entry in entries.into_iter().take(MAX_READINGS) {
        let (Contents { items, unread }, before) = (Contents::of(entry.as_ref()), readings.len());
        readings.extend(items.iter().filter_map(|(item, origin)| match item {
            Item::Reading(reading) => Some((*reading, *origin)),
            _ => None,
        }));
        let is_all_readings = unread.is_empty() && readings.len() - before == items.len();
        let mut uplink = Uplink::new();
        repacked.payload = if repacked.entries == 0 {
            entry.as_ref().to_vec()
        } else if is_all_readings && uplink.push_with_origins(&readings) == Ok(readings.len()) {
            uplink.0
        } else {
            break;
        };
        repacked.entries += 1;
        repacked.readings = readings.len();
        if !is_all_readings {
            break;
        }
    }
    repacked
}
