//! `laka`: secrets derived from the station's master scalar.
//!
//! ```text
//! start  E, T1, handle ⊕ KDF(NK, E), Q1 = Seal(KDF(ST, E, T1); SMID), Y1 = MAC(L1; TH), filter
//! reply  F, T2, Q2 = Seal(KDF(ST, E, F, T2); empty), Y2 = MAC(KDF(L1, ee); TH)
//! ```

use alloc::vec::Vec;

use super::{
    BAD_REPLY, Checked, Directory, Initiator, MAC_LEN, MeterKey, OPENING_LEN, Parsed, Parties,
    Profile, Refusal, Replying, Responder, Starting, dh, lift,
};
use crate::curve::Backend;
use crate::symmetric::{TAG_LEN, kdf, mac, mask, open, same, seal};
use crate::{Error, Handle, LakaMaster, NeighbourhoodKey, Secret, Serial};

const MASKED_LEN: usize = 8;
const Q1_LEN: usize = 8 + TAG_LEN;

fn mask_handle(handle: &[u8; 8], neighbourhood: &NeighbourhoodKey, e: &[u8; 32]) -> [u8; 8] {
    mask(
        handle,
        "gridseal/1/laka/mask",
        &[neighbourhood.as_bytes(), e],
    )
}

fn q1_key(token: &Secret, e: &[u8], t1: &[u8]) -> Secret {
    kdf("gridseal/1/laka/q1", &[&token.0, e, t1])
}

fn q2_key(token: &Secret, e: &[u8], f: &[u8], t2: &[u8]) -> Secret {
    kdf("gridseal/1/laka/q2", &[&token.0, e, f, t2])
}

fn l1(b: &Secret, smid: Serial, neighbourhood: &NeighbourhoodKey, e: &[u8], t1: &[u8]) -> Secret {
    kdf(
        "gridseal/1/laka/l1",
        &[&b.0, &smid.0, neighbourhood.as_bytes(), e, t1],
    )
}

fn y1(l1: &Secret, transcript: &[u8; 32]) -> [u8; MAC_LEN] {
    mac(&l1.0, "gridseal/1/laka/start", &[transcript])
}

fn y2(l1: &Secret, ee: &Secret, transcript: &[u8; 32]) -> [u8; MAC_LEN] {
    let key = kdf("gridseal/1/laka/reply-key", &[&l1.0, &ee.0]);
    mac(&key.0, "gridseal/1/laka/reply", &[transcript])
}

fn session_key(ee: &Secret, l1: &Secret, token: &Secret, transcript: &[u8; 32]) -> Secret {
    kdf(
        "gridseal/1/laka/session",
        &[&ee.0, &l1.0, &token.0, transcript],
    )
}

pub(super) fn start<B: Backend>(
    meter: &Starting<'_, B>,
    frame: &mut Vec<u8>,
) -> Result<Secret, Error> {
    let Starting { profile, e, t1, .. } = meter;
    let (secrets, smid) = (
        profile.laka_secrets(),
        profile.credential.certificate().serial(),
    );
    let l1 = l1(
        &dh::<B>(meter.ephemeral, &secrets.point())?,
        smid,
        &profile.neighbourhood,
        e,
        t1,
    );
    frame.extend(mask_handle(&profile.handle.0, &profile.neighbourhood, e));
    seal(&q1_key(&secrets.token, e, t1), frame, &smid.0);
    frame.extend(y1(&l1, &Parties::of(profile).transcript(frame, &[])));
    Ok(l1)
}

pub(super) fn check<'a, B: Backend>(
    responder: &Responder<'a, B>,
    directory: &mut Directory<'_>,
) -> Result<Checked<'a, B>, Refusal> {
    let (start, master) = (responder.start, responder.keys.laka()?);
    let neighbourhood = responder.keys.neighbourhood();
    let mut fields = start.fields();
    let (masked, _, tag) = (
        fields.array()?,
        fields.bytes(Q1_LEN)?,
        fields.bytes(MAC_LEN)?,
    );
    let through_q1 = start.prefix(MASKED_LEN + Q1_LEN);
    let handle = Handle(mask_handle(masked, neighbourhood, start.point));

    // Q1 picks the certificate, before any curve operation.
    let sealed_q1 = |meter: &MeterKey| {
        let key = q1_key(
            &master.token(handle, meter.serial()),
            start.point,
            start.time,
        );
        open(&key, through_q1, OPENING_LEN + MASKED_LEN)
            .is_some_and(|smid| same(&smid, &meter.serial().0))
    };
    let meter = directory(handle)?
        .into_iter()
        .find(sealed_q1)
        .ok_or(Refusal::BadProof)?;

    // B = DH((Mk + σ)⁻¹, E)
    let e = lift::<B>(start.point)?;
    let b = B::agree(&B::scalar(&master.meter_scalar(meter.serial()))?, &e)?;
    let l1 = l1(&b, meter.serial(), neighbourhood, start.point, start.time);
    let station = responder
        .credentials()
        .find(|station| {
            same(
                tag,
                &y1(
                    &l1,
                    &responder
                        .parties(&meter, station)
                        .transcript(through_q1, &[]),
                ),
            )
        })
        .ok_or(Refusal::BadProof)?;
    Ok(Checked {
        handle,
        meter,
        station,
        e,
        secret: l1,
    })
}

pub(super) fn reply<B: Backend>(
    station: &Replying<'_, B>,
    master: &LakaMaster,
    frame: &mut Vec<u8>,
) -> Secret {
    let Checked {
        handle,
        meter,
        secret: l1,
        ..
    } = station.checked;
    let token = master.token(*handle, meter.serial());
    seal(
        &q2_key(&token, station.start.point, &station.f, &station.t2),
        frame,
        &[],
    );
    frame.extend(y2(l1, &station.ee, &station.transcript(frame)));
    session_key(&station.ee, l1, &token, &station.transcript(frame))
}

pub(super) fn finish<B: Backend>(
    meter: &Initiator<B>,
    profile: &Profile,
    reply: Parsed<'_>,
) -> Result<Secret, Error> {
    let (token, l1) = (&profile.laka_secrets().token, &meter.secret);
    let (e, through_q2) = (&meter.start[1..33], reply.prefix(TAG_LEN));
    open(
        &q2_key(token, e, reply.point, reply.time),
        through_q2,
        OPENING_LEN,
    )
    .ok_or(BAD_REPLY)?;

    let ee = B::agree(&meter.ephemeral, &lift::<B>(reply.point)?)?;
    let transcript = |reply| Parties::of(profile).transcript(&meter.start, reply);
    if !same(
        &reply.frame[through_q2.len()..],
        &y2(l1, &ee, &transcript(through_q2)),
    ) {
        return Err(BAD_REPLY);
    }
    Ok(session_key(&ee, l1, token, &transcript(reply.frame)))
}
