//! What a directory entry says about the way a meter's data and commands take.

use crate::v1::delivery::Content;
use crate::v1::{Delivery, MeterEntry, Placement, Role, Route, ServiceEntry};

impl Placement {
    /// The station that ends the meter's sessions.
    pub fn station(&self) -> &str {
        self.route.first().map_or("", String::as_str)
    }

    /// Whether `station` ends the meter's sessions, as its own station or as its standby.
    pub fn is_served_by(&self, station: &str) -> bool {
        station == self.station() || station == self.standby
    }

    /// Every way up to an aggregator that the meter's data may take, the usual one first.
    pub fn routes(&self) -> impl Iterator<Item = &[String]> {
        let others = self.other_routes.iter().map(|route| &route.stations[..]);
        std::iter::once(&self.route[..]).chain(others)
    }

    /// Whether the meter's data may go through, or to, `service`.
    pub fn includes(&self, service: &str) -> bool {
        self.provider == service || self.routes().flatten().any(|hop| hop == service)
    }

    /// Whether the meter's data may go from `below` straight to `above`.
    pub fn has_hop(&self, below: &str, above: &str) -> bool {
        let mut hops = self.routes().flat_map(|route| route.windows(2));
        hops.any(|hop| hop == [below, above]) || (above == self.provider && self.ends_at(below))
    }

    /// Whether `aggregator` may hand the meter's data to a provider.
    pub fn ends_at(&self, aggregator: &str) -> bool {
        let mut ends = self.routes().filter_map(<[_]>::last);
        ends.any(|end| end == aggregator)
    }

    /// Whether the meter's data may take every hop of `route`.
    pub fn allows(&self, route: &[String]) -> bool {
        route.windows(2).all(|hop| self.has_hop(&hop[0], &hop[1]))
            && route.last().is_some_and(|end| self.ends_at(end))
    }

    /// Lets the meter's data take `route` too, and says whether that is new.
    pub fn allow(&mut self, route: Vec<String>) -> bool {
        let is_new = !self.allows(&route);
        if is_new {
            self.other_routes.push(Route { stations: route });
        }
        is_new
    }

    /// Whether its stations may no longer pass on the meter's data.
    pub fn has_lapsed(&self, now: u64) -> bool {
        self.valid_until != 0 && self.valid_until <= now
    }

    /// The stations from which the meter's data goes straight to `above`, perhaps with repeats.
    pub fn hops_below(&self, above: &str) -> Vec<String> {
        let stations = self
            .routes()
            .flatten()
            .filter(|hop| self.has_hop(hop, above));
        stations.cloned().collect()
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
}

impl MeterEntry {
    /// The placements through which its data may still arrive, oldest first.
    pub fn placements(&self, now: u64) -> impl Iterator<Item = &Placement> {
        let all = self.former.iter().chain(&self.placement);
        all.filter(move |placement| !placement.has_lapsed(now))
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
        let mut moves = self.former.iter().filter(|former| !former.rerouted);
        moves.any(Placement::is_unconfirmed)
    }

    /// Whether it has yet to hear of a move or of a change of its standby.
    pub fn is_outdated(&self) -> bool {
        self.former.iter().any(Placement::is_unconfirmed)
    }
}

impl ServiceEntry {
    /// For a gateway: its upstream, and then its standby if it has one.
    pub fn upstreams(&self) -> impl Iterator<Item = &String> {
        let both = [&self.upstream, &self.standby].into_iter();
        both.filter(|name| !name.is_empty())
    }

    pub fn is_revoked_provider(&self) -> bool {
        self.revoked && self.role() == Role::Provider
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
            ..Default::default()
        }
    }

    #[test]
    fn data_may_skip_no_hop_and_never_goes_down() {
        let placement = placement(&["ban", "nan", "agg"], "p", 0, 0);
        assert!(placement.has_hop("ban", "nan") && placement.has_hop("agg", "p"));
        assert!(!placement.has_hop("ban", "agg") && !placement.has_hop("nan", "ban"));
    }

    #[test]
    fn data_may_take_every_route_and_no_hop_between_them() {
        let mut placement = placement(&["ban", "nan", "agg"], "p", 0, 0);
        let route = |names: &[&str]| names.iter().map(ToString::to_string).collect();
        assert!(placement.allow(route(&["spare", "west"])));
        assert!(!placement.allow(route(&["nan", "agg"])));
        assert!(placement.has_hop("spare", "west") && placement.has_hop("west", "p"));
        assert!(placement.includes("spare") && placement.ends_at("west"));
        assert!(!placement.has_hop("nan", "west") && !placement.has_hop("spare", "p"));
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
