//! Signs commands, and follows each to its outcome.

use std::time::Duration;

use gridseal_api::paging::Page;
use gridseal_api::v1::command_service_server::CommandService;
use gridseal_api::v1::send_command_request::Target;
use gridseal_api::v1::*;
use gridseal_api::{Error, Result, names, time};
use gridseal_link::mailbox;
use gridseal_protocol::command::{self, Body, SignedCommand};
use gridseal_protocol::payload::{CommandResult, Outcome};
use gridseal_protocol::{Purpose, Serial};
use gridseal_runtime::audit;
use gridseal_runtime::directory::METERS;
use gridseal_runtime::server::{Reply, attributed};
use gridseal_store::{Span, Table, Txn, key};
use tonic::{Request, Response};

use crate::Provider;

/// By meter and number.
pub(crate) const COMMANDS: Table<Command> = Table::new("commands");

const DEFAULT_LIFETIME: u64 = 86_400;
const MAX_LIFETIME: u64 = 90 * 86_400;
const DIRECTORY_LAG: Duration = Duration::from_secs(1);
const SIGNED_PER_TRANSACTION: usize = 500;

fn command_key(meter: &str, number: u64) -> Vec<u8> {
    key(meter, number.to_be_bytes())
}

pub(crate) fn note_delivery(txn: &mut Txn, meter: &str, number: u64, at: u64) -> Result<()> {
    advance(txn, meter, number, CommandState::Delivered, "", at)
}

pub(crate) fn note_result(txn: &mut Txn, meter: &str, result: &CommandResult) -> Result<()> {
    mailbox::settle(txn, meter, result);
    let (state, failure) = match result.outcome {
        Outcome::Executed => (CommandState::Executed, ""),
        Outcome::Expired => (CommandState::Expired, ""),
        Outcome::Failed => (CommandState::Failed, "the meter could not carry it out"),
        Outcome::Refused => (CommandState::Failed, "the meter refused it"),
    };
    advance(
        txn,
        meter,
        result.number,
        state,
        failure,
        result.time.into(),
    )
}

/// Reports can come twice and out of order, so a state only moves forward.
fn advance(
    txn: &mut Txn,
    meter: &str,
    number: u64,
    state: CommandState,
    failure: &str,
    at: u64,
) -> Result<()> {
    let rank = |state| match state {
        CommandState::Unspecified | CommandState::Queued => 0,
        CommandState::Delivered => 1,
        CommandState::Failed | CommandState::Expired => 2,
        CommandState::Executed => 3,
    };
    if let Some(command) = txn
        .get(&COMMANDS, command_key(meter, number))?
        .filter(|command| rank(command.state()) < rank(state))
    {
        let command = Command {
            state: state.into(),
            failure: failure.to_owned(),
            update_time: time::timestamp(at),
            ..command
        };
        txn.put(&COMMANDS, command_key(meter, number), &command);
    }
    Ok(())
}

/// Expiry needs no write: it follows from the time.
fn as_of_now(mut command: Command) -> Command {
    let is_open = matches!(
        command.state(),
        CommandState::Queued | CommandState::Delivered
    );
    if is_open
        && command
            .expire_time
            .is_some_and(|expiry| time::seconds(&expiry) <= time::now())
    {
        command.set_state(CommandState::Expired);
        command.update_time = command.expire_time;
    }
    command
}

#[tonic::async_trait]
impl CommandService for Provider {
    async fn send_command(
        &self,
        request: Request<SendCommandRequest>,
    ) -> Reply<SendCommandResponse> {
        let (sender, request) = attributed(request)?;
        // In a task of its own, so that a caller who hangs up cannot leave a group half done.
        let sending = tokio::spawn(self.clone().send(sender, request));
        Ok(Response::new(sending.await.map_err(Error::internal)??))
    }

    async fn get_command(&self, request: Request<GetCommandRequest>) -> Reply<GetCommandResponse> {
        let GetCommandRequest { meter, number } = request.into_inner();
        let key = command_key(&meter, number);
        let command = self
            .store()
            .read(move |txn| txn.get(&COMMANDS, key))
            .await
            .map_err(Error::from)?;
        let command = command.ok_or_else(|| {
            Error::NotFound(format!(
                "the meter {} has no command {number}",
                names::quote(&meter)
            ))
        })?;
        Ok(Response::new(GetCommandResponse {
            command: Some(as_of_now(command)),
        }))
    }

    async fn list_commands(
        &self,
        request: Request<ListCommandsRequest>,
    ) -> Reply<ListCommandsResponse> {
        let ListCommandsRequest {
            meter,
            number,
            page_size,
            page_token,
        } = request.into_inner();
        let page = Page::parse(page_size, &page_token)?;
        let span = if meter.is_empty() {
            Span::all()
        } else {
            Span::of(&meter)
        };
        let select = move |command: Command| {
            (number == 0 || command.number == number).then(|| as_of_now(command))
        };
        let (commands, next_page_token) = self
            .store()
            .read(move |txn| page.scan(txn, &COMMANDS, span, select))
            .await?;
        Ok(Response::new(ListCommandsResponse {
            commands,
            next_page_token,
        }))
    }
}

