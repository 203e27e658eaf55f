//! Going through a whole table without holding up other writers.

use std::sync::Arc;
use std::time::Duration;

use gridseal_api::Result;
use gridseal_store::{Span, Table, Txn};

use crate::Node;

/// Few enough that other writers hardly notice a sweep.
const ROWS_PER_TRANSACTION: usize = 256;

impl Node {
    /// Now and then every `interval`, does [`Node::sweep_once`].
    pub fn sweep<V>(
        &self,
        interval: Duration,
        table: Table<V>,
        visit: impl Fn(&mut Txn, &[u8], V) -> Result<()> + Send + Sync + 'static,
    ) where
        V: prost::Message + Default + 'static,
    {
        let (node, visit) = (self.clone(), Arc::new(visit));
        self.spawn(async move {
            loop {
                let visit = visit.clone();
                if let Err(error) = node
                    .sweep_once(table, move |txn, key, value| visit(txn, key, value))
                    .await
                {
                    tracing::warn!(%error, "a sweep was cut short");
                }
                tokio::time::sleep(interval).await;
            }
        });
    }

    /// Calls `visit` with each key and value of `table`, in many small transactions.
    pub async fn sweep_once<V>(
        &self,
        table: Table<V>,
        visit: impl Fn(&mut Txn, &[u8], V) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()>
    where
        V: prost::Message + Default + 'static,
    {
        let (visit, mut rest) = (Arc::new(visit), Some(Span::all()));
        while let Some(span) = rest {
            let visit = visit.clone();
            let page = self.store().write(move |txn| {
                txn.use_reserve();
                let rows = txn.scan(&table, span, ROWS_PER_TRANSACTION)?;
                let rest = rows.last().map(|(key, _)| Span::all().after(key));
                rows.into_iter()
                    .try_for_each(|(key, value)| visit(txn, &key, value))
                    .map(|()| rest)
            });
            rest = page.await?;
        }
        Ok(())
    }
}
