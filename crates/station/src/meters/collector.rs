//! Commits the records of many meters as one outbox entry, which costs little more than one record's.

use std::sync::Arc;

use gridseal_api::v1::Delivery;
use tokio::sync::{mpsc, oneshot};

use crate::Station;

const MAX_GROUP: usize = 2048;

/// What a record brought, and whom to tell whether all of it is on disk.
type Entry = (Vec<Delivery>, oneshot::Sender<Result<(), &'static str>>);

pub(super) struct Collector(mpsc::Sender<Entry>);

impl Collector {
    pub(super) fn start(station: &Arc<Station>) -> Self {
        let ((sender, mut waiting), collecting) = (mpsc::channel(MAX_GROUP), station.clone());
        station.node.spawn(async move {
            let mut group = Vec::new();
            while waiting.recv_many(&mut group, MAX_GROUP).await > 0 {
                commit(&collecting, std::mem::take(&mut group)).await;
            }
        });
        Self(sender)
    }

    /// Returns once `deliveries` are durable, or with the reason why they are not.
    pub(super) async fn store(&self, deliveries: Vec<Delivery>) -> Result<(), &'static str> {
        let (tell, told) = oneshot::channel();
        let _ = self.0.send((deliveries, tell)).await;
        told.await.unwrap_or(Err("stopping"))
    }
}

async fn commit(station: &Arc<Station>, group: Vec<Entry>) {
    let (mut all, mut waiters) = (Vec::new(), Vec::new());
    for (deliveries, tell) in group {
        let first = all.len() as u32;
        all.extend(deliveries);
        waiters.push((first..all.len() as u32, tell));
    }
    let refused = station.take_own(all).await;
    for (mut positions, tell) in waiters {
        let _ = tell.send(match &refused {
            Ok(refused) if positions.any(|position| refused.binary_search(&position).is_ok()) => {
                Err("not_taken")
            }
            Ok(_) => Ok(()),
            Err(_) => Err("store"),
        });
    }
}
