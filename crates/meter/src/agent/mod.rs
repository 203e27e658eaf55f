//! The agent: its settings, its start and its stop. `delivery` is its loop.

mod delivery;
mod log;
mod registry;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use gridseal_delivery::{Policy, Radio};
use gridseal_engine::{Config, Controls, Limits};
use gridseal_protocol::meter::Timing;
use gridseal_store::{Format, Store};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use self::delivery::Delivery;
use crate::actuator::Actuator;
use crate::clock::Clock;
use crate::input::Feed;
use crate::outbox::Outbox;
use crate::status::Condition;
use crate::transport::Transport;
use crate::{alarms, enrolment, han};

const STORE: Format = Format {
    kind: "meter store",
    version: 2,
};
const CACHE_BYTES: u64 = 256 << 10;

/// How an agent behaves.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct Settings {
    /// How to reach the station: grpc, udp, or serial:PATH for a radio modem
    #[arg(long, default_value = "grpc")]
    pub transport: Transport,
    /// The speed of the radio modem's serial port
    #[arg(long, default_value_t = gridseal_serial::DEFAULT_BAUD, value_parser = clap::value_parser!(u32).range(1..), value_name = "BAUD")]
    pub serial_baud: u32,
    #[command(flatten)]
    pub radio: gridseal_serial::RadioOptions,
    /// Ask the station for acks of at most this many bytes, from 32 to 116. What is longer comes in parts
    #[arg(long, value_parser = clap::value_parser!(u8).range(32..=116), value_name = "BYTES")]
    pub max_ack: Option<u8>,
    /// Send to this address, such as a radio bridge's, instead of the station's own
    #[arg(long, value_name = "HOST:PORT")]
    pub station_address: Option<String>,
    /// Like --station-address, for the meter's standby
    #[arg(long, value_name = "HOST:PORT")]
    pub standby_address: Option<String>,
    /// Never call the registry directly, not even when the station stays silent
    #[arg(long)]
    pub radio_only: bool,
    /// Ask for commands this often when there is nothing to send, whatever the station says [default: 10s, or as the station says]
    #[arg(long, value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub poll_interval: Option<Duration>,
    /// How often to ask the registry whether the meter has been moved
    #[arg(long, default_value = "24h", value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub profile_interval: Duration,
    /// How long to wait for an answer before first repeating a frame. On a slow link the agent learns to wait longer
    #[arg(long, default_value = "400ms", value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub retry_after: Duration,
    /// The program that acts on the supply. It is run as PROGRAM ACTION [ARGUMENT] and exits 0 on success
    #[arg(long, value_name = "PROGRAM")]
    pub command_program: Option<PathBuf>,
    /// How much may wait to be sent; past it, the input waits
    #[arg(long, default_value_t = 64, value_name = "MIB")]
    pub outbox_mib: u32,
    /// How much of what has been sealed and sent to keep, in case the provider turns out to lack it
    #[arg(long, default_value_t = 16, value_name = "MIB")]
    pub journal_mib: u32,
    /// How often to ask the provider for a receipt, and how long to wait for one before trying the standby
    #[arg(long, default_value = "1h", value_parser = humantime::parse_duration, value_name = "DURATION")]
    pub receipt_interval: Duration,
    /// Serve paired appliances and displays over UDP, at IP:PORT or a port on loopback [alone: 127.0.0.1:7410]
    #[arg(long, num_args = 0..=1, default_missing_value = han::DEFAULT_ADDRESS, value_parser = han::address, value_name = "ADDRESS")]
    pub han_listen: Option<SocketAddr>,
    /// Gives Unix seconds in place of the system clock.
    #[arg(skip)]
    pub clock: Option<fn() -> u64>,
}

impl Settings {
    fn config(&self) -> Result<Config> {
        Ok(Config {
            policy: self.policy()?,
            receipt_interval: self.receipt_interval,
            limits: Limits {
                outbox_bytes: u64::from(self.outbox_mib) << 20,
                journal_bytes: u64::from(self.journal_mib) << 20,
                ..Limits::LARGE
            },
        })
    }

