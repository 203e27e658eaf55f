//! Checks commands, carries each out at most once, and queues the results.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use gridseal_api::v1::{Action, Trust};
use gridseal_protocol::Serial;
use gridseal_protocol::command::{Body, Decision, Ledger, Recipient, SignedCommand};
use gridseal_protocol::payload::{CommandResult, Outcome};
use gridseal_store::{Error, Store};

use crate::clock::Clock;
use crate::controls::Controls;
use crate::enrolment::Enrolment;
use crate::ledgers;
use crate::outbox::Outbox;

const PROGRAM_TIMEOUT: Duration = Duration::from_secs(30);
/// As many commands as can wait for a meter.
pub(crate) const MAX_REMEMBERED: usize = 64;
/// For how long after it has renewed under new keys a meter obeys commands under the old, which may
/// have been on their way. It cannot wait to hear of `retire`, since its station can withhold that.
const OLD_KEYS_SECONDS: u64 = 7 * 86_400;

/// What carries out the commands that act on the supply.
pub(crate) enum Actuator {
    /// Gets the action and its argument as arguments of its own, with no shell between.
    Program(PathBuf),
    /// There is no real supply, only the state that the agent keeps.
    Virtual,
    /// A real meter with nothing to switch it: saying "executed" would be false.
    Missing,
}

/// When a command was dealt with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Handled {
    Now,
    /// It is a repeat, or nothing can be done with it.
    Before,
    /// Its signature is wrong, so its result must not be sealed, and has not been queued.
    Unverified(CommandResult),
}

pub(crate) struct Executor {
    store: Store,
    clock: Clock,
    /// The signers and numbers of the latest commands whose results this run has queued.
    answered: VecDeque<(Serial, u64)>,
    actuator: Actuator,
    pub(crate) controls: Controls,
}

impl Executor {
    pub(crate) fn load(store: &Store, clock: &Clock, actuator: Actuator) -> Result<Self> {
        // A damaged ledger stops the agent at its start, where that is noticed.
        store.peek(ledgers::results)?;
        Ok(Self {
            store: store.clone(),
            clock: clock.clone(),
            answered: VecDeque::new(),
            actuator,
            controls: Controls::load(store.dir())?,
        })
    }

    /// Must come before the first command.
    pub(crate) async fn settle_ledgers(&self, enrolment: &Enrolment) -> Result<()> {
        let trust = enrolment.trust.clone();
        self.store
            .write(move |txn| ledgers::settle(txn, &trust))
            .await
    }

    /// From now on, a command that acts on the supply fails unless a program carries it out.
    pub(crate) fn serve_real_meter(&mut self) {
        if matches!(self.actuator, Actuator::Virtual) {
            self.actuator = Actuator::Missing;
        }
    }

    /// A station offers a command until it has the result. While `results_wait` in the outbox, that
    /// of a repeat may be among them, so it is not queued again.
    pub(crate) async fn handle(
        &mut self,
        bytes: &[u8],
        enrolment: &Enrolment,
        results_wait: bool,
    ) -> Result<Handled> {
        let Ok(signed) = SignedCommand::from_bytes(bytes) else {
            tracing::warn!("ignored a command that cannot be read");
            return Ok(Handled::Before);
        };
        let id = (signed.signer().serial(), signed.number());
        let is_repeat = self.answered.contains(&id);
        if !(is_repeat && results_wait)
            && let Some(refusal) = self.answer(signed, enrolment).await?
        {
            if enrolment.seals() {
                return Ok(Handled::Unverified(refusal));
            }
            self.record(None, Some(refusal)).await?;
        }
        if is_repeat {
            return Ok(Handled::Before);
        }
        self.answered.truncate(MAX_REMEMBERED - 1);
        self.answered.push_front(id);
        Ok(Handled::Now)
    }

