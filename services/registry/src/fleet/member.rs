use std::collections::BTreeMap;

use gridseal_api::v1::{Grant, Member, Role, ServiceEntry, Standing, StationSecrets, Subject};
use gridseal_api::{Error, Result, names, time};
use gridseal_protocol::{Certificate, Issued, LakaMaster, NeighbourhoodKey, Purpose, Serial};
use gridseal_runtime::Revocations;
use gridseal_runtime::invitation::Answer;
use gridseal_store::{Span, Table, Txn};

use super::Change;

/// By name.
pub(crate) const MEMBERS: Table<MemberRecord> = Table::new("members");

/// A service or a person.
#[derive(Clone, prost::Message)]
pub(crate) struct MemberRecord {
    #[prost(message, required, tag = "1")]
    pub(crate) subject: Subject,
    #[prost(string, tag = "2")]
    pub(crate) address: String,
    #[prost(string, tag = "3")]
    pub(crate) upstream: String,
    #[prost(bool, tag = "4")]
    pub(crate) revoked: bool,
    /// Its newest certificates.
    #[prost(message, optional, tag = "5")]
    pub(crate) answer: Option<Answer>,
    #[prost(message, optional, tag = "6")]
    pub(crate) station_secrets: Option<StationSecrets>,
    #[prost(uint64, tag = "7")]
    revision: u64,
}

impl MemberRecord {
    pub(crate) fn new(
        txn: &mut Txn,
        role: Role,
        name: &str,
        address: String,
        upstream: String,
    ) -> Result<Self> {
        let subject = Subject {
            role: role.into(),
            name: name.to_owned(),
            generation: 0,
        };
        let mut member = Self {
            subject,
            address,
            upstream,
            ..Default::default()
        };
        member.start_over(txn)?;
        Ok(member)
    }

    pub(crate) fn load(txn: &Txn, name: &str) -> Result<Self> {
        let missing = || {
            Error::NotFound(format!(
                "there is no service or operator {}; `gridseal service list` and `gridseal operator list` show the names",
                names::quote(name)
            ))
        };
        txn.get(&MEMBERS, name)?.ok_or_else(missing)
    }

    pub(crate) fn save(&mut self, txn: &mut Txn) -> Result<()> {
        if self.role().carries_readings() {
            Change {
                name: self.subject.name.clone(),
                is_member: true,
            }
            .log(txn, &mut self.revision)?;
        }
        txn.put(&MEMBERS, &self.subject.name, self);
        Ok(())
    }

    pub(crate) fn role(&self) -> Role {
        self.subject.role()
    }

    /// Makes the name ready for a new key holder, who shares no secret with the last.
    pub(crate) fn start_over(&mut self, txn: &mut Txn) -> Result<()> {
        self.subject.generation = super::tick(txn)?;
        (self.revoked, self.answer) = (false, None);
        self.station_secrets = self.role().is_station().then(|| StationSecrets {
            neighbourhood_key: NeighbourhoodKey::generate(&mut rand::rng())
                .as_bytes()
                .to_vec(),
            laka_master: LakaMaster::generate(&mut rand::rng()).to_bytes().to_vec(),
        });
        Ok(())
    }

    pub(crate) fn grant(&self) -> Option<&Grant> {
        self.answer.as_ref().map(|answer| &answer.grant)
    }

    pub(crate) fn certificate(&self, purpose: Purpose) -> Option<Certificate> {
        let issued = self
            .grant()?
            .implicit
            .iter()
            .filter_map(|bytes| Issued::from_bytes(bytes).ok());
        issued
            .map(|issued| issued.certificate().clone())
            .find(|certificate| certificate.purpose() == purpose)
    }

    fn newest(&self) -> Option<(Serial, u64)> {
        let grant = self.grant()?;
        Some((
            Serial::from_bytes(grant.serials.first()?).ok()?,
            grant.expires_at,
        ))
    }

    pub(crate) fn standing(&self, revocations: &Revocations) -> Standing {
        match self.role() {
            Role::Ca | Role::Registry => Standing::Enrolled,
            _ => super::standing(self.revoked, self.newest(), revocations),
        }
    }

