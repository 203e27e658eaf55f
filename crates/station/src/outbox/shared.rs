//! Gives a gateway one set of queues, whichever service it forwards to. So a backlog follows a
//! failover or a change of upstream without being copied.
//!
//! Queues are stored under a service's name. The shared ones keep the name under which data waits
//! already, which may be that of an upstream long gone.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use gridseal_api::Result;
use gridseal_store::{Store, Txn};
use prost::Message;

use super::{Outbox, Priority, Queues};

const BYTES_PER_TRANSACTION: usize = 512 << 10;

impl Outbox {
    /// Call it before any other use. `names` are all that queues may have been stored under, and
    /// the first is taken if nothing waits.
    pub(crate) async fn share(&mut self, store: &Store, names: Vec<String>) -> Result<()> {
        let first = names.first().cloned();
        let mut holders = store.read(move |txn| holders(txn, names)).await?;
        holders.sort_by_key(|(_, bytes)| Reverse(*bytes));
        let mut holders = holders.into_iter().map(|(name, _)| name);
        let shared = holders.next().or(first).unwrap_or_default();
        // A gateway of the first release begins new queues when its upstream is changed.
        for other in holders {
            for priority in Priority::ALL {
                let [from, to] = [&other, &shared].map(|name| Queues::new(name, priority));
                let step = move |txn: &mut Txn| move_some(txn, &from, &to);
                while store.write(step.clone()).await? {}
            }
        }
        self.shared = Some(shared);
        Ok(())
    }
}

/// The names under which something is held, each with its bytes.
fn holders(txn: &Txn, names: Vec<String>) -> Result<Vec<(String, u64)>> {
    let mut holders = Vec::new();
    for name in BTreeSet::from_iter(names) {
        let mut bytes = 0;
        for priority in Priority::ALL {
            let queues = Queues::new(&name, priority);
            bytes += queues.waiting.bytes(txn)? + queues.set_aside.bytes(txn)?;
        }
        holders.extend((bytes > 0).then_some((name, bytes)));
    }
    Ok(holders)
}

/// Says whether there was anything to move.
fn move_some(txn: &mut Txn, from: &Queues, to: &Queues) -> Result<bool> {
    if from.set_aside.migrate_some(txn)? {
        return Ok(true);
    }
    let (entries, _) = from.waiting.front(txn, BYTES_PER_TRANSACTION)?;
    from.waiting.pop(txn, entries.len())?;
    let mut bytes = 0;
    for entry in entries {
        bytes += entry.encoded_len();
        (to.waiting).push(txn, entry.deliveries, &entry.trace_parent)?;
    }
    while bytes < BYTES_PER_TRANSACTION
        && let Some(meter) = from.set_aside.meter_after(txn, None)?
    {
        for entry in (from.set_aside).entries(txn, &meter, 0, BYTES_PER_TRANSACTION)? {
            bytes += entry.batch.encoded_len();
            from.set_aside.settle(txn, &entry, Vec::new())?;
            to.set_aside.push(txn, entry.batch.deliveries)?;
        }
    }
    Ok(bytes > 0)
}

#[cfg(test)]
mod tests {
    use gridseal_api::v1::Delivery;
    use gridseal_store::Format;

    use super::*;

    #[tokio::test]
    async fn what_waits_under_several_names_is_all_in_the_shared_queues() {
        let dir = tempfile::tempdir().unwrap();
        let format = Format {
            kind: "test",
            version: 1,
        };
        let store = Store::open(dir.path(), format, 1 << 20).unwrap();
        let filled = store.write(|txn| -> Result<()> {
            for (name, seconds) in [("gone", 0..30), ("present", 30..40)] {
                let deliveries = seconds.map(|received_at| Delivery {
                    meter: format!("m{}", received_at % 3),
                    received_at,
                    ..Default::default()
                });
                let queues = Queues::new(name, Priority::Bulk);
                queues.waiting.push(txn, deliveries.clone().collect(), "")?;
                queues.set_aside.push(txn, deliveries.collect())?;
            }
            Ok(())
        });
        filled.await.unwrap();

        let names = || ["present", "gone", "other"].map(String::from).to_vec();
        let mut outbox = Outbox::new(1 << 20);
        outbox.share(&store, names()).await.unwrap();
        let checked = store.peek(|txn| -> Result<()> {
            assert_eq!(holders(txn, names())?.len(), 1);
            let Queues { waiting, set_aside } = outbox.queues("other", Priority::Bulk);
            let entries = waiting.front(txn, 1 << 20)?.0.into_iter();
            let seconds = entries
                .flat_map(|it| it.deliveries)
                .map(|it| it.received_at);
            assert_eq!(Vec::from_iter(seconds), Vec::from_iter(0..40));
            let held = ["m0", "m1", "m2"].map(|meter| set_aside.entries(txn, meter, 0, 1 << 20));
            assert_eq!(held.map(|entries| entries.unwrap().len()), [14, 13, 13]);
            Ok(())
        });
        checked.unwrap();
    }
}
