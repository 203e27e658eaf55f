//! `gridseal bridge`: passing one provider's readings, alarms and command results on, at least once.
//!
//! Each of the three is followed on its own, and its place is saved once the [`Sink`] has had an
//! acknowledgement. After any trouble the bridge connects again and goes on from what is saved.

mod alarms;
mod commands;
mod destination;
mod health;
mod home_assistant;
mod message;
mod mqtt;
mod readings;
mod session;
mod state;
mod webhook;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use gridseal_process::LogOptions;
use gridseal_process::settings::ConfigFile;
use gridseal_runtime::server::bind_error;
use gridseal_telemetry::Telemetry;
use tonic::transport::Channel;

use self::health::Health;
use self::message::Message;
use self::session::Login;
use self::state::State;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Publish to an MQTT broker, until interrupted
    #[command(
        after_help = "Example:\n  gridseal bridge mqtt --url mqtt://localhost:1883 --dir bridge --home-assistant"
    )]
    Mqtt {
        #[command(flatten)]
        sink: mqtt::Options,
        #[command(flatten)]
        shared: Options,
    },
    /// Post signed batches to a URL, until interrupted
    #[command(
        after_help = "Example:\n  gridseal bridge webhook --url https://billing.example/gridseal --dir bridge --signing-key-file webhook.key"
    )]
    Webhook {
        #[command(flatten)]
        sink: webhook::Options,
        #[command(flatten)]
        shared: Options,
    },
}

#[derive(clap::Args)]
#[group(id = "bridge")]
pub(crate) struct Options {
    /// Where this bridge keeps its place. A login there is used in place of the context
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// The provider to follow, if there are several
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// On the first start, leave out what the provider holds already
    #[arg(long)]
    only_new: bool,
    /// In place of a context, log in with this secret from the registry's members file
    #[arg(long, requires = "registry", value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Where the registry is, for --secret-file
    #[arg(long, value_name = "HOST:PORT")]
    registry: Option<String>,
    /// Serve /healthz, /readyz and /metrics here, in plain HTTP
    #[arg(long, value_name = "IP:PORT")]
    monitor_listen: Option<SocketAddr>,
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    log: LogOptions,
}

/// Where messages go.
trait Sink {
    /// Returns once all of `messages` are acknowledged, and keeps trying until then.
    async fn deliver(&self, messages: &[Message]);

    /// Follows the delivery of these meters' readings.
    async fn note_use(&self, _provider: &Channel, _meters: BTreeSet<&str>) -> Result<()> {
        Ok(())
    }
}

struct Bridge {
    options: Options,
    login: Login,
    state: State,
    health: Health,
}

pub(crate) async fn run(command: Command, context: Option<PathBuf>) -> Result<()> {
    let shutdown = gridseal_process::shutdown_signal()?;
    let (Command::Mqtt { shared, .. } | Command::Webhook { shared, .. }) = &command;
    shared.log.install();
    let telemetry = Telemetry::install("gridseal-bridge")?;
    let work = async {
        match command {
            Command::Mqtt { sink, shared } => {
                mqtt::run(sink, &Bridge::open(shared, context, &telemetry).await?).await
            }
            Command::Webhook { sink, shared } => {
                webhook::run(sink, &Bridge::open(shared, context, &telemetry).await?).await
            }
        }
    };
    let outcome = shutdown.run_until_cancelled(work).await;
    telemetry.finish().await;
    outcome.unwrap_or(Ok(()))
}

impl Bridge {
    async fn open(
        options: Options,
        context: Option<PathBuf>,
        telemetry: &Telemetry,
    ) -> Result<Self> {
        let bridge = Self {
            login: Login::choose(&options, context)?,
            state: State::open(&options.dir)?,
            health: Health::new(),
            options,
        };
        if let Some(address) = bridge.options.monitor_listen {
            let health = bridge.health.clone();
            let monitor = telemetry.monitor(address, move || health.is_good());
            monitor.await.map_err(|error| bind_error(address, error))?;
        }
        Ok(bridge)
    }
}
