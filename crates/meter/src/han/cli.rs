//! `gridseal-meter han`: the owner's commands.

use std::io::Write;

use anyhow::{Context, Result};
use gridseal_protocol::han::{DeviceId, InstallCode};
use serde_json::json;
use zeroize::Zeroizing;

use super::{Invitation, Roster};
use crate::cli::Home;
use crate::enrolment;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Let a device pair by its install code, and print its sub-meter number
    #[command(
        after_help = "Example:\n  gridseal-meter han pair --dir meter --name \"Heat pump\" $(gridseal-meter device new --dir pump)"
    )]
    Pair {
        #[command(flatten)]
        home: Home,
        /// The device's ID: 16 hexadecimal digits
        id: DeviceId,
        /// Its install code: 32 hexadecimal digits, with or without hyphens
        #[arg(env = "GRIDSEAL_INSTALL_CODE", hide_env_values = true)]
        code: String,
        #[command(flatten)]
        invitation: Invitation,
    },
    /// List the devices
    #[command(after_help = "Example:\n  gridseal-meter han list --dir meter")]
    List {
        #[command(flatten)]
        home: Home,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Shut a device out and erase its secrets; its readings stay
    #[command(after_help = "Example:\n  gridseal-meter han unpair --dir meter 00124b0001a2b3c4")]
    Unpair {
        #[command(flatten)]
        home: Home,
        /// The device's ID
        id: DeviceId,
    },
}

impl Command {
    pub(crate) async fn execute(self) -> Result<()> {
        match self {
            Self::Pair {
                home,
                id,
                code,
                invitation,
            } => {
                let code = install_code(&Zeroizing::new(code))?;
                let number = roster(&home)?.pair(id, code, invitation).await?;
                Ok(writeln!(std::io::stdout(), "{number}")?)
            }
            Self::List { home, json } => {
                let list = list(&mut roster(&home)?, json).await?;
                Ok(writeln!(std::io::stdout(), "{list}")?)
            }
            Self::Unpair { home, id } => roster(&home)?.unpair(id).await,
        }
    }
}

fn roster(home: &Home) -> Result<Roster> {
    enrolment::load(&home.dir).and_then(|_| Roster::open(&home.dir))
}

/// Parsed here and not by clap, whose error would repeat the secret.
fn install_code(text: &str) -> Result<InstallCode> {
    let digits = Zeroizing::new(text.trim().replace(['-', ' '], ""));
    let bytes = hex::decode(&*digits).ok().map(Zeroizing::new);
    bytes
        .and_then(|bytes| InstallCode::from_bytes(&bytes).ok())
        .context("an install code is 32 hexadecimal digits; check the device's label")
}

async fn list(roster: &mut Roster, as_json: bool) -> Result<String> {
    let turn = roster.turn().await?;
    let mut lines = vec!["ID                NUMBER  STATE    DISPLAY  NAME".to_owned()];
    let mut devices = Vec::new();
    for entry in turn.entries() {
        let (id, number, name) = (entry.id().to_string(), entry.number, &entry.name);
        let state = if turn.is_paired(entry.id()) {
            "paired"
        } else {
            "invited"
        };
        let display = if entry.display { "yes" } else { "no" };
        lines.push(format!("{id}  {number:<6}  {state:7}  {display:7}  {name}"));
        devices.push(json!({
            "id": id,
            "number": number,
            "state": state,
            "display": entry.display,
            "name": name,
        }));
    }
    Ok(if as_json {
        json!({ "devices": devices }).to_string()
    } else {
        lines.join("\n")
    })
}
