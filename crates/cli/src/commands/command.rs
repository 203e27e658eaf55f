use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use gridseal_api::names;
use gridseal_api::v1::command_service_client::CommandServiceClient;
use gridseal_api::v1::send_command_request::Target;
use gridseal_api::v1::{self, Action, CommandState, ListCommandsRequest, SendCommandRequest};
use serde_json::{Value, json};
use tonic::transport::Channel;

use crate::output::{self, Output};
use crate::{Connection, arguments, pages};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Sign a command for a meter or a group, and queue it
    #[command(
        after_help = "Examples:\n  gridseal command send flat-1 disconnect --wait\n  gridseal command send --group north set-load-limit 3500"
    )]
    Send(Send),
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

#[derive(clap::Args)]
pub(crate) struct Send {
    /// A meter, or with --group a group
    name: String,
    #[arg(value_parser = ["disconnect", "reconnect", "set-tariff", "set-load-limit", "set-reporting-interval", "read-now"])]
    action: String,
    /// The tariff's number, the limit in watts (0 for none), or the interval in seconds
    argument: Option<u32>,
    /// NAME is a group: send the command to each of its enrolled meters
    #[arg(long)]
    group: bool,
    /// For how long it may be carried out [default: 1d]
    #[arg(long, value_parser = arguments::duration, value_name = "DURATION")]
    lifetime: Option<prost_types::Duration>,
    /// Wait for the outcome, and fail unless it was executed
    #[arg(long)]
    wait: bool,
    /// Stop waiting after this many seconds; the command stays queued
    #[arg(long, default_value_t = 120, value_name = "SECS")]
    timeout: u32,
}

/// Where commands were queued, and how to list them there.
type Queued = Vec<(Channel, ListCommandsRequest)>;

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    match command {
        Command::Send(options) => send(options, connection, output).await,
        Command::List { meter, number } => {
            let channels = channels(connection, meter.as_deref()).await?;
            let request = ListCommandsRequest {
                meter: meter.unwrap_or_default(),
                number: number.unwrap_or(0),
                ..Default::default()
            };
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

async fn send(options: Send, connection: &Connection, output: Output) -> Result<()> {
    let queued = queue(&options, connection).await?;
    let deadline = Instant::now() + Duration::from_secs(options.timeout.into());
    let mut commands = fetch(&queued).await?;
    while options.wait && commands.iter().any(v1::Command::is_open) && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(if options.group {
            1000
        } else {
            200
        }))
        .await;
        // A provider that is restarting has lost nothing.
        commands = fetch(&queued).await.unwrap_or(commands);
    }
    match &commands[..] {
        [only] if !options.group => output.record(&row(only))?,
        all => output.table("commands", all.iter().map(row))?,
    }
    let went_wrong = |command: &&v1::Command| {
        command.state() != CommandState::Executed && (options.wait || !command.is_open())
    };
    match commands.iter().find(went_wrong) {
        Some(command) if command.is_open() => bail!(
            "{:?} has not answered yet; the command stays queued, and `gridseal command list` shows its state",
            command.meter
        ),
        Some(command) if command.failure.is_empty() => {
            bail!("the command for {:?} expired", command.meter)
        }
        Some(command) => bail!(
            "the command for {:?} failed: {}",
            command.meter,
            command.failure
        ),
        None => Ok(()),
    }
}

async fn queue(options: &Send, connection: &Connection) -> Result<Queued> {
    let action = Action::from_str_name(&format!(
        "ACTION_{}",
        options.action.replace('-', "_").to_uppercase()
    ))
    .context("unknown action")?;
    ensure!(
        options.argument.is_some() || !options.action.starts_with("set-"),
        "{action} needs an argument; see --help"
    );
    let meter = Some(options.name.as_str()).filter(|_| !options.group);
    let request = SendCommandRequest {
        target: Some(if options.group {
            Target::Group
        } else {
            Target::Meter
        }(options.name.clone())),
        action: action.into(),
        argument: options.argument.unwrap_or(0),
        lifetime: options.lifetime,
    };
    let mut queued = Vec::new();
    for channel in channels(connection, meter).await? {
        let number = match CommandServiceClient::new(channel.clone())
            .send_command(request.clone())
            .await
        {
            // A group need not have meters at every provider.
            Err(status) if options.group && status.code() == tonic::Code::NotFound => continue,
            Err(status) if !queued.is_empty() => {
                return Err(status).context("some providers have queued the command, as `gridseal command list` shows, and one has not");
            }
            sent => sent?.into_inner().number,
        };
        queued.push((
            channel,
            ListCommandsRequest {
                meter: meter.unwrap_or_default().to_owned(),
                number,
                ..Default::default()
            },
        ));
    }
    ensure!(
        !queued.is_empty(),
        "the group {:?} has no enrolled meter; `gridseal meter list --group` shows who is in one",
        options.name
    );
    Ok(queued)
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

fn row(command: &v1::Command) -> Value {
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
    })
}
