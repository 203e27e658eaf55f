//! How a hop tells those below that a command no longer waits, and learns whether that was in time.
//!
//! A hop that lets go of a command remembers so until the command expires, and awaits an answer from
//! each station that it sent the command to or that is on the meter's route. A station answers "in
//! time" only when all that it awaits have, so that answer speaks for everything below it.

use std::time::Duration;

use gridseal_api::v1::{Withdrawal, WithdrawalAnswer};
use gridseal_api::{Result, time};
use gridseal_protocol::command::SignedCommand;
use gridseal_runtime::Node;
use gridseal_store::{Format, Table, Txn, file, key};
use tokio::sync::watch;

use crate::mailbox::{Held, PENDING, command_key};

/// By meter.
pub(crate) const HISTORY: Table<History> = Table::new("withdrawn commands");
/// By the station that has yet to answer, and then as in the mailbox.
pub(crate) const AWAITED: Table<Withdrawal> = Table::new("awaited withdrawals");
/// Counts withdrawals and their answers.
pub(crate) const CHANGES: &str = "withdrawals";

const MAX_PER_METER: usize = 64;
const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);
/// A busy store commits all the time, so looks at the counter are spaced out.
const SPACING: Duration = Duration::from_millis(20);

/// Backups leave it out, so a restored station starts a new one.
const MEMORY_FILE: &str = "commands.since";
const MEMORY: Format = Format {
    kind: "command memory file",
    version: 1,
};

/// What is known of a withdrawal, at a hop and below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Some station has yet to answer.
    Open,
    InTime,
    /// The command may have been handed to the meter.
    TooLate,
}

/// Why a hop lets go of a command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    Withdrawn,
    /// The same, of a command that is older than the hop's memory.
    WithdrawnUnremembered,
    /// Its result has passed.
    Answered,
}

/// The unexpired commands of one meter that this hop has let go of.
#[derive(Clone, prost::Message)]
pub(crate) struct History {
    #[prost(message, repeated, tag = "1")]
    gone: Vec<Gone>,
    /// The highest number that was dropped from `gone` for want of room.
    #[prost(uint64, tag = "2")]
    forgotten_through: u64,
    /// When the last of them all expires.
    #[prost(uint64, tag = "3")]
    expires: u64,
}

#[derive(Clone, prost::Message)]
struct Gone {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(bytes, tag = "2")]
    signer: Vec<u8>,
    #[prost(uint64, tag = "3")]
    expires: u64,
    #[prost(bool, tag = "4")]
    too_late: bool,
    #[prost(string, repeated, tag = "5")]
    awaited: Vec<String>,
    #[prost(bool, tag = "6")]
    answered: bool,
}

impl Gone {
    fn verdict(&self) -> Verdict {
        match (self.too_late, self.awaited.is_empty()) {
            (true, _) => Verdict::TooLate,
            (false, true) => Verdict::InTime,
            (false, false) => Verdict::Open,
        }
    }
}

impl History {
    fn load(txn: &Txn, meter: &str) -> Result<Self> {
        Ok(txn.get(&HISTORY, meter)?.unwrap_or_default())
    }

    fn find(&mut self, number: u64, signer: &[u8]) -> Option<&mut Gone> {
        let mut all = self.gone.iter_mut();
        all.find(|gone| gone.number == number && gone.signer == signer)
    }

    /// A cancellation that has yet to get through is the last to be forgotten.
    fn make_room(&mut self, txn: &mut Txn, meter: &str) {
        let now = time::now();
        self.gone.retain(|gone| now < gone.expires);
        if self.gone.len() < MAX_PER_METER {
            return;
        }
        let is_decided = |gone: &Gone| gone.verdict() != Verdict::Open;
        let oldest = self.gone.iter().position(is_decided).unwrap_or(0);
        let gone = self.gone.remove(oldest);
        self.forgotten_through = self.forgotten_through.max(gone.number);
        for below in &gone.awaited {
            let command = command_key(meter, gone.number, &gone.signer);
            txn.delete(&AWAITED, key(below, command));
        }
    }
}

