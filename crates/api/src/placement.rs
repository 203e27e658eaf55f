//! What a directory entry says about the way a meter's data and commands take.

use crate::v1::delivery::Content;
use crate::v1::{Delivery, MeterEntry, Placement};

impl Placement {
    /// The station that ends the meter's sessions.
    pub fn station(&self) -> &str {
        self.route.first().map_or("", String::as_str)
    }

    /// Whether the meter's data goes through, or to, `service`.
    pub fn includes(&self, service: &str) -> bool {
        self.hops().any(|hop| hop == service)
    }

    /// Whether the meter's data goes from `below` straight to `above`.
    pub fn has_hop(&self, below: &str, above: &str) -> bool {
        self.hops()
            .zip(self.hops().skip(1))
            .any(|(from, to)| from == below && to == above)
    }

    /// Whether it is a former placement that the meter has not confirmed leaving.
    pub fn is_unconfirmed(&self) -> bool {
        self.left_at != 0 && self.valid_until == 0
    }

    /// Whether the meter could still have been heard here at the time `received_at`.
    pub fn was_in_use(&self, received_at: u64) -> bool {
        self.confirmed_at == 0
            || received_at <= self.confirmed_at + u64::from(gridseal_protocol::DEFAULT_WINDOW)
    }

    fn hops(&self) -> impl Iterator<Item = &String> {
        self.route.iter().chain([&self.provider])
    }
}

impl MeterEntry {
    /// The placements through which its data may still arrive, oldest first.
    pub fn placements(&self, now: u64) -> impl Iterator<Item = &Placement> {
        let all = self.former.iter().chain(&self.placement);
        all.filter(move |placement| placement.valid_until == 0 || now < placement.valid_until)
    }

    /// Whose customer the meter was when a station received something from it.
    pub fn provider_at(&self, received_at: u64, now: u64) -> Option<&str> {
        let mut placements = self.placements(now);
        let then =
            placements.find(|placement| placement.left_at == 0 || received_at < placement.left_at);
        then.map(|placement| placement.provider.as_str())
    }

    /// Whether it has been moved and does not know it yet.
    pub fn is_moving(&self) -> bool {
        self.former.iter().any(Placement::is_unconfirmed)
    }
}

impl Delivery {
    /// Whether it concerns no meter, and so goes to every provider.
    pub fn is_about_station(&self) -> bool {
        self.meter.is_empty() && matches!(self.content, Some(Content::FailedAuthenticationAt(_)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn placement(route: &[&str], provider: &str, left_at: u64, valid_until: u64) -> Placement {
        Placement {
            route: route.iter().map(ToString::to_string).collect(),
            provider: provider.into(),
            left_at,
            valid_until,
            confirmed_at: left_at,
        }
    }

    #[test]
    fn data_may_skip_no_hop_and_never_goes_down() {
        let placement = placement(&["ban", "nan", "agg"], "p", 0, 0);
        assert!(placement.has_hop("ban", "nan") && placement.has_hop("agg", "p"));
        assert!(!placement.has_hop("ban", "agg") && !placement.has_hop("nan", "ban"));
    }

    #[test]
    fn a_former_station_has_nothing_from_after_the_move() {
        assert!(
            placement(&["agg"], "p", 100, 500).was_in_use(100)
                && placement(&["agg"], "p", 0, 0).was_in_use(400)
        );
        assert!(!placement(&["agg"], "p", 100, 500).was_in_use(400));
    }

    #[test]
    fn a_backlog_goes_to_the_provider_of_its_time_until_that_placement_lapses() {
        let former = vec![placement(&["agg"], "old", 100, 500)];
        let entry = MeterEntry {
            former,
            placement: Some(placement(&["agg"], "new", 0, 0)),
            ..Default::default()
        };
        assert_eq!(entry.provider_at(99, 499), Some("old"));
        assert_eq!(entry.provider_at(100, 499), Some("new"));
        assert_eq!(entry.provider_at(99, 500), Some("new"));
    }
}
