//! Cancelling commands: on request, when a newer one supersedes them, and when an objection arises.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use gridseal_api::v1::{Action, CancelCommandsRequest, Command, CommandState};
use gridseal_api::{Error, Result, time};
use gridseal_link::mailbox;
use gridseal_protocol::command::{Body, SignedCommand};
use gridseal_runtime::audit;
use gridseal_runtime::directory::METERS;
use gridseal_store::{Span, Table, Txn};

use super::safeguards::Safeguards;
use super::send::next_number;
use super::{
    AWAITING, METERS_PER_TRANSACTION, as_of_now, command_key, safeguards, save, state_after,
    waiting,
};
use crate::Provider;

/// A look for objections reads all that wait, so it is followed by this many times its own length of rest.
const REST_FACTOR: u32 = 10;
const RETRY: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);

/// The last day's, numbered like commands, for sends that another replica has under way.
const CANCELLATIONS: Table<Cancellation> = Table::new("cancellations");
const DAY_MICROS: u64 = 86_400_000_000;

/// A person's request. An empty field selects all.
#[derive(Clone, prost::Message)]
struct Cancellation {
    #[prost(string, tag = "1")]
    actor: String,
    #[prost(string, tag = "2")]
    meter: String,
    #[prost(uint64, tag = "3")]
    number: u64,
    #[prost(string, tag = "4")]
    group: String,
}

impl Cancellation {
    fn selects(&self, command: &Command) -> bool {
        (self.meter.is_empty() || self.meter == command.meter)
            && (self.number == 0 || self.number == command.number)
            && (self.group.is_empty() || self.group == command.group)
    }

    fn reason(&self) -> String {
        format!("cancelled by {}", self.actor)
    }

    fn note(&self, txn: &mut Txn) -> Result<()> {
        txn.use_reserve();
        let number = next_number(txn)?;
        let older = Span::all().through(number.saturating_sub(DAY_MICROS).to_be_bytes());
        txn.delete_span(&CANCELLATIONS, older, 64)?;
        txn.put(&CANCELLATIONS, number.to_be_bytes(), self);
        Ok(())
    }
}

impl Provider {
    /// Returns the numbers of the commands that were waiting.
    pub(super) async fn cancel(
        self,
        actor: String,
        request: CancelCommandsRequest,
    ) -> Result<BTreeSet<u64>> {
        if request == CancelCommandsRequest::default() {
            return Err(Error::missing("meter`, `number` or `group"));
        }
        let cancellation = Cancellation {
            actor: actor.clone(),
            meter: request.meter.clone(),
            number: request.number,
            group: request.group,
        };
        // A send that is under way here ends first. One at another replica finds the note.
        let _whole = self.sending.lock().await;
        let noted = cancellation.clone();
        self.store().write(move |txn| noted.note(txn)).await?;
        let meters = match request.meter.is_empty() {
            true => self.meters_with_commands().await?,
            false => vec![request.meter],
        };
        let select = move |_: &Txn, command: &Command| {
            Ok(cancellation.selects(command).then(|| cancellation.reason()))
        };
        self.cancel_where(&actor, &meters, select).await
    }

    async fn cancel_objectionable(&self) -> Result<()> {
        let revocations = self.node.revocations().clone();
        let select =
            move |txn: &Txn, command: &Command| safeguards::objection(txn, &revocations, command);
        let (actor, meters) = (
            self.node.identity().certificate.to_string(),
            self.meters_with_commands().await?,
        );
        self.cancel_where(&actor, &meters, select).await.map(drop)
    }

    async fn meters_with_commands(&self) -> Result<Vec<String>> {
        let mut meters = BTreeSet::new();
        let awaiting = self.store().for_each(AWAITING, |_, command| {
            meters.insert(command.meter);
        });
        awaiting.await?;
        // In this order, so that one that is approved meanwhile is not missed.
        meters.extend(mailbox::meters(self.store()).await?);
        Ok(meters.into_iter().collect())
    }

