//! How fast a meter can count. The SQL function `is_possible` says the same.

use gridseal_api::Result;
use gridseal_protocol::reading::Kind;
use gridseal_store::Txn;

use super::corrections::Corrections;

/// In kWh, kvarh or cubic metres an hour.
const DEFAULT_PER_HOUR: u32 = 1000;
/// A register moves in steps, and a clock can be a little off.
const SHORTEST_SECONDS: u32 = 300;
/// An interval states its own amount, so no swap or reset can inflate it. Only nonsense is caught.
const INTERVAL_FACTOR: u128 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limit {
    pub(super) per_hour: u32,
}

impl Limit {
    /// 0 stands for the default.
    pub(super) fn new(per_hour: u32) -> Self {
        Self {
            per_hour: if per_hour == 0 {
                DEFAULT_PER_HOUR
            } else {
                per_hour
            },
        }
    }

    pub(crate) fn of(txn: &Txn, meter: &str) -> Result<Self> {
        Ok(Corrections::load(txn, meter)?.limit())
    }

    /// Whether a channel of this kind can show `amount` of use, in a reading's unit, in `seconds`.
    pub(crate) fn allows(self, kind: Kind, amount: u64, seconds: u32) -> bool {
        let factor = if kind == Kind::Interval {
            INTERVAL_FACTOR
        } else {
            1
        };
        let per_hour = u128::from(self.per_hour) * 1_000_000 * factor;
        u128::from(amount) * 3600 <= per_hour * u128::from(seconds.max(SHORTEST_SECONDS))
    }
}

impl Default for Limit {
    fn default() -> Self {
        Self::new(0)
    }
}
