//! The total of a file as it streams past, for `inspect`, which cannot look around a reading.

use gridseal_protocol::reading::{Channel, Quality, Quantity, Reading};

use super::stretch::rank;

/// Follows one register.
#[derive(Clone, Debug, Default)]
pub(crate) struct Consumption {
    last: Option<Reading>,
    /// Its value before it fell, until it rises again.
    before_fall: Option<u64>,
}

impl Consumption {
    /// The use since the last reading. There is none at a fall or a restart, nor for a reading
    /// that is marked as no data or is not later than the last.
    pub(crate) fn push(&mut self, reading: Reading) -> Option<u64> {
        let is_late = self.last.is_some_and(|last| reading.time <= last.time);
        if reading.quality == Quality::Null || is_late {
            return None;
        }
        let before_fall = self.before_fall.take();
        let before = self.last.replace(reading)?.value;
        if reading.restarted {
            return None;
        }
        if reading.value < before {
            self.before_fall = before_fall.or(Some(before));
            return None;
        }
        if reading.value == before {
            self.before_fall = before_fall;
        }
        // A register that drops out and comes back has not counted its whole value again.
        let base = before_fall.filter(|high| *high <= reading.value);
        Some(reading.value - base.unwrap_or(before))
    }
}

/// Those of a meter's `channels` whose use adds up to its total of `quantity`: the best rank.
pub(crate) fn counted_channels(
    channels: impl IntoIterator<Item = Channel>,
    quantity: Quantity,
) -> Vec<Channel> {
    let mut own: Vec<_> = channels
        .into_iter()
        .filter(|c| c.device == 0 && c.quantity == quantity)
        .collect();
    own.sort();
    own.dedup();
    let best = own.first().copied().map(rank);
    own.retain(|channel| Some(rank(*channel)) == best);
    own
}
