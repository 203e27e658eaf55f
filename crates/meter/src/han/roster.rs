//! A meter's home devices, in one file that the agent and the commands take turns at.
//!
//! The seeds are not in the store, whose log would keep the old ones that the ratchet must forget.

use std::fs::{File, TryLockError};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use gridseal_protocol::han::{DeviceId, InstallCode, Meter};
use gridseal_store::{Format, file};
use zeroize::Zeroize;

const FILE: &str = "han.key";
const LOCK_FILE: &str = "han.lock";
const FORMAT: Format = Format {
    kind: "meter han file",
    version: 1,
};
/// The lower ones are left to the sub-meters that inputs report.
const NUMBERS: RangeInclusive<u8> = 32..=255;
const MAX_NAME: usize = 64;
const LOCK_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, PartialEq, prost::Message)]
#[prost(skip_debug)]
struct Stored {
    /// Install codes and seeds, as the protocol's engine keeps them.
    #[prost(bytes, tag = "1")]
    secrets: Vec<u8>,
    #[prost(message, repeated, tag = "2")]
    entries: Vec<RosterEntry>,
    /// Every number that a device has ever had.
    #[prost(bytes, tag = "3")]
    numbers_given: Vec<u8>,
}

impl Drop for Stored {
    fn drop(&mut self) {
        self.secrets.zeroize();
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct RosterEntry {
    #[prost(fixed64, tag = "1")]
    id: u64,
    #[prost(uint32, tag = "2")]
    pub(super) number: u32,
    #[prost(string, tag = "3")]
    pub(super) name: String,
    #[prost(bool, tag = "4")]
    pub(super) display: bool,
}

impl RosterEntry {
    pub(super) fn id(&self) -> DeviceId {
        DeviceId(self.id.to_be_bytes())
    }
}

/// What the owner says about a device, beside its ID and code.
#[derive(Clone, Debug, Default, clap::Args)]
#[non_exhaustive]
pub struct Invitation {
    /// What to call it in the list
    #[arg(long)]
    pub name: Option<String>,
    /// Let it read the whole home's consumption
    #[arg(long)]
    pub display: bool,
    /// Its sub-meter number, such as an unpaired device's whose readings it continues [default: one never used]
    #[arg(long)]
    pub number: Option<u8>,
    /// End its present pairing; it keeps its number and name
    #[arg(long)]
    pub replace: bool,
}

/// The home devices of the meter in one directory. It may be changed while the agent runs.
pub struct Roster {
    path: PathBuf,
    lock: File,
    /// The file as it was last read or written here.
    stored: Stored,
    engine: Meter,
}

impl Roster {
    pub fn open(dir: &Path) -> Result<Self> {
        let mut roster = Self {
            path: dir.join(FILE),
            lock: super::lock_file(&dir.join(LOCK_FILE))?,
            stored: Stored::default(),
            engine: Meter::new(),
        };
        roster.reload()?;
        Ok(roster)
    }

    /// Lets a device pair with `code`, and returns its sub-meter number.
    pub async fn pair(
        &mut self,
        id: DeviceId,
        code: InstallCode,
        invitation: Invitation,
    ) -> Result<u8> {
        let mut turn = self.turn().await?;
        let mut stored = turn.0.stored.clone();
        let earlier = turn.entry(id).cloned();
        ensure!(
            invitation.replace || !turn.is_paired(id),
            "{id} is paired already; pass --replace to end that pairing and make a new one"
        );
        let name = invitation
            .name
            .or(earlier.as_ref().map(|entry| entry.name.clone()))
            .unwrap_or_default();
        ensure!(
            name.len() <= MAX_NAME && !name.contains(char::is_control),
            "a name has at most {MAX_NAME} bytes and no control characters"
        );
        stored.entries.retain(|entry| entry.id() != id);
        ensure!(
            stored.entries.len() < Meter::MAX_DEVICES,
            "a meter takes at most {} devices; unpair one first",
            Meter::MAX_DEVICES
        );
        let kept = earlier.and_then(|entry| entry.number.try_into().ok());
        let number = stored.give_number(invitation.number.or(kept))?;
        stored.entries.push(RosterEntry {
            id: u64::from_be_bytes(id.0),
            number: number.into(),
            name,
            display: invitation.display,
        });
        stored.entries.sort_by_key(|entry| entry.number);
        turn.engine().invite(id, code)?;
        turn.save(stored)?;
        Ok(number)
    }

    /// Erases a device's secrets. Nothing that it sends is taken once this has returned.
    pub async fn unpair(&mut self, id: DeviceId) -> Result<()> {
        let mut turn = self.turn().await?;
        ensure!(
            turn.engine().unpair(id),
            "there is no device {id} here; `gridseal-meter han list` shows them"
        );
        let mut stored = turn.0.stored.clone();
        stored.entries.retain(|entry| entry.id() != id);
        turn.save(stored)
    }

    /// Waits until nobody else is at the file, and catches up with it.
    pub(super) async fn turn(&mut self) -> Result<Turn<'_>> {
        let deadline = Instant::now() + LOCK_PATIENCE;
        while let Err(error) = self.lock.try_lock() {
            if !matches!(error, TryLockError::WouldBlock) || Instant::now() > deadline {
                bail!("cannot lock {}: {error}", self.path.display());
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        let turn = Turn(self);
        turn.0.reload()?;
        Ok(turn)
    }

    /// Someone else's change is like a restart: sessions end, and devices make new ones.
    fn reload(&mut self) -> Result<()> {
        let found: Stored = file::load(&self.path, FORMAT)?.unwrap_or_default();
        if found != self.stored {
            self.engine = match &found.secrets[..] {
                [] => Meter::new(),
                secrets => Meter::from_bytes(secrets)
                    .with_context(|| format!("{} is damaged", self.path.display()))?,
            };
            self.stored = found;
        }
        Ok(())
    }
}

impl Stored {
    fn give_number(&mut self, wanted: Option<u8>) -> Result<u8> {
        let unused = || {
            NUMBERS
                .into_iter()
                .find(|number| !self.numbers_given.contains(number))
        };
        let number = wanted
            .or_else(unused)
            .context("every number has been used; pass --number to reuse an unpaired device's")?;
        ensure!(
            NUMBERS.contains(&number),
            "a home device's number is from {} to {}",
            NUMBERS.start(),
            NUMBERS.end()
        );
        let mut entries = self.entries.iter();
        if let Some(holder) = entries.find(|entry| entry.number == u32::from(number)) {
            bail!("{} has the number {number}; unpair it first", holder.id());
        }
        if !self.numbers_given.contains(&number) {
            self.numbers_given.push(number);
        }
        Ok(number)
    }
}

/// The roster while its file is locked.
pub(super) struct Turn<'a>(&'a mut Roster);

impl Turn<'_> {
    pub(super) fn engine(&mut self) -> &mut Meter {
        &mut self.0.engine
    }

    pub(super) fn entries(&self) -> &[RosterEntry] {
        &self.0.stored.entries
    }

    pub(super) fn entry(&self, id: DeviceId) -> Option<&RosterEntry> {
        self.entries().iter().find(|entry| entry.id() == id)
    }

    /// Whether it has spent its install code.
    pub(super) fn is_paired(&self, id: DeviceId) -> bool {
        self.0.engine.devices().any(|device| device == (id, true))
    }

    /// Makes the engine's changes durable. Until that succeeds, it gives no frame to send.
    pub(super) fn save_secrets(&mut self) -> Result<()> {
        match self.0.engine.unstored() {
            Some(_) => self.save(self.0.stored.clone()),
            None => Ok(()),
        }
    }

    fn save(&mut self, mut stored: Stored) -> Result<()> {
        if let Some(mut secrets) = self.0.engine.unstored() {
            std::mem::swap(&mut stored.secrets, &mut secrets);
        }
        file::save(&self.0.path, FORMAT, &stored)?;
        self.0.engine.mark_stored();
        self.0.stored = stored;
        Ok(())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let _ = self.0.lock.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn pair(roster: &mut Roster, id: u8, number: Option<u8>) -> Result<u8> {
        let invitation = Invitation {
            number,
            ..Invitation::default()
        };
        let code = InstallCode::generate(&mut rand::rng());
        roster.pair(DeviceId([id; 8]), code, invitation).await
    }

    #[tokio::test]
    async fn numbers_run_out_rather_than_repeat() {
        let dir = tempfile::tempdir().unwrap();
        let mut roster = Roster::open(dir.path()).unwrap();
        roster.stored.numbers_given = (32..255).collect();
        file::save(&roster.path, FORMAT, &roster.stored).unwrap();

        assert_eq!(pair(&mut roster, 1, None).await.unwrap(), 255);
        roster.unpair(DeviceId([1; 8])).await.unwrap();
        let refusal = pair(&mut roster, 1, None).await.unwrap_err();
        assert!(refusal.to_string().contains("--number"));
        assert_eq!(pair(&mut roster, 1, Some(255)).await.unwrap(), 255);
    }

    #[tokio::test]
    async fn two_holders_fill_one_list_up_to_its_limit() {
        let dir = tempfile::tempdir().unwrap();
        let mut rosters = [(); 2].map(|()| Roster::open(dir.path()).unwrap());
        for id in 0..32 {
            let roster = &mut rosters[usize::from(id % 2)];
            assert_eq!(pair(roster, id, None).await.unwrap(), 32 + id);
        }
        let refusal = pair(&mut rosters[0], 32, None).await.unwrap_err();
        assert!(refusal.to_string().contains("at most 32"));
    }
}
