//! Remembers that the standby is in use, so that a restart need not wait for a dead station again.

use std::path::{Path, PathBuf};
use std::time::Duration;

use gridseal_store::{Format, file};

/// It is there while the standby is in use, and holds the Unix time from which that has been so.
const FILE: &str = "standby";
const FORMAT: Format = Format {
    kind: "meter standby file",
    version: 1,
};
/// In place of a time: the standby has yet to be tried.
const UNTRIED: u64 = 0;
/// A start that comes later than this tries the first station.
const LONGEST_STAY: Duration = Duration::from_secs(3600);

pub(crate) fn is_in_use(dir: &Path) -> bool {
    dir.join(FILE).exists()
}

pub(super) struct Memory {
    path: PathBuf,
    /// Whether the standby is in use, if the file is up to date on that.
    is_at_standby: Option<bool>,
}

impl Memory {
    /// Also says for how long to stay at the standby, if the agent is to begin there. A file that
    /// cannot be read costs only some seconds, so it is no error.
    pub(super) fn load(dir: &Path, now: u64) -> (Self, Option<Duration>) {
        let path = dir.join(FILE);
        let (is_at_standby, stay) = match file::load::<u64>(&path, FORMAT) {
            Ok(None) => (Some(false), None),
            Ok(Some(UNTRIED)) => (None, Some(LONGEST_STAY)),
            Ok(Some(since)) => {
                let age = Duration::from_secs(now.abs_diff(since));
                let stay = LONGEST_STAY.checked_sub(age);
                (stay.map(|_| true), stay)
            }
            Err(_) => (None, None),
        };
        (
            Self {
                path,
                is_at_standby,
            },
            stay,
        )
    }

    /// A station has served the meter. Only a change is written.
    pub(super) fn served(&mut self, by_standby: bool, now: u64) {
        if self.is_at_standby.replace(by_standby) != Some(by_standby) {
            match by_standby {
                true => tracing::warn!("reporting through the standby"),
                false => tracing::info!("reporting through the first station again"),
            }
            self.store(by_standby.then_some(now.max(UNTRIED + 1)));
        }
    }

    /// The agent stops while a station is in trouble, so the next run begins at the other. Runs
    /// that are too short to fail over would otherwise never get there.
    pub(super) fn stopped_in_trouble(&self, at_standby: bool) {
        self.store((!at_standby).then_some(UNTRIED));
    }

    fn store(&self, since: Option<u64>) {
        let stored = match since {
            Some(since) => file::save(&self.path, FORMAT, &since),
            None => file::remove(&self.path),
        };
        if let Err(error) = stored {
            tracing::warn!(%error, "cannot store which station is in use");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_is_at_the_standby_for_an_hour_and_after_a_run_that_ended_in_trouble() {
        let dir = tempfile::tempdir().unwrap();
        let start = |now| Memory::load(dir.path(), now);
        let stay = |now| start(now).1.map(|stay| stay.as_secs());
        assert_eq!(stay(1000), None);
        start(1000).0.stopped_in_trouble(false);
        assert_eq!(stay(90_000), Some(3600));

        start(90_000).0.served(true, 90_000);
        start(90_600).0.served(true, 90_600);
        assert_eq!([stay(90_600), stay(94_000)], [Some(3000), None]);
        start(94_000).0.served(true, 94_015);
        assert_eq!(stay(94_015), Some(3600));
        start(99_000).0.served(false, 99_000);
        assert!(!is_in_use(dir.path()));
    }
}