    /// As operators see it.
    pub(crate) fn describe(&self, revocations: &Revocations) -> Member {
        Member {
            name: self.subject.name.clone(),
            role: self.subject.role,
            address: self.address.clone(),
            upstream: self.upstream.clone(),
            standing: self.standing(revocations).into(),
            serial: self
                .newest()
                .map(|(serial, _)| serial.to_string())
                .unwrap_or_default(),
            expire_time: self
                .newest()
                .and_then(|(_, expires_at)| time::timestamp(expires_at)),
        }
    }

    /// As other services see it.
    pub(crate) fn entry(&self) -> ServiceEntry {
        ServiceEntry {
            name: self.subject.name.clone(),
            role: self.subject.role,
            address: self.address.clone(),
            upstream: self.upstream.clone(),
            expires_at: self.grant().map_or(0, |grant| grant.expires_at),
            revoked: self.revoked,
        }
    }
}

/// The services that carry readings, for choosing among them.
pub(crate) struct Topology(BTreeMap<String, ServiceEntry>);

impl Topology {
    pub(crate) fn load(txn: &Txn) -> Result<Self> {
        let members = txn
            .scan(&MEMBERS, Span::all(), usize::MAX)?
            .into_iter()
            .map(|(_, member)| member.entry());
        Ok(Self(
            members
                .filter(|entry| entry.role().carries_readings())
                .map(|entry| (entry.name.clone(), entry))
                .collect(),
        ))
    }

    /// The stations from `station`, or from the only NAN gateway, up to the aggregator.
    pub(crate) fn route(&self, station: &str) -> Result<Vec<String>> {
        let station = self.choose(
            "station",
            station,
            |entry| entry.role().is_station(),
            |entry| self.is_nan_gateway(entry),
        )?;
        let route =
            std::iter::successors(self.0.get(&station), |entry| self.0.get(&entry.upstream));
        Ok(route.map(|entry| entry.name.clone()).collect())
    }

    /// `name`, or the only provider.
    pub(crate) fn provider(&self, name: &str) -> Result<String> {
        self.choose(
            "provider",
            name,
            |entry| entry.role() == Role::Provider,
            |_| true,
        )
    }

    /// `name`, or the only aggregator, as the upstream of a new gateway.
    pub(crate) fn upstream(&self, name: &str) -> Result<String> {
        let is_aggregator = |entry: &ServiceEntry| entry.role() == Role::Aggregator;
        self.choose(
            "upstream",
            name,
            |entry| is_aggregator(entry) || self.is_nan_gateway(entry),
            is_aggregator,
        )
    }

    fn is_nan_gateway(&self, entry: &ServiceEntry) -> bool {
        self.0
            .get(&entry.upstream)
            .is_some_and(|upstream| upstream.role() == Role::Aggregator)
    }

    fn choose(
        &self,
        what: &str,
        name: &str,
        fits: impl Fn(&ServiceEntry) -> bool,
        is_default: impl Fn(&ServiceEntry) -> bool,
    ) -> Result<String> {
        let fits = |entry: &&ServiceEntry| !entry.revoked && fits(entry);
        let chosen = match name {
            "" => {
                let mut defaults = self
                    .0
                    .values()
                    .filter(fits)
                    .filter(|entry| is_default(entry));
                defaults.next().filter(|_| defaults.next().is_none())
            }
            _ => self.0.get(name).filter(fits),
        };
        chosen.map(|entry| entry.name.clone()).ok_or_else(|| {
            let some: Vec<_> = self
                .0
                .values()
                .filter(fits)
                .take(5)
                .map(|entry| entry.name.as_str())
                .collect();
            let problem = if name.is_empty() {
                format!("the {what} must be named")
            } else {
                format!("{} cannot be the {what}", names::quote(name))
            };
            Error::Invalid(match some.is_empty() {
                true => format!("{problem}; add one first with `gridseal service add`"),
                false => format!(
                    "{problem}; pass --{what} with one such as {}",
                    some.join(", ")
                ),
            })
        })
    }
}
