//! What a bridge keeps in its directory.

use std::cell::RefCell;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use gridseal_store::{Format, file};

const CURSOR: Format = Format {
    kind: "bridge cursor",
    version: 1,
};
const RESULTS: Format = Format {
    kind: "bridge result list",
    version: 1,
};

pub(super) struct State {
    pub(super) cursor: Kept<Cursor>,
    pub(super) results: Kept<Results>,
    _lock: File,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Cursor {
    /// Tells this bridge from others.
    #[prost(string, tag = "1")]
    pub(super) id: String,
    /// Whose streams these places are in; empty until it has been reached.
    #[prost(string, tag = "2")]
    pub(super) provider: String,
    #[prost(uint64, tag = "3")]
    pub(super) readings: u64,
    /// The one that is under way, and at most one that waits.
    #[prost(message, repeated, tag = "4")]
    pub(super) replays: Vec<Replay>,
    #[prost(uint64, tag = "5")]
    pub(super) alarms: u64,
    /// Of the secret that it has logged in with, if any.
    #[prost(bytes, tag = "6")]
    pub(super) secret_hash: Vec<u8>,
}

/// A gap in the live stream, to be filled from the provider's store.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Replay {
    #[prost(uint64, tag = "1")]
    pub(super) after: u64,
    #[prost(string, tag = "2")]
    pub(super) page_token: String,
}

/// The command results that have been passed on.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Results {
    /// In order.
    #[prost(fixed64, repeated, tag = "1")]
    pub(super) digests: Vec<u64>,
}

impl State {
    pub(super) fn open(dir: &Path) -> Result<Self> {
        file::create_dir(dir)?;
        let path = dir.join("bridge.lock");
        let cannot_lock = || format!("cannot lock {}", path.display());
        let lock = File::create(&path).with_context(cannot_lock)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(
                "another bridge is using {}; give each its own --dir",
                dir.display()
            ),
            Err(TryLockError::Error(error)) => return Err(error).with_context(cannot_lock),
        }
        let cursor = Kept::<Cursor>::open(dir.join("cursor"), CURSOR)?;
        if cursor.get().id.is_empty() {
            cursor.update(|cursor| cursor.id = hex::encode(rand::random::<[u8; 6]>()))?;
        }
        Ok(Self {
            cursor,
            results: Kept::open(dir.join("results"), RESULTS)?,
            _lock: lock,
        })
    }
}

/// A value that changes on disk first.
pub(super) struct Kept<T> {
    path: PathBuf,
    format: Format,
    value: RefCell<T>,
}

impl<T: prost::Message + Default + Clone + PartialEq> Kept<T> {
    pub(super) fn open(path: PathBuf, format: Format) -> Result<Self> {
        Ok(Self {
            value: RefCell::new(file::load(&path, format)?.unwrap_or_default()),
            path,
            format,
        })
    }

    pub(super) fn get(&self) -> T {
        self.value.borrow().clone()
    }

    pub(super) fn update(&self, change: impl FnOnce(&mut T)) -> Result<()> {
        let mut value = self.get();
        change(&mut value);
        self.set(value)
    }

    pub(super) fn set(&self, value: T) -> Result<()> {
        if value != *self.value.borrow() {
            file::save(&self.path, self.format, &value)?;
            self.value.replace(value);
        }
        Ok(())
    }
}
