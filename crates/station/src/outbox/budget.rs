//! Shares out the room in a queue, so that neither one meter nor the meters of one dead provider
//! can take it all.

use std::collections::HashMap;

/// Once a queue is half full, each meter may add this fraction of the limit.
const METER_FRACTION: u64 = 64;

/// A meter's wish to add a delivery.
pub(super) struct Request<'a> {
    pub(super) meter: &'a str,
    pub(super) bytes: u64,
    /// Some of the meter's data is set aside, so this will probably end up there too.
    pub(super) is_refused_above: bool,
}

/// The room for one priority and one service above.
pub(super) struct Budget {
    limit: u64,
    /// For the meters that have nothing set aside.
    waiting: Shares,
    /// For those that have.
    set_aside: Shares,
}

impl Budget {
    pub(super) fn new(limit: u64) -> Self {
        Self {
            limit,
            waiting: Shares::default(),
            set_aside: Shares::default(),
        }
    }

    /// Whether there is room, given the bytes that wait and that are set aside. Set-aside data
    /// counts only against the meters that have some, until all together is twice the limit.
    pub(super) fn grant(&mut self, request: &Request, waiting: u64, set_aside: u64) -> bool {
        let total = waiting + set_aside;
        self.waiting.reset_if_half_empty(waiting, self.limit);
        self.set_aside.reset_if_half_empty(total, self.limit);
        if request.is_refused_above {
            self.set_aside.grant(request, total, self.limit)
        } else {
            total < 2 * self.limit && self.waiting.grant(request, waiting, self.limit)
        }
    }
}

/// The bytes that each meter has added since a queue passed half of its limit. Below that nothing
/// is counted, so a queue that moves pays nothing for it. The directory bounds the map.
#[derive(Default)]
struct Shares(HashMap<String, u64>);

impl Shares {
    fn reset_if_half_empty(&mut self, used: u64, limit: u64) {
        if used < limit / 2 {
            self.0 = HashMap::new();
        }
    }

    fn grant(&mut self, request: &Request, used: u64, limit: u64) -> bool {
        if used < limit / 2 {
            return true;
        }
        let added = self.0.entry(request.meter.to_owned()).or_default();
        let has_room = used < limit && *added < limit / METER_FRACTION;
        if has_room {
            *added += request.bytes;
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 64_000;

    fn request(meter: &str, is_refused_above: bool) -> Request<'_> {
        Request {
            meter,
            bytes: 100,
            is_refused_above,
        }
    }

    #[test]
    fn one_meter_gets_half_and_its_share_and_many_get_the_limit() {
        let (mut budget, mut waiting) = (Budget::new(LIMIT), 0);
        for meter in 0..100 {
            while budget.grant(&request(&meter.to_string(), false), waiting, 0) {
                waiting += 100;
            }
            assert_eq!(waiting, LIMIT.min(LIMIT / 2 + (meter + 1) * 1000));
        }
        assert!(!budget.grant(&request("0", false), LIMIT / 2, 0));
        assert!(budget.grant(&request("0", false), LIMIT / 2 - 1, 0));
        assert!(budget.grant(&request("0", false), LIMIT / 2, 0));
    }

    #[test]
    fn set_aside_data_stops_only_its_own_meters_until_twice_the_limit() {
        let mut budget = Budget::new(LIMIT);
        assert!(!budget.grant(&request("refused", true), 0, LIMIT));
        assert!(budget.grant(&request("other", false), 0, LIMIT));
        assert!(!budget.grant(&request("other", false), 0, 2 * LIMIT));
    }
}
