//! The courier's part in keeping to a duty cycle.

use core::time::Duration;

use gridseal_protocol::Now;
use gridseal_protocol::airtime::{Budget, Claim};
use gridseal_protocol::frame::MAX_FRAME;

use super::{Courier, Errand};
use crate::{Host, Priority};

/// What waits for airtime.
#[derive(Default)]
pub(super) struct Held {
    /// Since when a frame that is due has. The station is not to blame for that time.
    frame_since: Option<Duration>,
    /// A payload that has not been begun does.
    pub(super) payload: bool,
}

impl Courier {
    /// What the radio has used of its duty cycle, if it has one.
    pub fn budget(&mut self) -> Option<&mut Budget> {
        self.budget.as_mut()
    }

    /// Whether, as of the last [`Courier::poll_transmit`], the duty cycle holds something back.
    pub fn is_waiting_for_airtime(&self) -> bool {
        self.is_frame_held() || self.held.payload
    }

    pub(super) fn is_frame_held(&self) -> bool {
        self.held.frame_since.is_some()
    }

    /// The time by which the station is judged, which stands still while a frame is held.
    pub(super) fn time_on_air(&self, now: Now) -> Duration {
        self.held.frame_since.unwrap_or(now.monotonic)
    }

    /// Takes the time for which a frame has been held out of every wait for the station.
    pub(super) fn excuse_station(&mut self, now: Now) {
        let Some(held_since) = self.held.frame_since.take() else {
            return;
        };
        let pause = now.monotonic.saturating_sub(held_since);
        if let Some(since) = &mut self.unanswered_since {
            *since = since.saturating_add(pause).min(now.monotonic);
        }
        self.refresh.excuse(pause, now.monotonic);
        if let Some(failover) = &mut self.failover {
            failover.excuse(pause);
        }
    }

    /// A frame's length is not known until it has been made, and then it must go.
    pub(super) fn has_airtime(&self, claim: Claim, now: Now) -> bool {
        (self.budget.as_ref()).is_none_or(|budget| budget.has_room(MAX_FRAME, claim, now.monotonic))
    }

    /// Whether a queue's payloads may use the last of the budget. One that is refused would use it up.
    pub(super) fn is_pressing(&self, priority: Priority) -> bool {
        priority == Priority::Urgent && !self.refusals[priority as usize].is_refused
    }

    /// Holds the frame that is due if there is no room for it, and says whether it has.
    pub(super) fn hold_frame<H: Host>(&mut self, host: &mut H, now: Now) -> Result<bool, H::Error> {
        let is_due = (self.client.deadline()).is_some_and(|due| due <= now.monotonic);
        if !is_due || self.has_airtime(Claim::Routine, now) {
            return Ok(false);
        }
        // Whatever an alarm waits behind is as urgent as it is.
        let is_for_alarm = self.has_airtime(Claim::Alarm, now)
            && self.is_pressing(Priority::Urgent)
            && (self.errand() == Some(Errand::Payload(Priority::Urgent))
                || host.oldest_payload(Priority::Urgent)?.is_some());
        self.held.frame_since = (!is_for_alarm).then_some(now.monotonic);
        Ok(!is_for_alarm)
    }

    pub(super) fn count_frame(&mut self, frame: &[u8], now: Now) {
        if let (Some(budget), Some(airtime)) = (&mut self.budget, self.policy.radio.airtime) {
            budget.count(airtime.of(frame.len()), now.monotonic);
        }
    }
}
