//! Cuts a byte stream into telegrams of text, and checks their CRC or block check.

use crc::{CRC_16_ARC, Crc};

use super::object::starts_object;
use crate::decoder::{MAX_TELEGRAM, Silence};

const STX: u8 = 2;
const ETX: u8 = 3;
const CUT_SHORT: &str = "the next one starts before its end";

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_ARC);

pub(super) enum Frame {
    /// From `/` to `!`.
    Whole(Vec<u8>, Check),
    Broken(&'static str),
    TooLong,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Check {
    Valid,
    Invalid,
    Absent,
}

/// A telegram in the making.
struct Open {
    line: u64,
    bytes: Vec<u8>,
    /// Present once the data have ended.
    trailer: Option<Trailer>,
}

/// What has followed the data so far.
enum Trailer {
    /// Up to four hex digits.
    Crc(Vec<u8>),
    /// A line's end, ETX and the block check.
    Block(Vec<u8>),
}

#[derive(Default)]
pub(super) struct Framer {
    line_ends: u64,
    previous: u8,
    open: Option<Open>,
    /// Whether these bytes are known to be telegrams, and not noise that has a slash in it.
    is_sure: bool,
    /// Whether the next end should have had a start. A capture may begin in mid-telegram.
    is_in_step: bool,
    /// With the line on which each began.
    found: Vec<(u64, Frame)>,
}

impl Framer {
    /// Gives a telegram as soon as its last digit has come.
    pub(super) fn push(&mut self, bytes: &[u8]) -> Vec<(u64, Frame)> {
        for &byte in bytes {
            if !self.add_to_trailer(byte) {
                self.add(byte);
            }
            self.line_ends += u64::from(byte == b'\n');
            self.previous = byte;
        }
        std::mem::take(&mut self.found)
    }

    pub(super) fn fall_silent(&mut self, silence: Silence) -> Vec<(u64, Frame)> {
        self.close();
        if silence == Silence::End {
            self.give_up("the input ends inside it");
        }
        std::mem::take(&mut self.found)
    }

    fn add(&mut self, byte: u8) {
        let line = self.line_ends + 1;
        let starts_line = matches!(self.previous, b'\r' | b'\n');
        let may_end = starts_line || self.previous == b')';
        if byte == b'/' && (starts_line || self.open.is_none()) {
            let started = Open {
                line,
                bytes: vec![byte],
                trailer: None,
            };
            if let Some(cut) = self.open.replace(started) {
                self.report_broken(cut.line, &cut.bytes, Frame::Broken(CUT_SHORT));
            }
        } else if let Some(long) = self.open.take_if(|open| open.bytes.len() == MAX_TELEGRAM) {
            self.is_in_step = false;
            self.report_broken(long.line, &long.bytes, Frame::TooLong);
        } else if let Some(open) = &mut self.open {
            let is_block = || data_block(&open.bytes[last_start(&open.bytes)..]).is_some();
            open.trailer = match byte {
                b'!' if may_end && is_block() => Some(Trailer::Block(Vec::new())),
                b'!' if may_end => Some(Trailer::Crc(Vec::new())),
                // Some meters leave out the `!`.
                ETX if may_end && is_block() => {
                    return open.trailer = Some(Trailer::Block(vec![ETX]));
                }
                ETX if may_end => return self.give_up("it has an end of text, but no start"),
                _ => None,
            };
            open.bytes.push(byte);
        } else if byte == b'!'
            && may_end
            && std::mem::replace(&mut self.is_in_step, true)
            && self.is_sure
        {
            self.found
                .push((line, Frame::Broken("its start is missing")));
        }
    }

    /// Says whether `byte` was part of a trailer. One that is complete, or cannot go on, is closed.
    fn add_to_trailer(&mut self, byte: u8) -> bool {
        // One bit turns a line feed into an STX, which must not free a P1 telegram of its CRC.
        if let Some(Open {
            trailer: Some(trailer),
            ..
        }) = &mut self.open
            && matches!(trailer, Trailer::Block(so_far) if so_far.is_empty() && byte.is_ascii_hexdigit())
        {
            *trailer = Trailer::Crc(Vec::new());
        }
        let (fits, is_last, so_far) =
            match self.open.as_mut().and_then(|open| open.trailer.as_mut()) {
                None => return false,
                Some(Trailer::Crc(digits)) => (byte.is_ascii_hexdigit(), digits.len() == 3, digits),
                Some(Trailer::Block(bytes)) if bytes.last() == Some(&ETX) => (true, true, bytes),
                Some(Trailer::Block(bytes)) => (
                    bytes.len() < 4 && [b'\r', b'\n', ETX].contains(&byte),
                    false,
                    bytes,
                ),
            };
        so_far.extend(fits.then_some(byte));
        if is_last || !fits {
            self.close();
        }
        fits
    }

    fn close(&mut self) {
        let Some(Open {
            mut line,
            mut bytes,
            trailer: Some(trailer),
        }) = self.open.take_if(|open| open.trailer.is_some())
        else {
            return;
        };
        // After noise or a cut in mid-line, a good telegram can hide at the end of a broken one.
        let start = last_start(&bytes);
        if start > 0
            && (matches!(trailer, Trailer::Block(_)) || trailer.check(&bytes) != Check::Valid)
        {
            let cut: Vec<_> = bytes.drain(..start).collect();
            self.report_broken(line, &cut, Frame::Broken(CUT_SHORT));
            line += cut.iter().filter(|byte| **byte == b'\n').count() as u64;
        }
        if has_object(&bytes) {
            (self.is_sure, self.is_in_step) = (true, true);
            let check = trailer.check(&bytes);
            self.found.push((line, Frame::Whole(bytes, check)));
        }
    }

    fn give_up(&mut self, why: &'static str) {
        if let Some(open) = self.open.take() {
            self.report_broken(open.line, &open.bytes, Frame::Broken(why));
        }
    }

    /// The echo of a request, and an identification alone, are not the start of a telegram.
    fn report_broken(&mut self, line: u64, bytes: &[u8], frame: Frame) {
        if (self.is_sure || is_identification(bytes)) && has_object(bytes) {
            self.is_sure = true;
            self.found.push((line, frame));
        }
    }
}

impl Trailer {
    fn check(&self, bytes: &[u8]) -> Check {
        let is_valid = match self {
            Self::Crc(digits) => {
                let Ok(stated) = u16::from_str_radix(&String::from_utf8_lossy(digits), 16) else {
                    return Check::Absent;
                };
                CRC.checksum(bytes) == stated || CRC.checksum(&with_crlf(bytes)) == stated
            }
            Self::Block(trailer) => {
                let (Some(block), [.., ETX, _]) = (data_block(bytes), &trailer[..]) else {
                    return Check::Absent;
                };
                block.iter().chain(trailer).fold(0, |sum, byte| sum ^ byte) == 0
            }
        };
        if is_valid {
            Check::Valid
        } else {
            Check::Invalid
        }
    }
}

/// Editors and terminals change the meter's CRLF, and may pad its lines.
fn with_crlf(bytes: &[u8]) -> Vec<u8> {
    let ending: &[u8] = match bytes {
        [.., b'\n', b'\n', b'!'] => b"\n\n",
        [.., b'\r', b'!'] => b"\r",
        _ => b"\n",
    };
    let (mut text, mut rest) = (Vec::new(), bytes);
    while let Some((byte, after)) = rest.split_first() {
        if let Some(next_line) = rest.strip_prefix(ending) {
            while text.pop_if(|last| b" \r".contains(last)).is_some() {}
            text.extend(b"\r\n");
            rest = next_line;
        } else {
            text.push(*byte);
            rest = after;
        }
    }
    text
}

/// Whether `line` begins with a slash, three letters for the maker and a digit for the speed.
pub(super) fn is_identification(line: &[u8]) -> bool {
    matches!(line, [b'/', a, b, c, b'0'..=b'9', ..] if [a, b, c].iter().all(|x| x.is_ascii_alphabetic()))
}

fn last_start(bytes: &[u8]) -> usize {
    (0..bytes.len())
        .rfind(|index| is_identification(&bytes[*index..]))
        .unwrap_or(0)
}

/// What follows the STX with which a meter that was asked opens its data.
pub(super) fn data_block(bytes: &[u8]) -> Option<&[u8]> {
    let first = bytes.iter().position(|byte| [STX, b'('].contains(byte))?;
    bytes[first..].strip_prefix(&[STX])
}

fn has_object(bytes: &[u8]) -> bool {
    bytes
        .split(|byte| [b'\r', b'\n', STX].contains(byte))
        .any(|line| starts_object(line.trim_ascii()))
}
