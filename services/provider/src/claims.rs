//! Working on many meters' own state at once. On PostgreSQL only a transaction that has claimed a
//! meter may change its readings, corrections, series and activity.

use std::sync::Arc;
use std::time::Duration;

use gridseal_api::Result;
use gridseal_runtime::Node;
use gridseal_runtime::directory::METERS;
use gridseal_store::{Claim, Span, Table, Txn, name_in};

use crate::activity::ACTIVITY;
use crate::readings::corrections;
use crate::series;

const ROWS_PER_TRANSACTION: usize = 256;

/// Says what taking in a meter's deliveries will read.
pub(crate) fn expect_state(txn: &Txn, meter: &str) {
    txn.expect(&METERS, meter);
    txn.expect(&ACTIVITY, meter);
    corrections::expect(txn, meter);
    series::expect(txn, meter);
}

pub(crate) fn meter_in(key: &[u8]) -> String {
    String::from_utf8_lossy(name_in(key)).into_owned()
}

/// As [`Node::sweep`], with a claim to the meter that each key begins with.
pub(crate) fn sweep<V: prost::Message + Default + 'static>(
    node: &Node,
    interval: Duration,
    table: Table<V>,
    visit: impl Fn(&mut Txn, &[u8], V) -> Result<()> + Send + Sync + 'static,
) {
    if !node.store().is_shared() {
        return node.sweep(interval, table, visit);
    }
    sweep_pages(node, interval, table, move |txn, keys| {
        for key in keys {
            txn.expect(&table, key);
            txn.expect(&ACTIVITY, name_in(key));
        }
        for key in keys {
            if let Some(value) = txn.get(&table, key)? {
                visit(txn, key, value)?;
            }
        }
        Ok(false)
    });
}

/// The same, with a page of keys at a time. Their rows may be gone by then. `visit` says whether
/// it has more to do for the same keys, in another transaction.
pub(crate) fn sweep_pages<V: prost::Message + Default + 'static>(
    node: &Node,
    interval: Duration,
    table: Table<V>,
    visit: impl Fn(&mut Txn, &[Vec<u8>]) -> Result<bool> + Send + Sync + 'static,
) {
    let (store, visit) = (node.store().clone(), Arc::new(visit));
    node.spawn(async move {
        loop {
            let once = async {
                let mut rest = Span::all();
                loop {
                    let page = store.read(move |txn| txn.scan(&table, rest, ROWS_PER_TRANSACTION));
                    let keys = Vec::from_iter(page.await?.into_iter().map(|(key, _)| key));
                    let Some(last) = keys.last() else {
                        return Result::<()>::Ok(());
                    };
                    rest = Span::all().after(last);
                    let mut has_more = true;
                    while has_more {
                        let claim = Claim::Owners(keys.iter().map(|key| meter_in(key)).collect());
                        let (visit, keys) = (visit.clone(), keys.clone());
                        let page = store.write_claiming(claim, move |txn| visit(txn, &keys));
                        has_more = page.await?.value;
                    }
                }
            };
            if let Err(error) = once.await {
                tracing::warn!(%error, "a sweep was cut short");
            }
            tokio::time::sleep(interval).await;
        }
    });
}
