//! The first byte of every frame, and the sizes that follow from the radio.

use crate::Suite;

/// The longest radio frame. It is what IEEE 802.15.4 leaves for a payload when addresses are short.
pub const MAX_FRAME: usize = 116;
/// What a record adds to its payload.
pub const RECORD_OVERHEAD: usize = 21;
/// What an ack adds to its payload.
pub const ACK_OVERHEAD: usize = 13;
/// The shortest that a meter can ask its acks to be.
pub const MIN_ACK_LIMIT: usize = 32;

// The top three bits are the version, 1, and the rest the kind.
pub(crate) const RECORD: u8 = 0x20;
pub(crate) const ACK: u8 = 0x21;
const TIME_ASK: u8 = 0x22;
const TIME_ANSWER: u8 = 0x23;
pub(crate) const LINK_HELLO: u8 = 0x2c;
pub(crate) const LINK_WELCOME: u8 = 0x2d;
pub(crate) const RELAY_REQUEST: u8 = 0x2e;
pub(crate) const RELAY_ANSWER: u8 = 0x2f;
pub(crate) const HAN_HELLO: u8 = 0x30;
pub(crate) const HAN_OFFER: u8 = 0x31;
pub(crate) const HAN_SEED: u8 = 0x32;
pub(crate) const HAN_PAIRED: u8 = 0x33;
pub(crate) const HAN_START: u8 = 0x34;
pub(crate) const HAN_REPLY: u8 = 0x35;
pub(crate) const HAN_RESYNC_ASK: u8 = 0x36;
pub(crate) const HAN_RESYNC_ANSWER: u8 = 0x37;

/// What a frame between a meter and its station claims to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    /// A payload from the meter.
    Record,
    /// The station's answer to a record.
    Ack,
    /// The meter asks for the time.
    TimeAsk,
    /// The station tells the time.
    TimeAnswer,
    /// The meter's half of a handshake.
    Start(Suite),
    /// The station's half of a handshake.
    Reply(Suite),
}

impl FrameKind {
    /// The kind that a frame's first byte and length agree on. Nothing is verified.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let kind = match *frame.first()? {
            RECORD => Self::Record,
            ACK => Self::Ack,
            TIME_ASK => Self::TimeAsk,
            TIME_ANSWER => Self::TimeAnswer,
            byte => {
                let suite = Suite::from_code(byte.checked_sub(TIME_ASK)? / 2)?;
                if byte % 2 == 0 {
                    Self::Start(suite)
                } else {
                    Self::Reply(suite)
                }
            }
        };
        let longest = match kind {
            Self::Record | Self::Ack => MAX_FRAME,
            _ => kind.min_len(),
        };
        (kind.min_len()..=longest)
            .contains(&frame.len())
            .then_some(kind)
    }

    /// The length of such a frame; for a record or an ack, with an empty payload.
    pub const fn min_len(self) -> usize {
        match self {
            Self::Record => RECORD_OVERHEAD,
            Self::Ack => ACK_OVERHEAD,
            Self::TimeAsk => 37,
            Self::TimeAnswer => 29,
            Self::Start(Suite::Peas | Suite::Ban) => 57,
            Self::Reply(Suite::Peas | Suite::Ban) => 45,
            Self::Start(Suite::Laka) => 77,
            Self::Reply(Suite::Laka) => 57,
            Self::Start(Suite::Salem) => 113,
            Self::Reply(Suite::Salem) => 109,
        }
    }

    pub(crate) const fn byte(self) -> u8 {
        match self {
            Self::Record => RECORD,
            Self::Ack => ACK,
            Self::TimeAsk => TIME_ASK,
            Self::TimeAnswer => TIME_ANSWER,
            Self::Start(suite) => TIME_ASK + 2 * suite as u8,
            Self::Reply(suite) => TIME_ANSWER + 2 * suite as u8,
        }
    }
}
