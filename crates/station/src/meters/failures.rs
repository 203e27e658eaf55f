//! Raises an alarm when handshakes keep failing. Only frames that passed the neighbourhood's filter
//! count, so noise from outside raises none.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use gridseal_api::time;
use gridseal_api::v1::Delivery;
use gridseal_api::v1::delivery::Content;
use gridseal_protocol::Handle;
use gridseal_runtime::directory::ServedMeter;
use tokio::sync::mpsc;

use crate::Station;

const FAILURES_PER_ALARM: u32 = 10;
/// Counts start again this often, so one cause raises at most one alarm in this time.
const WINDOW: Duration = Duration::from_secs(15 * 60);

pub(super) struct Failures(mpsc::Sender<Option<Handle>>);

impl Failures {
    pub(super) fn start(station: &Arc<Station>) -> Self {
        let (sender, mut failures) = mpsc::channel(1024);
        let watcher = station.clone();
        station.node.spawn(async move {
            // Handles are those of enrolled meters, so the directory bounds this map.
            let (mut counts, mut window) =
                (HashMap::<_, u32>::new(), tokio::time::interval(WINDOW));
            loop {
                tokio::select! {
                    _ = window.tick() => counts.clear(),
                    Some(handle) = failures.recv() => {
                        let count = counts.entry(handle).or_default();
                        *count = count.saturating_add(1);
                        if *count == FAILURES_PER_ALARM {
                            raise(&watcher, handle).await;
                        }
                    }
                }
            }
        });
        Self(sender)
    }

    /// `handle` is the meter that the frame claimed to come from, if that much could be read.
    pub(super) fn count(&self, handle: Option<Handle>) {
        let _ = self.0.try_send(handle);
    }
}

async fn raise(station: &Arc<Station>, handle: Option<Handle>) {
    let served = handle.and_then(|handle| {
        station
            .node
            .store()
            .peek(|txn| ServedMeter::find(txn, handle))
            .ok()?
    });
    let meter = served.map(|served| served.name).unwrap_or_default();
    tracing::warn!(meter, "authentication keeps failing");
    let alarm = Delivery {
        meter,
        received_at: time::now(),
        content: Some(Content::FailedAuthenticationAt(station.name.clone())),
        enrolment: None,
    };
    if let Err(error) = station.admit_own(vec![alarm]).await {
        tracing::warn!(%error, "cannot store the alarm");
    }
}
