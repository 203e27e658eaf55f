//! Checks commands, lets each be carried out at most once, and queues the results.

use alloc::boxed::Box;
use alloc::vec::Vec;

use gridseal_protocol::command::{
    Body, Decision, Ledger, Recipient, SignedCommand, VerifiedCommand,
};
use gridseal_protocol::payload::{CommandResult, Outcome};
use gridseal_protocol::trust::Trust;
use gridseal_protocol::{Certificate, Serial};

use crate::event::Events;
use crate::{Controls, Enrolment, Event, Result, Room, Storage, ledgers, outbox};

/// For how long after it has renewed under new keys a meter obeys commands under the old, which may
/// have been on their way. It cannot wait to hear of `retire`, since its station can withhold that.
const OLD_KEYS_SECONDS: u64 = 7 * 86_400;

/// The issuing key that a ledger belongs to.
type LedgerKey = [u8; 33];

/// When a command was dealt with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Handled {
    Now,
    /// It is a repeat, or nothing can be done with it.
    Before,
    /// Its signature is wrong, so its result must not be sealed, and has not been queued.
    Unverified(CommandResult),
}

/// What a command is judged by.
pub(crate) struct Situation<'a> {
    pub(crate) enrolment: &'a Enrolment,
    pub(crate) certificate: &'a Certificate,
    /// By the station's clock, and by the host's.
    pub(crate) time: u64,
    pub(crate) host_time: u64,
    /// Results wait to be sent, so that of a repeat may be among them, and is not queued again.
    pub(crate) results_wait: bool,
}

/// A command whose number is spent, and which counts as failed until the host says otherwise.
struct Begun {
    key: LedgerKey,
    command: VerifiedCommand,
    body: Body,
}

pub(crate) struct Commands {
    /// The signers and numbers of the latest commands whose results this run has queued.
    answered: Vec<(Serial, u64)>,
    max_answered: usize,
    begun: Option<Box<Begun>>,
    pub(crate) controls: Controls,
}

impl Commands {
    pub(crate) fn open(
        storage: &mut impl Storage,
        trust: Trust<'_>,
        max_answered: usize,
    ) -> Result<Self> {
        let trusted = trust.sets().map(|keys| keys.issuing_key.to_vec());
        let trusted: Vec<_> = trusted.collect();
        storage.write(Room::Reserve, move |tables| {
            ledgers::settle(tables, &trusted)
        })?;
        Ok(Self {
            answered: Vec::new(),
            max_answered,
            begun: None,
            controls: Controls::load(storage)?,
        })
    }

    pub(crate) fn begun(&self) -> Option<Body> {
        self.begun.as_ref().map(|begun| begun.body)
    }

    /// A station offers a command until it has the result, so none is taken while one is under way.
    pub(crate) fn handle(
        &mut self,
        bytes: &[u8],
        situation: &Situation<'_>,
        storage: &mut impl Storage,
        events: &mut Events,
    ) -> Result<Handled> {
        if self.begun.is_some() {
            return Ok(Handled::Before);
        }
        let Ok(signed) = SignedCommand::from_bytes(bytes) else {
            events.push(Event::UnreadableCommand);
            return Ok(Handled::Before);
        };
        let id = (signed.signer().serial(), signed.number());
        let is_repeat = self.answered.contains(&id);
        if !(is_repeat && situation.results_wait)
            && let Some(refusal) = self.admit(&signed, situation, storage, events)?
        {
            if situation.enrolment.seals() {
                return Ok(Handled::Unverified(refusal));
            }
            record(storage, None, Some(refusal))?;
        }
        if is_repeat {
            return Ok(Handled::Before);
        }
        self.answered.truncate(self.max_answered - 1);
        self.answered.insert(0, id);
        Ok(Handled::Now)
    }

