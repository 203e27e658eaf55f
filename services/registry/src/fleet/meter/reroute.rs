//! Changes of a meter's routes that are no move: another standby, or another upstream above it.
//!
//! Each leaves a former placement, so that what is on its way by the old routes still arrives.
//! These have limits of their own, and withhold no command.

use std::collections::BTreeSet;

use gridseal_api::v1::Placement;
use gridseal_api::{Error, Result, time};
use gridseal_store::Txn;

use super::{HANDOVER_SECONDS, MeterRecord};
use crate::fleet::{Topology, tick};

/// So many may wait for the meter to confirm them, and so many others are kept.
const MAX_REROUTED: usize = 8;

impl MeterRecord {
    /// `to` has its present station and provider. The old standby serves it until it confirms.
    pub(crate) fn change_standby(&mut self, txn: &mut Txn, to: Placement) -> Result<()> {
        let is_open = |former: &&Placement| former.rerouted && former.is_unconfirmed();
        if self.former.iter().filter(is_open).count() >= MAX_REROUTED {
            return Err(Error::Full(format!(
                "the meter has yet to confirm {MAX_REROUTED} changes of its standby; let it call in first"
            )));
        }
        self.leave_routes(0, time::now());
        if !self.is_enrolled() {
            self.confirm_move();
        }
        self.set_placement(to);
        self.profile_revision = tick(txn)?;
        Ok(())
    }

    /// Brings its routes into line with the gateways' upstreams, and says whether that changed any.
    pub(crate) fn reroute(&mut self, topology: &Topology, now: u64) -> bool {
        let (held, to) = (self.placement(), topology.placement(&self.settings));
        let mut has_changed = held != to;
        if held.route != to.route || !held.routes().all(|route| to.allows(route)) {
            self.leave_routes(now + HANDOVER_SECONDS, now);
        }
        // A station that the meter has left may still hold its data, and forwards that by its new ways.
        for former in self.former.iter_mut().filter(|it| !it.has_lapsed(now)) {
            let stations: BTreeSet<_> = former.routes().flatten().cloned().collect();
            for route in stations.iter().flat_map(|station| topology.routes(station)) {
                has_changed |= !to.allows(&route) && former.allow(route);
            }
        }
        self.set_placement(to);
        has_changed
    }

    fn leave_routes(&mut self, valid_until: u64, now: u64) {
        self.drop_lapsed_placements(now);
        self.former.push(Placement {
            rerouted: true,
            valid_until,
            ..self.placement_left_at(now)
        });
        let is_settled = |former: &Placement| former.rerouted && !former.is_unconfirmed();
        let settled = self.former.iter().filter(|it| is_settled(it)).count();
        let mut excess = settled.saturating_sub(MAX_REROUTED);
        self.former.retain(|former| {
            let is_dropped = excess > 0 && is_settled(former);
            excess -= usize::from(is_dropped);
            !is_dropped
        });
    }
}

#[cfg(test)]
mod tests {
    use gridseal_api::v1::{MeterSettings, Role};
    use gridseal_store::Store;

    use super::*;
    use crate::fleet::routes::tests::topology;

    fn placed(topology: &Topology, station: &str, standby: &str) -> Placement {
        topology.placement(&MeterSettings {
            station: station.into(),
            standby: standby.into(),
            provider: "p".into(),
            ..Default::default()
        })
    }

    fn enrolled_at(placement: Placement) -> MeterRecord {
        let mut meter = MeterRecord::default();
        (meter.handle, meter.certificates) = (vec![1], vec![vec![2]]);
        meter.set_placement(placement);
        meter
    }

    /// Whether `above` would take from `below` what was received at the time `at`.
    fn takes(meter: &MeterRecord, below: &str, above: &str, at: u64) -> bool {
        let entry = meter.entry_for(Role::Aggregator, above).unwrap_or_default();
        let mut placements = entry.placements(at);
        placements.any(|it| it.has_hop(below, above) && it.was_in_use(at))
    }

    async fn in_a_store(check: impl FnOnce(&mut Txn) -> Result<()> + Send + 'static) {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), crate::STORE, 1 << 20).unwrap();
        store.write(check).await.unwrap();
    }

    #[tokio::test]
    async fn a_former_standby_serves_until_the_meter_confirms_and_no_move_is_spent() {
        let check = |txn: &mut Txn| {
            let topology = topology(&[["a", "east", ""], ["b", "west", ""]]);
            let mut meter = enrolled_at(placed(&topology, "a", "b"));
            for standby in ["", "b"].repeat(20) {
                meter.change_standby(txn, placed(&topology, "a", standby))?;
                let at_standby = |it: &MeterRecord| it.entry_for(Role::Gateway, "b").unwrap();
                let entry = at_standby(&meter);
                assert!(!entry.handle.is_empty() && entry.is_outdated() && !entry.is_moving());
                meter.confirm_move();
                assert_eq!(at_standby(&meter).handle.is_empty(), standby.is_empty());
            }
            assert_eq!(meter.former.len(), MAX_REROUTED + 1);
            let mut change = || meter.change_standby(txn, placed(&topology, "a", ""));
            assert_eq!((0..99).take_while(|_| change().is_ok()).count(), 8);
            let mut relocate = || meter.relocate(txn, placed(&topology, "b", ""));
            assert_eq!((0..99).take_while(|_| relocate().is_ok()).count(), 16);
            Ok(())
        };
        in_a_store(check).await;
    }

    #[tokio::test]
    async fn every_backlog_has_a_way_after_upstreams_change_and_a_move_closes_the_old_ones() {
        let check = |txn: &mut Txn| {
            let now = time::now();
            let before = topology(&[["ban", "nan", ""], ["nan", "east", ""]]);
            let mut meter = enrolled_at(placed(&before, "ban", ""));
            assert!(!meter.reroute(&before, now));

            // The second change is of a gateway that is by then only on a former route.
            for above_nan in ["east", "west"] {
                let after = topology(&[["ban", "east", ""], ["nan", above_nan, ""]]);
                assert!(meter.reroute(&after, now) && !meter.reroute(&after, now));
            }
            assert!(!meter.is_outdated());
            let later = now + 1000;
            for hop in ["ban east", "ban nan", "nan east", "nan west", "west p"] {
                let (below, above) = hop.split_once(' ').unwrap();
                assert!(takes(&meter, below, above, later), "{hop}");
            }
            assert!(!takes(&meter, "ban", "nan", now + HANDOVER_SECONDS));

            meter.relocate(txn, placed(&before, "east", ""))?;
            meter.confirm_move();
            assert!(takes(&meter, "ban", "nan", now) && !takes(&meter, "ban", "nan", later));
            Ok(())
        };
        in_a_store(check).await;
    }
}
