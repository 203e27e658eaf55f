//! Appliances and displays in the home. The [`Roster`] says who may speak, the agent's listener
//! serves them, and [`Device`] is the other end.

pub(crate) mod cli;
mod device;
pub(crate) mod device_cli;
mod listener;
mod roster;

use std::fs::{File, OpenOptions};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};

pub use self::device::Device;
pub(crate) use self::listener::Listener;
pub use self::roster::{Invitation, Roster};

pub(crate) const DEFAULT_ADDRESS: &str = "127.0.0.1:7410";

/// `IP:PORT`, or a port alone, which is on loopback.
pub(crate) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse::<u16>()
        .map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or_else(|_| text.parse())
        .map_err(|_| "give a port, or IP:PORT")
}

/// A file to lock. It is not the one with the data, since saving puts a new file in that one's place.
fn lock_file(path: &Path) -> Result<File> {
    OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)
        .with_context(|| format!("cannot open {}", path.display()))
}
