//! Carries out the commands that the engine has admitted.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use gridseal_api::v1::Action;
use gridseal_protocol::command::Body;

const PROGRAM_TIMEOUT: Duration = Duration::from_secs(30);

/// What acts on the supply.
pub(crate) enum Actuator {
    /// Gets the action and its argument as arguments of its own, with no shell between.
    Program(PathBuf),
    /// There is no real supply, only the state that the engine keeps.
    Virtual,
    /// A real meter with nothing to switch it: saying "executed" would be false.
    Missing,
}

impl Actuator {
    /// From now on, a command that acts on the supply fails unless a program carries it out.
    pub(crate) fn serve_real_meter(&mut self) {
        if matches!(self, Self::Virtual) {
            *self = Self::Missing;
        }
    }

    pub(crate) async fn execute(&self, body: Body) -> Result<()> {
        let is_the_agents_own = matches!(body, Body::SetReportingInterval(_) | Body::ReadNow);
        match self {
            Self::Program(program) if !is_the_agents_own => run(program, body).await,
            Self::Missing if !is_the_agents_own => {
                bail!("nothing here can act on the supply; pass --command-program")
            }
            _ => Ok(()),
        }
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