/// Drops `command` if it is held, and has the links pass that on. `route` are stations to tell even if
/// they were not sent it. A repeat changes nothing.
pub(crate) fn let_go(
    txn: &mut Txn,
    command: &Withdrawal,
    cause: Cause,
    route: Vec<String>,
) -> Result<Verdict> {
    let mut history = History::load(txn, &command.meter)?;
    if let Some(gone) = history.find(command.number, &command.signer) {
        return Ok(gone.verdict());
    }
    let place = command_key(&command.meter, command.number, &command.signer);
    let held = txn.get(&PENDING, &place)?.unwrap_or_default();
    txn.delete(&PENDING, &place);

    let mut awaited = [held.offered_to, route].concat();
    awaited.sort();
    awaited.dedup();
    for below in &awaited {
        txn.put(&AWAITED, key(below, &place), command);
    }
    let gone = Gone {
        number: command.number,
        signer: command.signer.clone(),
        expires: command.expires,
        answered: cause == Cause::Answered,
        too_late: cause != Cause::Withdrawn
            || held.handed
            || command.number <= history.forgotten_through,
        awaited,
    };
    let verdict = gone.verdict();
    history.make_room(txn, &command.meter);
    history.expires = history.expires.max(gone.expires);
    history.gone.push(gone);
    txn.put(&HISTORY, &command.meter, &history);
    txn.next(CHANGES, 0)?;
    Ok(verdict)
}

/// Takes in the answer of the station `below`, unless none is awaited from it.
pub(crate) fn note_answer(
    txn: &mut Txn,
    below: &str,
    answer: &WithdrawalAnswer,
) -> Result<Option<(Withdrawal, Verdict)>> {
    let Some(named) = &answer.withdrawal else {
        return Ok(None);
    };
    let place = key(
        below,
        command_key(&named.meter, named.number, &named.signer),
    );
    let Some(command) = txn.get(&AWAITED, &place)? else {
        return Ok(None);
    };
    txn.delete(&AWAITED, place);
    let mut history = History::load(txn, &command.meter)?;
    let Some(gone) = history.find(command.number, &command.signer) else {
        return Ok(None);
    };
    gone.awaited.retain(|station| station != below);
    gone.too_late |= !answer.in_time;
    let verdict = gone.verdict();
    txn.put(&HISTORY, &command.meter, &history);
    txn.next(CHANGES, 0)?;
    Ok(Some((command, verdict)))
}

/// What to hold of a command that is offered, if anything. One that was withdrawn is refused. One
/// that was answered is taken again: its result may have been lost above, and the meter repeats that.
pub(crate) fn admit(
    txn: &mut Txn,
    supplier: &str,
    meter: &str,
    command: &SignedCommand,
) -> Result<Option<Held>> {
    let (mut history, signer) = (History::load(txn, meter)?, command.signer().serial().0);
    let earlier = history.find(command.number(), &signer);
    let handed = match earlier.map(|gone| gone.answered) {
        Some(false) => return Ok(None),
        answered => answered.is_some(),
    };
    if handed {
        let is_other = |gone: &Gone| gone.number != command.number() || gone.signer != signer;
        history.gone.retain(is_other);
        txn.put(&HISTORY, meter, &history);
    }
    Ok(Some(Held {
        meter: meter.to_owned(),
        signed: command.as_bytes().to_vec(),
        offered_to: Vec::new(),
        handed,
        supplier: supplier.to_owned(),
    }))
}

/// Forgets withdrawals as their commands expire. What it returns is marked as changed by each
/// withdrawal and answer, whichever transaction or replica commits it.
pub(crate) fn follow(node: &Node) -> watch::Sender<()> {
    node.sweep(SWEEP_INTERVAL, HISTORY, |txn, key, history| {
        if history.expires <= time::now() {
            txn.delete(&HISTORY, key);
        }
        Ok(())
    });
    node.sweep(SWEEP_INTERVAL, AWAITED, |txn, key, command| {
        if command.expires <= time::now() {
            txn.delete(&AWAITED, key);
        }
        Ok(())
    });
    let changes = watch::Sender::new(());
    let (announcer, store) = (changes.clone(), node.store().clone());
    if store.is_shared() {
        node.follow_replicas(CHANGES, move |_| {
            announcer.send_replace(());
            std::future::ready(Ok(()))
        });
        return changes;
    }
    let (mut commits, mut seen) = (store.commits(), None);
    node.spawn(async move {
        while commits.changed().await.is_ok() {
            let count = store.peek(|txn| txn.counter(CHANGES)).ok();
            if std::mem::replace(&mut seen, count) != count {
                announcer.send_replace(());
            }
            tokio::time::sleep(SPACING).await;
        }
    });
    changes
}

/// Whether this hop holds `command` from `former`, or has let go of it, so that a repeat changes nothing.
pub(crate) fn may_withdraw(txn: &Txn, former: &str, command: &Withdrawal) -> Result<bool> {
    let place = command_key(&command.meter, command.number, &command.signer);
    let mut history = History::load(txn, &command.meter)?;
    Ok(history.find(command.number, &command.signer).is_some()
        || (txn.get(&PENDING, place)?).is_some_and(|held| held.supplier == former))
}

/// For a station, before it opens its mailbox. If it has just been restored or upgraded, what it holds
/// may have been withdrawn long ago, so it drops that. Its links offer again whatever still waits.
pub async fn drop_unremembered(node: &Node) -> Result<()> {
    if node.store().dir().join(MEMORY_FILE).exists() {
        return Ok(());
    }
    let dropped = node.sweep_once(PENDING, |txn, key, _| {
        txn.delete(&PENDING, key);
        Ok(())
    });
    dropped.await
}

