//! The flags that services share.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Result, anyhow};
use gridseal_api::v1::{JoinToken, Role};
use gridseal_client::{JoinSecret, TokenOptions};
use gridseal_process::LogOptions;
use gridseal_process::settings::ConfigFile;
use gridseal_store::{Format, Store};

/// The port of a service that is told no other.
pub fn default_port(role: Role) -> u16 {
    7400 + (role as u16).saturating_sub(Role::Ca as u16)
}

/// The settings of every service.
#[derive(Clone, Debug, clap::Args)]
pub struct ServiceOptions {
    /// Where the service keeps its keys and data
    #[arg(long, value_name = "DIR")]
    pub dir: PathBuf,
    /// The address to serve on [default: 127.0.0.1, port 7400 for the CA, 7401 registry, 7402 gateway, 7403 aggregator, 7404 provider]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// The most connections without a client certificate; as many again may have one
    #[arg(long, default_value_t = 10_000, value_name = "N")]
    pub(crate) max_connections: usize,
    /// The most calls at once without a client certificate; as many again may have one
    #[arg(long, default_value_t = 4096, value_name = "N")]
    pub(crate) max_calls: usize,
    /// Serve /healthz, /readyz and Prometheus's /metrics here, over plain HTTP
    #[arg(long, value_name = "IP:PORT")]
    pub monitor_listen: Option<SocketAddr>,
    /// Is true while the service takes calls.
    #[arg(skip)]
    pub serving: Arc<AtomicBool>,
    /// The size of the store's cache
    #[arg(long, default_value_t = 64, value_name = "MIB")]
    cache_mib: u32,
    /// Set by a service whose store is to have a buffer.
    #[arg(skip)]
    pub buffer_mib: Option<u32>,
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    pub log: LogOptions,
}

impl ServiceOptions {
    pub fn listen(&self, role: Role) -> SocketAddr {
        self.listen
            .unwrap_or((Ipv4Addr::LOCALHOST, default_port(role)).into())
    }

    pub fn open_store(&self, format: Format) -> Result<Store> {
        let bytes = |mib: u32| u64::from(mib) << 20;
        let (dir, cache) = (&self.dir, bytes(self.cache_mib));
        Ok(match self.buffer_mib {
            Some(buffer) => Store::open_buffered(dir, format, cache, bytes(buffer)),
            None => Store::open(dir, format, cache),
        }?)
    }
}

/// The settings of every service but the CA.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Joining")]
pub struct JoinOptions {
    #[command(flatten)]
    pub(crate) token: TokenOptions,
    /// In place of a token, a file with the secret that the issuer was given for this service; needs --issuer
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Where the registry is (for the registry: the CA), if not where the token said
    #[arg(long, value_name = "HOST:PORT")]
    pub(crate) issuer: Option<String>,
    /// For how long to keep trying to join before giving up
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub(crate) join_timeout: Duration,
}

impl JoinOptions {
    /// The token, or else the one that the secret stands for.
    pub(crate) fn read(&self, role: Role) -> Result<Option<JoinToken>> {
        match (self.token.read()?, &self.secret_file, &self.issuer) {
            (None, Some(path), Some(issuer)) => {
                Ok(Some(JoinSecret::read(path)?.token(role, issuer)))
            }
            (None, Some(_), None) => Err(anyhow!(
                "a secret does not say where to enrol; pass --issuer HOST:PORT"
            )),
            (token, ..) => Ok(token),
        }
    }
}
