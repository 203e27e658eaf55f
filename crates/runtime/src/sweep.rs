use std::sync::Arc;
use std::time::Duration;

use gridseal_api::Result;
use gridseal_store::{Span, Table, Txn};

use crate::Node;

/// Few enough that other writers hardly notice a sweep.
const ROWS_PER_TRANSACTION: usize = 256;

impl Node {
    /// Now and then every `interval`, calls `visit` with each key and value of `table`.
    pub fn sweep<V>(
        &self,
        interval: Duration,
        table: Table<V>,
        visit: impl Fn(&mut Txn, &[u8], V) -> Result<()> + Send + Sync + 'static,
    ) where
        V: prost::Message + Default + 'static,
    {
        let (store, visit) = (self.store().clone(), Arc::new(visit));
        self.spawn(async move {
            loop {
                let mut rest = Some(Span::all());
                while let Some(span) = rest {
                    let visit = visit.clone();
                    let page = store.write(move |txn| -> Result<_> {
                        txn.use_reserve();
                        let rows = txn.scan(&table, span, ROWS_PER_TRANSACTION)?;
                        let rest = rows.last().map(|(key, _)| Span::all().after(key));
                        rows.into_iter()
                            .try_for_each(|(key, value)| visit(txn, &key, value))?;
                        Ok(rest)
                    });
                    rest = page
                        .await
                        .inspect_err(|error| tracing::warn!(%error, "a sweep was cut short"))
                        .unwrap_or(None);
                }
                tokio::time::sleep(interval).await;
            }
        });
    }
}
