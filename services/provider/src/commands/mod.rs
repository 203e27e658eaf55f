//! The commands that the provider has signed, each followed to its outcome.

mod api;
mod send;

use gridseal_api::v1::{Command, CommandState};
use gridseal_api::{Result, time};
use gridseal_link::mailbox;
use gridseal_protocol::payload::{CommandResult, Outcome};
use gridseal_store::{Table, Txn, key};

/// By meter and number.
pub(crate) const COMMANDS: Table<Command> = Table::new("commands");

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
    if command.is_open()
        && command
            .expire_time
            .is_some_and(|expiry| time::seconds(&expiry) <= time::now())
    {
        command.set_state(CommandState::Expired);
        command.update_time = command.expire_time;
    }
    command
}
