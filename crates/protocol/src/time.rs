//! The `time` exchange, by which a meter learns the time from its station.

use alloc::vec;
use alloc::vec::Vec;

use rand_core::CryptoRng;

use crate::frame::FrameKind;
use crate::symmetric::{kdf, mac, open, same, seal};
use crate::wire::Reader;
use crate::{CertifiedKey, Error, NeighbourhoodKey, Secret, SecretKey, Serial};

const WHAT: &str = "time answer";

/// The serial is not sent. It is in the filter so that a station which holds several `time`
/// credentials can tell which one the meter knows.
fn filter(neighbourhood: &NeighbourhoodKey, head: &[u8], station: Serial) -> [u8; 4] {
    mac(
        neighbourhood.as_bytes(),
        "gridseal/1/time/filter",
        &[head, &station.0],
    )
}

fn answer_key(es: &Secret, e: &[u8; 32], nonce: &[u8; 8]) -> Secret {
    kdf("gridseal/1/time/answer", &[&es.0, e, nonce])
}

/// The meter's side.
pub(crate) struct Ask {
    frame: Vec<u8>,
    e: [u8; 32],
    es: Secret,
}

impl Ask {
    pub(crate) fn new(
        neighbourhood: &NeighbourhoodKey,
        station: &CertifiedKey,
        rng: &mut impl CryptoRng,
    ) -> Self {
        let ephemeral = SecretKey::generate(rng);
        let e = ephemeral.public_key().x();
        let mut frame = vec![FrameKind::TimeAsk.byte()];
        frame.extend(e);
        frame.extend(filter(
            neighbourhood,
            &frame,
            station.certificate().serial(),
        ));
        Self {
            frame,
            e,
            es: ephemeral.agree(station.public_key()),
        }
    }

    pub(crate) fn frame(&self) -> &[u8] {
        &self.frame
    }

    /// The station's unix time.
    pub(crate) fn open(&self, frame: &[u8]) -> Result<u64, Error> {
        if FrameKind::of(frame) != Some(FrameKind::TimeAnswer) {
            return Err(Error::Malformed(WHAT));
        }
        let nonce = Reader::new(&frame[1..], WHAT).array()?;
        let time = open(
            &answer_key(&self.es, &self.e, nonce),
            frame,
            1 + nonce.len(),
        );
        Reader::new(&time.ok_or(Error::NotAuthentic(WHAT))?, WHAT).u64()
    }
}

/// E, if the ask comes from the neighbourhood and is meant for the credential `station`.
pub(crate) fn check_ask(
    neighbourhood: &NeighbourhoodKey,
    station: Serial,
    frame: &[u8],
) -> Option<[u8; 32]> {
    let (head, tag) = frame.split_last_chunk::<4>()?;
    same(tag, &filter(neighbourhood, head, station)).then_some(*head.last_chunk()?)
}

/// The station's side.
pub(crate) fn answer(es: &Secret, e: &[u8; 32], now: u64, rng: &mut impl CryptoRng) -> Vec<u8> {
    let nonce = Secret::random(rng);
    let mut frame = vec![FrameKind::TimeAnswer.byte()];
    frame.extend(nonce.0);
    seal(&answer_key(es, e, &nonce.0), &mut frame, &now.to_be_bytes());
    frame
}
