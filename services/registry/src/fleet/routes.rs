//! Which stations may stand above which, and the routes that follow from it.
//!
//! A gateway forwards to an aggregator, or to a gateway that forwards only to aggregators. That
//! holds for its standby too, so a route has at most three stations and no loop.

use gridseal_api::v1::{MeterSettings, Placement, Role, ServiceEntry};
use gridseal_api::{Error, Result};

use super::Topology;

impl Topology {
    /// Every way from `station` up to an aggregator, the usual one first.
    pub(crate) fn routes(&self, station: &str) -> Vec<Vec<String>> {
        let upstreams = self.0.get(station).into_iter();
        let upstreams = upstreams.flat_map(ServiceEntry::upstreams);
        let mut routes: Vec<_> = upstreams.flat_map(|above| self.routes(above)).collect();
        if routes.is_empty() {
            routes.push(Vec::new());
        }
        for route in &mut routes {
            route.insert(0, station.to_owned());
        }
        routes
    }

    /// Where a meter with these settings belongs.
    pub(crate) fn placement(&self, settings: &MeterSettings) -> Placement {
        let stations = [&settings.station, &settings.standby].into_iter();
        let stations = stations.filter(|name| !name.is_empty());
        let mut routes = stations.flat_map(|station| self.routes(station));
        let mut placement = Placement {
            route: routes.next().unwrap_or_default(),
            provider: settings.provider.clone(),
            standby: settings.standby.clone(),
            ..Default::default()
        };
        for route in routes {
            placement.allow(route);
        }
        placement
    }

    /// Whether `standby`, which may be empty, can be that of a meter at `station`.
    pub(crate) fn check_meter_standby(&self, station: &str, standby: &str) -> Result<()> {
        self.check_standby(station, standby, |entry| entry.role().is_station())
    }

    /// `name`, or the only aggregator, as the upstream of `gateway`, which may be new.
    pub(crate) fn upstream(&self, gateway: &str, name: &str) -> Result<String> {
        let fits = self.fits_above(gateway, name)?;
        self.choose("upstream", name, fits, is_aggregator)
    }

    /// Whether `standby`, which may be empty, can be that of `gateway` beside `upstream`.
    pub(crate) fn check_gateway_standby(
        &self,
        gateway: &str,
        upstream: &str,
        standby: &str,
    ) -> Result<()> {
        self.check_standby(upstream, standby, self.fits_above(gateway, standby)?)
    }

    fn check_standby(
        &self,
        first: &str,
        standby: &str,
        fits: impl Fn(&ServiceEntry) -> bool,
    ) -> Result<()> {
        if standby == first {
            return Err(Error::Invalid(format!(
                "{first} cannot stand by for itself; name another standby"
            )));
        }
        if !standby.is_empty() {
            let fits = |entry: &ServiceEntry| entry.name != first && fits(entry);
            self.choose("standby", standby, fits, |_| false)?;
        }
        Ok(())
    }

    /// The test for what `gateway` may forward to. It fails if the gateways below rule `wanted` out.
    fn fits_above(&self, gateway: &str, wanted: &str) -> Result<impl Fn(&ServiceEntry) -> bool> {
        let has_role = |name: &str, role| self.0.get(name).is_some_and(|it| it.role() == role);
        let is_below = |entry: &&ServiceEntry| entry.upstreams().any(|name| name == gateway);
        let below = self.0.values().find(is_below);
        if let Some(below) = below.filter(|_| has_role(wanted, Role::Gateway)) {
            return Err(Error::Invalid(format!(
                "{} forwards to {gateway}, which can therefore forward only to aggregators",
                below.name
            )));
        }
        Ok(move |entry: &ServiceEntry| {
            let is_next_to_top = (entry.upstreams()).all(|name| has_role(name, Role::Aggregator));
            entry.role().is_station() && entry.name != gateway && is_next_to_top
        })
    }
}

fn is_aggregator(entry: &ServiceEntry) -> bool {
    entry.role() == Role::Aggregator
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// The aggregators `east` and `west`, and gateways, each with its upstream and its standby.
    pub(in crate::fleet) fn topology(gateways: &[[&str; 3]]) -> Topology {
        let entry = |[name, upstream, standby]: [&str; 3]| ServiceEntry {
            name: name.into(),
            role: match upstream {
                "" => Role::Aggregator.into(),
                _ => Role::Gateway.into(),
            },
            upstream: upstream.into(),
            standby: standby.into(),
            ..Default::default()
        };
        let all = [["east", "", ""], ["west", "", ""]].into_iter();
        let all = all.chain(gateways.iter().copied());
        Topology(all.map(|it| (it[0].to_owned(), entry(it))).collect())
    }

    #[test]
    fn a_placement_has_every_way_from_both_stations() {
        let topology = topology(&[
            ["ban", "nan", "east"],
            ["nan", "east", "west"],
            ["spare", "west", ""],
        ]);
        let placement = topology.placement(&MeterSettings {
            station: "ban".into(),
            standby: "spare".into(),
            ..Default::default()
        });
        let routes: Vec<_> = placement.routes().map(|route| route.join(" ")).collect();
        let expected = ["ban nan east", "ban nan west", "ban east", "spare west"];
        assert_eq!(routes, expected);
    }

    #[test]
    fn no_choice_makes_a_loop_or_a_fourth_level() {
        let topology = topology(&[["a", "east", "b"], ["b", "east", ""], ["c", "west", ""]]);
        for (gateway, above, is_allowed) in [
            ("b", "a", false),
            ("b", "c", false),
            ("c", "c", false),
            ("c", "a", false),
            ("c", "b", true),
            ("a", "c", true),
        ] {
            assert_eq!(topology.upstream(gateway, above).is_ok(), is_allowed);
            let as_standby = topology.check_gateway_standby(gateway, "east", above);
            assert_eq!(as_standby.is_ok(), is_allowed, "{gateway} {above}");
        }
        assert!(topology.check_gateway_standby("c", "west", "west").is_err());
    }
}
