//! The registry's record of a meter.

mod reroute;

use gridseal_api::v1::{
    FormerProvider, Meter, MeterEntry, MeterSettings, Placement, Role, Route, Series, Standing,
    Subject,
};
use gridseal_api::{Error, Result, names, time};
use gridseal_protocol::{Certificate, Handle};
use gridseal_runtime::Revocations;
use gridseal_runtime::invitation::Answer;
use gridseal_store::{Table, Txn};

use super::Change;
use super::sealing::Sealing;

/// By name.
pub(crate) const METERS: Table<MeterRecord> = Table::new("meters");
/// Every handle ever given out.
const HANDLES: Table<()> = Table::new("handles");

/// After a move is confirmed, for how long the old stations may still pass on what they hold.
const HANDOVER_SECONDS: u64 = 90 * 86_400;
const MAX_FORMER_PLACEMENTS: usize = 16;
const MAX_LAPSED_PROVIDERS: usize = 64;

#[derive(Clone, prost::Message)]
#[prost(skip_debug)]
pub(crate) struct MeterRecord {
    #[prost(message, required, tag = "1")]
    pub(crate) settings: MeterSettings,
    #[prost(string, repeated, tag = "2")]
    route: Vec<String>,
    #[prost(message, repeated, tag = "3")]
    former: Vec<Placement>,
    #[prost(uint64, tag = "4")]
    generation: u64,
    #[prost(bool, tag = "5")]
    pub(crate) revoked: bool,
    #[prost(bytes, tag = "6")]
    pub(crate) handle: Vec<u8>,
    /// The one that the meter last showed, and then the one that it was last given, if that differs.
    #[prost(bytes, repeated, tag = "7")]
    certificates: Vec<Vec<u8>>,
    #[prost(message, optional, tag = "8")]
    pub(crate) renewal: Option<Answer>,
    #[prost(uint64, tag = "9")]
    pub(crate) profile_revision: u64,
    #[prost(uint64, tag = "10")]
    revision: u64,
    /// As in its directory entry.
    #[prost(uint32, tag = "15")]
    enrolment: u32,
    /// The providers that it left before the placements in `former`, oldest first.
    #[prost(message, repeated, tag = "11")]
    lapsed_providers: Vec<FormerProvider>,
    #[prost(message, repeated, tag = "12")]
    other_routes: Vec<Route>,
    #[prost(message, required, tag = "20")]
    pub(crate) sealing: Sealing,
    /// The latest step of the CA's keys that it has said that it has, if it can learn them.
    #[prost(uint64, optional, tag = "40")]
    pub(crate) trust_step: Option<u64>,
    /// The key set of the stations' certificates in its last profile, if that is older than its own.
    #[prost(uint32, optional, tag = "41")]
    pub(crate) older_profile: Option<u32>,
}

impl MeterRecord {
    pub(crate) fn new(txn: &mut Txn, settings: MeterSettings, at: Placement) -> Result<Self> {
        Ok(Self {
            settings,
            route: at.route,
            other_routes: at.other_routes,
            generation: super::tick(txn)?,
            ..Default::default()
        })
    }

    pub(crate) fn load(txn: &Txn, name: &str) -> Result<Self> {
        txn.get(&METERS, name)?.ok_or_else(|| Self::missing(name))
    }

    pub(crate) fn missing(name: &str) -> Error {
        Error::NotFound(format!(
            "there is no meter {}; `gridseal meter list` shows the names",
            names::quote(name)
        ))
    }

    pub(crate) fn save(&mut self, txn: &mut Txn) -> Result<()> {
        Change {
            name: self.settings.name.clone(),
            is_member: false,
        }
        .log(txn, &mut self.revision)?;
        txn.put(&METERS, &self.settings.name, self);
        Ok(())
    }

    /// Services keep their entries for it. One of a meter that has never enrolled admits nobody.
    pub(crate) fn delete(&self, txn: &mut Txn) {
        txn.delete(&super::CHANGES, self.revision.to_be_bytes());
        txn.delete(&METERS, &self.settings.name);
    }

    pub(crate) fn subject(&self) -> Subject {
        Subject {
            role: Role::Meter.into(),
            name: self.settings.name.clone(),
            generation: self.generation,
            ..Default::default()
        }
    }

    pub(crate) fn certificates(&self) -> impl Iterator<Item = Certificate> {
        self.certificates
            .iter()
            .filter_map(|bytes| Certificate::from_bytes(bytes).ok())
    }

    pub(crate) fn is_enrolled(&self) -> bool {
        !self.certificates.is_empty()
    }

    pub(crate) fn has_ever_enrolled(&self) -> bool {
        !self.handle.is_empty()
    }

