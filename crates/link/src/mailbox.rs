//! The commands that a service holds. Each stays until it expires or is [withdrawn](crate::withdrawals).

use std::time::Duration;

use gridseal_api::v1::{RoutedCommand, Withdrawal};
use gridseal_api::{Error, Result, time};
use gridseal_protocol::command::SignedCommand;
use gridseal_protocol::payload::CommandResult;
use gridseal_runtime::{Node, Revocations};
use gridseal_store::{Span, Store, Table, Txn, key};
use tokio::sync::watch;

use crate::withdrawals::{self, Cause, Verdict};

/// By meter, number and signer.
pub(crate) const PENDING: Table<Held> = Table::new("pending commands");
/// Counts commands, for other replicas.
const ARRIVALS: &str = "pending commands";

const MAX_PER_METER: usize = 64;
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// A command, and how far it has gone from here. Both marks are on disk before it goes.
#[derive(Clone, prost::Message)]
pub(crate) struct Held {
    #[prost(string, tag = "1")]
    pub(crate) meter: String,
    #[prost(bytes, tag = "2")]
    pub(crate) signed: Vec<u8>,
    /// The stations below that it has been sent to.
    #[prost(string, repeated, tag = "30")]
    pub(crate) offered_to: Vec<String>,
    /// This station has begun to hand it to the meter.
    #[prost(bool, tag = "31")]
    pub(crate) handed: bool,
    /// The service that it came from.
    #[prost(string, tag = "32")]
    pub(crate) supplier: String,
}

impl Held {
    pub(crate) fn withdrawal(&self) -> Result<Withdrawal> {
        let command = SignedCommand::from_bytes(&self.signed)?;
        Ok(Withdrawal {
            meter: self.meter.clone(),
            number: command.number(),
            signer: command.signer().serial().0.to_vec(),
            expires: command.expires(),
        })
    }
}

/// Tells the links when there are new commands or withdrawals.
#[derive(Clone)]
pub struct Mailbox {
    pub(crate) arrivals: watch::Sender<()>,
    pub(crate) withdrawals: watch::Sender<()>,
    /// Commands with lower numbers are older than this station's memory.
    pub(crate) remembers_from: u64,
    /// The other thing that goes down to meters.
    pub receipts: crate::Receipts,
    /// Rung for each command and receipt that comes down.
    pub doorbells: crate::Doorbells,
}

