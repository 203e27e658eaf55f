//! What the system tests share.

mod backhaul;
mod browser;
pub(crate) mod clock;
pub(crate) mod database;
mod directory;
mod disk;
pub(crate) mod http;
mod insider;
pub(crate) mod markdown;
mod meter;
pub(crate) mod modem;
mod network;
pub(crate) mod p1;
mod program;
pub(crate) mod pty;
mod radio;
mod server_pair;
mod shell;
mod system;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub(crate) use self::backhaul::Backhaul;
pub(crate) use self::browser::Browser;
pub(crate) use self::disk::SmallDisk;
pub(crate) use self::insider::insider;
pub(crate) use self::meter::Meter;
pub(crate) use self::network::Network;
pub(crate) use self::program::{Background, GRIDSEAL, METER, Program, signal};
pub(crate) use self::radio::Radio;
pub(crate) use self::server_pair::{Server, ServerPair};
pub(crate) use self::shell::Shell;
pub(crate) use self::system::System;

/// Long enough for a busy machine. Nothing waits this long unless it has failed.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

/// Repeats `check` until it holds. A long wait looks less often, since most checks start a program.
pub(crate) async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !check().await {
        let waited = began.elapsed();
        assert!(waited < PATIENCE, "gave up waiting until {what}");
        let pause = (waited / 10).clamp(Duration::from_millis(100), Duration::from_millis(500));
        tokio::time::sleep(pause).await;
    }
}

/// A number from the environment.
pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

pub(crate) fn free_address() -> std::net::SocketAddr {
    gridseal_cli::cluster::free_address().unwrap()
}

pub(crate) fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A public sample file. Tests that need one are ignored unless asked for.
pub(crate) fn sample(name: &str) -> String {
    let dir = std::env::var_os("GRIDSEAL_SAMPLES")
        .expect("set GRIDSEAL_SAMPLES to the directory of the sample files");
    PathBuf::from(dir).join(name).to_str().unwrap().to_owned()
}

/// The text of `field` in each object of a JSON list.
pub(crate) fn column(list: &serde_json::Value, field: &str) -> Vec<String> {
    list.as_array()
        .unwrap()
        .iter()
        .map(|row| row[field].as_str().unwrap().to_owned())
        .collect()
}
