//! Looks after the partitions of the table `readings`, which `partitions.sql` makes as they are needed.

use std::time::Duration;

use gridseal_api::Result;
use gridseal_runtime::Node;
use gridseal_store::{Claim, Store, Txn};

use super::rows::{moment, sql};
use crate::alarms::DAY;

/// For how many seconds an expired reading may wait to go with its partition.
pub(super) fn grace(retention: Duration) -> u64 {
    (retention.as_secs() / 10).min(31 * DAY)
}

/// Keeps dropping the partitions that are past `retention`, and dividing that of the far future as it comes near.
pub(crate) fn keep(node: &Node, retention: Option<Duration>) {
    let (store, retention) = (node.store().clone(), retention.unwrap_or(Duration::MAX));
    node.spawn(async move {
        while store.is_shared() {
            if let Err(error) = tidy(&store, moment(crate::cutoff(retention))).await {
                tracing::warn!(%error, "cannot drop or divide partitions of the readings; trying again later");
            }
            tokio::time::sleep(crate::sweep_interval(retention)).await;
        }
    });
}

async fn tidy(store: &Store, cutoff: i64) -> Result<()> {
    const DUE: &str = "SELECT FROM readings_due(to_timestamp($1::bigint))";
    const TIDY: &str = "SELECT readings_tidy(to_timestamp($1::bigint))";
    let count = move |txn: &Txn, statement| -> Result<usize> {
        Ok(sql(txn)?.query(statement, &[&cutoff])?.len())
    };
    if store.read(move |txn| count(txn, DUE)).await? > 0 {
        let tidied = store.write_claiming(Claim::Everything, move |txn| count(txn, TIDY));
        tidied.await?;
    }
    Ok(())
}
