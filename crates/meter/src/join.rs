//! Enrolling on the first run, for a meter that the registry's members file lists.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use gridseal_api::v1::Role;
use gridseal_client::{JoinSecret, keep_trying};

use crate::enrolment;

/// The meter may well start before its registry and its station.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
#[command(next_help_heading = "Joining")]
pub(crate) struct JoinOptions {
    /// If the meter has not enrolled, do so with the secret in this file; needs --registry
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Where to enrol with the secret
    #[arg(long, value_name = "HOST:PORT")]
    registry: Option<String>,
}

impl JoinOptions {
    pub(crate) async fn enroll(&self, dir: &Path) -> Result<()> {
        let (Some(path), Err(_)) = (&self.secret_file, enrolment::load(dir)) else {
            return Ok(());
        };
        let registry = (self.registry.as_deref())
            .context("a secret does not say where to enrol; pass --registry HOST:PORT")?;
        let token = JoinSecret::read(path)?.token(Role::Meter, registry);
        let name = keep_trying(PATIENCE, || enrolment::enroll(dir, &token, false)).await?;
        tracing::info!(name, "enrolled");
        Ok(())
    }
}
