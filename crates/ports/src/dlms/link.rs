//! The frames in which DLMS messages travel: HDLC, M-Bus, or none at all.

use crc::{CRC_16_IBM_SDLC, Crc};

use super::{axdr, cipher};
use crate::decoder::MAX_TELEGRAM;

const HDLC_FLAG: u8 = 0x7e;
const MBUS_START: u8 = 0x68;
const MBUS_STOP: u8 = 0x16;

static X25: Crc<u16> = Crc::<u16>::new(&CRC_16_IBM_SDLC);

pub(super) enum Frame<'a> {
    Hdlc {
        data: &'a [u8],
        is_last: bool,
    },
    Mbus {
        data: &'a [u8],
        number: u8,
        is_last: bool,
    },
}

/// What some bytes begin with, and its length.
pub(super) enum Seen<'a> {
    Nothing,
    /// Too few bytes to tell.
    Unclear,
    /// A good header, without the rest so far.
    Begun(usize),
    Damaged(usize),
    Frame(usize, Frame<'a>),
    /// The header of an encrypted message.
    Bare(usize),
}

pub(super) fn look(bytes: &[u8]) -> Seen<'_> {
    let seen = match bytes.first() {
        Some(&HDLC_FLAG) => hdlc(bytes),
        Some(&MBUS_START) => mbus(bytes),
        Some(&cipher::GENERAL_GLOBAL) => bare(bytes),
        _ => Some(Seen::Nothing),
    };
    seen.unwrap_or(Seen::Unclear)
}

/// Nothing is escaped, so the flag occurs inside frames and only the length tells their end. The
/// closing flag is left, since it may open the next frame too.
fn hdlc(bytes: &[u8]) -> Option<Seen<'_>> {
    const FORMAT: u8 = 0xa0;
    const MORE_SEGMENTS: u8 = 0x08;

    let format = *bytes.get(1)?;
    if format & 0xf0 != FORMAT {
        return Some(Seen::Nothing);
    }
    let length = 1 + usize::from(u16::from_be_bytes([format & 7, *bytes.get(2)?]));
    // Two addresses of up to four bytes, whose last is odd, then the control byte and a CRC.
    let addresses = bytes.get(3..11)?.iter().enumerate();
    let Some((last, _)) = addresses.filter(|(_, byte)| **byte & 1 == 1).nth(1) else {
        return Some(Seen::Nothing);
    };
    let header = 3 + last + 4;
    let is_checked = |bytes: &[u8]| {
        let (covered, stated) = bytes.split_at(bytes.len() - 2);
        X25.checksum(&covered[1..]).to_le_bytes() == stated
    };
    if length < header + 2 || !is_checked(bytes.get(..header)?) {
        return Some(Seen::Nothing);
    }
    Some(match bytes.get(..length) {
        None => Seen::Begun(length),
        Some(frame) if is_checked(frame) => {
            let (data, is_last) = (&frame[header..length - 2], format & MORE_SEGMENTS == 0);
            Seen::Frame(length, Frame::Hdlc { data, is_last })
        }
        Some(_) => Seen::Damaged(length),
    })
}

/// `68 L L 68`, control, address, the segment's number, two access points, data, a sum and `16`.
fn mbus(bytes: &[u8]) -> Option<Seen<'_>> {
    const HEADER: usize = 5;
    const LAST_SEGMENT: u8 = 0x10;

    let &[
        _,
        stated,
        again,
        MBUS_START,
        0x53 | 0x73,
        _,
        segment @ 0..0x20,
    ] = bytes.get(..7)?
    else {
        return Some(Seen::Nothing);
    };
    if stated != again {
        return Some(Seen::Nothing);
    }
    // Sagemcom's frames are a little longer than their byte of length can say.
    let overflow = if usize::from(stated) < HEADER { 256 } else { 0 };
    let length = 4 + usize::from(stated) + overflow + 2;
    Some(match bytes.get(4..length) {
        None => Seen::Begun(length),
        Some([body @ .., sum, MBUS_STOP])
            if body.iter().fold(0, |sum: u8, byte| sum.wrapping_add(*byte)) == *sum =>
        {
            let (number, is_last) = (segment & 0x0f, segment & LAST_SEGMENT != 0);
            Seen::Frame(
                length,
                Frame::Mbus {
                    data: &body[HEADER..],
                    number,
                    is_last,
                },
            )
        }
        Some(_) => Seen::Damaged(length),
    })
}

fn bare(bytes: &[u8]) -> Option<Seen<'_>> {
    if usize::from(*bytes.get(1)?) != cipher::TITLE_BYTES {
        return Some(Seen::Nothing);
    }
    // Up to three bytes of length follow the title, and then the security byte.
    let mut rest = bytes.get(10..14)?;
    Some(match axdr::length(&mut rest).zip(rest.first()) {
        Some((length @ ..=MAX_TELEGRAM, security)) if cipher::is_known(*security) => {
            Seen::Bare(14 - rest.len() + length)
        }
        _ => Seen::Nothing,
    })
}
