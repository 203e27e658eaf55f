//! The lower end's part in a withdrawal: it lets go at once, and answers when those below it have.

use std::convert::Infallible;
use std::time::Instant;

use anyhow::{Result, ensure};
use gridseal_api::v1::{Batch, Role, Withdrawal, WithdrawalAnswer};
use gridseal_api::{names, time};
use gridseal_protocol::Serial;
use gridseal_runtime::Node;
use gridseal_runtime::directory::{Directory, METERS};
use gridseal_store::Txn;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::dial::Upward;
use crate::withdrawals::{self, Cause, Verdict};
use crate::{COMMANDS_PER_MESSAGE, COMMANDS_PER_PAGE, Mailbox, REST_FACTOR};

/// Past this the link is opened again.
const MAX_UNANSWERED: usize = 1 << 20;
/// No command lasts longer, with a day to spare.
const MAX_LIFETIME: u64 = 91 * 86_400;

/// What one link has yet to answer. The next link is told it all again, so memory will do.
pub(crate) struct Answers {
    node: Node,
    mailbox: Mailbox,
    above: String,
    unanswered: Mutex<Vec<Withdrawal>>,
    asked: Notify,
}

impl Answers {
    pub(crate) fn new(node: &Node, mailbox: &Mailbox, above: &str) -> Self {
        Self {
            node: node.clone(),
            mailbox: mailbox.clone(),
            above: above.to_owned(),
            unanswered: Mutex::default(),
            asked: Notify::new(),
        }
    }

    /// Returns once the commands are gone, so that none is handed over after a later one has come.
    pub(crate) async fn take(&self, mut commands: Vec<Withdrawal>) -> Result<()> {
        commands.retain_mut(|command| {
            command.expires = command.expires.min(time::now() + MAX_LIFETIME);
            names::check_meter(&command.meter).is_ok()
                && Serial::from_bytes(&command.signer).is_ok()
        });
        self.heed(commands.clone()).await?;
        let mut unanswered = self.unanswered.lock();
        unanswered.extend(commands);
        ensure!(
            unanswered.len() <= MAX_UNANSWERED,
            "more than {MAX_UNANSWERED} withdrawals wait for an answer"
        );
        self.asked.notify_one();
        Ok(())
    }

    /// Sends each answer when it is known, until the link fails.
    pub(crate) async fn send(&self, directory: &Directory, up: &Upward) -> Result<Infallible> {
        let (mut changes, mut moves) = (self.mailbox.withdrawals.subscribe(), directory.updates());
        loop {
            let began = Instant::now();
            let mut asked = std::mem::take(&mut *self.unanswered.lock());
            asked.retain(|command| time::now() < command.expires);
            for page in asked.chunks(COMMANDS_PER_PAGE) {
                let mut answers = Vec::new();
                for (command, verdict) in page.iter().cloned().zip(self.heed(page.to_vec()).await?)
                {
                    match verdict {
                        Verdict::Open => self.unanswered.lock().push(command),
                        verdict => answers.push(WithdrawalAnswer {
                            withdrawal: Some(command),
                            in_time: verdict == Verdict::InTime,
                        }),
                    }
                }
                for answers in answers.chunks(COMMANDS_PER_MESSAGE).map(<[_]>::to_vec) {
                    let batch = Batch {
                        answers,
                        ..Default::default()
                    };
                    up.send(&batch).await?;
                }
            }
            tokio::time::sleep(began.elapsed() * REST_FACTOR).await;
            tokio::select! {
                () = self.asked.notified() => {}
                _ = changes.changed() => {}
                _ = moves.changed() => {}
            }
        }
    }

    /// Even a repeat goes through the writer, since a reader may see what is not yet synced.
    async fn heed(&self, commands: Vec<Withdrawal>) -> Result<Vec<Verdict>> {
        let (node, above) = (self.node.clone(), self.above.clone());
        let remembers_from = self.mailbox.remembers_from;
        let verdicts = self.node.store().write(move |txn| {
            txn.use_reserve();
            let each = |command| heed(txn, &node, &above, remembers_from, command);
            commands.iter().map(each).collect::<Result<Vec<_>, _>>()
        });
        Ok(verdicts.await?)
    }
}

/// One about a meter that the directory lacks stays open until the directory has caught up.
fn heed(
    txn: &mut Txn,
    node: &Node,
    above: &str,
    remembers_from: u64,
    command: &Withdrawal,
) -> gridseal_api::Result<Verdict> {
    let (identity, Some(meter)) = (node.identity(), txn.get(&METERS, &command.meter)?) else {
        return Ok(Verdict::Open);
    };
    let placement = meter.placement.unwrap_or_default();
    // A former provider may withdraw only what it has sent, and cannot crowd the history.
    if identity.role() == Role::Aggregator && placement.provider != above {
        let was_provider = meter.former.iter().any(|former| former.provider == above);
        if !was_provider || !withdrawals::may_withdraw(txn, above, command)? {
            return Ok(Verdict::Open);
        }
    }
    let route = placement.hops_below(identity.name());
    let cause = match command.number < remembers_from {
        true => Cause::WithdrawnUnremembered,
        false => Cause::Withdrawn,
    };
    withdrawals::let_go(txn, command, cause, route)
}
