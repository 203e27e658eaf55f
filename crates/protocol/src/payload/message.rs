//! Messages too long for one frame, split over successive records or acks of one session.

use alloc::vec::Vec;

use super::{ITEM_HEADER_LEN, MESSAGE_PART, RECEIPT, items, put_item};
use crate::Error;
use crate::seal::MAX_RECEIPT;
use crate::wire::{Reader, put_sized};

/// The longest body of a message.
pub const MAX_MESSAGE: usize = 2048;

/// A message is its type byte, then its body.
const MAX_ENCODED: usize = 1 + MAX_MESSAGE;
/// Set in a part's offset when the part ends its message.
const LAST: u16 = 0x8000;

const RELAY: u8 = 1;
const COMMAND: u8 = 2;
const REFRESH_PROFILE: u8 = 3;
// The engines deal with these two themselves.
const ACK_LIMIT: u8 = 4;
const LONG_RECEIPT: u8 = 5;

/// The longest ack that a meter wants, if that is what its `message` says.
pub(crate) fn ack_limit_of(message: &[u8]) -> Option<u8> {
    match message {
        [ACK_LIMIT, len, ..] => Some(*len),
        _ => None,
    }
}

/// If a station's `message` is a receipt, adds it to `payload` as if it had fitted there.
pub(crate) fn put_receipt_of(message: &[u8], payload: &mut Vec<u8>) {
    if let [LONG_RECEIPT, receipt @ ..] = message
        && receipt.len() <= MAX_RECEIPT
    {
        put_item(payload, RECEIPT, &[receipt]);
    }
}

/// A message from a meter to its station. Those of an unknown type are dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UpMessage {
    /// A [`relay`](crate::relay) request, for the registry.
    Relay(Vec<u8>),
}

impl UpMessage {
    pub(crate) fn decode(bytes: Vec<u8>) -> Option<Self> {
        match bytes.split_first()? {
            (&RELAY, body) => Some(Self::Relay(body.to_vec())),
            _ => None,
        }
    }
}

/// A message from a station to a meter. Those of an unknown type are dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DownMessage {
    /// A [`SignedCommand`](crate::command::SignedCommand).
    Command(Vec<u8>),
    /// A [`relay`](crate::relay) answer, from the registry.
    Relay(Vec<u8>),
    /// The meter should ask the registry for its profile again.
    RefreshProfile,
}

impl DownMessage {
    pub(crate) fn decode(bytes: Vec<u8>) -> Option<Self> {
        match bytes.split_first()? {
            (&RELAY, body) => Some(Self::Relay(body.to_vec())),
            (&COMMAND, body) => Some(Self::Command(body.to_vec())),
            (&REFRESH_PROFILE, _) => Some(Self::RefreshProfile),
            _ => None,
        }
    }
}

/// A message being split.
pub(crate) struct Outgoing {
    bytes: Vec<u8>,
    sent: usize,
}

impl Outgoing {
    pub(crate) const MAX_STORED_LEN: usize = 4 + MAX_ENCODED;

    pub(crate) fn up(message: &UpMessage) -> Result<Self, Error> {
        match message {
            UpMessage::Relay(body) => Self::new(RELAY, body),
        }
    }

    pub(crate) fn down(message: &DownMessage) -> Result<Self, Error> {
        match message {
            DownMessage::Relay(body) => Self::new(RELAY, body),
            DownMessage::Command(body) => Self::new(COMMAND, body),
            DownMessage::RefreshProfile => Self::new(REFRESH_PROFILE, &[]),
        }
    }

    pub(crate) fn ack_limit(len: u8) -> Self {
        Self {
            bytes: [ACK_LIMIT, len].into(),
            sent: 0,
        }
    }

    pub(crate) fn receipt(receipt: &[u8]) -> Result<Self, Error> {
        Self::new(LONG_RECEIPT, receipt)
    }

    pub(crate) fn is_receipt(&self) -> bool {
        self.bytes.first() == Some(&LONG_RECEIPT)
    }

    fn new(kind: u8, body: &[u8]) -> Result<Self, Error> {
        if body.len() > MAX_MESSAGE {
            return Err(Error::TooLarge("message"));
        }
        Ok(Self {
            bytes: [&[kind], body].concat(),
            sent: 0,
        })
    }

    pub(crate) fn is_sent(&self) -> bool {
        self.sent == self.bytes.len()
    }

    /// Starts again, as a new session must.
    pub(crate) fn rewind(&mut self) {
        self.sent = 0;
    }

    /// Appends an item of at most `room` bytes.
    pub(crate) fn put_next_part(&mut self, payload: &mut Vec<u8>, room: usize) {
        let offset = self.sent;
        self.sent = self.bytes.len().min(offset + room - ITEM_HEADER_LEN - 2);
        let position = offset as u16 | if self.is_sent() { LAST } else { 0 };
        put_item(
            payload,
            MESSAGE_PART,
            &[&position.to_be_bytes(), &self.bytes[offset..self.sent]],
        );
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        put_sized(out, &self.bytes);
        out.extend((self.sent as u16).to_be_bytes());
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (bytes, sent) = (reader.sized()?.to_vec(), reader.u16()?.into());
        if sent > bytes.len() {
            return Err(reader.malformed());
        }
        Ok(Self { bytes, sent })
    }
}

/// A message being put together.
#[derive(Clone, Default)]
pub(crate) struct Incoming(Vec<u8>);

impl Incoming {
    pub(crate) const MAX_STORED_LEN: usize = 2 + MAX_ENCODED;

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes a payload's first message part, and gives the message if that ends it. A part that
    /// does not follow on, or makes the message too long, discards the message.
    pub(crate) fn absorb(&mut self, payload: &[u8]) -> Option<Vec<u8>> {
        let (_, part) = items(payload)
            .flatten()
            .find(|(kind, _)| *kind == MESSAGE_PART)?;
        let mut message = core::mem::take(&mut self.0);
        let (position, data) = part.split_first_chunk()?;
        let position = u16::from_be_bytes(*position);
        let offset = usize::from(position & !LAST);
        if offset == 0 {
            message.clear();
        }
        if offset != message.len() || offset + data.len() > MAX_ENCODED {
            return None;
        }
        message.reserve_exact(data.len());
        message.extend_from_slice(data);
        if position & LAST != 0 {
            return Some(message);
        }
        self.0 = message;
        None
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        put_sized(out, &self.0);
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        reader.sized().map(|bytes| Self(bytes.to_vec()))
    }
}
