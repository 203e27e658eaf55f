//! `gridseal command approve`.

use anyhow::{Result, ensure};
use gridseal_api::v1::command_service_client::CommandServiceClient;
use gridseal_api::v1::{ApproveCommandsRequest, CommandState};

use super::{ask, channels, fetch, listing, meters, row, should_ask};
use crate::Connection;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The numbers that `command send` printed; a group has one for each provider
    #[arg(required = true, value_parser = clap::value_parser!(u64).range(1..), value_name = "NUMBER")]
    numbers: Vec<u64>,
    /// Do not ask first. Without a terminal it never asks
    #[arg(long)]
    yes: bool,
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let (providers, mut chosen) = (channels(connection, None).await?, Vec::new());
    for number in options.numbers {
        let known = chosen.len();
        for channel in &providers {
            let place = vec![(channel.clone(), listing(None, number))];
            let mut commands = fetch(&place).await?;
            commands.retain(|command| command.state() == CommandState::AwaitingApproval);
            let Some(first) = commands.first() else {
                continue;
            };
            if should_ask(options.yes) {
                let argument = first.argument().map(|watts| format!(" {watts}"));
                ask(&format!(
                    "Approve {}{} for {}, sent by {}?",
                    first.action(),
                    argument.unwrap_or_default(),
                    meters(commands.len() as u64),
                    first.sender
                ))?;
            }
            chosen.extend(place);
        }
        ensure!(
            chosen.len() > known,
            "no command with the number {number} awaits approval; `gridseal command list` shows the states"
        );
    }
    for (channel, listed) in &chosen {
        let (mut client, number) = (CommandServiceClient::new(channel.clone()), listed.number);
        client
            .approve_commands(ApproveCommandsRequest { number })
            .await?;
    }
    output.table("commands", fetch(&chosen).await?.iter().map(row))
}
