//! What a directory entry says about a meter's sealed items.

use gridseal_protocol::seal::{Sealed, series_bits};

use crate::v1::delivery::Content;
use crate::v1::{Delivery, MeterEntry, Series};

impl Series {
    pub fn has_ended(&self) -> bool {
        self.ended_at != 0
    }

    /// Whether its items are still taken.
    pub fn is_live(&self, now: u64) -> bool {
        self.valid_until == 0 || now < self.valid_until
    }
}

impl MeterEntry {
    /// The live series whose items and receipts show `bits`.
    pub fn series_showing(&self, bits: u8, now: u64) -> Option<&Series> {
        let mut live = self.series.iter().filter(|series| series.is_live(now));
        live.rfind(|series| series_bits(series.id) == bits)
    }
}

impl Delivery {
    /// The sealed item that it carries, if it does.
    pub fn sealed(&self) -> Option<Sealed<'_>> {
        match &self.content {
            Some(Content::Payload(payload)) => Sealed::in_payload(payload),
            _ => None,
        }
    }
}