/// Since when a station has noted every offer and handover, in Unix microseconds like a command's
/// number. Of an older command it cannot say "in time": it may have passed that on before it was
/// upgraded, restored or given a new disk.
pub(crate) fn start_of_memory(node: &Node) -> u64 {
    let (path, now) = (node.store().dir().join(MEMORY_FILE), time::now_micros());
    if !node.identity().role().is_station() {
        return now;
    }
    if let Ok(Some(since)) = file::load(&path, MEMORY) {
        return since;
    }
    if let Err(error) = file::save(&path, MEMORY, &now) {
        tracing::warn!(%error, "after its next start, this station cannot confirm that earlier commands were cancelled in time");
    }
    now
}

#[cfg(test)]
mod tests {
    use gridseal_store::{Span, Store};

    use super::*;
    use crate::mailbox;

    fn command(number: u64) -> Withdrawal {
        Withdrawal {
            meter: "m".into(),
            number,
            signer: vec![7; 8],
            expires: time::now() + 3600,
        }
    }

    /// Holds command `number`, and sends it to each of `stations`.
    fn offer(txn: &mut Txn, number: u64, stations: &[&str]) {
        let key = command_key("m", number, &[7; 8]);
        txn.put(&PENDING, &key, &Held::default());
        for below in stations {
            assert!(mailbox::begin_offer(txn, &key, below).unwrap().is_some());
        }
    }

    fn answer(txn: &mut Txn, below: &str, number: u64, in_time: bool) -> Option<Verdict> {
        let answer = WithdrawalAnswer {
            withdrawal: Some(command(number)),
            in_time,
        };
        let noted = note_answer(txn, below, &answer).unwrap();
        noted.map(|(_, verdict)| verdict)
    }

    async fn in_a_store(test: fn(&mut Txn) -> Result<()>) {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), MEMORY, 1 << 20).unwrap();
        store.write(test).await.unwrap();
    }

    #[tokio::test]
    async fn it_is_in_time_only_once_every_station_that_may_have_it_says_so() {
        in_a_store(|txn| {
            for (number, in_time, last) in
                [(1, true, Verdict::InTime), (2, false, Verdict::TooLate)]
            {
                offer(txn, number, &["former", "present"]);
                let route = vec!["present".into(), "standby".into()];
                assert_eq!(
                    let_go(txn, &command(number), Cause::Withdrawn, route)?,
                    Verdict::Open
                );
                assert!(!mailbox::holds_any(txn)?);

                assert_eq!(answer(txn, "stranger", number, false), None);
                assert_eq!(answer(txn, "present", number, true), Some(Verdict::Open));
                assert_eq!(answer(txn, "present", number, false), None);
                assert_eq!(answer(txn, "standby", number, true), Some(Verdict::Open));
                assert_eq!(answer(txn, "former", number, in_time), Some(last));
                assert_eq!(
                    let_go(txn, &command(number), Cause::Withdrawn, Vec::new())?,
                    last
                );
            }
            assert!(txn.first(&AWAITED, Span::all())?.is_none());
            Ok(())
        })
        .await;
    }

    #[tokio::test]
    async fn a_former_provider_may_withdraw_only_what_it_supplied() {
        in_a_store(|txn| {
            for (number, supplier) in [(1, "former"), (2, "present")] {
                let held = Held {
                    supplier: supplier.into(),
                    ..Default::default()
                };
                txn.put(&PENDING, command_key("m", number, &[7; 8]), &held);
            }
            let may = |number| may_withdraw(txn, "former", &command(number)).unwrap();
            assert_eq!([1, 2, 3].map(may), [true, false, false]);
            Ok(())
        })
        .await;
    }

    #[tokio::test]
    async fn a_full_history_keeps_open_cancellations_and_vouches_for_nothing_it_forgot() {
        in_a_store(|txn| {
            offer(txn, 1, &["away"]);
            for number in 1..=MAX_PER_METER as u64 + 1 {
                let_go(txn, &command(number), Cause::Withdrawn, Vec::new())?;
            }
            assert_eq!(History::load(txn, "m")?.gone.len(), MAX_PER_METER);
            assert_eq!(
                let_go(txn, &command(3), Cause::Withdrawn, Vec::new())?,
                Verdict::InTime
            );
            assert_eq!(
                let_go(txn, &command(2), Cause::Withdrawn, Vec::new())?,
                Verdict::TooLate
            );
            assert_eq!(answer(txn, "away", 1, true), Some(Verdict::InTime));
            Ok(())
        })
        .await;
    }
}
