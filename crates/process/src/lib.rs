//! What every program needs: its settings, its logs, its signals, retries, and how it reports a failure.

// The standard macro panics once the reader has gone, as `head` does.
#[macro_use(eprintln)]
extern crate anstream;

mod backoff;
pub mod settings;

use std::io::IsTerminal;
use std::process::ExitCode;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

pub use crate::backoff::Backoff;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogOptions {
    /// What to log: a level, or levels by module such as `info,gridseal_station=debug`
    #[arg(long, default_value = "info", value_name = "FILTER")]
    log: Targets,
    /// How to write logs to stderr
    #[arg(long, value_enum, default_value = "text", value_name = "FORMAT")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl LogOptions {
    pub fn install(&self) {
        let layer = fmt::layer().with_writer(std::io::stderr).with_target(false);
        let layer = match self.log_format {
            LogFormat::Text => layer.with_ansi(std::io::stderr().is_terminal()).boxed(),
            LogFormat::Json => layer.json().flatten_event(true).boxed(),
        };
        let filter = self
            .log
            .clone()
            .with_target("opentelemetry", tracing::Level::WARN);
        tracing_subscriber::registry()
            .with(layer.with_filter(filter))
            .init();
    }
}

/// Is cancelled by SIGTERM or SIGINT.
pub fn shutdown_signal() -> std::io::Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let shutdown = CancellationToken::new();
    let trigger = shutdown.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        trigger.cancel();
    });
    Ok(shutdown)
}

/// Lifts the soft limit on open files, often 1,024, to the hard one.
pub fn raise_file_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
}

/// An error and its causes on one line.
pub fn describe(error: &anyhow::Error) -> String {
    let mut parts = Vec::new();
    for cause in error.chain() {
        let Some(status) = cause.downcast_ref::<tonic::Status>() else {
            parts.push(cause.to_string());
            continue;
        };
        // A status made from a transport failure says little; its root says why.
        let failed_locally = std::error::Error::source(status).is_some();
        parts.push(if failed_locally {
            format!(
                "the connection failed ({}); check that the service is running",
                error.root_cause()
            )
        } else {
            status.message().to_owned()
        });
        break;
    }
    parts.join(": ").replace(char::is_control, " ")
}

/// Prints a failure as one line. A reader that has had enough, such as `head`, is no failure.
pub fn exit(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    eprintln!("error: {}", describe(&error));
    ExitCode::FAILURE
}
