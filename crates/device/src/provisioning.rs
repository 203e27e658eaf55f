//! The device's side of the [cable](crate::cable).

use alloc::vec::Vec;

use gridseal_engine::{Engine, Enrolment, Record, Table};
use gridseal_protocol::RequestSecret;
use gridseal_protocol::meter::{Client, Timing};
use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::cable::{Answer, MAX_ENROLMENT, Question, Refusal};
use crate::storage::PROVISIONING;
use crate::{Flash, Log};

/// A device that has no credential yet.
#[derive(Default)]
pub(crate) struct Provisioning {
    received: Zeroizing<Vec<u8>>,
    /// The enrolment is in flash.
    pub(crate) is_done: bool,
}

impl Provisioning {
    pub(crate) fn answer(
        &mut self,
        question: Question,
        log: &mut Log<impl Flash>,
        unix: u64,
        rng: &mut impl CryptoRng,
    ) -> Result<Answer, Refusal> {
        match question {
            Question::Key(token_hash) => request(token_hash, log, rng).map(Answer::Request),
            Question::Part {
                offset,
                total,
                bytes,
            } => {
                if self.take(offset.into(), total.into(), bytes)? {
                    enrol(core::mem::take(&mut self.received), log, unix, rng)?;
                    self.is_done = true;
                }
                Ok(Answer::Taken)
            }
        }
    }

    /// Says whether the enrolment is complete.
    fn take(&mut self, offset: usize, total: usize, bytes: &[u8]) -> Result<bool, Refusal> {
        if total > MAX_ENROLMENT || offset + bytes.len() > total {
            return Err(Refusal::Unusable);
        } else if offset > self.received.len() {
            return Err(Refusal::OutOfTurn);
        }
        self.received.truncate(offset);
        self.received.reserve_exact(total - offset);
        self.received.extend_from_slice(bytes);
        Ok(self.received.len() == total)
    }
}

/// A device with a credential only ever confirms that, and only to whoever has its token.
pub(crate) fn answer_when_done<F: Flash>(
    question: Question,
    engine: &Engine<Log<F>>,
) -> Result<Answer, Refusal> {
    match question {
        Question::Key(token_hash) if engine.enrolment().token_hash == token_hash => {
            let certificate = engine.courier().client().profile().credential.certificate();
            Ok(Answer::Provisioned(certificate.name().into()))
        }
        _ => Err(Refusal::AlreadyProvisioned),
    }
}

/// The only row of its table: the hash of the latest token, and the share of a key that was made for it.
fn stored_key(log: &Log<impl Flash>) -> Result<Option<(Vec<u8>, RequestSecret)>, Refusal> {
    let row = log.first(PROVISIONING, &[]).map_err(|_| Refusal::Flash)?;
    let Some((token_hash, secret)) = row else {
        return Ok(None);
    };
    let secret = RequestSecret::from_bytes(&Zeroizing::new(secret));
    Ok(Some((token_hash, secret.map_err(|_| Refusal::Flash)?)))
}

/// The key is in flash before the registry can hear of it, since a token is good for only one key.
fn request(
    token_hash: &[u8; 32],
    log: &mut Log<impl Flash>,
    rng: &mut impl CryptoRng,
) -> Result<Vec<u8>, Refusal> {
    let secret = match stored_key(log)? {
        Some((latest, secret)) if latest == token_hash => secret,
        earlier => {
            let secret = RequestSecret::generate(rng);
            let stored = log.transact(|log| {
                if let Some((earlier, _)) = earlier {
                    log.set(PROVISIONING, &earlier, None)?;
                }
                log.set(PROVISIONING, token_hash, Some(&secret.to_bytes()[..]))
            });
            stored.map_err(|_| Refusal::Flash)?;
            secret
        }
    };
    Ok(secret.request(token_hash).to_bytes())
}

#[inline(never)]
fn enrol(
    response: Zeroizing<Vec<u8>>,
    log: &mut Log<impl Flash>,
    unix: u64,
    rng: &mut impl CryptoRng,
) -> Result<(), Refusal> {
    let (token_hash, secret) = stored_key(log)?.ok_or(Refusal::OutOfTurn)?;
    let mut enrolment = Enrolment::new(&secret, &response, unix, rng).or(Err(Refusal::Unusable))?;
    drop(response);
    check_profiles(&enrolment).or(Err(Refusal::Unusable))?;
    enrolment.token_hash = token_hash;
    let stored = log.transact(|log| {
        log.set(PROVISIONING, &enrolment.token_hash, None)?;
        let key = [Record::Enrolment as u8];
        log.set(Table::Records as u8, &key, Some(&enrolment.to_bytes()))
    });
    stored.map_err(|_| Refusal::Flash)
}

/// A device takes only one enrolment, so it must never store one with which it cannot start.
fn check_profiles(enrolment: &Enrolment) -> gridseal_engine::Result<()> {
    let (first, standby) = enrolment.client_profiles()?;
    let check = |profile| Client::new(profile, Timing::default()).map(drop);
    Ok(check(first).and(standby.map_or(Ok(()), check))?)
}
