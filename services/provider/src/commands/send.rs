//! Numbers a command, signs it for each of its meters, and puts it in the mailbox.

use std::time::Duration;

use gridseal_api::v1::send_command_request::Target;
use gridseal_api::v1::*;
use gridseal_api::{Error, Result, names, time};
use gridseal_client::Peer;
use gridseal_link::mailbox;
use gridseal_protocol::command::{self, SignedCommand};
use gridseal_protocol::{Certificate, Purpose, Serial};
use gridseal_runtime::Revocations;
use gridseal_runtime::directory::METERS;
use gridseal_runtime::{Node, audit};
use gridseal_store::Txn;
use tokio::time::{Instant, timeout_at};

use super::safeguards::{self, NEVER_DISCONNECT, Safeguards, can_cut_supply};
use super::{AWAITING, METERS_PER_TRANSACTION, cancel, command_key, save};
use crate::Provider;

const DEFAULT_LIFETIME: u64 = 86_400;
const MAX_LIFETIME: u64 = 90 * 86_400;
const DIRECTORY_LAG: Duration = Duration::from_secs(3);

/// An enrolled meter of this provider.
#[derive(Clone)]
pub(super) struct Recipient {
    name: String,
    serial: Serial,
    never_disconnect: bool,
}

impl Recipient {
    /// A meter that a rotation of the CA's keys has cut off is none.
    pub(super) fn of(entry: MeterEntry, revocations: &Revocations) -> Option<Self> {
        let serial = Serial::from_bytes(&entry.command_serial).ok()?;
        // It may hold a newer certificate than it has shown the registry, and obeys under either serial.
        let newest = entry
            .series
            .last()
            .and_then(|series| series.certificates.last());
        let newest = newest.and_then(|bytes| Certificate::from_bytes(bytes).ok());
        let is_cut_off = revocations.contains(serial)
            && newest.is_none_or(|newest| revocations.contains(newest.serial()));
        (!is_cut_off).then_some(Self {
            serial,
            never_disconnect: entry.never_disconnect,
            name: entry.name,
        })
    }
}

/// A checked [`SendCommandRequest`].
struct Plan {
    target: Target,
    lifetime: u64,
    meters: Vec<Recipient>,
    /// How many of them are left out, as never to be disconnected.
    spared: u64,
    disconnections: u64,
}

impl Provider {
    pub(super) async fn send(
        self,
        sender: Peer,
        request: SendCommandRequest,
    ) -> Result<SendCommandResponse> {
        let plan = self.plan(&request).await?;
        let _in_order = self.sending.lock().await;
        let now = time::now();
        let mut template = Command {
            action: request.action,
            argument: request.argument,
            state: CommandState::Queued.into(),
            sender: sender.to_string(),
            login_serials: vec![sender.serial.0.to_vec()],
            create_time: time::timestamp(now),
            update_time: time::timestamp(now),
            expire_time: time::timestamp(now + plan.lifetime),
            ..Default::default()
        };
        match plan.target {
            Target::Meter(meter) => template.meter = meter,
            Target::Group(group) => template.group = group,
        }
        let (safeguards, disconnections) = (self.safeguards, plan.disconnections);
        let backlog = safeguards.backlog(self.store(), disconnections).await?;
        let numbered = self.store().write(move |txn| -> Result<_> {
            template.number = next_number(txn)?;
            let (subject, mut detail) = describe(&template);
            if safeguards.need_approval(txn, backlog, disconnections)? {
                template.set_state(CommandState::AwaitingApproval);
                detail += ", awaiting approval";
            } else {
                safeguards.count(txn, template.number, disconnections)?;
            }
            audit::record(txn, &template.sender, "command.send", &subject, detail)?;
            Ok(template)
        });
        let template = numbered.await?;
        self.dispatch(&plan.meters, &template).await?;
        Ok(SendCommandResponse {
            number: template.number,
            meters: plan.meters.len() as u32,
            awaiting_approval: template.state() == CommandState::AwaitingApproval,
        })
    }

    pub(super) async fn preview(
        &self,
        request: &SendCommandRequest,
    ) -> Result<PreviewCommandResponse> {
        let plan = self.plan(request).await?;
        let (safeguards, count) = (self.safeguards, plan.disconnections);
        let backlog = safeguards.backlog(self.store(), count).await?;
        let check = move |txn: &Txn| safeguards.need_approval(txn, backlog, count);
        Ok(PreviewCommandResponse {
            disconnections: count as u32,
            spared: plan.spared as u32,
            needs_approval: self.store().read(check).await?,
        })
    }

