//! The meter's memory of commands, which keeps any from being executed twice.

use alloc::vec;
use alloc::vec::Vec;

use super::{Body, SignedCommand, VerifiedCommand};
use crate::payload::{CommandResult, Outcome};
use crate::wire::{FORMAT_VERSION, Reader};
use crate::{Error, Serial};

const MAX_SIGNERS: usize = 16;
const MAX_RESULTS: usize = 32;

/// What to do with a verified command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Decision {
    /// **Store the ledger durably**, then execute, then call [`Ledger::finish`].
    Execute(Body),
    /// It has expired, is of an unknown kind, or is a repeat. Store the ledger and report this.
    Answer(CommandResult),
    /// A later command came first, or it is a repeat whose outcome has been forgotten. It must
    /// not be executed. The result says `Refused`, which must not replace an earlier report.
    Superseded(CommandResult),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Signer {
    serial: Serial,
    highest: u64,
    expires: u64,
}

/// The highest number of each of 16 signing keys, and the last 32 results.
///
/// A seventeenth key displaces the one whose certificate expires first, and from then on every
/// unlisted key that expires no later is refused. No clock takes part, so a station that sets
/// the meter's clock back cannot bring a forgotten command back to life.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ledger {
    /// In order of serial. A map would cost firmware 5 kB of code.
    signers: Vec<Signer>,
    /// The latest expiry of a displaced key.
    floor: u64,
    results: Vec<CommandResult>,
}

impl Ledger {
    /// The ledger of a meter that has had no command.
    pub fn new() -> Self {
        Self::default()
    }

    /// Decides on a command at the unix time `now`, and spends its number.
    ///
    /// One that is to be executed counts as failed until [`Ledger::finish`] says otherwise, so a
    /// crash in between never leads to a second try.
    pub fn admit(&mut self, command: &VerifiedCommand, now: u64) -> Decision {
        let command = &command.0;
        if let Some(known) = self.find(command) {
            return Decision::Answer(*known);
        }
        let signer = command.signer();
        let is_new = match self.place_of(signer.serial()) {
            Ok(known) => command.number() > self.signers[known].highest,
            Err(_) => signer.expires() > self.floor,
        };
        if !is_new {
            return Decision::Superseded(result(command, Outcome::Refused, now));
        }
        self.spend(Signer {
            serial: signer.serial(),
            highest: command.number(),
            expires: signer.expires(),
        });
        match command.body() {
            _ if now >= command.expires() => {
                Decision::Answer(self.note(command, Outcome::Expired, now))
            }
            None => Decision::Answer(self.note(command, Outcome::Refused, now)),
            Some(body) => {
                self.note(command, Outcome::Failed, now);
                Decision::Execute(body)
            }
        }
    }

    /// Notes how an execution went, and gives the result to report. Store the ledger again.
    pub fn finish(
        &mut self,
        command: &VerifiedCommand,
        outcome: Outcome,
        now: u64,
    ) -> CommandResult {
        let result = result(&command.0, outcome, now);
        if let Some(known) = self.find(&command.0) {
            *known = result;
        }
        result
    }

    /// The results that it remembers, oldest first.
    pub fn results(&self) -> impl Iterator<Item = &CommandResult> {
        self.results.iter()
    }

    fn find(&mut self, command: &SignedCommand) -> Option<&mut CommandResult> {
        let key = (command.signer().serial(), command.number());
        self.results
            .iter_mut()
            .find(|result| (result.signer, result.number) == key)
    }

    fn place_of(&self, serial: Serial) -> Result<usize, usize> {
        (self.signers).binary_search_by_key(&serial, |signer| signer.serial)
    }

    fn spend(&mut self, signer: Signer) {
        match self.place_of(signer.serial) {
            Ok(known) => self.signers[known] = signer,
            Err(place) => self.signers.insert(place, signer),
        }
        if self.signers.len() > MAX_SIGNERS
            && let Some(first) = (0..self.signers.len()).min_by_key(|at| self.signers[*at].expires)
        {
            self.floor = self.floor.max(self.signers.remove(first).expires);
        }
    }

    fn note(&mut self, command: &SignedCommand, outcome: Outcome, now: u64) -> CommandResult {
        if self.results.len() >= MAX_RESULTS {
            self.results.remove(0);
        }
        let result = result(command, outcome, now);
        self.results.push(result);
        result
    }

    /// The ledger for storage: about 1 KiB at most, and not secret.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![
            FORMAT_VERSION,
            self.signers.len() as u8,
            self.results.len() as u8,
        ];
        bytes.extend(self.floor.to_be_bytes());
        for signer in &self.signers {
            bytes.extend(signer.serial.0);
            bytes.extend(signer.highest.to_be_bytes());
            bytes.extend(signer.expires.to_be_bytes());
        }
        bytes.extend(self.results.iter().flat_map(CommandResult::encode));
        bytes
    }

    /// Loads what [`Ledger::to_bytes`] wrote. Never answer an error with an empty ledger.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::after(FORMAT_VERSION, bytes, "command ledger")?;
        let [signers, results] = reader.array()?.map(usize::from);
        if signers > MAX_SIGNERS || results > MAX_RESULTS {
            return Err(reader.malformed());
        }
        let mut ledger = Self {
            floor: reader.u64()?,
            ..Self::default()
        };
        for _ in 0..signers {
            let signer = Signer {
                serial: Serial(*reader.array()?),
                highest: reader.u64()?,
                expires: reader.u64()?,
            };
            if ledger.place_of(signer.serial).is_ok() {
                return Err(reader.malformed());
            }
            ledger.spend(signer);
        }
        for _ in 0..results {
            ledger
                .results
                .push(CommandResult::decode(reader.bytes(CommandResult::LEN)?)?);
        }
        reader.finish()?;
        Ok(ledger)
    }
}

fn result(command: &SignedCommand, outcome: Outcome, now: u64) -> CommandResult {
    CommandResult {
        signer: command.signer().serial(),
        number: command.number(),
        outcome,
        time: now.try_into().unwrap_or(u32::MAX),
    }
}
