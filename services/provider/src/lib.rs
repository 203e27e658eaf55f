//! The service provider: it stores its own customers' readings and alarms, answers queries about
//! them, and signs their commands.

mod activity;
mod alarms;
mod arrivals;
mod claims;
mod commands;
mod correct;
mod forget;
mod ingest;
mod readings;
mod series;
mod unread;
mod unsealed;
mod usage;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::activity_service_server::ActivityServiceServer;
use gridseal_api::v1::alarm_service_server::AlarmServiceServer;
use gridseal_api::v1::command_service_server::CommandServiceServer;
use gridseal_api::v1::correction_service_server::CorrectionServiceServer;
use gridseal_api::v1::feeder_service_server::FeederServiceServer;
use gridseal_api::v1::reading_service_server::ReadingServiceServer;
use gridseal_api::v1::usage_service_server::UsageServiceServer;
use gridseal_api::v1::{MeterEntry, Role};
use gridseal_link::Mailbox;
use gridseal_runtime::directory::{Directory, METERS};
use gridseal_runtime::seal_key::SealKey;
use gridseal_runtime::server::{self, Listener};
use gridseal_runtime::{DatabaseOptions, JoinOptions, Node, Operations, ServiceOptions};
use gridseal_store::{Format, Store};
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::readings::Storage;
pub use crate::readings::{MIGRATIONS, copy_into_sql};

/// Version 1 lacks the time of a reading's latest copy, which is then that of its first.
/// Version 2 lacks enrolments, equipment, versions and voids, and reads as having none.
/// Version 3 lacks former placements, and in PostgreSQL the view of use.
/// Version 4 lacks series, and reads as having nothing sealed.
/// Version 5 lacks, on sled, the buffer and channels' tails, and gains them as it is written to.
/// In PostgreSQL it lacks claims and partitions.
pub const STORE: Format = Format {
    kind: "provider store",
    version: 6,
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
    /// The most memory for data that changes with every report; a million meters need nearly all of the default
    #[arg(long, default_value_t = 576, value_parser = clap::value_parser!(u32).range(1..), value_name = "MIB")]
    buffer_mib: u32,
    /// Take no data from meters that do not seal it; theirs waits at the aggregator
    #[arg(long)]
    require_sealed: bool,
    /// Withhold a feeder's total for an hour in which fewer meters than this used energy
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(2..), value_name = "N")]
    min_feeder_meters: u32,
    #[command(flatten)]
    safeguards: commands::Safeguards,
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
    readings: &'static dyn Storage,
    stream_bytes: u64,
    requires_sealed: bool,
    min_feeder_meters: u32,
    safeguards: commands::Safeguards,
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

/// What a passphrase encrypts beside the identity. An account has the keys of its series.
pub const KEY_TABLES: &[&str] = &[series::ACCOUNTS.name()];

/// Runs the provider until `shutdown`.
pub async fn run(mut options: Options, shutdown: CancellationToken) -> Result<()> {
    options.service.buffer_mib = Some(options.buffer_mib);
    let listener = Listener::bind(&options.service, Role::Provider)?;
    let store = options
        .database
        .open_store(
            &options.service,
            Role::Provider,
            STORE,
            MIGRATIONS,
            KEY_TABLES,
        )
        .await?;
    let Some(node) = Node::join(store, Role::Provider, &options.join, "", shutdown).await? else {
        return Ok(());
    };
    SealKey::prepare(&node).await?;
    let provider = Provider {
        node: node.clone(),
        directory: Directory::follow(&node).await?,
        mailbox: Mailbox::open(&node),
        readings: readings::storage_for(node.store()),
        stream_bytes: u64::from(options.stream_mib) << 20,
        requires_sealed: options.require_sealed,
        min_feeder_meters: options.min_feeder_meters,
        safeguards: options.safeguards,
        sending: Arc::default(),
    };

    commands::enforce_objections(&provider).await;
    activity::watch_for_silence(&node, options.silent_after);
    ingest::retry_unread(&provider);
    unread::measure(node.store());
    activity::publish_counts(&provider, options.silent_after);
    usage::placements::keep(&node);
    readings::partitions::keep(&node, options.retention);
    if let Some(retention) = options.retention {
        forget::enforce_retention(&node, provider.readings, retention);
    }
    let directory = provider.directory.clone();
    let operations = Operations::new(&node).with_details(move |status| {
        status.directory_stale_seconds = directory.stale_seconds();
        Ok(())
    });
    let routes = Routes::new(gridseal_link::server(
        &node,
        &provider.directory,
        &provider.mailbox,
        provider.clone(),
    ))
    .add_service(ReadingServiceServer::new(provider.clone()))
    .add_service(CorrectionServiceServer::new(provider.clone()))
    .add_service(UsageServiceServer::new(provider.clone()))
    .add_service(FeederServiceServer::new(provider.clone()))
    .add_service(CommandServiceServer::new(provider.clone()))
    .add_service(ActivityServiceServer::new(provider.clone()))
    .add_service(AlarmServiceServer::new(provider));
    server::serve(&node, listener, routes, operations).await
}

/// How often to look for things that become due after `age`.
fn sweep_interval(age: Duration) -> Duration {
    (age / 10).clamp(Duration::from_millis(500), Duration::from_secs(3600))
}

/// The time before which data is past `retention`.
fn cutoff(retention: Duration) -> u64 {
    gridseal_api::time::now().saturating_sub(retention.as_secs())
}
