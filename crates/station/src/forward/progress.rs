//! Watches whether the queues for one service above move, and says why not: in the status, and in
//! the log for as long as it lasts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gridseal_api::v1::{Obstacle, OutboxStatus};
use gridseal_api::{Result, time};
use gridseal_store::Txn;
use parking_lot::Mutex;

use super::failover::Duty;
use crate::Station;
use crate::outbox::{Priority, Queues};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A queue that has not moved for this long is stalled. Batches are sized to take a tenth of it.
const STALL: Duration = Duration::from_secs(30);
/// A warning is repeated this often, and another follows it no sooner than the second.
const REPEAT_WARNING: Duration = Duration::from_secs(60);
const NEXT_WARNING: Duration = Duration::from_secs(5);

/// One of the two places in which deliveries of a priority are held.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    Waiting,
    SetAside,
}

pub(super) struct Progress {
    station: Arc<Station>,
    upstream: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    is_linked: bool,
    /// Why the last link ended or did not open, until one works.
    failure: Option<String>,
    /// Since when each queue that holds something has not moved.
    still_since: BTreeMap<(Place, Priority), Instant>,
    last_warning: Option<(Instant, String)>,
    /// As the log last said.
    is_standing_in: bool,
}

impl Progress {
    pub(super) fn new(station: &Arc<Station>, upstream: &str) -> Self {
        Self {
            station: station.clone(),
            upstream: upstream.to_owned(),
            state: Mutex::default(),
        }
    }

    pub(super) fn set_linked(&self, is_linked: bool) {
        self.state.lock().is_linked = is_linked;
        (self.station.failover).set_linked(&self.upstream, is_linked, Instant::now());
    }

    pub(super) fn failed(&self, cause: String) {
        self.state.lock().failure = Some(cause);
        self.station.failover.failed(&self.upstream, Instant::now());
        self.warn_if_held_up();
    }

    /// The destination has answered a batch, or there is nothing to send it.
    pub(super) fn working(&self) {
        let mut state = self.state.lock();
        if state.failure.take().is_some() && state.is_linked {
            tracing::info!(upstream = self.upstream, "linked again");
        }
    }

    pub(super) fn moved(&self, place: Place, priority: Priority) {
        self.state.lock().still_since.remove(&(place, priority));
    }

    /// Runs beside the forwarder, so that it also speaks while that one waits for an answer.
    pub(super) async fn watch(&self) {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            self.warn_if_held_up();
            self.log_failover();
        }
    }

    fn log_failover(&self) {
        let standby = &self.upstream;
        let is = self.station.duty_of(standby) == Duty::StandingIn;
        match (
            std::mem::replace(&mut self.state.lock().is_standing_in, is),
            is,
        ) {
            (false, true) => tracing::warn!(standby, "forwarding to the standby"),
            (true, false) => tracing::info!(standby, "no longer forwarding to the standby"),
            _ => {}
        }
    }

    /// Nothing, for a revoked provider that is owed nothing.
    pub(super) fn status(&self) -> Result<Option<OutboxStatus>> {
        let mut status = self.station.node.store().peek(|txn| self.measure(txn))?;
        let above = self.station.directory.service(&self.upstream);
        let above = above.unwrap_or_default();
        if above.is_revoked_provider() && status.waiting_bytes + status.refused_bytes == 0 {
            return Ok(None);
        }
        let state = self.state.lock();
        let still_for = |place| {
            let times = state.still_since.iter().filter(|((at, _), _)| *at == place);
            let longest = times.map(|(_, since)| since.elapsed()).max();
            longest.unwrap_or_default()
        };
        let (waiting_for, set_aside_for) = (still_for(Place::Waiting), still_for(Place::SetAside));
        let (obstacle, cause) = if above.is_revoked_provider() {
            let remedy =
                "it is revoked; replace it, or move its meters and run `gridseal queue redirect`";
            (Obstacle::Revoked, remedy)
        } else if above.revoked {
            (
                Obstacle::Revoked,
                "it is revoked; replace it, or run `gridseal service move`",
            )
        } else if let Some(failure) = &state.failure {
            (Obstacle::NoLink, failure.as_str())
        } else if waiting_for >= STALL {
            let cause = "a batch is not answered yet; the link or that service is very slow";
            (Obstacle::NoReceipt, cause)
        } else if status.refused_bytes > 0 {
            let cause =
                "it has no room for these meters, or does not place them below this station";
            (Obstacle::Refused, cause)
        } else {
            (Obstacle::Unspecified, "")
        };
        status.set_obstacle(obstacle);
        (status.linked, status.cause) = (state.is_linked, cause.to_owned());
        let still_for = waiting_for.max(set_aside_for);
        if still_for >= STALL {
            status.stalled_seconds = still_for.as_secs();
        }
        Ok(Some(status))
    }

    /// Counts what is held, and starts or stops each queue's clock.
    fn measure(&self, txn: &Txn) -> Result<OutboxStatus> {
        let duty = self.station.duty_of(&self.upstream);
        let mut status = OutboxStatus {
            upstream: self.upstream.clone(),
            standby_in_use: duty == Duty::StandingIn,
            ..Default::default()
        };
        if !duty.carries_data() {
            self.state.lock().still_since.clear();
            return Ok(status);
        }
        let mut oldest = Vec::new();
        for priority in Priority::ALL {
            let Queues { waiting, set_aside } =
                self.station.outbox.queues(&self.upstream, priority);
            oldest.extend([waiting.oldest(txn)?, set_aside.oldest(txn)?]);
            let (waiting, set_aside) = (waiting.bytes(txn)?, set_aside.bytes(txn)?);
            status.waiting_bytes += waiting;
            status.refused_bytes += set_aside;
            let clocks = &mut self.state.lock().still_since;
            for (place, bytes) in [(Place::Waiting, waiting), (Place::SetAside, set_aside)] {
                if bytes == 0 {
                    clocks.remove(&(place, priority));
                } else {
                    clocks.entry((place, priority)).or_insert_with(Instant::now);
                }
            }
        }
        status.oldest = oldest.into_iter().flatten().min().and_then(time::timestamp);
        Ok(status)
    }

    fn warn_if_held_up(&self) {
        let status = self.status().ok().flatten().unwrap_or_default();
        let what = match status.obstacle() {
            Obstacle::Unspecified => return,
            _ if !self.station.duty_of(&self.upstream).carries_data() => "no link",
            Obstacle::NoLink | Obstacle::Revoked => "no link; data waits in the outbox",
            Obstacle::NoReceipt => "no receipt; data waits in the outbox",
            Obstacle::Refused => "refused above, and kept for another try",
        };
        let last_warning = &mut self.state.lock().last_warning;
        let is_due = last_warning.as_ref().is_none_or(|(at, cause)| {
            let is_repeat = *cause == status.cause;
            at.elapsed()
                >= if is_repeat {
                    REPEAT_WARNING
                } else {
                    NEXT_WARNING
                }
        });
        if is_due {
            tracing::warn!(
                upstream = self.upstream,
                bytes = status.waiting_bytes + status.refused_bytes,
                stalled_seconds = status.stalled_seconds,
                cause = status.cause,
                "{what}"
            );
            *last_warning = Some((Instant::now(), status.cause));
        }
    }
}