    /// Cancels the waiting commands of `meters` for which `select` gives a reason.
    async fn cancel_where(
        &self,
        actor: &str,
        meters: &[String],
        select: impl Fn(&Txn, &Command) -> Result<Option<String>> + Clone + Send + 'static,
    ) -> Result<BTreeSet<u64>> {
        let mut numbers = BTreeSet::new();
        for meters in meters.chunks(METERS_PER_TRANSACTION).map(<[_]>::to_vec) {
            let (actor, select) = (actor.to_owned(), select.clone());
            let own = self.node.identity().name().to_owned();
            let cancelled = self.store().write(move |txn| -> Result<_> {
                txn.use_reserve();
                let mut cancelled = Vec::new();
                for meter in &meters {
                    for command in waiting(txn, meter)? {
                        if let Some(reason) = select(txn, &command)? {
                            cancelled.push(cancel(txn, &own, command, reason)?);
                        }
                    }
                }
                record(txn, &actor, &mut cancelled)?;
                Ok(cancelled)
            });
            numbers.extend(cancelled.await?.iter().map(|command| command.number));
        }
        Ok(numbers)
    }
}

/// Takes out of a part of the send `number` what has been cancelled since it began. Approved commands
/// stay: they were stored before, so the cancellation finds them itself.
pub(super) fn intercept(
    txn: &mut Txn,
    number: u64,
    part: &mut Vec<(Command, Option<SignedCommand>)>,
) -> Result<()> {
    if part.iter().any(|(command, _)| !command.approver.is_empty()) {
        return Ok(());
    }
    let since = Span::all().after(number.to_be_bytes());
    for (_, cancellation) in txn.scan(&CANCELLATIONS, since, usize::MAX)? {
        let mut cancelled = Vec::new();
        for (mut command, _) in part.extract_if(.., |(command, _)| cancellation.selects(command)) {
            command.set_state(CommandState::Cancelled);
            command.cancellation = cancellation.reason();
            save(txn, &command);
            cancelled.push(command);
        }
        record(txn, &cancellation.actor, &mut cancelled)?;
    }
    Ok(())
}

/// One entry for each number and reason.
fn record(txn: &mut Txn, actor: &str, cancelled: &mut [Command]) -> Result<()> {
    let kind = |command: &Command| (command.number, command.cancellation.clone());
    cancelled.sort_by_key(kind);
    for alike in cancelled.chunk_by(|a, b| kind(a) == kind(b)) {
        let subject = match alike {
            [only] => only.meter.clone(),
            many => format!("{} meters", many.len()),
        };
        let detail = format!("number {}, {}", alike[0].number, alike[0].cancellation);
        audit::record(txn, actor, "command.cancel", &subject, detail)?;
    }
    Ok(())
}

/// `own` is this provider's name.
fn cancel(txn: &mut Txn, own: &str, mut command: Command, reason: String) -> Result<Command> {
    let (meter, was) = (&command.meter, command.state());
    let mut state = CommandState::Cancelled;
    if was == CommandState::AwaitingApproval {
        txn.delete(&AWAITING, command_key(meter, command.number));
    } else {
        let placement = txn.get(&METERS, meter)?.and_then(|entry| entry.placement);
        let route = placement.unwrap_or_default().hops_below(own);
        let signed_number = command.signed_number.max(command.number);
        state = state_after(mailbox::cancel(txn, meter, signed_number, route)?);
    }
    command.set_state(match was {
        CommandState::Delivered => CommandState::TooLate,
        _ => state,
    });
    (command.cancellation, command.update_time) = (reason, time::timestamp(time::now()));
    save(txn, &command);
    Ok(command)
}

/// Whether `newer` may take the place of `older`. It may be cancelled in its turn, so it takes the place
/// only of a disconnection, and never of what may be giving a home its supply back.
fn replaces(safeguards: Safeguards, newer: &Command, older: &Command) -> bool {
    match (older.action(), newer.action()) {
        (Action::Disconnect, Action::Disconnect | Action::Reconnect) => true,
        (Action::SetLoadLimit, Action::SetLoadLimit) => {
            safeguards.counts_as_disconnection(Body::SetLoadLimit(older.argument))
                && (newer.argument == 0 || newer.argument > older.argument)
        }
        _ => false,
    }
}

