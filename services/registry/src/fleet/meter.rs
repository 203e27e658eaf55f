use gridseal_api::v1::{Meter, MeterEntry, MeterSettings, Placement, Role, Standing, Subject};
use gridseal_api::{Error, Result, names, time};
use gridseal_protocol::{Certificate, Handle};
use gridseal_runtime::Revocations;
use gridseal_runtime::invitation::Answer;
use gridseal_store::{Table, Txn};

use super::Change;

/// By name.
pub(crate) const METERS: Table<MeterRecord> = Table::new("meters");
/// Every handle ever given out.
const HANDLES: Table<()> = Table::new("handles");

/// After a move is confirmed, for how long the old stations may still pass on what they hold.
const HANDOVER_SECONDS: u64 = 90 * 86_400;
const MAX_FORMER_PLACEMENTS: usize = 16;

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
}

impl MeterRecord {
    pub(crate) fn new(txn: &mut Txn, settings: MeterSettings, route: Vec<String>) -> Result<Self> {
        Ok(Self {
            settings,
            route,
            generation: super::tick(txn)?,
            ..Default::default()
        })
    }

    pub(crate) fn load(txn: &Txn, name: &str) -> Result<Self> {
        let missing = || {
            Error::NotFound(format!(
                "there is no meter {}; `gridseal meter list` shows the names",
                names::quote(name)
            ))
        };
        txn.get(&METERS, name)?.ok_or_else(missing)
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

    pub(crate) fn subject(&self) -> Subject {
        Subject {
            role: Role::Meter.into(),
            name: self.settings.name.clone(),
            generation: self.generation,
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
    }

    /// Makes the name ready for a new device.
    pub(crate) fn start_over(&mut self, txn: &mut Txn) -> Result<()> {
        self.generation = super::tick(txn)?;
        (self.revoked, self.renewal) = (false, None);
        self.certificates.clear();
        self.confirm_move();
        Ok(())
    }

    pub(crate) fn relocate(
        &mut self,
        txn: &mut Txn,
        route: Vec<String>,
        provider: String,
    ) -> Result<()> {
        let now = time::now();
        self.former
            .retain(|placement| placement.valid_until == 0 || now < placement.valid_until);
        if self.former.len() == MAX_FORMER_PLACEMENTS {
            return Err(Error::Full(format!(
                "a meter can be moved {MAX_FORMER_PLACEMENTS} times in 90 days"
            )));
        }
        self.former.push(Placement {
            left_at: now,
            ..self.placement()
        });
        if !self.is_enrolled() {
            self.confirm_move();
        }
        (self.route, self.settings.provider) = (route, provider);
        self.settings.station = self.placement().station().to_owned();
        self.profile_revision = super::tick(txn)?;
        Ok(())
    }

    pub(crate) fn is_moving(&self) -> bool {
        self.former.iter().any(Placement::is_unconfirmed)
    }

    pub(crate) fn confirm_move(&mut self) {
        for placement in self
            .former
            .iter_mut()
            .filter(|placement| placement.is_unconfirmed())
        {
            placement.confirmed_at = time::now();
            placement.valid_until = placement.confirmed_at + HANDOVER_SECONDS;
        }
    }

    fn placement(&self) -> Placement {
        Placement {
            route: self.route.clone(),
            provider: self.settings.provider.clone(),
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
            moving: self.is_moving(),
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
            ..Default::default()
        };
        let active = self.is_enrolled() && !self.revoked;
        let still_calls_here =
            |former: &Placement| former.is_unconfirmed() && former.station() == viewer;
        if active && (placement.station() == viewer || self.former.iter().any(still_calls_here)) {
            (entry.handle, entry.certificates) = (self.handle.clone(), self.certificates.clone());
        }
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
