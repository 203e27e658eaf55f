//! Tells a meter that holds a stream open when a poll would bring it something.

use std::sync::Arc;
use std::time::Duration;

use gridseal_link::Doorbell;
use gridseal_protocol::Handle;
use gridseal_protocol::station::SessionInfo;
use gridseal_runtime::directory::ServedMeter;

use super::Meters;

/// Commands, receipts and the registry's answers ring the bell. All else is found by looking this often.
const LOOK_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Subscription {
    meters: Arc<Meters>,
    meter: Handle,
    bell: Doorbell,
}

impl Meters {
    /// In place of any that the meter has. `None` if there is no room.
    pub(crate) fn subscribe(self: &Arc<Self>, meter: Handle) -> Option<Subscription> {
        let name = self.in_session(meter)?.1.name;
        let bells = &self.station.mailbox.doorbells;
        let bell = bells.install(name.clone(), self.max_subscriptions)?;
        // For what has come since the ack was made.
        bells.ring(&name);
        Some(Subscription {
            meters: self.clone(),
            meter,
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
    /// the meter has subscribed again, or has no session.
    pub(crate) async fn next(&mut self) -> Option<bool> {
        tokio::time::timeout(LOOK_INTERVAL, self.bell.rung())
            .await
            .unwrap_or(Some(()))?;
        let meters = &self.meters;
        let (session, meter) = meters.in_session(self.meter)?;
        Some(
            meters.relays.has_answer(self.meter)
                || meters.station.mailbox.receipts.waits_for(&meter.name)
                || meters.pick(&meter, &session, true).0.is_some(),
        )
    }
}