    /// Queues the result, or else returns it if the command is not the provider's to this meter.
    async fn answer(
        &mut self,
        signed: SignedCommand,
        enrolment: &Enrolment,
    ) -> Result<Option<CommandResult>> {
        let (trust, signer) = (&enrolment.trust, signed.signer().serial());
        let recipient = Recipient {
            ca: &trust.key_to_check(signer)?,
            provider: &enrolment.profile.provider,
            serials: &enrolment.serials(),
        };
        let own = enrolment.credential()?.certificate().clone();
        // A station can set the one clock back, but not the other.
        let age = (self.clock.raw().unix.max(self.clock.now().into())).saturating_sub(own.issued());
        let verified = match is_outdated(trust, signer, own.serial(), age) {
            true => Err(gridseal_protocol::Error::NotAuthentic(
                "a command under the CA's old keys",
            )),
            false => signed.verify(&recipient),
        };
        let key = recipient.ca.to_bytes();
        let command = match verified {
            Ok(command) => command,
            Err(error) => {
                tracing::warn!(%error, "refused a command");
                return Ok(Some(CommandResult {
                    signer,
                    number: signed.number(),
                    outcome: Outcome::Refused,
                    time: self.clock.now(),
                }));
            }
        };
        let mut ledger = self.store.read(move |txn| ledgers::load(txn, &key)).await?;
        let result = match ledger.admit(&command, self.clock.now().into()) {
            Decision::Answer(result) | Decision::Superseded(result) => result,
            Decision::Execute(body) => {
                self.record(Some((key, ledger.clone())), None).await?;
                let outcome = self.execute(body).await;
                let action = Action::of(body).0;
                match &outcome {
                    Ok(()) => tracing::info!(%action, "executed a command"),
                    Err(error) => {
                        tracing::warn!(%action, cause = format!("{error:#}"), "a command failed")
                    }
                }
                ledger.finish(
                    &command,
                    if outcome.is_ok() {
                        Outcome::Executed
                    } else {
                        Outcome::Failed
                    },
                    self.clock.now().into(),
                )
            }
        };
        self.record(Some((key, ledger)), Some(result))
            .await
            .map(|()| None)
    }

    /// For a meter that begins to seal: its provider no longer believes the results that are on their way.
    pub(crate) async fn report_again(&self) -> Result<()> {
        let results: Vec<_> = self.store.read(ledgers::results).await?;
        let queued = self.store.write(move |txn| {
            results
                .iter()
                .try_for_each(|result| Outbox::add_result(txn, result))
        });
        Ok(queued.await?)
    }

    /// Stores the ledger of an issuing key, and with it a result to report.
    async fn record(
        &self,
        ledger: Option<([u8; 33], Ledger)>,
        result: Option<CommandResult>,
    ) -> Result<()> {
        let stored = self.store.write(move |txn| {
            // A home must be able to be reconnected with the disk full.
            txn.use_reserve();
            if let Some((key, ledger)) = &ledger {
                ledgers::save(txn, key, ledger);
            }
            result.map_or(Ok::<_, Error>(()), |result| {
                Outbox::add_result(txn, &result)
            })
        });
        Ok(stored.await?)
    }

    async fn execute(&self, body: Body) -> Result<()> {
        let is_the_agents_own = matches!(body, Body::SetReportingInterval(_) | Body::ReadNow);
        match &self.actuator {
            Actuator::Program(program) if !is_the_agents_own => run(program, body).await?,
            Actuator::Missing if !is_the_agents_own => {
                bail!("nothing here can act on the supply; pass --command-program")
            }
            _ => {}
        }
        self.controls.apply(body)
    }
}

/// Whether `signer` is under keys that the meter has left behind. Its `own` certificate is `age` seconds old.
fn is_outdated(trust: &Trust, signer: Serial, own: Serial, age: u64) -> bool {
    trust.key_set_of(signer) < trust.key_set_of(own) && age > OLD_KEYS_SECONDS
}

async fn run(program: &PathBuf, body: Body) -> Result<()> {
    let (action, argument) = Action::of(body);
    let mut command = tokio::process::Command::new(program);
    command
        .arg(action.to_string())
        .args(argument.map(|argument| argument.to_string()))
        .stdin(Stdio::null())
        .kill_on_drop(true);
    let status = tokio::time::timeout(PROGRAM_TIMEOUT, command.status())
        .await
        .context("the program took too long")?;
    let status = status.with_context(|| format!("cannot run {}", program.display()))?;
    ensure!(
        status.success(),
        "{} ended with {status}",
        program.display()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use gridseal_api::draw_serial;
    use gridseal_api::v1::KeySet;

    use super::*;

    #[test]
    fn the_old_keys_command_a_renewed_meter_for_a_week() {
        let trust = Trust {
            next: Some(KeySet {
                number: 1,
                ..Default::default()
            }),
            next_is_active: true,
            ..Default::default()
        };
        let outdated = |signer, own, days: u64| {
            is_outdated(&trust, draw_serial(signer), draw_serial(own), days * 86_400)
        };
        assert!(outdated(0, 1, 8));
        assert!(
            !outdated(0, 1, 7) && !outdated(0, 0, 8) && !outdated(1, 0, 8) && !outdated(1, 1, 8)
        );
    }
}
