//! The way back to a meter.

use std::sync::Arc;

use gridseal_protocol::Handle;

use super::Line;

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
        (self.deliver)(frame, None);
    }

    pub(super) fn acknowledge(self, ack: Vec<u8>, meter: Handle) {
        (self.deliver)(ack, Some(meter));
    }
}
