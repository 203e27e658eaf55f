//! Empties the outbox: one task and one link for each service above.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use gridseal_api::v1::{Batch, OutboxStatus};
use gridseal_link::{BATCH_BYTES, Uplink};
use gridseal_runtime::Backoff;
use gridseal_runtime::process::describe;
use gridseal_runtime::telemetry::Step;
use opentelemetry::trace::SpanKind;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;

use crate::Station;
use crate::outbox::{Outbox, Pile};

/// A batch continues its first entry's trace, and links to this many more.
const MAX_TRACE_LINKS: usize = 32;

pub(crate) struct Forwarders {
    station: Arc<Station>,
    running: Mutex<BTreeMap<String, Arc<Forwarder>>>,
}

impl Forwarders {
    /// Starts one for each upstream, now and as the directory brings more.
    pub(crate) fn start(station: &Arc<Station>) -> Arc<Self> {
        let forwarders = Arc::new(Self {
            station: station.clone(),
            running: Mutex::default(),
        });
        let (all, mut updates) = (forwarders.clone(), station.directory.updates());
        station.node.spawn(async move {
            loop {
                all.start_missing();
                let _ = updates.changed().await;
            }
        });
        forwarders
    }

    fn start_missing(&self) {
        let station = &self.station;
        for upstream in (station.routing.upstreams)(&station.name, &station.directory.services()) {
            self.running
                .lock()
                .entry(upstream.clone())
                .or_insert_with(|| {
                    let forwarder = Arc::new(Forwarder {
                        station: station.clone(),
                        upstream,
                        linked: AtomicBool::new(false),
                    });
                    station.node.spawn(forwarder.clone().run());
                    forwarder
                });
        }
    }

    pub(crate) fn status(&self) -> gridseal_api::Result<Vec<OutboxStatus>> {
        let status = |forwarder: &Arc<Forwarder>| {
            self.station.node.store().peek(|txn| {
                Outbox::status(
                    txn,
                    &forwarder.upstream,
                    forwarder.linked.load(Ordering::Relaxed),
                )
            })
        };
        self.running.lock().values().map(status).collect()
    }
}

struct Forwarder {
    station: Arc<Station>,
    upstream: String,
    linked: AtomicBool,
}

impl Forwarder {
    async fn run(self: Arc<Self>) {
        let mut backoff = Backoff::reconnect();
        loop {
            let outcome = self.link(&mut backoff).await;
            self.linked.store(false, Ordering::Relaxed);
            if let Err(error) = outcome {
                if backoff.is_fresh() {
                    tracing::warn!(
                        upstream = self.upstream,
                        cause = describe(&error),
                        "no link; data waits in the outbox"
                    );
                }
                backoff.pause().await;
            }
        }
    }

    /// Forwards until the link fails or is due to be replaced.
    async fn link(&self, reconnect: &mut Backoff) -> Result<()> {
        let Station {
            node,
            directory,
            mailbox,
            ..
        } = &*self.station;
        let (mut commits, mut identities, mut services) = (
            node.store().commits(),
            node.identities(),
            directory.updates(),
        );
        let above = directory
            .service(&self.upstream)
            .filter(|above| !above.revoked)
            .context("it is revoked")?;
        let mut link = Uplink::open(node, directory, mailbox, &above).await?;
        self.linked.store(true, Ordering::Relaxed);
        tracing::info!(upstream = self.upstream, "linked");

        let (waiting, refused) = (Pile::waiting(&self.upstream), Pile::refused(&self.upstream));
        let mut retry = Backoff::new(Duration::from_millis(200), Duration::from_secs(30));
        let mut retry_at = Instant::now();
        // The entry above changes with its address, a renewal or a revocation.
        while !link.needs_renewal()
            && !identities.has_changed()?
            && directory.service(&self.upstream).as_ref() == Some(&above)
        {
            commits.mark_unchanged();
            let (has_waiting, has_refused) = node
                .store()
                .peek(|txn| anyhow::Ok((!waiting.is_empty(txn)?, !refused.is_empty(txn)?)))?;
            if has_refused && Instant::now() >= retry_at {
                if self.forward(&mut link, &refused).await? {
                    retry.reset();
                } else {
                    retry_at = Instant::now() + retry.next_pause();
                }
            } else if has_waiting {
                self.forward(&mut link, &waiting).await?;
            } else {
                reconnect.reset();
                tokio::select! {
                    error = link.closed() => return Err(error),
                    Ok(()) = commits.changed() => {}
                    () = tokio::time::sleep_until(retry_at), if has_refused => {}
                    _ = services.changed() => {}
                    _ = identities.changed() => break,
                }
            }
        }
        Ok(())
    }

    /// Sends the front of `pile`, and says whether any of it was taken. Only then is it forgotten here.
    async fn forward(&self, link: &mut Uplink, pile: &Pile) -> Result<bool> {
        let (store, source) = (self.station.node.store(), pile.clone());
        let front = store.read(move |txn| source.front(txn)).await?;
        let step = Step::start(
            "forward batch",
            SpanKind::Producer,
            front.first().map_or("", |entry| &entry.trace_parent),
        );
        front
            .iter()
            .skip(1)
            .take(MAX_TRACE_LINKS)
            .for_each(|entry| step.link(&entry.trace_parent));
        let entries = front.len();
        let batch = Batch {
            deliveries: front
                .into_iter()
                .flat_map(|entry| entry.deliveries)
                .collect(),
            trace_parent: step.trace_parent(),
        };
        let positions: HashSet<u32> = link.send(&batch).await?.into_iter().collect();

        let (sent, pause) = (batch.deliveries.len(), pause_after(&batch));
        let refused: Vec<_> = (0..)
            .zip(batch.deliveries)
            .filter(|(at, _)| positions.contains(at))
            .map(|(_, delivery)| delivery)
            .collect();
        let any_taken = refused.len() < sent;
        if !refused.is_empty() {
            tracing::warn!(
                upstream = self.upstream,
                deliveries = refused.len(),
                "refused above, and kept for another try"
            );
        }
        let (pile, set_aside) = (pile.clone(), Pile::refused(&self.upstream));
        store
            .write(move |txn| {
                pile.pop(txn, entries)
                    .and_then(|()| set_aside.push(txn, refused, &batch.trace_parent))
            })
            .await?;
        drop(step);
        if let Some(pause) = pause {
            tokio::time::sleep(pause).await;
        }
        Ok(any_taken)
    }
}

/// A pause lets the next batch grow, which saves syncs at both ends and rewrites at the provider.
/// A quiet link is kept quick, for the sake of alarms and commands' results.
fn pause_after(batch: &Batch) -> Option<Duration> {
    const BUSY_DELIVERIES: usize = 256;
    if batch.encoded_len() >= BATCH_BYTES / 2 {
        None
    } else if batch.deliveries.len() >= BUSY_DELIVERIES {
        Some(Duration::from_millis(100))
    } else {
        Some(Duration::from_millis(15))
    }
}
