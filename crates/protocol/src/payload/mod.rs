//! What records and acks carry.
//!
//! A payload is a sequence of items, each a type byte, a length byte and a body, so a reader can
//! skip what it does not know. A meter builds one with [`Uplink`]; the provider reads it with
//! [`Contents::of`], and [`decode`] gives the items alone.
//! [`UpMessage`]s and [`DownMessage`]s are split into items and put together again by
//! the [`meter`](crate::meter) and [`station`](crate::station) engines.
//!
//! ```
//! use gridseal_protocol::payload::{Item, Uplink, decode};
//! use gridseal_protocol::reading::{Quantity, Reading};
//! # fn main() -> Result<(), gridseal_protocol::Error> {
//! let backlog: Vec<_> = (0..100)
//!     .map(|n| Reading::interval(Quantity::Import, 1_800_000_000 + 1800 * n, 1800, 509_000))
//!     .collect();
//! let mut uplink = Uplink::new();
//! let packed = uplink.push_readings(&backlog)?;
//! assert_eq!(packed, 42);
//! assert_eq!(decode(uplink.as_bytes())?[41], Item::Reading(backlog[41]));
//! # Ok(())
//! # }
//! ```

mod contents;
mod event;
mod message;
mod origin;
mod run;
pub(crate) mod varint;

use alloc::vec::Vec;
use core::time::Duration;

pub use contents::{Contents, Repacked, repack};
pub use event::{Alarm, AlarmKind, CommandResult, Outcome};
pub use message::{DownMessage, MAX_MESSAGE, UpMessage};
pub(crate) use message::{Incoming, Outgoing, ack_limit_of, put_receipt_of};

use crate::Error;
use crate::frame::{ACK_OVERHEAD, MAX_FRAME, RECORD_OVERHEAD};
use crate::reading::{Kind, Origin, Reading};
use crate::wire::Reader;

/// The longest payload of a record.
pub const MAX_UPLINK: usize = MAX_FRAME - RECORD_OVERHEAD;
/// The longest payload of an ack.
pub const MAX_DOWNLINK: usize = MAX_FRAME - ACK_OVERHEAD;
/// The most readings in one payload, hostile or not: each takes at least a byte.
pub const MAX_READINGS: usize = 86;

const INTERVALS: u8 = 1;
const REGISTERS: u8 = 2;
const ALARM: u8 = 3;
const COMMAND_RESULT: u8 = 4;
const MESSAGE_PART: u8 = 5;
const MORE_WAITING: u8 = 6;
const ORIGIN: u8 = 7;
pub(crate) const SEALED: u8 = 8;
pub(crate) const NOTICE: u8 = 9;
pub(crate) const RECEIPT: u8 = 10;
const POLL_INTERVAL: u8 = 11;

pub(crate) const ITEM_HEADER_LEN: usize = 2;

/// One thing that a meter reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    /// A valid reading.
    Reading(Reading),
    /// Something happened at the meter.
    Alarm(Alarm),
    /// What became of a command.
    CommandResult(CommandResult),
    /// An item of this type, from a later release, was skipped.
    Unknown(u8),
}

/// Reads an uplink payload, leaving out message parts and origins. It is read whole or not at all.
///
/// Readings come grouped into runs, and those of one channel keep their order.
pub fn decode(payload: &[u8]) -> Result<Vec<Item>, Error> {
    if payload.len() > MAX_UPLINK {
        return Err(Error::TooLarge("payload"));
    }
    let mut decoded = Vec::new();
    for item in items(payload) {
        let (kind, body) = item?;
        decode_item(kind, body, &mut decoded)?;
    }
    Ok(decoded)
}

fn decode_item(kind: u8, body: &[u8], out: &mut Vec<Item>) -> Result<(), Error> {
    match kind {
        INTERVALS => run::decode(Kind::Interval, body, out)?,
        REGISTERS => run::decode(Kind::Register, body, out)?,
        ALARM => out.push(Item::Alarm(Alarm::decode(body)?)),
        COMMAND_RESULT => out.push(Item::CommandResult(CommandResult::decode(body)?)),
        MESSAGE_PART | ORIGIN => {}
        unknown => out.push(Item::Unknown(unknown)),
    }
    Ok(())
}

/// An uplink payload being filled. Left empty, it is a poll.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Uplink(Vec<u8>);

impl Uplink {
    /// An empty payload.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an alarm, and says whether it fitted.
    #[must_use]
    pub fn push_alarm(&mut self, alarm: &Alarm) -> bool {
        self.push(ALARM, &alarm.encode())
    }

    /// Adds a command's result, and says whether it fitted.
    #[must_use]
    pub fn push_result(&mut self, result: &CommandResult) -> bool {
        self.push(COMMAND_RESULT, &result.encode())
    }

