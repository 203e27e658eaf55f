//! Arbitrary and mutated bytes into every decoder.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::targets;

pub(crate) fn config(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Noise, or a genuine sample with up to three bytes changed. See [`targets`].
fn input(longest: usize) -> impl Strategy<Value = Vec<u8>> {
    let changes = prop::collection::vec((1..longest, any::<u8>()), 0..4);
    let mutation = (0..128u8, changes).prop_map(|(choice, changes)| {
        let mut bytes = vec![choice];
        for (index, change) in changes {
            bytes.resize(bytes.len().max(index + 1), 0);
            bytes[index] = change;
        }
        bytes
    });
    prop_oneof![1 => prop::collection::vec(any::<u8>(), 0..2 * longest), 3 => mutation]
}

macro_rules! survives {
    ($($target:ident: $cases:literal cases of $longest:literal bytes,)*) => {$(
        proptest! {
            #![proptest_config(config($cases))]

            #[test]
            fn $target(bytes in input($longest)) {
                targets::$target(&bytes);
            }
        }
    )*};
}

survives! {
    station: 400 cases of 116 bytes,
    meter: 200 cases of 60 bytes,
    payload: 5000 cases of 24 bytes,
    messages: 150 cases of 26 bytes,
    credentials: 600 cases of 130 bytes,
    command: 300 cases of 160 bytes,
    link: 150 cases of 170 bytes,
    relay: 150 cases of 190 bytes,
    han: 200 cases of 54 bytes,
    saved: 200 cases of 450 bytes,
    sealing: 1000 cases of 40 bytes,
}
