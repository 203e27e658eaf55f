//! The messages on the provisioning cable. The computer asks, and the device answers.
//!
//! Each is one frame: `kind | id | body | CRC-32`. An answer has the id of its question, and any
//! question can be repeated.

use alloc::vec::Vec;

use gridseal_protocol::frame::MAX_FRAME;

use crate::CRC;

/// The most bytes in a [`Question::Part`].
pub const MAX_PART: usize = MAX_FRAME - 13;
/// The longest enrolment that a device takes.
pub const MAX_ENROLMENT: usize = 3072;

// Far from the kinds of radio frames, since one line may serve for both.
const KEY: u8 = 0xc0;
const PART: u8 = 0xc1;
const REQUEST: u8 = 0xd0;
const TAKEN: u8 = 0xd1;
const PROVISIONED: u8 = 0xd2;
const REFUSED: u8 = 0xd3;

/// What the computer says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question<'a> {
    /// Asks for a certificate request, for the token whose secret has this SHA-256.
    Key(&'a [u8; 32]),
    /// A part of the registry's answer, which is `total` bytes long.
    Part {
        offset: u16,
        total: u16,
        bytes: &'a [u8],
    },
}

/// What the device says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The public half of its key, with a proof. The same token always gets the same bytes.
    Request(Vec<u8>),
    /// It has the part. After the last, its enrolment is in flash.
    Taken,
    /// It has been provisioned with that very token, under this name.
    Provisioned(Vec<u8>),
    Refused(Refusal),
}

/// Why a device says no.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It holds a credential already.
    AlreadyProvisioned = 1,
    /// It lacks what comes before this part, as after a reset.
    OutOfTurn = 2,
    /// The enrolment is too long, malformed, or for another key, or its certificates do not fit together.
    Unusable = 3,
    /// Its flash has failed.
    Flash = 4,
}

impl<'a> Question<'a> {
    /// The frame, which is yet to be [framed](gridseal_framing::encode).
    pub fn encode(&self, id: u32) -> Vec<u8> {
        match *self {
            Self::Key(token_hash) => frame(id, KEY, &[token_hash]),
            Self::Part {
                offset,
                total,
                bytes,
            } => frame(
                id,
                PART,
                &[&offset.to_be_bytes(), &total.to_be_bytes(), bytes],
            ),
        }
    }

    /// The id and the question in a frame, unless it is damaged or something else.
    pub fn decode(frame: &'a [u8]) -> Option<(u32, Self)> {
        let (id, kind, body) = checked(frame)?;
        let question = match (kind, body) {
            (KEY, _) => Self::Key(body.try_into().ok()?),
            (PART, &[a, b, c, d, ref bytes @ ..]) => Self::Part {
                offset: u16::from_be_bytes([a, b]),
                total: u16::from_be_bytes([c, d]),
                bytes,
            },
            _ => return None,
        };
        Some((id, question))
    }
}

impl Answer {
    /// The frame, which is yet to be [framed](gridseal_framing::encode).
    pub fn encode(&self, id: u32) -> Vec<u8> {
        match self {
            Self::Request(request) => frame(id, REQUEST, &[request]),
            Self::Taken => frame(id, TAKEN, &[]),
            Self::Provisioned(name) => frame(id, PROVISIONED, &[name]),
            Self::Refused(refusal) => frame(id, REFUSED, &[&[*refusal as u8]]),
        }
    }

    /// The id and the answer in a frame, unless it is damaged or something else.
    pub fn decode(frame: &[u8]) -> Option<(u32, Self)> {
        let (id, kind, body) = checked(frame)?;
        let answer = match (kind, body) {
            (REQUEST, _) => Self::Request(body.to_vec()),
            (TAKEN, []) => Self::Taken,
            (PROVISIONED, _) => Self::Provisioned(body.to_vec()),
            (REFUSED, [1]) => Self::Refused(Refusal::AlreadyProvisioned),
            (REFUSED, [2]) => Self::Refused(Refusal::OutOfTurn),
            (REFUSED, [3]) => Self::Refused(Refusal::Unusable),
            (REFUSED, [4]) => Self::Refused(Refusal::Flash),
            _ => return None,
        };
        Some((id, answer))
    }
}

fn frame(id: u32, kind: u8, body: &[&[u8]]) -> Vec<u8> {
    let mut frame = alloc::vec![kind];
    frame.extend(id.to_be_bytes());
    body.iter().for_each(|field| frame.extend_from_slice(field));
    frame.extend(CRC.checksum(&frame).to_be_bytes());
    frame
}

fn checked(frame: &[u8]) -> Option<(u32, u8, &[u8])> {
    let (said, sum) = frame.split_last_chunk()?;
    let (&[kind, id @ ..], body) = said.split_first_chunk::<5>()?;
    let id = u32::from_be_bytes(id);
    (CRC.checksum(said) == u32::from_be_bytes(*sum)).then_some((id, kind, body))
}