    /// Adds as many readings from the front of the slice as fit, and says how many. Channels may
    /// be interleaved. An empty payload always has room for one.
    ///
    /// It stops before a reading that is not [valid](Reading::is_valid), and fails if that is the
    /// first.
    pub fn push_readings(&mut self, readings: &[Reading]) -> Result<usize, Error> {
        let readings = readings.iter().map(|reading| (*reading, Origin::default()));
        self.pack(readings, MAX_UPLINK)
    }

    /// As [`Uplink::push_readings`], and says where each reading comes from.
    pub fn push_with_origins(&mut self, readings: &[(Reading, Origin)]) -> Result<usize, Error> {
        self.pack(readings.iter().copied(), MAX_UPLINK)
    }

    /// As [`Uplink::push_with_origins`], and leaves room for a [seal](crate::seal).
    pub fn push_for_sealing(&mut self, readings: &[(Reading, Origin)]) -> Result<usize, Error> {
        self.pack(readings.iter().copied(), crate::seal::MAX_CONTENTS)
    }

    fn pack(
        &mut self,
        readings: impl Iterator<Item = (Reading, Origin)>,
        limit: usize,
    ) -> Result<usize, Error> {
        let mut readings = readings.peekable();
        if readings.peek().is_some_and(|(first, _)| !first.is_valid()) {
            return Err(Error::Malformed("reading"));
        }
        let origins = items(&self.0).flatten().filter(|(kind, _)| *kind == ORIGIN);
        let holding = origins.last().map(|(_, body)| origin::decode(body));
        let holding = holding.transpose()?.unwrap_or_default();
        let room = limit.saturating_sub(self.0.len());
        Ok(run::pack(readings, holding, room, &mut self.0))
    }

    /// Whether nothing has been added.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The payload.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn push(&mut self, kind: u8, body: &[u8]) -> bool {
        let fits = self.0.len() + ITEM_HEADER_LEN + body.len() <= MAX_UPLINK;
        if fits {
            put_item(&mut self.0, kind, &[body]);
        }
        fits
    }
}

pub(crate) fn put_item(out: &mut Vec<u8>, kind: u8, body: &[&[u8]]) {
    let len: usize = body.iter().map(|piece| piece.len()).sum();
    out.extend([kind, len as u8]);
    body.iter().for_each(|piece| out.extend_from_slice(piece));
}

/// Each item's type and body. It ends after an error.
pub(crate) fn items(mut rest: &[u8]) -> impl Iterator<Item = Result<(u8, &[u8]), Error>> {
    core::iter::from_fn(move || {
        let (&kind, after) = core::mem::take(&mut rest).split_first()?;
        let mut reader = Reader::new(after, "payload");
        let body = reader.u8().and_then(|len| reader.bytes(len.into()));
        if body.is_ok() {
            rest = reader.rest();
        }
        Some(body.map(|body| (kind, body)))
    })
}

pub(crate) fn carries_data(payload: &[u8]) -> bool {
    items(payload).any(|item| !matches!(item, Ok((MESSAGE_PART, _))))
}

/// A downlink payload of at most `room` bytes, with the next part of `message`, which it advances,
/// and as much of the rest as fits.
pub(crate) fn downlink(
    room: usize,
    message: Option<&mut Outgoing>,
    mut more: bool,
    receipt: Option<&[u8]>,
    poll_interval: Option<Duration>,
) -> Vec<u8> {
    let mut payload = Vec::new();
    if let Some(message) = message {
        message.put_next_part(&mut payload, room - ITEM_HEADER_LEN);
        more |= !message.is_sent();
    }
    if more {
        put_item(&mut payload, MORE_WAITING, &[]);
    }
    let mut put_if_it_fits = |kind, body: &[u8]| {
        if payload.len() + ITEM_HEADER_LEN + body.len() <= room {
            put_item(&mut payload, kind, &[body]);
        }
    };
    if let Some(receipt) = receipt {
        put_if_it_fits(RECEIPT, receipt);
    }
    if let Some(interval) = poll_interval.filter(|_| !more) {
        let seconds = u16::try_from(interval.as_secs()).unwrap_or(u16::MAX);
        put_if_it_fits(POLL_INTERVAL, &seconds.to_be_bytes());
    }
    payload
}

pub(crate) fn more_waiting(downlink: &[u8]) -> bool {
    items(downlink).any(|item| matches!(item, Ok((MORE_WAITING, _))))
}

pub(crate) fn poll_interval(downlink: &[u8]) -> Option<Duration> {
    let (_, body) = items(downlink)
        .flatten()
        .find(|(kind, _)| *kind == POLL_INTERVAL)?;
    Some(Duration::from_secs(
        u16::from_be_bytes(*body.first_chunk()?).into(),
    ))
}
