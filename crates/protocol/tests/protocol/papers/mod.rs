//! The fourteen faults of the published schemes. Each test shows one on the formula as printed,
//! and then tries the same against Gridseal. The numbers are those of `docs/security.md`.

mod han;
mod meter_suites;
mod salem;

use gridseal_protocol::Suite;
use p256::Scalar;
use sha2::{Digest, Sha256};

use crate::spec::{Bytes, sample, scalar, scripted};
use crate::spec_suites::{Notes, handshake};
use crate::world::{World, client};

/// The papers' H, over the concatenation of its inputs.
fn h(parts: &[&[u8]]) -> Bytes {
    Sha256::digest(parts.concat()).to_vec()
}

fn h_scalar(parts: &[&[u8]]) -> Scalar {
    scalar(&h(parts))
}

fn secret(name: &str) -> Scalar {
    scalar(&sample(name, 32))
}

/// A real session's first record, with every secret that lay behind it.
fn recorded(suite: Suite) -> (Notes, Bytes) {
    let mut world = World::new();
    let profile = world.enrol(suite);
    let (notes, mut meter) = (handshake(&world, &profile), client(&profile));
    meter.send(b"reading").unwrap();
    let start = meter
        .poll_transmit(world.now, &mut scripted(&[&notes["e"]]))
        .unwrap();
    meter
        .receive(&world.reply_with(&start, &notes["f"]), world.now)
        .unwrap();
    let record = world.next_frame(&mut meter);
    (notes, record)
}
