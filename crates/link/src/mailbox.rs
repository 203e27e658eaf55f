//! The commands that a service holds. Each stays until its result passes on the way up, or it expires.

use std::time::Duration;

use gridseal_api::v1::RoutedCommand;
use gridseal_api::{Error, Result, time};
use gridseal_protocol::Serial;
use gridseal_protocol::command::SignedCommand;
use gridseal_protocol::payload::CommandResult;
use gridseal_runtime::{Node, Revocations};
use gridseal_store::{Span, Table, Txn, key};
use tokio::sync::watch;

/// By meter, number and signer.
pub(crate) const PENDING: Table<RoutedCommand> = Table::new("pending commands");
/// Counts commands, for other replicas.
const ARRIVALS: &str = "pending commands";

const MAX_PER_METER: usize = 64;
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// Tells the links when there are new commands.
#[derive(Clone)]
pub struct Mailbox {
    pub(crate) arrivals: watch::Sender<()>,
}

impl Mailbox {
    pub fn open(node: &Node) -> Self {
        let revocations = node.revocations().clone();
        let is_dead = move |routed: &RoutedCommand| live(routed, &revocations).is_none();
        node.sweep(SWEEP_INTERVAL, PENDING, move |txn, key, routed| {
            if is_dead(&routed) {
                txn.delete(&PENDING, key);
            }
            Ok(())
        });
        let mailbox = Self {
            arrivals: watch::Sender::new(()),
        };
        let announcer = mailbox.clone();
        node.follow_replicas(ARRIVALS, move |_| {
            announcer.announce();
            std::future::ready(Ok(()))
        });
        mailbox
    }

    /// Call it once the transaction that held [`put`] is committed.
    pub fn announce(&self) {
        self.arrivals.send_replace(());
    }
}

fn command_key(meter: &str, number: u64, signer: Serial) -> Vec<u8> {
    key(meter, [number.to_be_bytes(), signer.0].concat())
}

/// The command, unless it has expired or its signer is revoked, which a meter cannot know.
pub(crate) fn live(routed: &RoutedCommand, revocations: &Revocations) -> Option<SignedCommand> {
    let command = SignedCommand::from_bytes(&routed.signed).ok()?;
    (time::now() < command.expires() && !revocations.contains(command.signer().serial()))
        .then_some(command)
}

/// Holds a command for `meter`. Holding it again changes nothing.
pub fn put(txn: &mut Txn, meter: &str, command: &SignedCommand) -> Result<()> {
    let key = command_key(meter, command.number(), command.signer().serial());
    let held = txn.scan(&PENDING, Span::of(meter), MAX_PER_METER)?;
    if held.iter().any(|(held, _)| *held == key) {
        return Ok(());
    }
    if held.len() == MAX_PER_METER {
        return Err(Error::Full(format!(
            "{MAX_PER_METER} commands are already waiting for this meter; let some run or expire first"
        )));
    }
    txn.next(ARRIVALS, 0)?;
    txn.put(
        &PENDING,
        key,
        &RoutedCommand {
            meter: meter.to_owned(),
            signed: command.as_bytes().to_vec(),
        },
    );
    Ok(())
}

/// Lets go of the command that `result` is about.
pub fn settle(txn: &mut Txn, meter: &str, result: &CommandResult) {
    txn.delete(&PENDING, command_key(meter, result.number, result.signer));
}

/// Lets go of all of a meter's commands.
pub fn clear(txn: &mut Txn, meter: &str) -> Result<()> {
    Ok(txn
        .delete_span(&PENDING, Span::of(meter), MAX_PER_METER)
        .map(drop)?)
}

/// Whether a command waits for any meter at all.
pub fn holds_any(txn: &Txn) -> Result<bool> {
    Ok(txn.first(&PENDING, Span::all())?.is_some())
}

/// What waits for `meter`, lowest number first.
pub fn waiting(txn: &Txn, meter: &str, revocations: &Revocations) -> Result<Vec<SignedCommand>> {
    Ok(txn
        .scan(&PENDING, Span::of(meter), MAX_PER_METER)?
        .iter()
        .filter_map(|(_, routed)| live(routed, revocations))
        .collect())
}