    /// Begins the command or queues its result. If it is not the provider's to this meter, it returns the result.
    fn admit(
        &mut self,
        signed: &SignedCommand,
        situation: &Situation<'_>,
        storage: &mut impl Storage,
        events: &mut Events,
    ) -> Result<Option<CommandResult>> {
        let (enrolment, own) = (situation.enrolment, situation.certificate);
        let (trust, signer) = (enrolment.trust(), signed.signer().serial());
        let recipient = Recipient {
            ca: &trust.key_to_check(signer)?,
            provider: &enrolment.profile.provider,
            serials: &enrolment.serials(),
        };
        // A station can set the one clock back, but not the other.
        let age = (situation.host_time.max(situation.time)).saturating_sub(own.issued());
        let verified = match is_outdated(trust, signer, own.serial(), age) {
            true => Err(gridseal_protocol::Error::NotAuthentic(
                "a command under the CA's old keys",
            )),
            false => signed.verify(&recipient),
        };
        let command = match verified {
            Ok(command) => command,
            Err(error) => {
                events.push(Event::RefusedCommand(error));
                return Ok(Some(CommandResult {
                    signer,
                    number: signed.number(),
                    outcome: Outcome::Refused,
                    time: situation.time.try_into().unwrap_or(u32::MAX),
                }));
            }
        };
        let key = recipient.ca.to_bytes();
        let mut ledger = storage.read(|tables| ledgers::load(tables, &key))?;
        match ledger.admit(&command, situation.time) {
            Decision::Answer(result) | Decision::Superseded(result) => {
                record(storage, Some((key, ledger)), Some(result))?;
            }
            Decision::Execute(body) => {
                record(storage, Some((key, ledger)), None)?;
                self.begun = Some(Box::new(Begun { key, command, body }));
            }
        }
        Ok(None)
    }

    /// Queues the result of the command that has been begun, if there is one.
    pub(crate) fn finish(
        &mut self,
        has_succeeded: bool,
        time: u64,
        storage: &mut impl Storage,
        events: &mut Events,
    ) -> Result<()> {
        let Some(begun) = self.begun.take() else {
            return Ok(());
        };
        let mut outcome = Outcome::Failed;
        if has_succeeded {
            events.push(match self.controls.apply(begun.body, storage) {
                Ok(()) => {
                    outcome = Outcome::Executed;
                    Event::Executed(begun.body)
                }
                Err(error) => Event::ControlsNotStored(begun.body, error),
            });
        }
        let mut ledger = storage.read(|tables| ledgers::load(tables, &begun.key))?;
        let result = ledger.finish(&begun.command, outcome, time);
        record(storage, Some((begun.key, ledger)), Some(result))
    }
}

/// Stores the ledger of an issuing key, and with it a result to report. A home must be able to be
/// reconnected with the storage full.
fn record(
    storage: &mut impl Storage,
    ledger: Option<(LedgerKey, Ledger)>,
    result: Option<CommandResult>,
) -> Result<()> {
    storage.write(Room::Reserve, move |tables| {
        if let Some((key, ledger)) = &ledger {
            ledgers::save(tables, key, ledger)?;
        }
        result.map_or(Ok(()), |result| outbox::add_result(tables, &result))
    })
}

/// Whether `signer` is under keys that the meter has left behind. Its `own` certificate is `age` seconds old.
fn is_outdated(trust: Trust<'_>, signer: Serial, own: Serial, age: u64) -> bool {
    trust.key_set_of(signer) < trust.key_set_of(own) && age > OLD_KEYS_SECONDS
}

#[cfg(test)]
mod tests {
    use gridseal_protocol::trust::{KeySet, Successor};

    use super::*;

    #[test]
    fn the_old_keys_command_a_renewed_meter_for_a_week() {
        let keys = |number| KeySet {
            number,
            x509_root: &[],
            issuing_key: &[],
            revocation_key: &[],
        };
        let trust = Trust {
            oldest: keys(0),
            next: Some(Successor {
                keys: keys(1),
                endorsement: &[],
                is_active: true,
            }),
        };
        let under = |key_set: u64| Serial(key_set.to_be_bytes());
        let outdated =
            |signer, own, days: u64| is_outdated(trust, under(signer), under(own), days * 86_400);
        assert!(outdated(0, 1, 8));
        assert!(
            !outdated(0, 1, 7) && !outdated(0, 0, 8) && !outdated(1, 0, 8) && !outdated(1, 1, 8)
        );
    }
}
