//! `gridseal command`: sending commands to meters, and following them.

mod approve;
mod cancel;
mod send;

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::TryStreamExt;
use gridseal_api::names;
use gridseal_api::v1::{self, ListCommandsRequest};
use serde_json::{Value, json};
use tonic::transport::Channel;

use crate::output::{self, Output};
use crate::{Connection, pages};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Sign a command for a meter or a group, and queue it
    #[command(
        after_help = "Examples:\n  gridseal command send flat-1 disconnect --wait\n  gridseal command send --group north set-load-limit 3500"
    )]
    Send(send::Options),
    /// Cancel commands that have not run, and show whether that was in time
    #[command(
        after_help = "Examples:\n  gridseal command cancel --group north --wait\n  gridseal command cancel 1767225600000000 --meter flat-1"
    )]
    Cancel(cancel::Options),
    /// Approve disconnections that another person has sent and that are over a provider's limit
    #[command(after_help = "Example:\n  gridseal command approve 1767225600000000")]
    Approve(approve::Options),
    /// List commands and their states
    #[command(after_help = "Example:\n  gridseal command list flat-1")]
    List {
        /// Only this meter's
        meter: Option<String>,
        /// Only those with this number
        #[arg(long)]
        number: Option<u64>,
    },
}

/// Where commands were queued, and how to list them there.
type Queued = Vec<(Channel, ListCommandsRequest)>;

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    match command {
        Command::Send(options) => send::run(options, connection, output).await,
        Command::Cancel(options) => cancel::run(options, connection, output).await,
        Command::Approve(options) => approve::run(options, connection, output).await,
        Command::List { meter, number } => {
            let channels = channels(connection, meter.as_deref()).await?;
            let request = listing(meter.as_deref(), number.unwrap_or(0));
            let mut list = output.list("commands");
            for channel in channels {
                let mut commands = pages::commands(channel, request.clone());
                while let Some(command) = commands.try_next().await? {
                    list.push(&row(&command))?;
                }
            }
            list.finish()
        }
    }
}

/// To the provider of `meter`, or else to all.
async fn channels(connection: &Connection, meter: Option<&str>) -> Result<Vec<Channel>> {
    match meter {
        Some(meter) => Ok(vec![connection.provider_of(meter, None).await?]),
        None => {
            futures_util::future::try_join_all(
                connection
                    .providers(None)
                    .await?
                    .iter()
                    .map(|provider| connection.channel(provider)),
            )
            .await
        }
    }
}

fn listing(meter: Option<&str>, number: u64) -> ListCommandsRequest {
    ListCommandsRequest {
        meter: meter.unwrap_or_default().to_owned(),
        number,
        ..Default::default()
    }
}

/// The commands, once none of them `is_unsettled` or `seconds` have passed.
async fn follow(
    queued: &Queued,
    seconds: u32,
    is_unsettled: impl Fn(&v1::Command) -> bool,
) -> Result<Vec<v1::Command>> {
    let deadline = Instant::now() + Duration::from_secs(seconds.into());
    let mut commands = fetch(queued).await?;
    while commands.iter().any(&is_unsettled) && Instant::now() < deadline {
        let pause = if commands.len() > 1 { 1000 } else { 200 };
        tokio::time::sleep(Duration::from_millis(pause)).await;
        // A provider that is restarting has lost nothing.
        commands = fetch(queued).await.unwrap_or(commands);
    }
    Ok(commands)
}

/// Whether there is a person to ask, who has not said `--yes`.
fn should_ask(yes: bool) -> bool {
    !yes && std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
}

/// Fails unless the person at the terminal agrees.
fn ask(question: &str) -> Result<()> {
    write!(std::io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    let agrees = matches!(answer.trim().to_lowercase().as_str(), "y" | "yes");
    ensure!(agrees, "nothing was sent");
    Ok(())
}

fn meters(count: impl Into<u64>) -> String {
    match count.into() {
        1 => "1 meter".into(),
        count => format!("{count} meters"),
    }
}

async fn fetch(queued: &Queued) -> Result<Vec<v1::Command>> {
    let mut commands = Vec::new();
    for (channel, request) in queued {
        commands.extend(
            pages::commands(channel.clone(), request.clone())
                .try_collect::<Vec<_>>()
                .await?,
        );
    }
    Ok(commands)
}

pub(crate) fn row(command: &v1::Command) -> Value {
    json!({
        "meter": command.meter,
        "number": command.number,
        "action": command.action().to_string(),
        "argument": command.argument(),
        "state": names::of_variant(command.state()),
        "sender": command.sender,
        "updated": output::time(command.update_time),
        "expires": output::time(command.expire_time),
        "failure": command.failure,
        "cancellation": command.cancellation,
        "approver": command.approver,
    })
}
