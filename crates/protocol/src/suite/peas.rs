//! `peas`: three Diffie-Hellman terms.
//!
//! ```text
//! start  E, T1, handle ⊕ KDF(es, E), MAC(KDF(es); E, T1, handle, serial), filter
//! reply  F, T2, MAC(KDF(es, se, ee); TH)
//! ```

use alloc::vec::Vec;

use super::{
    BAD_REPLY, Checked, Directory, Initiator, MAC_LEN, Parsed, Parties, Profile, Refusal, Replying,
    Responder, Starting, dh,
};
use crate::curve::Backend;
use crate::symmetric::{kdf, mac, mask, same};
use crate::{Error, Handle, Secret, Serial};

fn mask_handle(handle: &[u8; 8], es: &Secret, e: &[u8; 32]) -> [u8; 8] {
    mask(handle, "gridseal/1/peas/mask", &[&es.0, e])
}

/// The meter's serial is not sent. It is in the MAC so that, around a renewal, the station can
/// tell which of two certificates to answer.
fn start_mac(es: &Secret, e: &[u8], t1: &[u8], handle: Handle, serial: Serial) -> [u8; MAC_LEN] {
    let key = kdf("gridseal/1/peas/start-key", &[&es.0]);
    mac(
        &key.0,
        "gridseal/1/peas/start",
        &[e, t1, &handle.0, &serial.0],
    )
}

fn reply_mac([es, se, ee]: [&Secret; 3], transcript: &[u8; 32]) -> [u8; MAC_LEN] {
    let key = kdf("gridseal/1/peas/reply-key", &[&es.0, &se.0, &ee.0]);
    mac(&key.0, "gridseal/1/peas/reply", &[transcript])
}

fn session_key([es, se, ee]: [&Secret; 3], transcript: &[u8; 32]) -> Secret {
    kdf(
        "gridseal/1/peas/session",
        &[&es.0, &se.0, &ee.0, transcript],
    )
}

pub(super) fn start<B: Backend>(
    meter: &Starting<'_, B>,
    frame: &mut Vec<u8>,
) -> Result<Secret, Error> {
    let profile = meter.profile;
    let serial = profile.credential.certificate().serial();
    let es = dh::<B>(meter.ephemeral, profile.station.public_key())?;
    frame.extend(mask_handle(&profile.handle.0, &es, &meter.e));
    frame.extend(start_mac(&es, &meter.e, &meter.t1, profile.handle, serial));
    Ok(es)
}

pub(super) fn check<'a, B: Backend>(
    station: &Responder<'a, B>,
    directory: &mut Directory<'_>,
) -> Result<Checked<'a, B>, Refusal> {
    let Parsed {
        point: e, time: t1, ..
    } = station.start;
    let mut fields = station.start.fields();
    let (masked, tag) = (fields.array()?, fields.bytes(MAC_LEN)?);
    station.check_under_es(
        directory,
        |es| Handle(mask_handle(masked, es, e)),
        |es, handle, parties, _| same(tag, &start_mac(es, e, t1, handle, parties.meter.serial())),
    )
}

pub(super) fn reply<B: Backend>(
    station: &Replying<'_, B>,
    frame: &mut Vec<u8>,
) -> Result<Secret, Error> {
    let terms = [&station.checked.secret, &station.se()?, &station.ee];
    frame.extend(reply_mac(terms, &station.transcript(frame)));
    Ok(session_key(terms, &station.transcript(frame)))
}

pub(super) fn finish<B: Backend>(
    meter: &Initiator<B>,
    profile: &Profile,
    reply: Parsed<'_>,
) -> Result<Secret, Error> {
    let [se, ee] = &meter.se_and_ee(profile, reply)?;
    let terms = [&meter.secret, se, ee];
    let transcript = |reply| Parties::of(profile).transcript(&meter.start, reply);
    if !same(
        reply.fields().rest(),
        &reply_mac(terms, &transcript(reply.prefix(0))),
    ) {
        return Err(BAD_REPLY);
    }
    Ok(session_key(terms, &transcript(reply.frame)))
}
