//! The courier's part in keeping to a duty cycle.

use core::time::Duration;

use gridseal_protocol::Now;
use gridseal_protocol::airtime::{Budget, Claim};
use gridseal_protocol::frame::MAX_FRAME;

use super::{Courier, Errand, Standing};
use crate::span::Span;
use crate::{Host, Priority};

/// What waits for airtime.
#[derive(Default)]
pub(super) struct Held {
    /// A frame that is due.
    frame: bool,
    /// A payload that has not been begun.
    pub(super) payload: bool,
    /// When those were last looked at. The station is not to blame for the time since.
    as_of: Duration,
    /// A request to the registry was the last to take the room that a payload also needs.
    pub(super) is_payloads_turn: bool,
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
        self.held.frame
    }

    /// The time by which the station is judged, which stands still while a frame is held.
    pub(super) fn time_on_air(&self, now: Now) -> Duration {
        if self.held.frame {
            self.held.as_of
        } else {
            now.monotonic
        }
    }

    /// Takes the time for which a frame has been held out of every wait for the station.
    pub(super) fn excuse_station(&mut self, now: Now) {
        // Nor can a station be expected to take what it once refused, until that is offered again.
        let is_untried = self.held.payload && self.standing(now) == Standing::Refused;
        let was_held = core::mem::take(&mut self.held.frame);
        let since = core::mem::replace(&mut self.held.as_of, now.monotonic);
        let pause = now.monotonic.saturating_sub(since);
        if let Some(failover) = self.failover().filter(|_| was_held || is_untried) {
            failover.excuse(pause);
        }
        if was_held {
            if let Some(since) = &mut self.unanswered_since {
                *since = since.saturating_add(pause).at_most(&now.monotonic);
            }
            self.refresh.excuse(pause, now.monotonic);
        }
    }

    /// Whether a request to the registry may begin. When airtime is short, it takes turns with
    /// payloads, or one that is wanted again and again would keep them out for good.
    pub(super) fn has_airtime_for_relay(&mut self, now: Now) -> bool {
        if !self.has_airtime(Claim::Opening, now) {
            return false;
        }
        let was_held = core::mem::take(&mut self.held.payload);
        let gives_way = was_held && core::mem::take(&mut self.held.is_payloads_turn);
        let has_begun = self.budget.is_some() && matches!(self.errand(), Some(Errand::Payload(_)));
        !gives_way && !has_begun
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
        self.held.frame = !is_for_alarm;
        Ok(self.held.frame)
    }

    pub(super) fn count_frame(&mut self, frame: &[u8], now: Now) {
        if let (Some(budget), Some(airtime)) = (&mut self.budget, self.policy.radio.airtime) {
            budget.count(airtime.of(frame.len()), now.monotonic);
        }
    }
}
