//! Measuring the system.

mod frames;

use anyhow::Result;

use crate::Connection;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write fresh handshake frames, as JSON for ghz; send them within 30 seconds
    #[command(after_help = "Example:\n  gridseal bench frames --dir bench --output frames.json")]
    Frames(frames::Options),
}

pub(crate) async fn run(
    command: Command,
    connect: impl Future<Output = Result<Connection>>,
) -> Result<()> {
    match command {
        Command::Frames(options) => frames::run(options, &connect.await?).await,
    }
}
