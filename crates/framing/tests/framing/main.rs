//! The framing, against its description in docs/protocol.md and against noise.

mod target;

use gridseal_framing::{Decoder, encode};
use gridseal_protocol::frame::MAX_FRAME;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::target::decode;

#[test]
fn the_documented_example_holds() {
    let (frame, line) = ([0x21, 0, 0xaa, 0xbb, 0], [0, 2, 0x21, 3, 0xaa, 0xbb, 1, 0]);
    assert_eq!(encode(&frame), line);
    assert_eq!(decode(&mut Decoder::default(), &line), [frame]);
}

#[test]
fn what_is_too_long_is_dropped_and_not_cut_to_fit() {
    for byte in [0, 7] {
        let lengths = [MAX_FRAME + 1, MAX_FRAME, 5000, 0, 1];
        let line = lengths.map(|length| encode(&vec![byte; length])).concat();
        assert_eq!(
            decode(&mut Decoder::default(), &line),
            [vec![byte; MAX_FRAME], vec![byte]]
        );
    }
}

/// Small values are delimiters and plausible COBS codes.
fn bytes(lengths: std::ops::Range<usize>) -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        prop::collection::vec(any::<u8>(), lengths.clone()),
        prop::collection::vec(0..6u8, lengths),
    ]
}

proptest! {
    #![proptest_config(Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn noise_never_costs_the_next_frame(noise in bytes(0..600)) {
        target::serial(&noise);
    }

    #[test]
    fn a_damaged_frame_leaves_its_neighbours_whole(
        frame in bytes(1..MAX_FRAME + 1),
        at: prop::sample::Index,
        damage in bytes(0..3),
    ) {
        let mut damaged = encode(&frame);
        let at = at.index(damaged.len());
        damaged.splice(at..=at, damage);
        let line = [encode(b"before"), damaged, encode(b"after")].concat();
        let found = decode(&mut Decoder::default(), &line);
        prop_assert_eq!(&found[0], b"before");
        prop_assert_eq!(&found[found.len() - 1], b"after");
    }
}
