//! Keeping up with what other replicas write to a shared store.

use std::time::Duration;

use crate::Node;

/// A busy store commits all the time, so looks are spaced out.
const SPACING: Duration = Duration::from_millis(200);

impl Node {
    /// In a shared store, calls `changed` whenever the counter `name` has been stepped.
    pub fn follow_replicas<F>(
        &self,
        name: &'static str,
        changed: impl Fn(Node) -> F + Send + 'static,
    ) where
        F: Future<Output = anyhow::Result<()>> + Send,
    {
        if !self.store().is_shared() {
            return;
        }
        let (node, mut commits, mut seen) = (self.clone(), self.store().commits(), None);
        self.spawn(async move {
            loop {
                let value = node.store().read(move |txn| txn.counter(name)).await.ok();
                if value.is_some() && (value == seen || changed(node.clone()).await.is_ok()) {
                    seen = value;
                    let _ = commits.changed().await;
                }
                tokio::time::sleep(SPACING).await;
            }
        });
    }
}
