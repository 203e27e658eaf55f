//! Numbers a command, signs it for each of its meters, and puts it in the mailbox.

use std::time::Duration;

use gridseal_api::v1::send_command_request::Target;
use gridseal_api::v1::*;
use gridseal_api::{Error, Result, names, time};
use gridseal_link::mailbox;
use gridseal_protocol::command::{self, Body, SignedCommand};
use gridseal_protocol::{Purpose, Serial};
use gridseal_runtime::audit;
use gridseal_runtime::directory::METERS;
use gridseal_store::Txn;

use super::{COMMANDS, command_key};
use crate::Provider;

const DEFAULT_LIFETIME: u64 = 86_400;
const MAX_LIFETIME: u64 = 90 * 86_400;
const DIRECTORY_LAG: Duration = Duration::from_secs(1);
const SIGNED_PER_TRANSACTION: usize = 500;

impl Provider {
    pub(super) async fn send(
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
