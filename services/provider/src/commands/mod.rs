//! The commands that the provider has signed, each followed to its outcome.

mod api;
mod approve;
mod cancel;
mod safeguards;
mod send;

use gridseal_api::v1::{Command, CommandState, Withdrawal};
use gridseal_api::{Result, time};
use gridseal_link::mailbox;
use gridseal_link::withdrawals::Verdict;
use gridseal_protocol::payload::{CommandResult, Outcome};
use gridseal_store::{Span, Table, Txn, key};

pub(crate) use self::cancel::enforce_objections;
pub(crate) use self::safeguards::Safeguards;

/// By meter and number.
pub(crate) const COMMANDS: Table<Command> = Table::new("commands");
/// A copy of those that await approval, which are in no mailbox.
const AWAITING: Table<Command> = Table::new("commands awaiting approval");
/// For each approval, by the number that was signed: the number that people know.
const RENUMBERED: Table<u64> = Table::new("renumbered commands");

const METERS_PER_TRANSACTION: usize = 500;

fn command_key(meter: &str, number: u64) -> Vec<u8> {
    key(meter, number.to_be_bytes())
}

fn save(txn: &mut Txn, command: &Command) {
    let key = command_key(&command.meter, command.number);
    txn.put(&COMMANDS, &key, command);
    if command.state() == CommandState::AwaitingApproval {
        txn.put(&AWAITING, key, command);
    }
}

/// The command that the meter and the stations know by `signed_number`.
fn find_signed(txn: &Txn, meter: &str, signed_number: u64) -> Result<Option<Command>> {
    let renumbered = txn.get(&RENUMBERED, signed_number.to_be_bytes())?;
    let key = command_key(meter, renumbered.unwrap_or(signed_number));
    let found = txn.get(&COMMANDS, key)?;
    Ok(found.filter(|command| command.state() != CommandState::AwaitingApproval))
}

/// The meter's unexpired commands that await approval or are in the mailbox.
fn waiting(txn: &Txn, meter: &str) -> Result<Vec<Command>> {
    let awaiting = txn.scan(&AWAITING, Span::of(meter), usize::MAX)?;
    let mut commands: Vec<_> = awaiting.into_iter().map(|(_, command)| command).collect();
    for number in mailbox::numbers(txn, meter)? {
        commands.extend(find_signed(txn, meter, number)?);
    }
    let commands = commands.into_iter().map(as_of_now);
    Ok(commands.filter(Command::is_open).collect())
}

/// For an erasure: nothing waits for the meter any more.
pub(crate) fn forget_waiting(txn: &mut Txn, meter: &str) -> Result<()> {
    txn.delete_span(&AWAITING, Span::of(meter), usize::MAX)?;
    mailbox::clear(txn, meter)
}

/// Defers `step` until the command that was signed with `number` has been fetched with the batch's others.
fn with_command(
    txn: &mut Txn,
    meter: &str,
    number: u64,
    step: impl FnOnce(&mut Txn, &str) -> Result<()> + 'static,
) -> Result<()> {
    let meter = meter.to_owned();
    txn.expect(&RENUMBERED, number.to_be_bytes());
    txn.defer(move |txn| {
        let renumbered = txn.get(&RENUMBERED, number.to_be_bytes())?;
        txn.expect(&COMMANDS, command_key(&meter, renumbered.unwrap_or(number)));
        txn.defer(move |txn| step(txn, &meter))
    })
}

pub(crate) fn note_delivery(txn: &mut Txn, meter: &str, number: u64, at: u64) -> Result<()> {
    with_command(txn, meter, number, move |txn, meter| {
        let command = find_signed(txn, meter, number)?;
        let state = match command.is_some_and(|command| !command.cancellation.is_empty()) {
            true => CommandState::TooLate,
            false => CommandState::Delivered,
        };
        advance(txn, meter, number, state, "", at)
    })
}

/// Commands are also withdrawn for other reasons, and then the verdict says nothing new.
pub(crate) fn note_verdict(txn: &mut Txn, withdrawn: &Withdrawal, verdict: Verdict) -> Result<()> {
    let (meter, number) = (&withdrawn.meter, withdrawn.number);
    match find_signed(txn, meter, number)? {
        Some(command) if command.state() == CommandState::Cancelling => {
            advance(txn, meter, number, state_after(verdict), "", time::now())
        }
        _ => Ok(()),
    }
}

fn state_after(verdict: Verdict) -> CommandState {
    match verdict {
        Verdict::Open => CommandState::Cancelling,
        Verdict::InTime => CommandState::Cancelled,
        Verdict::TooLate => CommandState::TooLate,
    }
}

pub(crate) fn note_result(txn: &mut Txn, meter: &str, result: &CommandResult) -> Result<()> {
    mailbox::expect_result(txn, meter, result);
    let (state, failure) = match result.outcome {
        Outcome::Executed => (CommandState::Executed, ""),
        Outcome::Expired => (CommandState::Expired, ""),
        Outcome::Failed => (CommandState::Failed, "the meter could not carry it out"),
        Outcome::Refused => (CommandState::Failed, "the meter refused it"),
    };
    let result = *result;
    with_command(txn, meter, result.number, move |txn, meter| {
        mailbox::settle(txn, meter, &result)?;
        advance(
            txn,
            meter,
            result.number,
            state,
            failure,
            result.time.into(),
        )
    })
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
        CommandState::Unspecified | CommandState::AwaitingApproval | CommandState::Queued => 0,
        CommandState::Delivered => 1,
        CommandState::Cancelling => 2,
        CommandState::Cancelled => 3,
        CommandState::TooLate => 4,
        CommandState::Failed | CommandState::Expired => 5,
        CommandState::Executed => 6,
    };
    if let Some(command) =
        find_signed(txn, meter, number)?.filter(|command| rank(command.state()) < rank(state))
    {
        let command = Command {
            state: state.into(),
            failure: failure.to_owned(),
            update_time: time::timestamp(at),
            ..command
        };
        save(txn, &command);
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

#[cfg(test)]
mod tests {
    use gridseal_protocol::Serial;
    use gridseal_store::Store;

    use super::*;

    #[tokio::test]
    async fn what_a_meter_did_outranks_what_the_stations_said_of_its_cancellation() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), crate::STORE, 1 << 20).unwrap();
        let test = store.write(|txn| -> Result<()> {
            let cancelling = Command {
                meter: "m".into(),
                number: 1,
                state: CommandState::Cancelling.into(),
                cancellation: "cancelled by admin/admin".into(),
                ..Default::default()
            };
            save(txn, &cancelling);
            txn.put(&RENUMBERED, 2u64.to_be_bytes(), &1);
            let state = |txn: &Txn| find_signed(txn, "m", 2).unwrap().unwrap().state();
            let withdrawn = Withdrawal {
                meter: "m".into(),
                number: 2,
                ..Default::default()
            };
            note_verdict(txn, &withdrawn, Verdict::Open)?;
            assert_eq!(state(txn), CommandState::Cancelling);
            note_verdict(txn, &withdrawn, Verdict::InTime)?;
            assert_eq!(state(txn), CommandState::Cancelled);
            note_delivery(txn, "m", 2, 0)?;
            assert_eq!(state(txn), CommandState::TooLate);
            let result = CommandResult {
                signer: Serial([0; 8]),
                number: 2,
                outcome: Outcome::Executed,
                time: 0,
            };
            note_result(txn, "m", &result)?;
            note_verdict(txn, &withdrawn, Verdict::InTime)?;
            assert_eq!(state(txn), CommandState::Executed);
            Ok(())
        });
        test.await.unwrap();
    }
}
