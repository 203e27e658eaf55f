//! Where the batches for one service above go: up a link to it or, once it is revoked, wherever an
//! admin has decided.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use gridseal_api::v1::{Batch, Delivery, Disposal, DisposalAction, ServiceEntry};
use gridseal_link::Uplink;
use gridseal_runtime::directory::METERS;

use crate::{Station, metrics};

pub(super) enum Destination {
    Link(Box<Uplink>),
    Disposal {
        station: Arc<Station>,
        provider: String,
        disposal: Disposal,
    },
}

impl Destination {
    pub(super) async fn open(station: &Arc<Station>, above: &ServiceEntry) -> Result<Self> {
        if !above.revoked {
            let (node, directory) = (&station.node, &station.directory);
            let link = Uplink::open(node, directory, &station.mailbox, above).await?;
            return Ok(Self::Link(Box::new(link)));
        }
        let Some(disposal) = above.disposal else {
            bail!("it is revoked");
        };
        Ok(Self::Disposal {
            station: station.clone(),
            provider: above.name.clone(),
            disposal,
        })
    }

    /// Returns the positions of the deliveries that the station must keep.
    pub(super) async fn send(&mut self, batch: &Batch) -> Result<Vec<u32>> {
        let (station, provider, disposal) = match self {
            Self::Link(link) => return link.send(batch).await,
            Self::Disposal {
                station,
                provider,
                disposal,
            } => (station, provider, disposal),
        };
        let kept = match disposal.action() {
            DisposalAction::Redirect => redirect(station, provider, batch.clone()).await?,
            DisposalAction::Drop => {
                let is_later = |delivery: &Delivery| delivery.received_at > disposal.decided_at;
                let later = (0..).zip(&batch.deliveries).filter(|(_, it)| is_later(it));
                later.map(|(position, _)| position).collect()
            }
            DisposalAction::Unspecified => {
                bail!("it is revoked, and what is to become of its queue needs a later release")
            }
        };
        let deliveries = batch.deliveries.len() - kept.len();
        if deliveries > 0 {
            let action = gridseal_api::names::of_variant(disposal.action());
            tracing::info!(provider, action, deliveries, "cleared from the queue");
            metrics::disposed(action, deliveries);
        }
        Ok(kept)
    }

    pub(super) fn link(&self) -> Option<&Uplink> {
        match self {
            Self::Link(link) => Some(link),
            Self::Disposal { .. } => None,
        }
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.link().map_or(Duration::ZERO, Uplink::round_trip)
    }

    /// Waits until it takes no more, and says why.
    pub(super) async fn closed(&mut self) -> anyhow::Error {
        match self {
            Self::Link(link) => link.closed().await,
            Self::Disposal { .. } => std::future::pending().await,
        }
    }
}

/// Queues each delivery for its meter's present provider, and returns the positions of those whose
/// meters are still with `revoked` or find no room.
async fn redirect(station: &Arc<Station>, revoked: &str, batch: Batch) -> Result<Vec<u32>> {
    let (store, station, revoked) = (station.node.store(), station.clone(), revoked.to_owned());
    let redirected = store.write(move |txn| {
        // The data only changes queues, and a disk that it has filled must not keep it here.
        txn.use_reserve();
        let outbox = &station.outbox;
        outbox.add(txn, &batch.trace_parent, |txn, additions| {
            let mut kept = Vec::new();
            for (position, delivery) in (0..).zip(&batch.deliveries) {
                let meter = txn.get(&METERS, &delivery.meter)?;
                let is_placed = match meter.and_then(|meter| meter.placement) {
                    // No other provider can open a sealed item. Its meter seals it again for the present one.
                    Some(present) if present.provider != revoked => {
                        delivery.sealed().is_some()
                            || additions.offer(txn, &present.provider, delivery)?
                    }
                    // Every other provider got its own copy of an alarm about a station.
                    _ => delivery.is_about_station(),
                };
                if !is_placed {
                    kept.push(position);
                }
            }
            Ok(kept)
        })
    });
    Ok(redirected.await?)
}
