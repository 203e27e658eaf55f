//! What must hold for any bytes on a line. The property test and `fuzz/` share it.

use gridseal_framing::{Decoder, MAX_ENCODED, encode};
use gridseal_protocol::frame::MAX_FRAME;

pub(crate) fn decode(decoder: &mut Decoder, line: &[u8]) -> Vec<Vec<u8>> {
    line.iter().filter_map(|byte| decoder.push(*byte)).collect()
}

/// Noise gives nothing longer than a frame, and never costs the frame that follows it.
pub(crate) fn serial(noise: &[u8]) {
    let frame = [&[0x20], &noise[..noise.len().min(MAX_FRAME - 1)]].concat();
    let encoded = encode(&frame);
    assert!(encoded.len() == frame.len() + 3 && encoded.len() <= MAX_ENCODED);
    let found = decode(&mut Decoder::default(), &[noise, &encoded].concat());
    assert!(found.iter().all(|one| (1..=MAX_FRAME).contains(&one.len())));
    assert_eq!(found.last(), Some(&frame));
}
