//! `gridseal command cancel`.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};
use futures_util::TryStreamExt;
use gridseal_api::v1::command_service_client::CommandServiceClient;
use gridseal_api::v1::{self, CancelCommandsRequest, CommandState};
use tonic::transport::Channel;

use super::{Queued, channels, follow, listing, meters, row};
use crate::output::Output;
use crate::{Connection, pages};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("selection").required(true).multiple(true))]
pub(crate) struct Options {
    /// The numbers that `command send` printed; a group has one for each provider
    #[arg(group = "selection", value_parser = clap::value_parser!(u64).range(1..), value_name = "NUMBER")]
    numbers: Vec<u64>,
    /// Only this meter's; without a number, all that wait for it
    #[arg(long, group = "selection", value_parser = clap::builder::NonEmptyStringValueParser::new(), value_name = "NAME")]
    meter: Option<String>,
    /// All that were sent to this group and still wait, at every provider
    #[arg(long, group = "selection", conflicts_with = "numbers", value_parser = clap::builder::NonEmptyStringValueParser::new(), value_name = "NAME")]
    group: Option<String>,
    /// Wait for the stations' answers, and fail unless it was in time for every meter
    #[arg(long)]
    wait: bool,
    /// Stop waiting after this many seconds; the cancellation goes on
    #[arg(long, default_value_t = 120, value_name = "SECS")]
    timeout: u32,
}

/// The commands that a cancellation reports on.
#[derive(Default)]
struct Concerned {
    queued: Queued,
    /// Sends that count with all their meters, to show where they had already run.
    numbers: HashSet<u64>,
    /// By meter and number, what was cancelled earlier and may still run.
    earlier: HashSet<(String, u64)>,
}

impl Concerned {
    fn includes(&self, command: &v1::Command) -> bool {
        self.numbers.contains(&command.number)
            || (self.earlier).contains(&(command.meter.clone(), command.number))
    }
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    // A provider that is away must not keep the others from cancelling.
    let (mut cancelled, mut unreached) = (Concerned::default(), Vec::new());
    if let Some(meter) = &options.meter {
        for channel in channels(connection, Some(meter)).await? {
            cancel_at(channel, &options, &mut cancelled).await?;
        }
    } else {
        for provider in connection.providers(None).await? {
            let attempt = async {
                let channel = connection.channel(&provider).await?;
                cancel_at(channel, &options, &mut cancelled).await
            };
            if let Err(error) = attempt.await {
                let error =
                    error.context(format!("{} has not cancelled its commands", provider.name));
                unreached.push(gridseal_process::describe(&error));
            }
        }
    }
    let is_unsettled =
        |command: &v1::Command| options.wait && command.state() == CommandState::Cancelling;
    let mut commands = follow(&cancelled.queued, options.timeout, is_unsettled).await?;
    commands.retain(|command| cancelled.includes(command));
    output.table("commands", commands.iter().map(row))?;
    ensure!(unreached.is_empty(), "{}", unreached.join("; "));
    ensure!(
        !commands.is_empty(),
        "no such command waits; `gridseal command list` shows the numbers and states"
    );
    let count = |states: &[CommandState]| {
        let all = commands.iter();
        let found = all.filter(|command| states.contains(&command.state()));
        found
            .map(|command| &command.meter)
            .collect::<HashSet<_>>()
            .len() as u64
    };
    let late = count(&[CommandState::TooLate, CommandState::Executed]);
    ensure!(
        late == 0,
        "it was too late for {}; send a command that undoes it",
        meters(late)
    );
    // A provider that is restored meanwhile forgets the cancellation.
    let missed = count(&[
        CommandState::AwaitingApproval,
        CommandState::Queued,
        CommandState::Delivered,
    ]);
    ensure!(
        missed == 0,
        "it is not cancelled for {}; run this again",
        meters(missed)
    );
    if let open @ 1.. = count(&[CommandState::Cancelling]) {
        let notice = format!(
            "it may still run at {}, until every station on the way has answered; `gridseal command list` shows when",
            meters(open)
        );
        if options.wait {
            bail!(notice);
        }
        eprintln!("{notice}");
    }
    Ok(())
}

/// A number that was asked for is listed even if nothing waited, to show what became of it.
async fn cancel_at(channel: Channel, options: &Options, concerned: &mut Concerned) -> Result<()> {
    let (mut client, mut numbers) = (
        CommandServiceClient::new(channel.clone()),
        options.numbers.clone(),
    );
    let any_number = options.numbers.is_empty().then_some(0);
    for number in options.numbers.iter().copied().chain(any_number) {
        let request = CancelCommandsRequest {
            meter: options.meter.clone().unwrap_or_default(),
            group: options.group.clone().unwrap_or_default(),
            number,
        };
        numbers.extend(client.cancel_commands(request).await?.into_inner().numbers);
    }
    concerned.numbers.extend(&numbers);
    if options.numbers.is_empty() {
        // An earlier cancellation is followed too, while its command may still run.
        let mut all = pages::commands(channel.clone(), listing(options.meter.as_deref(), 0));
        while let Some(command) = all.try_next().await? {
            let is_selected = options
                .group
                .as_ref()
                .is_none_or(|group| *group == command.group);
            let may_run = matches!(
                command.state(),
                CommandState::Cancelling | CommandState::TooLate
            );
            if is_selected && may_run {
                numbers.push(command.number);
                concerned.earlier.insert((command.meter, command.number));
            }
        }
    }
    numbers.sort();
    numbers.dedup();
    let place = |number| (channel.clone(), listing(options.meter.as_deref(), number));
    concerned.queued.extend(numbers.into_iter().map(place));
    Ok(())
}