impl Mailbox {
    pub fn open(node: &Node) -> Self {
        let revocations = node.revocations().clone();
        node.sweep(SWEEP_INTERVAL, PENDING, move |txn, key, held| {
            if live(&held.signed, &revocations).is_some() {
                return Ok(());
            }
            // Its signer is revoked, and whether it was handed over may yet be asked.
            if let Ok(command) = held.withdrawal()
                && time::now() < command.expires
            {
                withdrawals::let_go(txn, &command, Cause::Withdrawn, Vec::new())?;
            }
            txn.delete(&PENDING, key);
            Ok(())
        });
        let mailbox = Self {
            arrivals: watch::Sender::new(()),
            receipts: crate::Receipts::default(),
            doorbells: crate::Doorbells::default(),
            withdrawals: withdrawals::follow(node),
            remembers_from: withdrawals::start_of_memory(node),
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

pub(crate) fn command_key(meter: &str, number: u64, signer: &[u8]) -> Vec<u8> {
    key(meter, [&number.to_be_bytes(), signer].concat())
}

fn key_of(meter: &str, command: &SignedCommand) -> Vec<u8> {
    command_key(meter, command.number(), &command.signer().serial().0)
}

/// The command, unless it has expired or its signer is revoked, which a meter cannot know.
pub(crate) fn live(signed: &[u8], revocations: &Revocations) -> Option<SignedCommand> {
    let command = SignedCommand::from_bytes(signed).ok()?;
    (time::now() < command.expires() && !revocations.contains(command.signer().serial()))
        .then_some(command)
}

/// Holds a command from `supplier` for `meter`. Holding it again changes nothing, even once it is withdrawn.
pub fn put(txn: &mut Txn, supplier: &str, meter: &str, command: &SignedCommand) -> Result<()> {
    let key = key_of(meter, command);
    let held = txn.scan(&PENDING, Span::of(meter), MAX_PER_METER)?;
    if held.iter().any(|(held, _)| *held == key) {
        return Ok(());
    }
    if held.len() == MAX_PER_METER {
        return Err(Error::Full(format!(
            "{MAX_PER_METER} commands are already waiting for this meter; cancel some, or let them run or expire"
        )));
    }
    if let Some(held) = withdrawals::admit(txn, supplier, meter, command)? {
        txn.next(ARRIVALS, 0)?;
        txn.put(&PENDING, key, &held);
    }
    Ok(())
}

/// Notes that the command at `key` is about to be sent to `below`, and returns it if it still waits.
pub(crate) fn begin_offer(txn: &mut Txn, key: &[u8], below: &str) -> Result<Option<RoutedCommand>> {
    txn.use_reserve();
    let Some(mut held) = txn.get(&PENDING, key)? else {
        return Ok(None);
    };
    if !held.offered_to.iter().any(|station| station == below) {
        held.offered_to.push(below.to_owned());
        txn.put(&PENDING, key, &held);
    }
    Ok(Some(RoutedCommand {
        meter: held.meter,
        signed: held.signed,
    }))
}

/// Notes that a command is about to be handed to its meter, and says whether it still waits.
pub fn begin_handover(txn: &mut Txn, meter: &str, signed: &[u8]) -> Result<bool> {
    // A home must be able to be reconnected with the disk full.
    txn.use_reserve();
    let key = key_of(meter, &SignedCommand::from_bytes(signed)?);
    let Some(mut held) = txn.get(&PENDING, &key)? else {
        return Ok(false);
    };
    if !std::mem::replace(&mut held.handed, true) {
        txn.put(&PENDING, key, &held);
    }
    Ok(true)
}

/// Says what [`settle`] will read.
pub fn expect_result(txn: &Txn, meter: &str, result: &CommandResult) {
    let key = command_key(meter, result.number, &result.signer.0);
    txn.expect(&PENDING, key);
    txn.expect(&withdrawals::HISTORY, meter);
    txn.expect_counter(withdrawals::CHANGES);
}

/// Withdraws the command that `result` is about.
pub fn settle(txn: &mut Txn, meter: &str, result: &CommandResult) -> Result<()> {
    if let Some(held) = txn.get(
        &PENDING,
        command_key(meter, result.number, &result.signer.0),
    )? {
        withdrawals::let_go(txn, &held.withdrawal()?, Cause::Answered, Vec::new())?;
    }
    Ok(())
}

/// Withdraws the command with this number, from the stations that were sent it and those in `route`.
pub fn cancel(txn: &mut Txn, meter: &str, number: u64, route: Vec<String>) -> Result<Verdict> {
    match all_of(txn, meter)?.iter().find(|it| it.number == number) {
        Some(command) => withdrawals::let_go(txn, command, Cause::Withdrawn, route),
        None => Ok(Verdict::TooLate),
    }
}

/// Withdraws all of a meter's commands.
pub fn clear(txn: &mut Txn, meter: &str) -> Result<()> {
    for command in all_of(txn, meter)? {
        withdrawals::let_go(txn, &command, Cause::Withdrawn, Vec::new())?;
    }
    Ok(())
}

fn all_of(txn: &Txn, meter: &str) -> Result<Vec<Withdrawal>> {
    let held = txn.scan(&PENDING, Span::of(meter), MAX_PER_METER)?;
    held.iter().map(|(_, held)| held.withdrawal()).collect()
}

/// The numbers of the commands that are held for `meter`.
pub fn numbers(txn: &Txn, meter: &str) -> Result<Vec<u64>> {
    Ok(all_of(txn, meter)?.iter().map(|it| it.number).collect())
}

/// The meters for which commands are held, by name.
pub async fn meters(store: &Store) -> Result<Vec<String>> {
    let mut meters = Vec::new();
    store
        .for_each(PENDING, |_, held| meters.push(held.meter))
        .await?;
    meters.dedup();
    Ok(meters)
}

/// How many unexpired commands are held that `select` picks.
pub async fn count(
    store: &Store,
    select: impl Fn(&SignedCommand) -> bool + Send + Sync,
) -> Result<u64> {
    let (mut count, now) = (0, time::now());
    let each = store.for_each(PENDING, |_, held| {
        let command = SignedCommand::from_bytes(&held.signed);
        count += u64::from(command.is_ok_and(|it| now < it.expires() && select(&it)));
    });
    each.await?;
    Ok(count)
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
        .filter_map(|(_, held)| live(&held.signed, revocations))
        .collect())
}
