//! Counts the meters that still depend on a revoked service, for the status and the metrics.

use std::time::{Duration, Instant};

use gridseal_api::Result;
use gridseal_api::v1::{Placement, Role, StrandedMeters};
use gridseal_runtime::Node;
use gridseal_runtime::telemetry::gauge;
use tokio::sync::watch;

use crate::fleet::{MEMBERS, METERS, MeterRecord};

/// A count can read every meter, so it is followed by this many times its own length of rest.
const REST_FACTOR: u32 = 20;
const SHORTEST_REST: Duration = Duration::from_millis(250);
/// Another replica may have made a change.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// Counts again after each change, and returns the latest counts.
pub(crate) fn follow(node: &Node) -> watch::Receiver<Vec<StrandedMeters>> {
    let (sender, counts) = watch::channel(Vec::new());
    let (counter, mut commits) = (node.clone(), node.store().commits());
    node.spawn(async move {
        loop {
            let began = Instant::now();
            match count(&counter).await {
                Ok(counts) => drop(sender.send_replace(counts)),
                Err(error) => tracing::warn!(%error, "cannot count the meters of revoked services"),
            }
            tokio::time::sleep(SHORTEST_REST.max(began.elapsed() * REST_FACTOR)).await;
            let _ = tokio::time::timeout(LONGEST_WAIT, commits.changed()).await;
        }
    });
    let observed = counts.clone();
    gauge(
        "gridseal.stranded.meters",
        "Meters that still depend on a revoked service",
        move |gauge| gauge.observe(observed.borrow().iter().map(|it| it.meters).sum(), &[]),
    );
    counts
}

async fn count(node: &Node) -> Result<Vec<StrandedMeters>> {
    let mut counts = Vec::new();
    let members = node.store().for_each(MEMBERS, |_, member| {
        if member.revoked && member.role().carries_readings() {
            counts.push(StrandedMeters {
                service: member.subject.name,
                meters: 0,
            });
        }
    });
    members.await?;
    if !counts.is_empty() {
        let meters = node.store().for_each(METERS, |_, meter| {
            for count in &mut counts {
                count.meters += u64::from(depends_on(&meter, &count.service));
            }
        });
        meters.await?;
    }
    counts.retain(|count| count.meters > 0);
    Ok(counts)
}

/// Whether its data goes through or to `service`, or it still calls there because it has not heard
/// of its move.
fn depends_on(meter: &MeterRecord, service: &str) -> bool {
    // An aggregator's view is the one that names the providers.
    let Some(entry) = meter.entry_for(Role::Aggregator, service) else {
        return false;
    };
    let still_calls = |former: &Placement| former.is_unconfirmed() && former.is_served_by(service);
    let is_placed = entry.placement.is_some_and(|it| it.includes(service));
    !meter.revoked && (is_placed || entry.former.iter().any(still_calls))
}
