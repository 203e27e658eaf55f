//! Deleting data: one customer's on request, and everyone's past the retention period.

use std::ops::Range;
use std::time::Duration;

use gridseal_api::{Result, time};
use gridseal_runtime::{Node, audit};
use gridseal_store::{Span, Txn};

use crate::activity::ACTIVITY;
use crate::commands::COMMANDS;
use crate::readings::{Editor, Storage, corrections, feed};
use crate::unread::{self, UNREAD};
use crate::{Provider, alarms, commands, correct};

const ROWS_PER_TRANSACTION: usize = 512;
const ALL_TIME: Range<u64> = 0..u64::MAX;

impl Provider {
    /// Deletes all of a meter's data, and returns how many readings there were.
    pub(crate) async fn erase(&self, actor: String, meter: String) -> Result<u64> {
        self.erase_range(actor, meter, ALL_TIME).await
    }

    /// The same for a range of time. If it is cut short, repeating it finishes the job.
    pub(crate) async fn erase_range(
        &self,
        actor: String,
        meter: String,
        range: Range<u64>,
    ) -> Result<u64> {
        let (subject, times) = (meter.clone(), range.clone());
        let begin = self.edit(meter.clone(), move |txn, editor| {
            txn.use_reserve();
            let (action, detail) = if times == ALL_TIME {
                ("meter.erase", String::new())
            } else {
                ("readings.erase", correct::describe(&times))
            };
            audit::record(txn, &actor, action, &subject, detail)?;
            editor.begin_erasure(txn, times, time::now())
        });
        begin.await?;
        let mut erased = 0;
        loop {
            let (subject, times) = (meter.clone(), range.clone());
            let step = self.edit(meter.clone(), move |txn, editor| {
                erase_some(txn, editor, &subject, &times)
            });
            match step.await? {
                Some(readings) => erased += readings,
                None => break,
            }
        }
        let redact = self.node.sweep_once(feed::FEED, move |txn, _, entry| {
            feed::redact(txn, entry, &meter, &range)
        });
        redact.await?;
        correct::next_second().await;
        Ok(erased)
    }
}

/// How many readings went, or `None` once nothing was left.
fn erase_some(
    txn: &mut Txn,
    editor: &mut Editor,
    meter: &str,
    range: &Range<u64>,
) -> Result<Option<u64>> {
    txn.use_reserve();
    let raised = txn.scan(
        &alarms::BY_METER,
        alarms::span(meter, range),
        ROWS_PER_TRANSACTION,
    )?;
    raised
        .iter()
        .for_each(|(_, alarm)| alarms::delete(txn, alarm));
    let mut others = raised.len() + unread::erase_some(txn, meter, range, ROWS_PER_TRANSACTION)?;
    let readings = if *range == ALL_TIME {
        others += txn
            .delete_span(&COMMANDS, Span::of(meter), ROWS_PER_TRANSACTION)?
            .len();
        commands::forget_waiting(txn, meter)?;
        txn.delete(&ACTIVITY, meter);
        editor.erase_some(txn)?
    } else {
        editor.erase_some_in(txn, range)?
    };
    Ok((readings > 0 || others > 0).then_some(readings))
}

pub(crate) fn enforce_retention(node: &Node, storage: &dyn Storage, retention: Duration) {
    let interval = crate::sweep_interval(retention);
    let cutoff = move || crate::cutoff(retention);
    storage.enforce_retention(node, retention);
    corrections::enforce_retention(node, retention);
    crate::usage::feeder::enforce_retention(node, retention);
    node.sweep(interval, UNREAD, move |txn, _, unread| {
        if unread.received_at < cutoff() {
            unread.delete(txn)?;
        }
        Ok(())
    });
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
