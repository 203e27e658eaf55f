//! Cuts a byte stream into telegrams and checks their CRC.

use std::io::{self, BufRead};

use crc::{CRC_16_ARC, Crc};

use crate::Error;
use crate::sniff::is_p1_header;

const MAX_TELEGRAM: usize = 16 * 1024;
/// An input that goes this long without a whole telegram is not a P1 port, or is set up wrongly.
const MAX_NOISE: usize = 256 * 1024;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_ARC);

pub(super) enum Frame {
    Whole {
        line: u64,
        /// From `/` to `!`.
        bytes: Vec<u8>,
        check: Check,
    },
    Broken {
        line: u64,
        why: String,
    },
    /// The input has nothing for now.
    Pause,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Check {
    Valid,
    Invalid,
    Absent,
}

pub(super) struct Framer<R> {
    input: R,
    line: u64,
    previous: u8,
    /// The telegram so far, and the line on which it began.
    open: Option<(u64, Vec<u8>)>,
    noise: usize,
    /// Whether the next end should have had a start. A capture may begin in mid-telegram.
    is_in_step: bool,
    queued: Option<Frame>,
    failure: Option<io::Error>,
}

impl<R: BufRead> Framer<R> {
    pub(super) fn new(input: R) -> Self {
        Self {
            input,
            line: 1,
            previous: b'\n',
            open: None,
            noise: 0,
            is_in_step: false,
            queued: None,
            failure: None,
        }
    }

    /// Returns as soon as a telegram's last digit has come.
    pub(super) fn next_frame(&mut self) -> Result<Option<Frame>, Error> {
        if let Some(frame) = self.queued.take() {
            return Ok(Some(frame));
        }
        while let Some(byte) = self.take_if(|_| true) {
            self.noise += 1;
            if self.noise > MAX_NOISE {
                return Err(Error::Limit(format!(
                    "no whole P1 telegram within the limit of {} KiB; check the port's speed and parity",
                    MAX_NOISE / 1024
                )));
            }
            let previous = std::mem::replace(&mut self.previous, byte);
            self.line += u64::from(byte == b'\n');
            let starts_line = matches!(previous, b'\r' | b'\n');
            let is_end = byte == b'!' && (starts_line || previous == b')');
            match (self.open.take(), byte) {
                (Some((line, _)), b'/') if starts_line => {
                    self.open = Some((self.line, vec![byte]));
                    return Ok(Some(broken(line, "the next one starts before its end")));
                }
                (None, b'/') => self.open = Some((self.line, vec![byte])),
                (None, _) if is_end && std::mem::replace(&mut self.is_in_step, true) => {
                    return Ok(Some(broken(self.line, "its start is missing")));
                }
                (None, _) => {}
                (Some((line, bytes)), _) if bytes.len() == MAX_TELEGRAM => {
                    self.is_in_step = false;
                    let why = format!("it is longer than the limit of {} KiB", MAX_TELEGRAM / 1024);
                    return Ok(Some(Frame::Broken { line, why }));
                }
                (Some((line, mut bytes)), _) => {
                    bytes.push(byte);
                    if is_end {
                        return Ok(Some(self.close(line, bytes)));
                    }
                    self.open = Some((line, bytes));
                }
            }
        }
        let is_pause = |error: &mut io::Error| error.kind() == io::ErrorKind::WouldBlock;
        if self.failure.take_if(is_pause).is_some() {
            return Ok(Some(Frame::Pause));
        }
        if let Some((line, _)) = self.open.take() {
            return Ok(Some(broken(line, "the input ends inside it")));
        }
        self.failure
            .take()
            .map_or(Ok(None), |error| Err(error.into()))
    }

    fn close(&mut self, line: u64, mut bytes: Vec<u8>) -> Frame {
        (self.noise, self.is_in_step) = (0, true);
        let digits =
            std::iter::from_fn(|| char::from(self.take_if(u8::is_ascii_hexdigit)?).to_digit(16));
        let stated = digits
            .take(4)
            .reduce(|crc, digit| crc << 4 | digit)
            .map(|crc| crc as u16);
        let whole = check(&bytes, stated);
        // After a cut in mid-line, a good telegram can hide at the end of a broken one.
        let restart = (1..bytes.len())
            .rev()
            .find(|index| is_p1_header(&bytes[*index..]));
        let Some(restart) = restart.filter(|_| whole != Check::Valid) else {
            return Frame::Whole {
                line,
                bytes,
                check: whole,
            };
        };
        let tail = bytes.split_off(restart);
        let lines = bytes.iter().filter(|byte| **byte == b'\n').count() as u64;
        self.queued = Some(Frame::Whole {
            line: line + lines,
            check: check(&tail, stated),
            bytes: tail,
        });
        broken(line, "the next one starts before its end")
    }

    /// The next byte, if there is one and it is `wanted`. A failure is kept for later, so that it
    /// does not cost the telegram that came before it.
    fn take_if(&mut self, wanted: fn(&u8) -> bool) -> Option<u8> {
        while self.failure.is_none() {
            match self.input.fill_buf() {
                Ok(buffer) => {
                    let byte = buffer.first().copied().filter(wanted)?;
                    self.input.consume(1);
                    return Some(byte);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => self.failure = Some(error),
            }
        }
        None
    }
}

fn broken(line: u64, why: &str) -> Frame {
    Frame::Broken {
        line,
        why: why.into(),
    }
}

fn check(bytes: &[u8], stated: Option<u16>) -> Check {
    let Some(stated) = stated else {
        return Check::Absent;
    };
    // Editors and terminals change the meter's CRLF, and may pad its lines.
    let ending: &[u8] = match bytes {
        [.., b'\n', b'\n', b'!'] => b"\n\n",
        [.., b'\r', b'!'] => b"\r",
        _ => b"\n",
    };
    let restored = || {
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
    };
    match CRC.checksum(bytes) == stated || CRC.checksum(&restored()) == stated {
        true => Check::Valid,
        false => Check::Invalid,
    }
}
