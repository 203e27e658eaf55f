//! Pairing: ephemeral ECDH, authenticated by the install code ks.
//!
//! ```text
//! hello   ID, X, MAC(KDF(ks); ID, X)
//! offer   Y, MAC(K; TH)                    K = KDF(ks, DH(x, Y))
//! seed    ID, Seal(KDF(K, TH); seed)
//! paired  Seal(KDF(K, TH); time)
//! ```

use alloc::vec;
use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::otp::Seed;
use super::{DeviceId, InstallCode};
use crate::frame::{HAN_HELLO, HAN_OFFER, HAN_PAIRED, HAN_SEED};
use crate::symmetric::{hash, kdf, mac, open, same, seal};
use crate::wire::Reader;
use crate::{Error, PublicKey, Secret, SecretKey};

const WHAT: &str = "pairing frame";
const FORGED: Error = Error::NotAuthentic(WHAT);

fn hello_mac(code: &InstallCode, id: &[u8; 8], x: &[u8; 32]) -> [u8; 8] {
    let key = kdf("gridseal/1/han/hello-key", &[code.as_bytes()]);
    mac(&key.0, "gridseal/1/han/hello", &[id, x])
}

fn transcript(hello: &[u8], offer: &[u8]) -> [u8; 32] {
    hash("gridseal/1/han/pair-transcript", &[hello, offer])
}

/// The offer for Y, and the keys of the two frames that follow it.
fn agree(
    code: &InstallCode,
    shared: &Secret,
    hello: &[u8],
    y: &[u8; 32],
) -> (Vec<u8>, [Secret; 2]) {
    let key: Secret = kdf("gridseal/1/han/pair", &[code.as_bytes(), &shared.0]);
    let mut offer = vec![HAN_OFFER];
    offer.extend(y);
    offer.extend(mac::<8>(
        &key.0,
        "gridseal/1/han/offer",
        &[&transcript(hello, &offer)],
    ));
    let transcript = transcript(hello, &offer);
    let labels = ["gridseal/1/han/seed", "gridseal/1/han/paired"];
    (
        offer,
        labels.map(|label| kdf(label, &[&key.0, &transcript])),
    )
}

/// A device that has said hello.
pub(super) struct Hello {
    pub(super) frame: Vec<u8>,
    ephemeral: SecretKey,
    code: InstallCode,
    seed: Seed,
}

impl Hello {
    pub(super) fn new(
        id: DeviceId,
        code: &InstallCode,
        seed: Seed,
        rng: &mut impl CryptoRng,
    ) -> Self {
        let ephemeral = SecretKey::generate(rng);
        let x = ephemeral.public_key().x();
        let frame = [&[HAN_HELLO][..], &id.0, &x, &hello_mac(code, &id.0, &x)].concat();
        Self {
            frame,
            ephemeral,
            code: code.clone(),
            seed,
        }
    }

    /// After a success the caller drops `self`.
    pub(super) fn take_offer(&self, id: DeviceId, offer: &[u8]) -> Result<SentSeed, Error> {
        let y = Reader::after(HAN_OFFER, offer, WHAT)?.array()?;
        let shared = self.ephemeral.agree(&PublicKey::from_x(y)?);
        let (expected, [seed_key, paired_key]) = agree(&self.code, &shared, &self.frame, y);
        if !same(offer, &expected) {
            return Err(FORGED);
        }
        let mut frame = [&[HAN_SEED][..], &id.0].concat();
        seal(&seed_key, &mut frame, &self.seed.0.0);
        Ok(SentSeed {
            frame,
            paired_key,
            seed: self.seed.clone(),
        })
    }
}

/// A device that has sent its seed.
pub(super) struct SentSeed {
    pub(super) frame: Vec<u8>,
    paired_key: Secret,
    pub(super) seed: Seed,
}

impl SentSeed {
    /// The meter's time.
    pub(super) fn take_paired(&self, frame: &[u8]) -> Result<u64, Error> {
        Reader::after(HAN_PAIRED, frame, WHAT)?;
        let time = open(&self.paired_key, frame, 1).ok_or(FORGED)?;
        Reader::new(&time, WHAT).u64()
    }
}

/// A meter that has made an offer.
pub(super) struct Offer {
    pub(super) hello: Vec<u8>,
    pub(super) frame: Vec<u8>,
    seed_key: Secret,
    paired_key: Secret,
}

impl Offer {
    pub(super) fn new(
        code: &InstallCode,
        hello: &[u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Self, Error> {
        let mut reader = Reader::after(HAN_HELLO, hello, WHAT)?;
        let (id, x) = (reader.array()?, reader.array()?);
        if !same(reader.rest(), &hello_mac(code, id, x)) {
            return Err(FORGED);
        }
        let ephemeral = SecretKey::generate(rng);
        let shared = ephemeral.agree(&PublicKey::from_x(x)?);
        let (frame, [seed_key, paired_key]) =
            agree(code, &shared, hello, &ephemeral.public_key().x());
        Ok(Self {
            hello: hello.to_vec(),
            frame,
            seed_key,
            paired_key,
        })
    }

    /// The seed and the answer to it. After a success the caller drops `self`.
    pub(super) fn take_seed(&self, frame: &[u8], now: u64) -> Option<(Seed, Vec<u8>)> {
        let seed = zeroize::Zeroizing::new(open(&self.seed_key, frame, 9)?);
        let seed = Seed(Secret(seed[..].try_into().ok()?));
        let mut paired = vec![HAN_PAIRED];
        seal(&self.paired_key, &mut paired, &now.to_be_bytes());
        Some((seed, paired))
    }
}
