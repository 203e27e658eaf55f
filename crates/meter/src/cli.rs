//! The agent's command line.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use gridseal_client::TokenOptions;
use gridseal_process::LogOptions;
use gridseal_process::settings::{self, ConfigFile};

use crate::agent::{Agent, Settings, Until};
use crate::alarms;
use crate::enrolment;
use crate::han;
use crate::input::{InputOptions, Inspect, Surroundings};
use crate::join::JoinOptions;
use crate::provision;
use crate::status;

/// Each waits for the store's lock for 2 seconds.
const TRIES_AT_THE_LOCK: usize = 5;

/// The Gridseal meter agent: it sends readings to a station and carries out commands
#[derive(clap::Parser)]
#[command(name = "gridseal-meter", version)]
enum Command {
    /// Trade a join token for the meter's credentials
    #[command(
        after_help = "Example:\n  gridseal-meter enroll --dir meter --token \"$(gridseal meter add flat-1)\""
    )]
    Enroll {
        #[command(flatten)]
        home: Home,
        #[command(flatten)]
        token: TokenOptions,
        /// Take the place of an earlier enrolment of the same meter, and keep its outbox
        #[arg(long)]
        replace: bool,
    },
    /// Enrol a microcontroller over a serial cable; its private key never leaves it
    #[command(
        after_help = "Example:\n  gridseal-meter provision --port /dev/ttyUSB0 --token \"$(gridseal meter add flat-1)\""
    )]
    Provision(provision::Command),
    /// Send readings and carry out commands
    #[command(
        after_help = "Example:\n  gridseal-meter run --dir meter --input readings.csv --timezone Europe/London --once"
    )]
    Run(Box<Run>),
    /// Show what a file or a port holds, without sending anything
    #[command(after_help = "Example:\n  gridseal-meter inspect readings.csv --json")]
    Inspect(Box<Inspect>),
    /// Show what the agent has read and what it waits for, whether or not it is running
    #[command(after_help = "Example:\n  gridseal-meter status --dir meter --json")]
    Status(status::Command),
    /// Raise an alarm, which goes ahead of any backlog
    #[command(after_help = "Example:\n  gridseal-meter alarm tamper --dir meter")]
    Alarm {
        kind: alarms::Kind,
        #[command(flatten)]
        home: Home,
    },
    /// Pair, list and unpair appliances and displays, whether or not the agent is running
    #[command(subcommand)]
    Han(han::cli::Command),
    /// Act as an appliance or a display
    #[command(subcommand)]
    Device(han::device_cli::Command),
    /// Print a script that completes this program's commands in a shell
    #[command(after_help = "Example:\n  gridseal-meter completions bash > gridseal-meter.bash")]
    Completions(settings::Completions),
}

#[derive(clap::Args)]
pub(crate) struct Home {
    /// Where the meter keeps its keys and its outbox
    #[arg(long, env = "GRIDSEAL_DIR", value_name = "DIR")]
    pub(crate) dir: PathBuf,
}

#[derive(clap::Args)]
struct Run {
    #[command(flatten)]
    home: Home,
    /// Exit once the input has ended and everything is acknowledged
    #[arg(long)]
    once: bool,
    /// Stop after this many seconds; with --once, that is a failure
    #[arg(long, value_name = "SECS")]
    timeout: Option<u32>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    config: ConfigFile,
    #[command(flatten)]
    join: JoinOptions,
    #[command(flatten)]
    input: InputOptions,
    #[command(flatten)]
    log: LogOptions,
}

/// Runs `gridseal-meter`.
pub fn main() -> ExitCode {
    gridseal_process::exit(settings::parse().and_then(|command| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        runtime.block_on(execute(command))
    }))
}

async fn execute(command: Command) -> Result<()> {
    match command {
        Command::Enroll {
            home,
            token,
            replace,
        } => {
            eprintln!(
                "enrolled as {:?}",
                enrolment::enroll(&home.dir, &token.require()?, replace).await?
            );
            Ok(())
        }
        Command::Provision(command) => command.run().await,
        Command::Completions(options) => options.print::<Command>(),
        Command::Run(options) => run(*options).await,
        Command::Han(command) => command.execute().await,
        Command::Device(command) => command.execute().await,
        Command::Inspect(options) => options.run().await,
        Command::Status(command) => command.run().await,
        Command::Alarm { kind, home } => {
            enrolment::load(&home.dir).and_then(|_| alarms::raise(&home.dir, kind))
        }
    }
}

/// `status` holds the store for a moment, so that is waited for. Another agent is not.
async fn open(dir: &Path, settings: &Settings) -> Result<Agent> {
    for _ in 1..TRIES_AT_THE_LOCK {
        let opened = Agent::open(dir, settings.clone());
        let cause = opened.as_ref().err().and_then(|error| error.downcast_ref());
        if !matches!(cause, Some(gridseal_store::Error::Locked(_))) || status::is_served(dir).await
        {
            return opened;
        }
        tracing::debug!("waiting for another process to let go of the store");
    }
    Agent::open(dir, settings.clone())
}

async fn run(options: Run) -> Result<()> {
    options.log.install();
    let until = if options.once {
        Until::Delivered
    } else {
        Until::Stopped
    };
    let stop = gridseal_process::shutdown_signal()?;
    if let Some(seconds) = options.timeout {
        let stop = stop.clone();
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_secs(seconds.into())).await;
            stop.cancel();
        });
    }
    let enrolling = stop.run_until_cancelled(options.join.enroll(&options.home.dir));
    if enrolling.await.transpose()?.is_none() {
        ensure!(!options.once, "stopped before enrolling");
        tracing::warn!("stopped before enrolling");
        return Ok(());
    }
    let mut agent = open(&options.home.dir, &options.settings).await?;
    if options.input.is_real() {
        agent.actuator.serve_real_meter();
    }
    let surroundings = Surroundings {
        outbox: agent.outbox(),
        clock: agent.clock.clone(),
        controls: agent.controls.subscribe(),
        condition: agent.condition.clone(),
    };
    tokio::spawn(status::serve(
        agent.outbox(),
        agent.clock.clone(),
        agent.condition.subscribe(),
    ));
    let (feed, stop) = options
        .input
        .feed(agent.name(), surroundings, until, stop)?;
    let report = agent.run_with(feed, until, stop).await?;
    if let Some(obstacle) = report.unfinished.filter(|_| options.once) {
        bail!(
            "stopped with {} readings acknowledged: {obstacle}",
            report.readings
        );
    }
    tracing::info!(
        readings = report.readings,
        handshakes = report.handshakes,
        "acknowledged"
    );
    Ok(())
}
