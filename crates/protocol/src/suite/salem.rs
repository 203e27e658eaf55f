//! `salem`: a masked signature in each direction.
//!
//! ```text
//! start  E, T1, (handle, ECDSA(d_m; E, T1, both certificates)) ⊕ KDF(es, E, T1), filter
//! reply  F, T2, (station's serial, ECDSA(d_s; TH)) ⊕ KDF(se, ee, TH)
//! ```

use alloc::vec::Vec;

use super::{
    BAD_REPLY, Checked, Directory, Initiator, Parsed, Parties, Profile, Refusal, Replying,
    Responder, Starting, dh,
};
use crate::curve::Backend;
use crate::symmetric::{kdf, mask, same, statement};
use crate::{Error, Handle, Secret};

/// Eight bytes that name the signer, then its signature.
struct Claim([u8; 72]);

impl Claim {
    fn new(signer: &[u8; 8], signature: &[u8; 64]) -> Self {
        let mut bytes = [0; 72];
        bytes[..8].copy_from_slice(signer);
        bytes[8..].copy_from_slice(signature);
        Self(bytes)
    }

    fn signer(&self) -> [u8; 8] {
        core::array::from_fn(|index| self.0[index])
    }

    fn signature(&self) -> [u8; 64] {
        core::array::from_fn(|index| self.0[8 + index])
    }
}

fn mask_start(claim: &[u8; 72], es: &Secret, e: &[u8], t1: &[u8]) -> [u8; 72] {
    mask(claim, "gridseal/1/salem/start-mask", &[&es.0, e, t1])
}

fn mask_reply(claim: &[u8; 72], se: &Secret, ee: &Secret, transcript: &[u8; 32]) -> [u8; 72] {
    mask(
        claim,
        "gridseal/1/salem/reply-mask",
        &[&se.0, &ee.0, transcript],
    )
}

fn start_statement(e: &[u8], t1: &[u8], parties: Parties<'_>) -> Vec<u8> {
    let fields = [e, t1, parties.meter.as_bytes(), parties.station.as_bytes()];
    statement("gridseal/1/salem/start", &fields)
}

fn reply_statement(transcript: &[u8; 32]) -> Vec<u8> {
    statement("gridseal/1/salem/reply", &[transcript])
}

fn session_key([es, se, ee]: [&Secret; 3], transcript: &[u8; 32]) -> Secret {
    kdf(
        "gridseal/1/salem/session",
        &[&es.0, &se.0, &ee.0, transcript],
    )
}

pub(super) fn start<B: Backend>(
    meter: &Starting<'_, B>,
    frame: &mut Vec<u8>,
) -> Result<Secret, Error> {
    let Starting { profile, e, t1, .. } = meter;
    let es = dh::<B>(meter.ephemeral, profile.station.public_key())?;
    let signature = B::sign(
        &B::signer(profile.credential.key())?,
        &start_statement(e, t1, Parties::of(profile)),
    )?;
    frame.extend(mask_start(
        &Claim::new(&profile.handle.0, &signature).0,
        &es,
        e,
        t1,
    ));
    Ok(es)
}

pub(super) fn check<'a, B: Backend>(
    station: &Responder<'a, B>,
    directory: &mut Directory<'_>,
) -> Result<Checked<'a, B>, Refusal> {
    let Parsed {
        point: e, time: t1, ..
    } = station.start;
    let masked = station.start.fields().array()?;
    let claim = |es: &Secret| Claim(mask_start(masked, es, e, t1));
    station.check_under_es(
        directory,
        |es| Handle(claim(es).signer()),
        |es, _, parties, meter| {
            let message = start_statement(e, t1, parties);
            B::verify(
                meter.certified.public_key(),
                &message,
                &claim(es).signature(),
            )
        },
    )
}

pub(super) fn reply<B: Backend>(
    station: &Replying<'_, B>,
    frame: &mut Vec<u8>,
) -> Result<Secret, Error> {
    let (es, se, ee) = (&station.checked.secret, &station.se()?, &station.ee);
    let transcript = station.transcript(frame);
    let signature = station
        .checked
        .station
        .sign(&reply_statement(&transcript))?;
    let claim = Claim::new(&station.parties.station.serial().0, &signature);
    frame.extend(mask_reply(&claim.0, se, ee, &transcript));
    Ok(session_key([es, se, ee], &station.transcript(frame)))
}

pub(super) fn finish<B: Backend>(
    meter: &Initiator<B>,
    profile: &Profile,
    reply: Parsed<'_>,
) -> Result<Secret, Error> {
    let [se, ee] = &meter.se_and_ee(profile, reply)?;
    let parties = Parties::of(profile);
    let transcript = parties.transcript(&meter.start, reply.prefix(0));
    let claim = Claim(mask_reply(reply.fields().array()?, se, ee, &transcript));
    if !same(&claim.signer(), &parties.station.serial().0) {
        return Err(BAD_REPLY);
    }
    let station = profile.station.public_key();
    if !B::verify(station, &reply_statement(&transcript), &claim.signature()) {
        return Err(BAD_REPLY);
    }
    Ok(session_key(
        [&meter.secret, se, ee],
        &parties.transcript(&meter.start, reply.frame),
    ))
}
