//! `ban`: a static secret K = KDF(ss), and one ephemeral term for forward secrecy.
//!
//! ```text
//! start  E, T1, handle ⊕ KDF(NK, E), MAC(K; TH), filter
//! reply  F, T2, MAC(KDF(K, ee); TH)
//! ```

use alloc::vec::Vec;

use super::{
    BAD_REPLY, Checked, Directory, Initiator, MAC_LEN, Parsed, Parties, Profile, Refusal, Replying,
    Responder, Starting, dh, lift,
};
use crate::curve::Backend;
use crate::symmetric::{kdf, mac, mask, same};
use crate::{Error, Handle, NeighbourhoodKey, Secret};

/// K.
pub(crate) fn static_key(ss: &Secret) -> Secret {
    kdf("gridseal/1/ban/static", &[&ss.0])
}

fn mask_handle(handle: &[u8; 8], neighbourhood: &NeighbourhoodKey, e: &[u8; 32]) -> [u8; 8] {
    mask(
        handle,
        "gridseal/1/ban/mask",
        &[neighbourhood.as_bytes(), e],
    )
}

fn start_mac(k: &Secret, transcript: &[u8; 32]) -> [u8; MAC_LEN] {
    mac(&k.0, "gridseal/1/ban/start", &[transcript])
}

fn reply_mac(k: &Secret, ee: &Secret, transcript: &[u8; 32]) -> [u8; MAC_LEN] {
    let key = kdf("gridseal/1/ban/reply-key", &[&k.0, &ee.0]);
    mac(&key.0, "gridseal/1/ban/reply", &[transcript])
}

fn session_key(k: &Secret, ee: &Secret, transcript: &[u8; 32]) -> Secret {
    kdf("gridseal/1/ban/session", &[&ee.0, &k.0, transcript])
}

pub(super) fn start<B: Backend>(
    meter: &Starting<'_, B>,
    frame: &mut Vec<u8>,
) -> Result<Secret, Error> {
    let profile = meter.profile;
    let own = B::scalar(profile.credential.key())?;
    let k = static_key(&dh::<B>(&own, profile.station.public_key())?);
    frame.extend(mask_handle(
        &profile.handle.0,
        &profile.neighbourhood,
        &meter.e,
    ));
    frame.extend(start_mac(&k, &Parties::of(profile).transcript(frame, &[])));
    Ok(k)
}

pub(super) fn check<'a, B: Backend>(
    responder: &Responder<'a, B>,
    directory: &mut Directory<'_>,
) -> Result<Checked<'a, B>, Refusal> {
    let start = responder.start;
    let mut fields = start.fields();
    let (masked, tag) = (fields.array()?, fields.bytes(MAC_LEN)?);
    let handle = Handle(mask_handle(
        masked,
        responder.keys.neighbourhood(),
        start.point,
    ));
    for meter in directory(handle)? {
        for station in responder.credentials() {
            let k = station.ban_key(&meter)?;
            let parties = responder.parties(&meter, station);
            if same(
                tag,
                &start_mac(&k, &parties.transcript(start.prefix(masked.len()), &[])),
            ) {
                let e = lift::<B>(start.point)?;
                return Ok(Checked {
                    handle,
                    meter,
                    station,
                    e,
                    secret: k,
                });
            }
        }
    }
    Err(Refusal::BadProof)
}

pub(super) fn reply<B: Backend>(station: &Replying<'_, B>, frame: &mut Vec<u8>) -> Secret {
    let (k, ee) = (&station.checked.secret, &station.ee);
    frame.extend(reply_mac(k, ee, &station.transcript(frame)));
    session_key(k, ee, &station.transcript(frame))
}

pub(super) fn finish<B: Backend>(
    meter: &Initiator<B>,
    profile: &Profile,
    reply: Parsed<'_>,
) -> Result<Secret, Error> {
    let (k, ee) = (
        &meter.secret,
        &B::agree(&meter.ephemeral, &lift::<B>(reply.point)?)?,
    );
    let transcript = |reply| Parties::of(profile).transcript(&meter.start, reply);
    if !same(
        reply.fields().rest(),
        &reply_mac(k, ee, &transcript(reply.prefix(0))),
    ) {
        return Err(BAD_REPLY);
    }
    Ok(session_key(k, ee, &transcript(reply.frame)))
}