impl Provider {
    async fn send(
        self,
        sender: String,
        request: SendCommandRequest,
    ) -> Result<SendCommandResponse> {
        let body = request.action().with(request.argument)?;
        let lifetime =
            time::duration_or("lifetime", request.lifetime, DEFAULT_LIFETIME, MAX_LIFETIME)?;
        let target = request
            .target
            .clone()
            .ok_or_else(|| Error::missing("meter` or `group"))?;
        let mut updates = self.directory.updates();
        let meters = match self.recipients(&target).await {
            // A meter that has only just enrolled may not be in the directory yet.
            Err(Error::NotFound(_)) => {
                let _ = tokio::time::timeout(DIRECTORY_LAG, updates.changed()).await;
                self.recipients(&target).await
            }
            found => found,
        }?;

        let _in_order = self.sending.lock().await;
        let (actor, subject) = (
            sender.clone(),
            match &target {
                Target::Meter(meter) => meter.clone(),
                Target::Group(group) => format!("group {group}"),
            },
        );
        let number = self.store().write(move |txn| {
            // Above the clock, so that meters take new commands after a restore.
            let number = txn.next("commands", time::now_micros())?;
            let (action, argument) = Action::of(body);
            let argument = argument
                .map(|argument| format!(" {argument}"))
                .unwrap_or_default();
            audit::record(
                txn,
                &actor,
                "command.send",
                &subject,
                format!("{action}{argument}, number {number}"),
            )
            .map(|()| number)
        });
        let (number, now) = (number.await?, time::now());
        let template = Command {
            number,
            action: request.action,
            argument: request.argument,
            state: CommandState::Queued.into(),
            sender,
            create_time: time::timestamp(now),
            update_time: time::timestamp(now),
            ..Default::default()
        };
        for chunk in meters.chunks(SIGNED_PER_TRANSACTION) {
            let signed = self
                .sign(chunk.to_vec(), number, now + lifetime, body)
                .await?;
            let template = template.clone();
            self.store()
                .write(move |txn| {
                    signed
                        .iter()
                        .try_for_each(|(meter, signed)| queue(txn, meter, signed, &template))
                })
                .await?;
            self.mailbox.announce();
        }
        Ok(SendCommandResponse {
            number,
            meters: meters.len() as u32,
        })
    }

    /// The enrolled meters that `target` names, with the serials of their certificates.
    async fn recipients(&self, target: &Target) -> Result<Vec<(String, Serial)>> {
        let recipient =
            |entry: MeterEntry| Some((entry.name, Serial::from_bytes(&entry.command_serial).ok()?));
        let (recipients, nobody) = match target.clone() {
            Target::Meter(name) => {
                let nobody = format!(
                    "{} is not an enrolled meter of this provider; `gridseal meter show` says where it stands",
                    names::quote(&name)
                );
                (
                    Vec::from_iter(
                        self.store()
                            .read(move |txn| txn.get(&METERS, name))
                            .await?
                            .and_then(recipient),
                    ),
                    nobody,
                )
            }
            Target::Group(group) => {
                let nobody = format!(
                    "this provider has no enrolled meter in the group {}",
                    names::quote(&group)
                );
                (
                    self.meters_where(move |entry| {
                        entry.groups.contains(&group).then(|| recipient(entry))?
                    })
                    .await?,
                    nobody,
                )
            }
        };
        if recipients.is_empty() {
            Err(Error::NotFound(nobody))
        } else {
            Ok(recipients)
        }
    }

    async fn sign(
        &self,
        meters: Vec<(String, Serial)>,
        number: u64,
        expires: u64,
        body: Body,
    ) -> Result<Vec<(String, SignedCommand)>> {
        let identity = self.node.identity();
        let signing = tokio::task::spawn_blocking(move || {
            let signer = identity.credential(Purpose::Command)?;
            let sign = |(name, meter)| {
                Ok((
                    name,
                    SignedCommand::sign(
                        signer,
                        &command::Command {
                            meter,
                            number,
                            expires,
                            body,
                        },
                    )?,
                ))
            };
            meters.into_iter().map(sign).collect()
        });
        signing.await.map_err(Error::internal)?
    }
}

fn queue(txn: &mut Txn, meter: &str, signed: &SignedCommand, template: &Command) -> Result<()> {
    let mut command = Command {
        meter: meter.to_owned(),
        expire_time: time::timestamp(signed.expires()),
        ..template.clone()
    };
    match mailbox::put(txn, meter, signed) {
        Err(Error::Full(why)) => {
            (command.state, command.failure) = (CommandState::Failed.into(), why)
        }
        held => held?,
    }
    txn.put(&COMMANDS, command_key(meter, command.number), &command);
    Ok(())
}