    fn policy(&self) -> Result<Policy> {
        Ok(Policy {
            timing: Timing {
                first_wait: self.first_wait(),
                ..Timing::default()
            },
            poll_interval: self.poll_interval,
            profile_interval: self.profile_interval,
            can_call_registry: !self.radio_only,
            radio: Radio {
                airtime: self.radio.airtime()?,
                longest_ack: self.max_ack,
            },
        })
    }

    /// On a slow line, a frame and its answer must get through before the first repeat.
    fn first_wait(&self) -> Duration {
        self.retry_after.max(match self.transport {
            Transport::Serial(_) => 3 * gridseal_serial::frame_time(self.serial_baud),
            Transport::Grpc | Transport::Udp => Duration::from_millis(10),
        })
    }
}

/// The defaults of the flags.
impl Default for Settings {
    fn default() -> Self {
        gridseal_process::settings::defaults()
    }
}

/// When [`Agent::run`] returns, unless it is stopped first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    /// The input has ended, everything is acknowledged, and the station has nothing more to say.
    Delivered,
    Stopped,
}

/// What a run did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Readings that the station acknowledged.
    pub readings: u64,
    pub handshakes: u64,
    /// Of the frames of the last handshake, both ways.
    pub handshake_bytes: usize,
    /// What was still being waited for, if anything.
    pub unfinished: Option<String>,
}

pub(crate) fn open_outbox(dir: &Path, limit_mib: u32) -> Result<Outbox> {
    let store = Store::open_on_flash(dir, STORE, CACHE_BYTES)?;
    Ok(Outbox::new(store, u64::from(limit_mib) << 20))
}

/// An enrolled meter.
pub struct Agent {
    name: String,
    settings: Settings,
    home: Option<han::Listener>,
    pub(crate) outbox: Outbox,
    pub(crate) clock: Clock,
    pub(crate) actuator: Actuator,
    /// What commands have set, for the inputs to follow.
    pub(crate) controls: watch::Sender<Controls>,
    pub(crate) condition: watch::Sender<Condition>,
}

impl Agent {
    pub fn open(dir: &Path, settings: Settings) -> Result<Self> {
        let enrolment = enrolment::load(dir)?;
        let outbox = open_outbox(dir, settings.outbox_mib)?;
        let clock = Clock::new(settings.clock);
        let actuator = settings
            .command_program
            .clone()
            .map_or(Actuator::Virtual, Actuator::Program);
        let mut disk = outbox.disk();
        let controls = Controls::load(&mut disk).map_err(|error| disk.cause.explain(error))?;
        let listen = |address| han::Listener::bind(address, &outbox, &clock);
        Ok(Self {
            name: enrolment::name(&enrolment)?,
            actuator,
            controls: watch::Sender::new(controls),
            home: settings.han_listen.map(listen).transpose()?,
            outbox,
            settings,
            clock,
            condition: watch::Sender::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn outbox(&self) -> Outbox {
        self.outbox.clone()
    }

    /// Where home devices are served, if anywhere.
    pub fn han_address(&self) -> Option<SocketAddr> {
        self.home.as_ref()?.address()
    }

    /// Delivers what is in the outbox and what is added to it.
    pub async fn run(self, until: Until, stop: CancellationToken) -> Result<Report> {
        self.run_with(Box::pin(async { Ok(()) }), until, stop).await
    }

    /// Like [`Agent::run`], while `feed` fills the outbox.
    pub(crate) async fn run_with(
        mut self,
        feed: Feed,
        until: Until,
        stop: CancellationToken,
    ) -> Result<Report> {
        let (outbox, clock) = (self.outbox.clone(), self.clock.clone());
        if clock.is_set() {
            alarms::collect(&outbox, &clock).await?;
        }
        let mut tasks = tokio::task::JoinSet::new();
        tasks.spawn(alarms::keep_collecting(outbox, clock.clone()));
        if let Some(home) = self.home.take() {
            tasks.spawn(home.serve());
        }
        let mut delivery = Delivery::new(self, until)?;
        let outcome = delivery.run(feed, stop).await;
        tasks.shutdown().await;
        let report = delivery.finish()?;
        outcome.map(|()| report)
    }
}
