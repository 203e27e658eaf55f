//! Joins a message that comes in the segments of its link, in general blocks, or in both.

use super::link::Frame;
use super::{axdr, cipher};
use crate::Content;
use crate::decoder::MAX_TELEGRAM;

const GENERAL_BLOCK: u8 = 0xe0;
const LAST_BLOCK: u8 = 0x80;

pub(super) enum Joined {
    NotYet,
    Message(Vec<u8>),
    Broken(Content),
}

#[derive(Default)]
pub(super) struct Assembly {
    segments: Parts,
    blocks: Parts,
}

impl Assembly {
    /// Forgets the segments so far, since one is lost. Blocks have numbers, and notice it themselves.
    pub(super) fn lose_track(&mut self) {
        self.segments = Parts::default();
    }

    pub(super) fn add(&mut self, frame: Frame) -> Joined {
        let joined = match frame {
            Frame::Mbus {
                data,
                number,
                is_last,
            } => self.segments.add(number.into(), data, is_last),
            // HDLC does not number what is pushed, but a message opens with the bytes of its link layer.
            Frame::Hdlc {
                data: [0xe6, 0xe6 | 0xe7, 0, data @ ..],
                is_last,
            } if data.first().is_some_and(|tag| {
                [axdr::NOTIFICATION, cipher::GENERAL_GLOBAL, GENERAL_BLOCK].contains(tag)
            }) =>
            {
                self.segments.add(0, data, is_last)
            }
            Frame::Hdlc { data, is_last } => self.segments.add(self.segments.count, data, is_last),
        };
        match joined {
            Joined::Message(block) if block.first() == Some(&GENERAL_BLOCK) => {
                self.add_block(&block).unwrap_or_else(|| {
                    Joined::Broken(Content::Damaged("a block of it is malformed".into()))
                })
            }
            other => other,
        }
    }

    fn add_block(&mut self, block: &[u8]) -> Option<Joined> {
        let (&[_, control, high, low, _, _], mut data) = block.split_first_chunk()?;
        let number = u16::from_be_bytes([high, low]).checked_sub(1)?;
        let is_whole = axdr::length(&mut data)? == data.len();
        is_whole.then(|| {
            self.blocks
                .add(number.into(), data, control & LAST_BLOCK != 0)
        })
    }
}

/// The parts of a message so far.
#[derive(Default)]
struct Parts {
    bytes: Vec<u8>,
    count: usize,
}

impl Parts {
    /// `number` counts from 0.
    fn add(&mut self, number: usize, data: &[u8], is_last: bool) -> Joined {
        let Self { mut bytes, count } = std::mem::take(self);
        if number == 0 {
            bytes.clear();
        } else if number != count {
            // Said once for a message, at its end.
            return match is_last {
                true => Joined::Broken(Content::Damaged("a part of it is missing".into())),
                false => Joined::NotYet,
            };
        }
        bytes.extend(data);
        if bytes.len() > MAX_TELEGRAM {
            return Joined::Broken(Content::too_long());
        }
        if is_last {
            return Joined::Message(bytes);
        }
        *self = Self {
            bytes,
            count: number + 1,
        };
        Joined::NotYet
    }
}