    async fn plan(&self, request: &SendCommandRequest) -> Result<Plan> {
        let body = request.action().with(request.argument)?;
        let lifetime =
            time::duration_or("lifetime", request.lifetime, DEFAULT_LIFETIME, MAX_LIFETIME)?;
        let target = request
            .target
            .clone()
            .ok_or_else(|| Error::missing("meter` or `group"))?;
        let meters = self.recipients_soon(&target).await?;
        let is_spared = |meter: &&Recipient| meter.never_disconnect && can_cut_supply(body);
        let spared = meters.iter().filter(is_spared).count() as u64;
        if spared > 0 && matches!(target, Target::Meter(_)) {
            return Err(Error::NotReady(format!(
                "{NEVER_DISCONNECT}; an admin can lift that with `gridseal meter allow-disconnect`"
            )));
        }
        let disconnections = match self.safeguards.counts_as_disconnection(body) {
            true => meters.len() as u64 - spared,
            false => 0,
        };
        Ok(Plan {
            target,
            lifetime,
            meters,
            spared,
            disconnections,
        })
    }

    /// Gives each of `meters` a command like `template`, signed unless it awaits approval.
    pub(super) async fn dispatch(&self, meters: &[Recipient], template: &Command) -> Result<()> {
        let number = template.number;
        for meters in meters.chunks(METERS_PER_TRANSACTION).map(<[_]>::to_vec) {
            let (node, template) = (self.node.clone(), template.clone());
            let signing = tokio::task::spawn_blocking(move || {
                let each = |meter| sign(&node, meter, &template);
                meters.into_iter().map(each).collect::<Result<Vec<_>>>()
            });
            let (mut signed, node) = (signing.await.map_err(Error::internal)??, self.node.clone());
            let safeguards = self.safeguards;
            let queued = self.store().write(move |txn| {
                cancel::intercept(txn, number, &mut signed)?;
                let mut each = signed.into_iter();
                each.try_for_each(|(command, signed)| {
                    queue(txn, &node, safeguards, command, signed)
                })
            });
            queued.await?;
            self.mailbox.announce();
        }
        Ok(())
    }

    /// A meter that has only just enrolled may not be in the directory yet.
    async fn recipients_soon(&self, target: &Target) -> Result<Vec<Recipient>> {
        let (mut updates, deadline) = (self.directory.updates(), Instant::now() + DIRECTORY_LAG);
        loop {
            let found = self.recipients(target).await;
            let may_come = matches!(found, Err(Error::NotFound(_))) && Instant::now() < deadline;
            if !may_come || matches!(timeout_at(deadline, updates.changed()).await, Ok(Err(_))) {
                return found;
            }
        }
    }

    /// The enrolled meters that `target` names.
    async fn recipients(&self, target: &Target) -> Result<Vec<Recipient>> {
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
                            .and_then(|entry| Recipient::of(entry, self.node.revocations())),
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
                        entry
                            .groups
                            .contains(&group)
                            .then(|| Recipient::of(entry, self.node.revocations()))?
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
}

/// Above the clock, so that meters take new commands after a restore.
pub(super) fn next_number(txn: &mut Txn) -> Result<u64> {
    Ok(txn.next("commands", time::now_micros())?)
}

/// The subject and the detail of an audit entry about all the commands of one send.
pub(super) fn describe(command: &Command) -> (String, String) {
    let subject = match command.group.as_str() {
        "" => command.meter.clone(),
        group => format!("group {group}"),
    };
    let argument = command.argument().map(|argument| format!(" {argument}"));
    let (action, argument) = (command.action(), argument.unwrap_or_default());
    (
        subject,
        format!("{action}{argument}, number {}", command.number),
    )
}

fn sign(
    node: &Node,
    meter: Recipient,
    template: &Command,
) -> Result<(Command, Option<SignedCommand>)> {
    let mut command = Command {
        meter: meter.name,
        ..template.clone()
    };
    if command.state() == CommandState::AwaitingApproval {
        return Ok((command, None));
    }
    let body = command.action().with(command.argument)?;
    let signed = SignedCommand::sign(
        node.identity()
            .credential_for(Purpose::Command, meter.serial)?,
        &command::Command {
            meter: meter.serial,
            number: command.signed_number.max(command.number),
            expires: command.expire_time.as_ref().map_or(0, time::seconds),
            body,
        },
    )?;
    command.expire_time = time::timestamp(signed.expires());
    Ok((command, Some(signed)))
}

fn queue(
    txn: &mut Txn,
    node: &Node,
    safeguards: Safeguards,
    mut command: Command,
    signed: Option<SignedCommand>,
) -> Result<()> {
    if !command.approver.is_empty() {
        let key = command_key(&command.meter, command.number);
        // It has been cancelled since, or approved at another replica.
        if txn.get(&AWAITING, &key)?.is_none() {
            return Ok(());
        }
        txn.delete(&AWAITING, key);
    }
    let mut failure = safeguards::objection(txn, node.revocations(), &command)?;
    if failure.is_none() {
        let identity = node.identity();
        cancel::supersede(txn, identity.name(), safeguards, &command)?;
        match signed.map_or(Ok(()), |signed| {
            mailbox::put(txn, identity.name(), &command.meter, &signed)
        }) {
            Err(Error::Full(why)) => failure = Some(why),
            held => held?,
        }
    }
    if let Some(why) = failure {
        (command.state, command.failure) = (CommandState::Failed.into(), why);
    }
    save(txn, &command);
    Ok(())
}
