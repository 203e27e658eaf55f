//! The way back to a meter.

use std::sync::Arc;

use gridseal_protocol::Handle;
use gridseal_protocol::airtime::Claim;
use gridseal_protocol::frame::FrameKind;

use super::Line;
use crate::metrics;

type Deliver = dyn FnOnce(Vec<u8>, Option<Handle>) + Send;

/// How a frame came.
pub(crate) enum Way {
    Grpc,
    Udp,
    Serial(Arc<Line>),
}

/// Sends a frame back the way that a meter's came. Dropping it is a refusal.
pub(crate) struct Answer {
    pub(super) way: Way,
    deliver: Box<Deliver>,
}

impl Answer {
    /// `deliver` is also told the meter, if its frame was a new record. Anyone can repeat an old one.
    pub(crate) fn new(
        way: Way,
        deliver: impl FnOnce(Vec<u8>, Option<Handle>) + Send + 'static,
    ) -> Self {
        Self {
            way,
            deliver: Box::new(deliver),
        }
    }

    pub(super) fn send(self, frame: Vec<u8>) {
        // New sessions must not take the airtime that their own first acks will need.
        let claim = match FrameKind::of(&frame) {
            Some(FrameKind::Ack) => Claim::Routine,
            _ => Claim::Opening,
        };
        self.transmit(frame, None, claim);
    }

    pub(super) fn acknowledge(self, ack: Vec<u8>, meter: Handle, is_urgent: bool) {
        let claim = if is_urgent {
            Claim::Alarm
        } else {
            Claim::Routine
        };
        self.transmit(ack, Some(meter), claim);
    }

    fn transmit(self, frame: Vec<u8>, meter: Option<Handle>, claim: Claim) {
        match &self.way {
            Way::Serial(line) if !line.spend(&frame, claim) => metrics::refused("airtime"),
            _ => (self.deliver)(frame, meter),
        }
    }
}
