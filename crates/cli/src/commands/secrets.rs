//! `gridseal secrets`: writing join secrets, passphrases and webhook keys.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use gridseal_store::file;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The files to create; one that exists is left as it is
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The user who is to own the new files, if not you
    #[arg(long, value_name = "UID")]
    owner: Option<u32>,
    /// Write keys for `gridseal bridge webhook`, in the form of Standard Webhooks
    #[arg(long)]
    webhook: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    for path in options.files.iter().filter(|path| !path.exists()) {
        let secret = rand::random::<[u8; 32]>();
        let line = match options.webhook {
            true => format!("whsec_{}", BASE64_STANDARD.encode(secret)),
            false => hex::encode(secret),
        };
        file::replace_with(path, |file| {
            writeln!(file, "{line}")
                .and_then(|()| std::os::unix::fs::fchown(&*file, options.owner, None))
                .with_context(|| format!("cannot write {}", path.display()))
        })?;
        eprintln!("created {}", path.display());
    }
    Ok(())
}
