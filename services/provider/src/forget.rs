//! Deleting data: one customer's on request, and everyone's past the retention period.

use std::time::Duration;

use gridseal_api::{Result, time};
use gridseal_link::mailbox;
use gridseal_runtime::{Node, audit};
use gridseal_store::{Span, Txn};

use crate::activity::ACTIVITY;
use crate::commands::COMMANDS;
use crate::readings::feed;
use crate::{Provider, alarms, readings};

const ROWS_PER_TRANSACTION: usize = 512;

impl Provider {
    /// Returns how many readings there were. If it is cut short, repeating it finishes the job.
    pub(crate) async fn erase(&self, actor: String, meter: String) -> Result<u64> {
        let subject = meter.clone();
        self.store()
            .write(move |txn| audit::record(txn, &actor, "meter.erase", &subject, String::new()))
            .await?;
        let subject = meter.clone();
        self.node
            .sweep_once(feed::FEED, move |txn, _, entry| {
                feed::redact(txn, entry, &subject)
            })
            .await?;
        let mut erased = 0;
        loop {
            let meter = meter.clone();
            match self
                .store()
                .write(move |txn| erase_some(txn, &meter))
                .await?
            {
                Some(readings) => erased += readings,
                None => return Ok(erased),
            }
        }
    }
}

/// How many readings went, or `None` once nothing was left.
fn erase_some(txn: &mut Txn, meter: &str) -> Result<Option<u64>> {
    txn.use_reserve();
    let readings = readings::erase_some(txn, meter, ROWS_PER_TRANSACTION)?;
    let commands = txn.delete_span(&COMMANDS, Span::of(meter), ROWS_PER_TRANSACTION)?;
    let raised = txn.scan(&alarms::BY_METER, Span::of(meter), ROWS_PER_TRANSACTION)?;
    raised
        .iter()
        .for_each(|(_, alarm)| alarms::delete(txn, alarm));
    mailbox::clear(txn, meter)?;
    txn.delete(&ACTIVITY, meter);
    Ok((readings > 0 || !commands.is_empty() || !raised.is_empty()).then_some(readings))
}

pub(crate) fn enforce_retention(node: &Node, retention: Duration) {
    let interval = crate::sweep_interval(retention);
    let cutoff = move || time::now().saturating_sub(retention.as_secs());
    node.sweep(interval, readings::BLOCKS, move |txn, key, block| {
        readings::trim(txn, key, block, cutoff())
    });
    if node.store().is_shared() {
        node.sweep(interval, ACTIVITY, move |txn, meter, _| {
            readings::trim_rows(txn, &String::from_utf8_lossy(meter), cutoff())
        });
    }
    node.sweep(interval, feed::FEED, move |txn, _, entry| {
        // A cursor is the time of storing, in microseconds.
        if entry.cursor / 1_000_000 < cutoff() {
            feed::expire(txn, &entry)
        } else {
            Ok(())
        }
    });
    node.sweep(interval, alarms::BY_METER, move |txn, _, alarm| {
        if alarm
            .time
            .is_some_and(|time| time::seconds(&time) < cutoff())
        {
            alarms::delete(txn, &alarm);
        }
        Ok(())
    });
    node.sweep(interval, COMMANDS, move |txn, key, command| {
        if command
            .expire_time
            .is_some_and(|time| time::seconds(&time) < cutoff())
        {
            txn.delete(&COMMANDS, key);
        }
        Ok(())
    });
}
