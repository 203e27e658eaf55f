//! Tells a meter that holds a stream open when a poll would bring it something.

use std::sync::Arc;
use std::time::Duration;

use gridseal_link::Doorbell;
use gridseal_protocol::station::SessionInfo;
use gridseal_protocol::{Handle, Serial};
use gridseal_runtime::directory::ServedMeter;

use super::Meters;

/// Commands, receipts and the registry's answers ring the bell. All else is found by looking this often.
const LOOK_INTERVAL: Duration = Duration::from_secs(10);
/// A station whose records wait longer than this for the disk must not seem well to idle meters.
const STUCK_AFTER: Duration = Duration::from_secs(5);

pub(crate) struct Subscription {
    meters: Arc<Meters>,
    meter: Handle,
    /// Of the certificate that opened it, so that a stolen key's stream ends with a renewal.
    serial: Serial,
    bell: Doorbell,
}

impl Meters {
    /// In place of any that the meter has. `None` if there is no room.
    pub(crate) fn subscribe(self: &Arc<Self>, meter: Handle) -> Option<Subscription> {
        let (session, ServedMeter { name, .. }) = self.in_session(meter)?;
        let bells = &self.station.mailbox.doorbells;
        let bell = bells.install(name.clone(), self.max_subscriptions)?;
        // For what has come since the ack was made.
        bells.ring(&name);
        Some(Subscription {
            meters: self.clone(),
            meter,
            serial: session.meter_serial,
            bell,
        })
    }

    pub(crate) fn subscriptions(&self) -> usize {
        self.station.mailbox.doorbells.count()
    }

    pub(crate) fn has_room_to_subscribe(&self) -> bool {
        self.subscriptions() < self.max_subscriptions
    }

    fn in_session(&self, meter: Handle) -> Option<(SessionInfo, ServedMeter)> {
        let session = *self.engine.lock().live_session(meter)?;
        Some((session, self.served(&session).ok()?))
    }
}

impl Subscription {
    /// Waits for the next look, and says whether something waits for the meter. `None` is the end:
    /// the meter has gone another way or has no session, or the station is stuck.
    pub(crate) async fn next(&mut self) -> Option<bool> {
        tokio::time::timeout(LOOK_INTERVAL, self.bell.rung())
            .await
            .unwrap_or(Some(()))?;
        let meters = &self.meters;
        let (session, meter) = meters.in_session(self.meter)?;
        let is_stuck = (meters.storing_since.lock()).is_some_and(|at| at.elapsed() > STUCK_AFTER);
        if is_stuck || session.meter_serial != self.serial {
            return None;
        }
        Some(
            meters.relays.has_answer(self.meter)
                || meters.station.mailbox.receipts.waits_for(&meter.name)
                || meters.pick(&meter, &session, true).0.is_some(),
        )
    }
}
