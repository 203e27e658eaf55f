//! Checks commands, carries each out at most once, and queues the results.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use gridseal_api::v1::Action;
use gridseal_protocol::command::{Body, Decision, Ledger, Recipient, SignedCommand};
use gridseal_protocol::payload::{CommandResult, Outcome};
use gridseal_store::{Error, Store, Table};

use crate::clock::Clock;
use crate::controls::Controls;
use crate::enrolment::Enrolment;
use crate::outbox::Outbox;

const LEDGER: Table<Vec<u8>> = Table::new("command ledger");
const PROGRAM_TIMEOUT: Duration = Duration::from_secs(30);

/// What carries out the commands that act on the supply.
pub(crate) enum Actuator {
    /// Gets the action and its argument as arguments of its own, with no shell between.
    Program(PathBuf),
    /// There is no real supply, only the state that the agent keeps.
    Virtual,
    /// A real meter with nothing to switch it: saying "executed" would be false.
    Missing,
}

pub(crate) struct Executor {
    store: Store,
    clock: Clock,
    ledger: Ledger,
    pub(crate) actuator: Actuator,
    pub(crate) controls: Controls,
}

impl Executor {
    pub(crate) fn load(store: &Store, clock: &Clock, actuator: Actuator) -> Result<Self> {
        let ledger = store
            .peek(|txn| txn.get(&LEDGER, ""))?
            .map_or_else(|| Ok(Ledger::new()), |bytes| Ledger::from_bytes(&bytes))?;
        Ok(Self {
            store: store.clone(),
            clock: clock.clone(),
            ledger,
            actuator,
            controls: Controls::load(store.dir())?,
        })
    }

    pub(crate) async fn handle(&mut self, bytes: &[u8], enrolment: &Enrolment) -> Result<()> {
        let Ok(signed) = SignedCommand::from_bytes(bytes) else {
            tracing::warn!("ignored a command that cannot be read");
            return Ok(());
        };
        let recipient = Recipient {
            ca: &enrolment.ca()?,
            provider: &enrolment.profile.provider,
            serials: &enrolment.serials(),
        };
        let command = match signed.verify(&recipient) {
            Ok(command) => command,
            Err(error) => {
                tracing::warn!(%error, "refused a command");
                let (signer, number) = (signed.signer().serial(), signed.number());
                return self
                    .record(Some(CommandResult {
                        signer,
                        number,
                        outcome: Outcome::Refused,
                        time: self.clock.now(),
                    }))
                    .await;
            }
        };
        let result = match self.ledger.admit(&command, self.clock.now().into()) {
            Decision::Answer(result) | Decision::Superseded(result) => result,
            Decision::Execute(body) => {
                self.record(None).await?;
                let outcome = self.execute(body).await;
                let action = Action::of(body).0;
                match &outcome {
                    Ok(()) => tracing::info!(%action, "executed a command"),
                    Err(error) => {
                        tracing::warn!(%action, cause = format!("{error:#}"), "a command failed")
                    }
                }
                self.ledger.finish(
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
        self.record(Some(result)).await
    }

    /// Stores the ledger, and with it a result to report.
    async fn record(&self, result: Option<CommandResult>) -> Result<()> {
        let ledger = self.ledger.to_bytes();
        let stored = self.store.write(move |txn| {
            // A home must be able to be reconnected with the disk full.
            txn.use_reserve();
            txn.put(&LEDGER, "", &ledger);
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
