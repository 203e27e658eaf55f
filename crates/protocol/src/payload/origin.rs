//! The item that says where the runs after it come from.

use alloc::vec;
use alloc::vec::Vec;
use core::num::NonZeroU32;

use super::{ITEM_HEADER_LEN, ORIGIN, put_item};
use crate::Error;
use crate::reading::{EquipmentId, Origin};
use crate::wire::Reader;

/// One bit for each of [`fields`], from the lowest up.
const KNOWN_FIELDS: u8 = 0x07;

fn fields(origin: Origin) -> [Option<u32>; 3] {
    let equipment = origin.equipment.map(|id| id.0.get());
    [equipment, origin.version, origin.loaded]
}

/// The bytes that it takes to go from the origin `from` to `to`.
pub(super) fn cost(from: Origin, to: Origin) -> usize {
    if from == to {
        return 0;
    }
    ITEM_HEADER_LEN + 1 + 4 * fields(to).iter().flatten().count()
}

pub(super) fn put(out: &mut Vec<u8>, origin: Origin) {
    let mut body = vec![0];
    for (bit, field) in fields(origin).into_iter().enumerate() {
        if let Some(field) = field {
            body[0] |= 1 << bit;
            body.extend(field.to_be_bytes());
        }
    }
    put_item(out, ORIGIN, &[&body]);
}

pub(super) fn decode(body: &[u8]) -> Result<Origin, Error> {
    let mut reader = Reader::new(body, "origin");
    let (present, malformed) = (reader.u8()?, reader.malformed());
    if present & !KNOWN_FIELDS != 0 {
        return Err(Error::Unsupported("origin"));
    }
    let mut field = |bit: u8| (present >> bit & 1 == 1).then(|| reader.u32()).transpose();
    let origin = Origin {
        equipment: field(0)?
            .map(|id| NonZeroU32::new(id).map(EquipmentId).ok_or(malformed))
            .transpose()?,
        version: field(1)?,
        loaded: field(2)?,
    };
    reader.finish()?;
    Ok(origin)
}
