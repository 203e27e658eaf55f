//! A frame on a line is `00 | COBS(frame) | 00`. It needs no checksum, since every frame carries a
//! MAC, and no address, which would let a listener follow a meter.

#![no_std]

extern crate alloc;

use alloc::vec::Vec;

use gridseal_protocol::frame::MAX_FRAME;

const DELIMITER: u8 = 0;
const MAX_STUFFED: usize = cobs::max_encoding_length(MAX_FRAME);

/// The most bytes that a frame takes on the line.
pub const MAX_ENCODED: usize = MAX_STUFFED + 2;

/// The bytes to write. The first delimiter ends whatever noise came before.
pub fn encode(frame: &[u8]) -> Vec<u8> {
    cobs::encode_vec_including_sentinels(frame)
}

/// Finds frames in a stream of bytes, and drops all else.
#[derive(Debug, Default)]
pub struct Decoder {
    /// Since the last delimiter. One byte past the limit marks it as too long.
    stuffed: Vec<u8>,
}

impl Decoder {
    /// Gives the frame that `byte` completes: 1 to [`MAX_FRAME`] bytes.
    pub fn push(&mut self, byte: u8) -> Option<Vec<u8>> {
        if byte != DELIMITER {
            if self.stuffed.len() <= MAX_STUFFED {
                self.stuffed.push(byte);
            }
            return None;
        }
        let frame = (self.stuffed.len() <= MAX_STUFFED).then(|| cobs::decode_vec(&self.stuffed));
        self.stuffed.clear();
        frame?.ok().filter(|frame| !frame.is_empty())
    }
}
