//! The one-time password, the handshake on it, and resynchronising the time.
//!
//! ```text
//! start   ID, T_D, CID = R ⊕ KDF(N, ID, T_D), S = MAC(N; ID, T_D, CID, R, P)
//! reply   T_SM, M, V = MAC(P; CID, T_SM, M)
//! ```

use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::DeviceId;
use crate::clock::{is_fresh, stamp};
use crate::frame::{HAN_REPLY, HAN_RESYNC_ANSWER, HAN_RESYNC_ASK, HAN_START};
use crate::symmetric::{hash, kdf, mac, mask, same};
use crate::wire::Reader;
use crate::{Error, Secret};

const PERIOD: u32 = 30;
const WHAT: &str = "han frame";

/// What a device and its meter share.
#[derive(Clone)]
pub(super) struct Seed(pub(super) Secret);

impl Seed {
    /// R ⊕ H(ID, password), with R erased on return.
    pub(super) fn new(id: DeviceId, password: &[u8], rng: &mut impl CryptoRng) -> Self {
        let (r, digest) = (
            Secret::<32>::random(rng),
            Secret(hash("gridseal/1/han/password", &[&id.0, password])),
        );
        Self(Secret(core::array::from_fn(|index| {
            r.0[index] ^ digest.0[index]
        })))
    }

    pub(super) fn next(&self) -> Self {
        Self(kdf("gridseal/1/han/ratchet", &[&self.0.0]))
    }

    /// N = HMAC(seed, ⌊T_D / 30 s⌋)
    fn otp(&self, time: &[u8; 4]) -> Secret {
        let period = u32::from_be_bytes(*time) / PERIOD;
        Secret(mac(
            &self.0.0,
            "gridseal/1/han/otp",
            &[&period.to_be_bytes()],
        ))
    }

    fn time_mac(&self, ask: &[u8], time: &[u8; 8]) -> [u8; 8] {
        mac(&self.0.0, "gridseal/1/han/resync", &[ask, time])
    }
}

fn mask_r(r: &[u8; 16], n: &Secret, id: &[u8; 8], time: &[u8; 4]) -> [u8; 16] {
    mask(r, "gridseal/1/han/mask", &[&n.0, id, time])
}

/// A `start` with the secrets behind it, which both sides come to know.
pub(super) struct Start {
    pub(super) frame: Vec<u8>,
    cid: [u8; 16],
    n: Secret,
    r: Secret<16>,
    p: Secret,
}

impl Start {
    pub(super) fn new(id: DeviceId, seed: &Seed, now: u64, rng: &mut impl CryptoRng) -> Self {
        let time = stamp(now);
        Self::build(&id.0, &time, seed.otp(&time), Secret::random(rng))
    }

    fn build(id: &[u8; 8], time: &[u8; 4], n: Secret, r: Secret<16>) -> Self {
        let cid = mask_r(&r.0, &n, id, time);
        let p: Secret = kdf("gridseal/1/han/p", &[&n.0, &cid]);
        let s: [u8; 8] = mac(&n.0, "gridseal/1/han/start", &[id, time, &cid, &r.0, &p.0]);
        let frame = [&[HAN_START][..], id, time, &cid, &s].concat();
        Self {
            frame,
            cid,
            n,
            r,
            p,
        }
    }

    /// T_D and CID.
    pub(super) fn parse(frame: &[u8]) -> Result<(&[u8; 4], &[u8; 16]), Error> {
        let mut reader = Reader::after(HAN_START, frame, WHAT)?;
        let (_, time, cid, _) = (
            reader.bytes(8)?,
            reader.array()?,
            reader.array()?,
            reader.bytes(8)?,
        );
        reader.finish()?;
        Ok((time, cid))
    }

    /// The secrets behind `frame`, if it was made with `seed`.
    pub(super) fn check(id: DeviceId, seed: &Seed, frame: &[u8]) -> Option<Self> {
        let (time, cid) = Self::parse(frame).ok()?;
        let n = seed.otp(time);
        // R = CID ⊕ KDF(N, ID, T_D)
        let r = Secret(mask_r(cid, &n, &id.0, time));
        Some(Self::build(&id.0, time, n, r)).filter(|start| same(&start.frame, frame))
    }

    /// The `reply` and the session key.
    pub(super) fn reply(&self, time: &[u8; 4], m: &[u8; 16]) -> (Vec<u8>, Secret) {
        let v: [u8; 8] = mac(&self.p.0, "gridseal/1/han/reply", &[&self.cid, time, m]);
        let reply = [&[HAN_REPLY][..], time, m, &v].concat();
        let transcript = hash("gridseal/1/han/transcript", &[&self.frame, &reply]);
        (
            reply,
            kdf(
                "gridseal/1/han/session",
                &[&self.n.0, &self.r.0, m, &transcript],
            ),
        )
    }

    /// The session key, if `reply` answers this `start`.
    pub(super) fn finish(&self, reply: &[u8], now: u64, window: u32) -> Result<Secret, Error> {
        let mut reader = Reader::after(HAN_REPLY, reply, WHAT)?;
        let (time, m) = (reader.array()?, reader.array()?);
        if !is_fresh(time, now, window) {
            return Err(Error::ClockSkew);
        }
        let (expected, key) = self.reply(time, m);
        same(reply, &expected)
            .then_some(key)
            .ok_or(Error::NotAuthentic(WHAT))
    }
}

pub(super) fn resync_ask(id: DeviceId, rng: &mut impl CryptoRng) -> Vec<u8> {
    [&[HAN_RESYNC_ASK][..], &id.0, &Secret::<16>::random(rng).0].concat()
}

/// The device may be one step ahead, so the time is vouched for under both seeds.
pub(super) fn resync_answer(seed: &Seed, ask: &[u8], now: u64) -> Result<Vec<u8>, Error> {
    let mut reader = Reader::after(HAN_RESYNC_ASK, ask, WHAT)?;
    reader.bytes(8 + 16)?;
    reader.finish()?;
    let time = now.to_be_bytes();
    let macs = [seed.time_mac(ask, &time), seed.next().time_mac(ask, &time)];
    Ok([&[HAN_RESYNC_ANSWER][..], &time, macs.as_flattened()].concat())
}

/// The meter's time.
pub(super) fn take_resync(seed: &Seed, ask: &[u8], answer: &[u8]) -> Result<u64, Error> {
    let mut reader = Reader::after(HAN_RESYNC_ANSWER, answer, WHAT)?;
    let (time, first, second) = (reader.array()?, reader.bytes(8)?, reader.bytes(8)?);
    reader.finish()?;
    let expected = seed.time_mac(ask, time);
    if !(same(first, &expected) | same(second, &expected)) {
        return Err(Error::NotAuthentic(WHAT));
    }
    Ok(u64::from_be_bytes(*time))
}
