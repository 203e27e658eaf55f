//! The flags that give a join token.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use gridseal_api::v1::JoinToken;

/// A join token, given directly or in a file.
#[derive(Clone, clap::Args)]
pub struct TokenOptions {
    /// The join token
    #[arg(
        long,
        env = "GRIDSEAL_TOKEN",
        hide_env_values = true,
        value_name = "TOKEN"
    )]
    token: Option<String>,
    /// A file that holds the join token, which keeps it out of the process list
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl TokenOptions {
    pub fn read(&self) -> Result<Option<JoinToken>> {
        let text = match (&self.token, &self.token_file) {
            (Some(token), _) => token.clone(),
            (None, Some(path)) => std::fs::read_to_string(path).map_err(|error| {
                anyhow!(
                    "cannot read {}: {error}; check the path given to --token-file",
                    path.display()
                )
            })?,
            (None, None) => return Ok(None),
        };
        Ok(Some(text.parse()?))
    }

    pub fn require(&self) -> Result<JoinToken> {
        self.read()?
            .ok_or_else(|| anyhow!("a join token is needed to enrol; pass --token or --token-file"))
    }
}
