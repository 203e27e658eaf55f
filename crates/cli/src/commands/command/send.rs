//! `gridseal command send`.

use anyhow::{Context, Result, bail, ensure};
use gridseal_api::v1::command_service_client::CommandServiceClient;
use gridseal_api::v1::send_command_request::Target;
use gridseal_api::v1::{self, Action, CommandState, PreviewCommandRequest, SendCommandRequest};
use tonic::Code;
use tonic::transport::Channel;

use super::{Queued, ask, channels, follow, listing, meters, row, should_ask};
use crate::output::Output;
use crate::{Connection, arguments};

#[derive(clap::Args)]
pub(crate) struct Options {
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
    /// Do not ask before disconnecting a group. Without a terminal it never asks
    #[arg(long)]
    yes: bool,
    /// Wait for the outcome, and fail unless it was executed
    #[arg(long)]
    wait: bool,
    /// Stop waiting after this many seconds; the command stays queued
    #[arg(long, default_value_t = 120, value_name = "SECS")]
    timeout: u32,
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let awaits_approval = |command: &v1::Command| command.state() == CommandState::AwaitingApproval;
    let queued = queue(&options, connection).await?;
    let is_unsettled =
        |command: &v1::Command| options.wait && command.is_open() && !awaits_approval(command);
    let commands = follow(&queued, options.timeout, is_unsettled).await?;
    match &commands[..] {
        [only] if !options.group => output.record(&row(only))?,
        all => output.table("commands", all.iter().map(row))?,
    }
    let awaiting = commands.iter().filter(|command| awaits_approval(command));
    let mut numbers: Vec<_> = awaiting.map(|command| command.number.to_string()).collect();
    numbers.dedup();
    ensure!(
        numbers.is_empty(),
        "that is over the provider's limit of disconnections an hour; it waits until another person runs `gridseal command approve {}`",
        numbers.join(" ")
    );
    let went_wrong = |command: &&v1::Command| {
        command.state() != CommandState::Executed && (options.wait || !command.is_open())
    };
    let Some(command) = commands.iter().find(went_wrong) else {
        return Ok(());
    };
    let meter = &command.meter;
    match command.state() {
        CommandState::Failed => bail!("the command for {meter:?} failed: {}", command.failure),
        CommandState::Expired => bail!("the command for {meter:?} expired"),
        CommandState::Cancelled => {
            bail!(
                "the command for {meter:?} did not run: {}",
                command.cancellation
            )
        }
        _ => bail!(
            "{meter:?} has not answered yet; the command stays queued, and `gridseal command list` shows its state"
        ),
    }
}

async fn queue(options: &Options, connection: &Connection) -> Result<Queued> {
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
    let providers = channels(connection, meter).await?;
    let may_disconnect = matches!(action, Action::Disconnect | Action::SetLoadLimit);
    if options.group && may_disconnect && should_ask(options.yes) {
        confirm(&options.name, &request, &providers).await?;
    }
    let mut queued = Vec::new();
    for channel in providers {
        let number = match CommandServiceClient::new(channel.clone())
            .send_command(request.clone())
            .await
        {
            // A group need not have meters at every provider.
            Err(status) if options.group && status.code() == Code::NotFound => continue,
            Err(status) if !queued.is_empty() => {
                return Err(status).context("some providers have queued the command, as `gridseal command list` shows, and one has not");
            }
            sent => sent?.into_inner().number,
        };
        queued.push((channel, listing(meter, number)));
    }
    ensure!(
        !queued.is_empty(),
        "the group {:?} has no enrolled meter; `gridseal meter list --group` shows who is in one",
        options.name
    );
    Ok(queued)
}

/// Shows how many homes would go dark, and asks.
async fn confirm(group: &str, request: &SendCommandRequest, providers: &[Channel]) -> Result<()> {
    let (mut disconnections, mut spared, mut needs_approval) = (0, 0, false);
    for channel in providers {
        let command = Some(request.clone());
        let mut client = CommandServiceClient::new(channel.clone());
        let preview = match client
            .preview_command(PreviewCommandRequest { command })
            .await
        {
            Err(status) if status.code() == Code::NotFound => continue,
            answer => answer.context("cannot count the meters; --yes sends without asking")?,
        };
        let preview = preview.into_inner();
        disconnections += preview.disconnections;
        spared += preview.spared;
        needs_approval |= preview.needs_approval;
    }
    if disconnections == 0 {
        return Ok(());
    }
    if spared > 0 {
        eprintln!("Left out, as never to be disconnected: {}.", meters(spared));
    }
    if needs_approval {
        eprintln!("This is over a provider's limit, so another person will have to approve it.");
    }
    let homes = format!("{} in the group {group}", meters(disconnections));
    ask(&match request.action() {
        Action::Disconnect => format!("Disconnect {homes}?"),
        _ => format!(
            "Limit {homes} to {} W, which amounts to a disconnection?",
            request.argument
        ),
    })
}
