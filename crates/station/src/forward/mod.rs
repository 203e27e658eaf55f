//! Empties the outbox: one task and one link for each service above.

mod batch_size;
mod destination;
mod failover;
mod progress;
mod retry;
mod sender;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use gridseal_api::v1::OutboxStatus;
use gridseal_link::Uplink;
use gridseal_process::{Backoff, describe};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};

use self::destination::Destination;
use self::failover::Duty;
pub(crate) use self::failover::Failover;
use self::progress::Progress;
use self::sender::{Round, Sender};
use crate::Station;
use crate::outbox::Priority;

/// How often a gateway's idle link looks whether the data has become its duty.
const DUTY_INTERVAL: Duration = Duration::from_secs(1);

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

    fn start_missing(self: &Arc<Self>) {
        let station = &self.station;
        for upstream in station.upstreams() {
            self.running
                .lock()
                .entry(upstream.clone())
                .or_insert_with(|| {
                    let forwarder = Arc::new(Forwarder {
                        station: station.clone(),
                        progress: Progress::new(station, &upstream),
                        upstream,
                    });
                    let (running, all) = (forwarder.clone(), self.clone());
                    station.node.spawn(async move {
                        tokio::select! {
                            () = running.run() => {}
                            () = running.progress.watch() => {}
                        }
                        all.running.lock().remove(&running.upstream);
                        // The gateway may have been moved back meanwhile.
                        all.start_missing();
                    });
                    forwarder
                });
        }
    }

    pub(crate) fn status(&self) -> gridseal_api::Result<Vec<OutboxStatus>> {
        let running = self.running.lock();
        let statuses = running.values().map(|running| running.progress.status());
        statuses.filter_map(Result::transpose).collect()
    }
}

struct Forwarder {
    station: Arc<Station>,
    upstream: String,
    progress: Progress,
}

impl Forwarder {
    /// Runs until the service is no longer above this station.
    async fn run(&self) {
        let (station, mut backoff) = (&self.station, Backoff::reconnect());
        let mut senders = Priority::ALL.map(|priority| {
            let queues = station.outbox.queues(&self.upstream, priority);
            Sender::new(station.node.store(), &self.progress, queues, priority)
        });
        while station.duty_of(&self.upstream) != Duty::Over {
            let outcome = self.forward(&mut senders, &mut backoff).await;
            self.progress.set_linked(false);
            if let Err(error) = outcome {
                self.progress.failed(describe(&error));
                backoff.pause().await;
            }
        }
    }

    /// Gives each queue one batch, if the data is this link's duty.
    async fn send_round(&self, senders: &mut [Sender<'_>], to: &mut Destination) -> Result<Round> {
        let (station, mut round) = (&self.station, Round::default());
        if station.duty_of(&self.upstream).carries_data() {
            let _turn = match station.routing.fails_over {
                true => Some(station.failover.sending.lock().await),
                false => None,
            };
            for sender in senders {
                sender.send(to, &mut round).await?;
            }
            station.failover.served(&self.upstream);
        }
        Ok(round)
    }

    /// Forwards until the link fails or is due to be replaced. Each round begins with what is
    /// urgent and gives every queue one batch, so that none can starve another.
    async fn forward(&self, senders: &mut [Sender<'_>], reconnect: &mut Backoff) -> Result<()> {
        let (node, directory) = (&self.station.node, &self.station.directory);
        let (mut commits, mut identities, mut services) = (
            node.store().commits(),
            node.identities(),
            directory.updates(),
        );
        for sender in &mut *senders {
            sender.prepare().await?;
        }
        let above = directory.service(&self.upstream);
        let above = above.context("it is not in the directory")?;
        let mut destination = Destination::open(&self.station, &above).await?;
        self.progress.set_linked(destination.link().is_some());
        tracing::debug!(upstream = self.upstream, "forwarding");

        // The entry above changes with its address, a renewal or a revocation.
        while !destination.link().is_some_and(Uplink::needs_renewal)
            && !identities.has_changed()?
            && directory.service(&self.upstream).as_ref() == Some(&above)
            && self.station.duty_of(&self.upstream) != Duty::Over
        {
            commits.mark_unchanged();
            let round = self.send_round(senders, &mut destination).await?;
            reconnect.reset();
            self.progress.working();
            if round.has_more {
                continue;
            }
            if round.deliveries > 0 {
                sleep(pause_after(&round)).await;
                continue;
            }
            let retry_at = round.retry_at.unwrap_or_else(Instant::now);
            tokio::select! {
                error = destination.closed() => return Err(error),
                Ok(()) = commits.changed() => {}
                () = sleep_until(retry_at), if round.retry_at.is_some() => {}
                () = sleep(DUTY_INTERVAL), if self.station.routing.fails_over => {}
                _ = services.changed() => {}
                _ = identities.changed() => break,
            }
        }
        Ok(())
    }
}

/// A pause lets the next batch grow, which saves syncs at both ends and rewrites at the provider.
/// A quiet link is kept quick, for the sake of alarms and commands' results.
fn pause_after(round: &Round) -> Duration {
    const BUSY_DELIVERIES: usize = 256;
    if round.deliveries >= BUSY_DELIVERIES {
        Duration::from_millis(100)
    } else {
        Duration::from_millis(15)
    }
}