/// Cancels the older commands that `newer` replaces, unless the meter has them. One that awaits
/// approval may never run, so it supersedes only others that await it.
pub(super) fn supersede(
    txn: &mut Txn,
    own: &str,
    safeguards: Safeguards,
    newer: &Command,
) -> Result<()> {
    use Action::{Disconnect, Reconnect, SetLoadLimit};
    if !matches!(newer.action(), Disconnect | Reconnect | SetLoadLimit) {
        return Ok(());
    }
    for older in waiting(txn, &newer.meter)? {
        if older.number < newer.number
            && replaces(safeguards, newer, &older)
            && [CommandState::AwaitingApproval, newer.state()].contains(&older.state())
        {
            cancel(txn, own, older, format!("superseded by {}", newer.number))?;
        }
    }
    Ok(())
}

/// Cancels what revoked people have queued, and disconnections of meters that have been marked: once
/// before any link is offered a command, and then after each change.
pub(crate) async fn enforce_objections(provider: &Provider) {
    let (node, provider) = (provider.node.clone(), provider.clone());
    let (mut lists, mut marks) = (node.revocations().subscribe(), provider.directory.updates());
    let mut outcome = provider.cancel_objectionable().await;
    node.spawn(async move {
        loop {
            if let Err(error) = outcome {
                tracing::warn!(%error, "cannot check the waiting commands against revocations and marks");
                tokio::time::sleep(RETRY).await;
            } else {
                tokio::select! {
                    _ = lists.changed() => {}
                    _ = marks.changed() => {}
                }
            }
            let began = Instant::now();
            outcome = provider.cancel_objectionable().await;
            tokio::time::sleep(began.elapsed() * REST_FACTOR).await;
        }
    });
    node.sweep(SWEEP_INTERVAL, AWAITING, |txn, key, command| {
        if !as_of_now(command).is_open() {
            txn.delete(&AWAITING, key);
        }
        Ok(())
    });
}

#[cfg(test)]
mod tests {
    use clap::{Args, FromArgMatches};
    use gridseal_store::Store;

    use super::*;

    #[test]
    fn nothing_that_gives_supply_back_is_superseded_by_what_takes_it() {
        let command = |action: Action, argument| Command {
            action: action.into(),
            argument,
            ..Default::default()
        };
        let (off, on) = (
            command(Action::Disconnect, 0),
            command(Action::Reconnect, 0),
        );
        let flags = Safeguards::augment_args(clap::Command::new("test")).get_matches_from(["test"]);
        let safeguards = Safeguards::from_arg_matches(&flags).unwrap();
        let replaces = |newer: &Command, older: &Command| replaces(safeguards, newer, older);
        assert!(replaces(&on, &off) && replaces(&off, &off));
        assert!(!replaces(&off, &on) && !replaces(&on, &on));
        let [lifted, low, high] = [0, 1, 3500].map(|watts| command(Action::SetLoadLimit, watts));
        assert!(replaces(&lifted, &low) && replaces(&high, &low) && !replaces(&lifted, &high));
        assert!(!replaces(&high, &lifted) && !replaces(&lifted, &lifted) && !replaces(&low, &high));
    }

    #[tokio::test]
    async fn a_cancellation_stops_the_rest_of_a_send_but_no_later_send() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), crate::STORE, 1 << 20).unwrap();
        let test = store.write(|txn| -> Result<()> {
            let earlier = next_number(txn)?;
            let cancellation = Cancellation {
                group: "north".into(),
                ..Default::default()
            };
            cancellation.note(txn)?;
            let later = next_number(txn)?;
            for (number, group, left) in [
                (earlier, "north", 0),
                (earlier, "south", 1),
                (later, "north", 1),
            ] {
                let command = Command {
                    meter: "m".into(),
                    number,
                    group: group.into(),
                    ..Default::default()
                };
                let mut part = vec![(command, None)];
                intercept(txn, number, &mut part)?;
                assert_eq!(part.len(), left);
            }
            let stored = super::super::find_signed(txn, "m", earlier)?.unwrap();
            assert_eq!(stored.state(), CommandState::Cancelled);
            Ok(())
        });
        test.await.unwrap();
    }
}
