//! The registry's record of a service or a person.

use std::collections::BTreeMap;

use gridseal_api::v1::{
    Disposal, Grant, KeyRequests, Member, Role, ServiceEntry, Standing, StationSecrets, Subject,
    Trust,
};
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
    /// Its newest certificates, under its newest key set.
    #[prost(message, optional, tag = "5")]
    pub(crate) answer: Option<Answer>,
    #[prost(message, optional, tag = "6")]
    pub(crate) station_secrets: Option<StationSecrets>,
    #[prost(uint64, tag = "7")]
    revision: u64,
    /// For a revoked provider, what becomes of the data that waits for it.
    #[prost(message, optional, tag = "8")]
    pub(crate) disposal: Option<Disposal>,
    #[prost(string, tag = "10")]
    pub(crate) standby: String,
    /// As in its entry, oldest first.
    #[prost(string, repeated, tag = "11")]
    pub(crate) former_upstreams: Vec<String>,
    /// It has said so once. A captured station must not be able to take that back.
    #[prost(bool, tag = "20")]
    pub(crate) carries_sealed: bool,
    /// For a provider, the public key to which its meters seal.
    #[prost(bytes, tag = "21")]
    pub(crate) seal_key: Vec<u8>,
    /// The step of the CA's keys that it had at its last call, if it can learn them.
    #[prost(uint64, optional, tag = "40")]
    pub(crate) trust_step: Option<u64>,
    /// Of the certificate with which it made that call.
    #[prost(uint32, tag = "41")]
    pub(crate) key_set: u32,
    /// Its newest certificates under the key set before that of `answer`.
    #[prost(message, optional, tag = "42")]
    older_answer: Option<Answer>,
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
            ..Default::default()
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
        txn.get(&MEMBERS, name)?.ok_or_else(|| Self::missing(name))
    }

    pub(crate) fn missing(name: &str) -> Error {
        Error::NotFound(format!(
            "there is no service or operator {}; `gridseal service list` and `gridseal operator list` show the names",
            names::quote(name)
        ))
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
        (self.revoked, self.answer, self.disposal) = (false, None, None);
        (self.trust_step, self.key_set, self.older_answer) = (None, 0, None);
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

    /// Its newest grant under each key set.
    pub(crate) fn grants(&self) -> impl Iterator<Item = &Grant> {
        self.answers().map(|answer| &answer.grant)
    }

    /// The grant that it has already got for `keys`.
    pub(crate) fn repeat(&self, keys: &KeyRequests) -> Option<Grant> {
        self.answers().find_map(|answer| answer.repeat(keys))
    }

    /// Keeps `answer` in place of the one under the same key set.
    pub(crate) fn keep(&mut self, answer: Answer, trust: &Trust) {
        let key_set = |answer: &Answer| key_set_of(&answer.grant, trust);
        let other = (self.answers())
            .find(|held| key_set(held).is_some() && key_set(held) != key_set(&answer))
            .cloned();
        (self.answer, self.older_answer) = match other {
            Some(other) if key_set(&other) > key_set(&answer) => (Some(other), Some(answer)),
            other => (Some(answer), other),
        };
    }

    fn answers(&self) -> impl Iterator<Item = &Answer> {
        self.answer.iter().chain(&self.older_answer)
    }

    /// Its newest certificate for `purpose` that the meter with the certificate `meter` can check.
    pub(crate) fn certificate(
        &self,
        purpose: Purpose,
        trust: &Trust,
        meter: Serial,
    ) -> Option<Certificate> {
        // A meter under the next key set knows the old one too.
        let issued = (self.grants())
            .find(|grant| key_set_of(grant, trust) == trust.key_set_of(meter))
            .or(self.grant())?
            .implicit
            .iter()
            .filter_map(|bytes| Issued::from_bytes(bytes).ok());
        issued
            .map(|issued| issued.certificate().clone())
            .find(|certificate| certificate.purpose() == purpose)
    }

    pub(crate) fn newest(&self) -> Option<(Serial, u64)> {
        let grant = self.grant()?;
        Some((
            Serial::from_bytes(grant.serials.first()?).ok()?,
            grant.expires_at,
        ))
    }

    /// That of its newest certificates, unless it has none or they are retired.
    pub(crate) fn granted_key_set(&self, trust: &Trust) -> Option<u32> {
        key_set_of(self.grant()?, trust)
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
            standby: self.standby.clone(),
            provider: self.subject.provider.clone(),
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
            expires_at: self
                .grants()
                .map(|grant| grant.expires_at)
                .max()
                .unwrap_or(0),
            revoked: self.revoked,
            disposal: self.disposal,
            standby: self.standby.clone(),
            former_upstreams: self.former_upstreams.clone(),
        }
    }
}

fn key_set_of(grant: &Grant, trust: &Trust) -> Option<u32> {
    trust.key_set_of(Serial::from_bytes(grant.serials.first()?).ok()?)
}

/// The services that carry readings, for choosing among them.
pub(crate) struct Topology(pub(super) BTreeMap<String, ServiceEntry>);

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

    /// Leaves out the providers whose names `keep` refuses.
    pub(crate) fn with_providers(mut self, keep: impl Fn(&str) -> bool) -> Self {
        self.0
            .retain(|name, entry| entry.role() != Role::Provider || keep(name));
        self
    }

    /// `name`, or the only NAN gateway, as a meter's station.
    pub(crate) fn station(&self, name: &str) -> Result<String> {
        self.choose(
            "station",
            name,
            |entry| entry.role().is_station(),
            |entry| self.is_nan_gateway(entry),
        )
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

    fn is_nan_gateway(&self, entry: &ServiceEntry) -> bool {
        self.0
            .get(&entry.upstream)
            .is_some_and(|upstream| upstream.role() == Role::Aggregator)
    }

    pub(super) fn choose(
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
