//! The service provider: it stores its own customers' readings and alarms, answers queries about
//! them, and signs their commands.

mod activity;
mod alarms;
mod commands;
mod forget;
mod ingest;
mod readings;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::alarm_service_server::AlarmServiceServer;
use gridseal_api::v1::command_service_server::CommandServiceServer;
use gridseal_api::v1::reading_service_server::ReadingServiceServer;
use gridseal_api::v1::{MeterEntry, Role};
use gridseal_link::Mailbox;
use gridseal_runtime::directory::{Directory, METERS};
use gridseal_runtime::server::{self, Listener};
use gridseal_runtime::{DatabaseOptions, JoinOptions, Node, Operations, ServiceOptions, audit};
use gridseal_store::{Format, Store};
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

pub use crate::readings::{MIGRATIONS, copy_into_sql};

/// Version 1 lacks the time of a reading's latest copy, which is then that of its first.
pub const STORE: Format = Format {
    kind: "provider store",
    version: 2,
};

#[derive(Clone, clap::Args)]
#[group(id = "provider")]
pub struct Options {
    /// Raise an alarm when a meter has sent nothing for this long
    #[arg(long, default_value = "6h", value_parser = humantime::parse_duration, value_name = "DURATION")]
    silent_after: Duration,
    /// Delete readings, alarms and commands that are older than this [default: keep everything]
    #[arg(long, value_parser = humantime::parse_duration, value_name = "DURATION")]
    retention: Option<Duration>,
    /// How much of the live stream of readings to keep, for readers that resume
    #[arg(long, default_value_t = 32, value_name = "MIB")]
    stream_mib: u32,
    #[command(flatten)]
    pub service: ServiceOptions,
    #[command(flatten)]
    join: JoinOptions,
    #[command(flatten)]
    database: DatabaseOptions,
}

/// What every call shares.
#[derive(Clone)]
struct Provider {
    node: Node,
    directory: Directory,
    mailbox: Mailbox,
    stream_bytes: u64,
    /// Commands must be queued in the order of their numbers, since a meter never goes back.
    sending: Arc<Mutex<()>>,
}

impl Provider {
    fn store(&self) -> &Store {
        self.node.store()
    }

    /// What `select` makes of the directory's meters.
    async fn meters_where<T>(
        &self,
        select: impl Fn(MeterEntry) -> Option<T>,
    ) -> gridseal_api::Result<Vec<T>> {
        let mut selected = Vec::new();
        self.store()
            .for_each(METERS, |_, entry| selected.extend(select(entry)))
            .await?;
        Ok(selected)
    }
}

/// Runs the provider until `shutdown`.
pub async fn run(options: Options, shutdown: CancellationToken) -> Result<()> {
    let listener = Listener::bind(&options.service, Role::Provider)?;
    let store = options
        .database
        .open_store(&options.service, Role::Provider, STORE, MIGRATIONS)?;
    let Some(node) = Node::join(store, Role::Provider, &options.join, "", shutdown).await? else {
        return Ok(());
    };
    let provider = Provider {
        node: node.clone(),
        directory: Directory::follow(&node).await?,
        mailbox: Mailbox::open(&node),
        stream_bytes: u64::from(options.stream_mib) << 20,
        sending: Arc::default(),
    };

    activity::watch_for_silence(&node, options.silent_after);
    if let Some(retention) = options.retention {
        forget::enforce_retention(&node, retention);
    }
    let routes = Routes::new(gridseal_link::server(
        &node,
        &provider.directory,
        &provider.mailbox,
        provider.clone(),
    ))
    .add_service(ReadingServiceServer::new(provider.clone()))
    .add_service(CommandServiceServer::new(provider.clone()))
    .add_service(AlarmServiceServer::new(provider))
    .add_service(audit::server(node.store()));
    server::serve(&node, listener, routes, Operations::new(&node)).await
}

/// How often to look for things that become due after `age`.
fn sweep_interval(age: Duration) -> Duration {
    (age / 10).clamp(Duration::from_millis(500), Duration::from_secs(3600))
}