    pub(crate) fn enrol(&mut self, txn: &mut Txn, certificate: &Certificate) -> Result<()> {
        self.handle = loop {
            let handle = Handle::generate(&mut rand::rng()).0;
            if txn.get(&HANDLES, handle)?.is_none() {
                break handle.to_vec();
            }
        };
        txn.put(&HANDLES, &self.handle, &());
        self.set_certificates(&[certificate]);
        self.confirm_move();
        Ok(())
    }

    pub(crate) fn set_certificates(&mut self, certificates: &[&Certificate]) {
        self.certificates = certificates
            .iter()
            .map(|certificate| certificate.as_bytes().to_vec())
            .collect();
        for certificate in &self.certificates {
            self.sealing.add_certificate(certificate);
        }
    }

    /// Begins a series at its present provider, with an id above `floor`.
    pub(crate) fn begin_series(&mut self, floor: u64) {
        let series = Series {
            provider: self.settings.provider.clone(),
            enrolment: self.enrolment,
            certificates: self.certificates.clone(),
            ..Default::default()
        };
        self.sealing.begin(series, floor);
        if !self.is_outdated() {
            self.sealing.let_lapse_at(time::now() + HANDOVER_SECONDS);
        }
    }

    /// Whether `series` is of the device that is enrolled now.
    pub(crate) fn is_of_present_enrolment(&self, series: &Series) -> bool {
        series.enrolment == self.enrolment
    }

    /// The services through which its data goes, the provider included.
    pub(crate) fn carriers(&self) -> impl Iterator<Item = &String> {
        let others = self.other_routes.iter().flat_map(|route| &route.stations);
        self.route
            .iter()
            .chain(others)
            .chain([&self.settings.provider])
    }

    /// Makes the name ready for a new device.
    pub(crate) fn start_over(&mut self, txn: &mut Txn) -> Result<()> {
        self.generation = super::tick(txn)?;
        self.enrolment = self.enrolment.saturating_add(1).max(time::now() as u32);
        (self.revoked, self.renewal) = (false, None);
        (self.trust_step, self.older_profile) = (None, None);
        self.certificates.clear();
        self.sealing.end(false);
        self.confirm_move();
        Ok(())
    }

    /// Moves it to another station or provider.
    pub(crate) fn relocate(&mut self, txn: &mut Txn, to: Placement) -> Result<()> {
        let now = time::now();
        self.drop_lapsed_placements(now);
        if self.former.iter().filter(|former| !former.rerouted).count() == MAX_FORMER_PLACEMENTS {
            return Err(Error::Full(format!(
                "a meter can be moved {MAX_FORMER_PLACEMENTS} times in 90 days"
            )));
        }
        self.former.push(self.placement_left_at(now));
        if !self.is_enrolled() {
            self.confirm_move();
        }
        let changes_provider = to.provider != self.settings.provider;
        self.set_placement(to);
        if changes_provider && self.sealing.present().is_some() {
            self.sealing.end(true);
            self.begin_series(0);
        }
        self.profile_revision = super::tick(txn)?;
        Ok(())
    }

    fn placement_left_at(&self, left_at: u64) -> Placement {
        Placement {
            left_at,
            never_enrolled: !self.has_ever_enrolled(),
            ..self.placement()
        }
    }

    fn set_placement(&mut self, to: Placement) {
        self.settings.station = to.station().to_owned();
        (self.settings.standby, self.settings.provider) = (to.standby, to.provider);
        (self.route, self.other_routes) = (to.route, to.other_routes);
    }

    /// Keeps only their changes of provider, which bills still need.
    fn drop_lapsed_placements(&mut self, now: u64) {
        // Moves are confirmed in order, so they lapse in order.
        let has_lapsed = |placement: &&Placement| placement.has_lapsed(now);
        let lapsed = self.former.iter().take_while(has_lapsed).count();
        let left: Vec<_> = self.providers_left(lapsed).collect();
        self.lapsed_providers.extend(left);
        let excess = self
            .lapsed_providers
            .len()
            .saturating_sub(MAX_LAPSED_PROVIDERS);
        self.lapsed_providers.drain(..excess);
        self.former.drain(..lapsed);
    }

    fn former_providers(&self) -> Vec<FormerProvider> {
        let lapsed = self.lapsed_providers.iter().cloned();
        lapsed
            .chain(self.providers_left(self.former.len()))
            .collect()
    }

    /// The changes of provider among its first `count` former placements.
    fn providers_left(&self, count: usize) -> impl Iterator<Item = FormerProvider> {
        let next = self.former.iter().skip(1).map(|next| &next.provider);
        let moves = self
            .former
            .iter()
            .zip(next.chain([&self.settings.provider]));
        moves
            .take(count)
            .filter(|(left, next)| !left.never_enrolled && left.provider != **next)
            .map(|(left, _)| FormerProvider {
                name: left.provider.clone(),
                leave_time: time::timestamp(left.left_at),
            })
    }

