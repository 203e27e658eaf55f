//! What can go wrong with a store or a file.

use std::io;
use std::path::{Path, PathBuf};

/// Why something could not be read or kept.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot use {}: {cause}; check the path and its permissions", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{} is in use by another process; stop that one or choose another directory", .0.display())]
    Locked(PathBuf),
    #[error("{} is not a Gridseal {expected}; check the path", path.display())]
    WrongKind {
        path: PathBuf,
        expected: &'static str,
    },
    #[error("{} has format version {found} and this release reads up to {known}; upgrade Gridseal", path.display())]
    Newer {
        path: PathBuf,
        found: u32,
        known: u32,
    },
    #[error("{0} is damaged; restore it from a backup")]
    Damaged(String),
    #[error("{} is not empty; restore into a new directory", .0.display())]
    NotEmpty(PathBuf),
    #[error("the disk is full; new data is refused until there is room")]
    DiskFull,
    #[error("cannot use the database: {0}")]
    Database(String),
    #[error("the schema already holds a service's state; choose another --database-schema")]
    Occupied,
    #[error("{0}")]
    Passphrase(String),
    #[error("the store has failed: {0}")]
    Failed(String),
}

impl Error {
    pub(crate) fn io(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Io {
            path: path.to_owned(),
            cause,
        }
    }

    pub(crate) fn damaged(path: &Path, how: impl std::fmt::Display) -> Self {
        Self::Damaged(format!("{} ({how})", path.display()))
    }
}
