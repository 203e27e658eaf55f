//! Measuring the system.

mod bills;
mod day;
mod fleet;
mod frames;
mod handshake;

use anyhow::Result;

use crate::Connection;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Compare what a handshake costs in each suite, on a link and in mutual TLS
    #[command(after_help = "Example:\n  gridseal bench handshake")]
    Handshake(handshake::Options),
    /// Start a system of its own, and load it with a fleet
    #[command(
        after_help = "Examples:\n  gridseal bench fleet --meters 10000\n  gridseal bench fleet --meters 10000 --steady-only --database-url postgres://localhost/scratch --database-delay 2ms"
    )]
    Fleet(fleet::Options),
    /// Start a system of its own, and time a fleet's bills and its completeness report
    #[command(after_help = "Example:\n  gridseal bench bills --meters 1000 --days 31")]
    Bills(bills::Options),
    /// Count the bytes and packets of a meter's day, beside MQTT on mutual TLS; needs mosquitto and ss
    #[command(after_help = "Example:\n  gridseal bench day --delay 30s,5m")]
    Day(day::Options),
    /// Write fresh handshake frames, as JSON for ghz; send them within 30 seconds
    #[command(after_help = "Example:\n  gridseal bench frames --dir bench --output frames.json")]
    Frames(frames::Options),
}

pub(crate) async fn run(
    command: Command,
    connect: impl Future<Output = Result<Connection>>,
    output: Output,
) -> Result<()> {
    match command {
        Command::Handshake(options) => handshake::run(&options, output),
        Command::Fleet(options) => fleet::run(options, output).await,
        Command::Bills(options) => bills::run(options, output).await,
        Command::Day(options) => day::run(options, output).await,
        Command::Frames(options) => frames::run(options, &connect.await?).await,
    }
}

/// To two decimals.
fn rounded(number: f64) -> f64 {
    (number * 100.0).round() / 100.0
}