    /// As [`MeterEntry::is_outdated`].
    pub(crate) fn is_outdated(&self) -> bool {
        self.former.iter().any(Placement::is_unconfirmed)
    }

    /// From now on, what is received counts only at the present placement.
    pub(crate) fn confirm_move(&mut self) {
        self.sealing.let_lapse_at(time::now() + HANDOVER_SECONDS);
        let is_open = |former: &&mut Placement| {
            former.is_unconfirmed() || (former.rerouted && former.confirmed_at == 0)
        };
        for placement in self.former.iter_mut().filter(is_open) {
            placement.confirmed_at = time::now();
            if placement.valid_until == 0 {
                placement.valid_until = placement.confirmed_at + HANDOVER_SECONDS;
            }
        }
    }

    fn placement(&self) -> Placement {
        Placement {
            route: self.route.clone(),
            provider: self.settings.provider.clone(),
            standby: self.settings.standby.clone(),
            other_routes: self.other_routes.clone(),
            ..Default::default()
        }
    }

    pub(crate) fn standing(&self, revocations: &Revocations) -> Standing {
        let newest = self
            .certificates()
            .last()
            .map(|certificate| (certificate.serial(), certificate.expires()));
        super::standing(self.revoked, newest, revocations)
    }

    /// As operators see it.
    pub(crate) fn describe(&self, revocations: &Revocations) -> Meter {
        let newest = self.certificates().last();
        Meter {
            settings: Some(self.settings.clone()),
            standing: self.standing(revocations).into(),
            serial: newest
                .as_ref()
                .map(|certificate| certificate.serial().to_string())
                .unwrap_or_default(),
            expire_time: newest.and_then(|certificate| time::timestamp(certificate.expires())),
            moving: self.is_outdated(),
            former_providers: self.former_providers(),
            sealed: self.sealing.unsealed_before.is_some(),
        }
    }

    /// What the service `viewer` may know of it: nothing, unless the meter's data passes that way.
    pub(crate) fn entry_for(&self, role: Role, viewer: &str) -> Option<MeterEntry> {
        let mut placement = self.placement();
        if !self
            .former
            .iter()
            .chain([&placement])
            .any(|placement| placement.includes(viewer))
        {
            return None;
        }
        let mut entry = MeterEntry {
            name: self.settings.name.clone(),
            former: self.former.clone(),
            enrolment: self.enrolment,
            series: self.sealing.series_for(role, viewer),
            unsealed_before: self.sealing.unsealed_before,
            ..Default::default()
        };
        let active = self.is_enrolled() && !self.revoked;
        let still_calls_here =
            |former: &Placement| former.is_unconfirmed() && former.is_served_by(viewer);
        if active && (placement.is_served_by(viewer) || self.former.iter().any(still_calls_here)) {
            (entry.handle, entry.certificates) = (self.handle.clone(), self.certificates.clone());
            entry.trust_step = self.trust_step;
        }
        // A former provider is obeyed until the meter has heard of its move.
        entry.never_disconnect = role == Role::Provider
            && self.settings.never_disconnect
            && (placement.provider == viewer || self.is_outdated());
        if placement.provider == viewer {
            entry.groups = self.settings.groups.clone();
            // The first, because the meter may not have received the second.
            let held = self.certificates().next().filter(|_| active);
            entry.command_serial = held
                .map(|certificate| certificate.serial().0.to_vec())
                .unwrap_or_default();
        }
        if role != Role::Aggregator {
            let others = entry
                .former
                .iter_mut()
                .chain([&mut placement])
                .filter(|placement| placement.provider != viewer);
            others.for_each(|placement| placement.provider.clear());
        }
        Some(MeterEntry {
            placement: Some(placement),
            ..entry
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_of_provider_outlast_their_placements() {
        let left = |(provider, left_at): (&str, u64)| Placement {
            provider: provider.into(),
            left_at,
            valid_until: left_at + 100,
            ..Default::default()
        };
        // The first and the last move change only the station.
        let mut meter = MeterRecord {
            former: [("a", 10), ("a", 20), ("b", 30), ("a", 40)]
                .map(left)
                .into(),
            ..Default::default()
        };
        meter.settings.provider = "a".into();
        for (now, placements) in [(0, 4), (110, 3), (125, 2), (200, 0)] {
            meter.drop_lapsed_placements(now);
            assert_eq!(meter.former.len(), placements);
            let providers = meter.former_providers();
            let changes = providers
                .iter()
                .map(|former| (&former.name[..], former.leave_time.unwrap().seconds));
            assert_eq!(changes.collect::<Vec<_>>(), [("a", 20), ("b", 30)]);
        }
    }
}
