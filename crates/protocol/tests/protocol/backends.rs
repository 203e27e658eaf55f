//! Both curve back ends against published vectors.

use gridseal_protocol::curve::{Backend, Portable};
use gridseal_protocol::{PublicKey, SecretKey};

use crate::world::seeded;

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

fn check<B: Backend>() {
    // RFC 5903, section 8.1
    let private = SecretKey::from_bytes(&bytes(
        "c88f01f510d9ac3f70a292daa2316de544e9aab8afe84049c62a9c57862d1433",
    ))
    .unwrap();
    let peer = PublicKey::from_bytes(&bytes(
        "03d12dfb5289c8d4f81208b70270398c342296970a0bccb74c736fc7554494bf63",
    ))
    .unwrap();
    let scalar = B::scalar(&private).unwrap();
    let shared = B::agree(&scalar, &B::point(&peer).unwrap()).unwrap();
    assert_eq!(
        hex::encode(shared.expose()),
        "d6840f6b42f6edafd13116e0e12565202fef8e9ece7dce03812464d04b9442de"
    );

    let (ephemeral, x) = B::generate(&mut seeded(1)).unwrap();
    let lifted = PublicKey::from_bytes(&[&[2], &x[..]].concat()).unwrap();
    let theirs = B::agree(&ephemeral, &B::point(&private.public_key()).unwrap());
    assert_eq!(theirs, Portable::agree(&private, &lifted));

    // RFC 6979, appendix A.2.5
    let private = SecretKey::from_bytes(&bytes(
        "c9afa9d845ba75166b5c215767b1d6934e50c3db36e89b127b8a622b120f6721",
    ))
    .unwrap();
    let (public, signature) = (private.public_key(), private.sign(b"sample"));
    assert_eq!(
        hex::encode(&signature[..32]),
        "efd48b2aacb6a8fd1140dd9cd45e81d69d2c877b56aaf991c34d0ea84eaf3716"
    );
    assert_eq!(
        hex::encode(&signature[32..]),
        "f7cb1c942d657c41d436c7a1b6e29f65f3e900dbb9aff4064dc4ab2f843acda8"
    );
    assert!(B::verify(&public, b"sample", &signature));
    assert!(!B::verify(&public, b"simple", &signature));
    assert!(!B::verify(&public, b"sample", &[0; 64]));
    let fresh = B::sign(&B::signer(&private).unwrap(), b"sample").unwrap();
    assert_eq!(public.verify(b"sample", &fresh), Ok(()));
}

#[test]
fn the_portable_back_end_matches_the_rfcs() {
    check::<Portable>();
}

#[cfg(feature = "accelerated")]
#[test]
fn the_accelerated_back_end_matches_the_rfcs() {
    check::<gridseal_protocol::curve::Accelerated>();
}

#[cfg(feature = "accelerated")]
#[test]
fn an_accelerated_meter_reaches_a_portable_station_in_every_suite() {
    use gridseal_protocol::Suite;
    use gridseal_protocol::curve::Accelerated;
    use gridseal_protocol::meter::{Client, Timing};

    for suite in Suite::ALL {
        let mut world = crate::world::World::new();
        let mut meter =
            Client::<Accelerated>::with_backend(world.enrol(suite), Timing::default()).unwrap();
        meter.send(b"reading").unwrap();
        while let Some(frame) = meter.poll_transmit(world.now, &mut world.rng) {
            let answer = world.answer(&frame).unwrap();
            meter.receive(&answer, world.now).unwrap();
        }
        assert!(meter.is_idle());
        assert_eq!(world.stored, [b"reading"]);
    }
}
