//! Unsigned LEB128 in its shortest form, of at most 56 bits.

use alloc::vec::Vec;

use crate::Error;
use crate::wire::Reader;

pub(super) fn len(value: u64) -> usize {
    (value | 1).ilog2() as usize / 7 + 1
}

pub(crate) fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(crate) fn read(reader: &mut Reader<'_>) -> Result<u64, Error> {
    let mut value = 0;
    for index in 0..8 {
        let byte = reader.u8()?;
        value |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 && len(value) == index + 1 {
            return Ok(value);
        }
        if byte < 0x80 {
            break;
        }
    }
    Err(reader.malformed())
}

/// Reads one that must fit 32 bits.
pub(crate) fn read_u32(reader: &mut Reader<'_>) -> Result<u32, Error> {
    read(reader)?.try_into().map_err(|_| reader.malformed())
}

/// Maps 0, −1, 1, −2 to 0, 1, 2, 3.
pub(super) fn zigzag(value: i64) -> u64 {
    ((value << 1) ^ (value >> 63)) as u64
}

pub(super) fn unzigzag(value: u64) -> i64 {
    (value >> 1) as i64 ^ -((value & 1) as i64)
}
