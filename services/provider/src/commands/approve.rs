//! A second person's approval of disconnections that are over the limit.

use gridseal_api::v1::{Command, CommandState};
use gridseal_api::{Error, Result, time};
use gridseal_client::Peer;
use gridseal_runtime::audit;
use gridseal_runtime::directory::METERS;

use super::send::{Recipient, describe, next_number};
use super::{AWAITING, METERS_PER_TRANSACTION, RENUMBERED, as_of_now};
use crate::Provider;

impl Provider {
    /// Returns for how many meters. If it is cut short, repeating it approves the rest.
    pub(super) async fn approve(self, approver: Peer, number: u64) -> Result<usize> {
        let _in_order = self.sending.lock().await;
        let (mut names, mut any) = (Vec::new(), None);
        let awaiting = self.store().for_each(AWAITING, |_, command| {
            if command.number == number {
                names.push(command.meter.clone());
                any = Some(command);
            }
        });
        awaiting.await?;
        let Some(mut template) = any.map(as_of_now).filter(Command::is_open) else {
            return Err(Error::NotFound(format!(
                "no command with the number {number} awaits approval; `gridseal command list` shows the states"
            )));
        };
        template.approver = approver.to_string();
        if template.approver == template.sender {
            return Err(Error::Denied(format!(
                "{approver} sent it, so another person must approve it"
            )));
        }
        template.login_serials.push(approver.serial.0.to_vec());
        template.set_state(CommandState::Queued);
        template.update_time = time::timestamp(time::now());

        let mut meters = Vec::new();
        for names in names.chunks(METERS_PER_TRANSACTION).map(<[_]>::to_vec) {
            let revocations = self.node.revocations().clone();
            let found = self.store().read(move |txn| -> Result<Vec<_>> {
                let recipient = |name| {
                    Ok(txn
                        .get(&METERS, name)?
                        .and_then(|entry| Recipient::of(entry, &revocations)))
                };
                names.iter().map(recipient).collect()
            });
            meters.extend(found.await?.into_iter().flatten());
        }
        if meters.is_empty() {
            return Err(Error::NotReady(
                "none of its meters is enrolled with this provider any more; cancel it".into(),
            ));
        }

        let (safeguards, count) = (self.safeguards, meters.len());
        let numbered = self.store().write(move |txn| -> Result<_> {
            // Its meters may have had later commands since, and take no lower number.
            template.signed_number = next_number(txn)?;
            txn.put(&RENUMBERED, template.signed_number.to_be_bytes(), &number);
            safeguards.count(txn, template.signed_number, count as u64)?;
            let (subject, detail) = describe(&template);
            audit::record(txn, &template.approver, "command.approve", &subject, detail)?;
            Ok(template)
        });
        self.dispatch(&meters, &numbered.await?).await?;
        Ok(count)
    }
}
