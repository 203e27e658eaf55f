//! Who a service is: keys, certificates, and how they are got and renewed.

mod join;
mod renewal;
mod stored;

use std::sync::Arc;

use anyhow::{Context, Result};
use gridseal_api::v1::{Role, Trust};
use gridseal_client::{Dialer, Peer, tls, tls_key};
use gridseal_protocol::{Credential, LakaMaster, NeighbourhoodKey, Purpose, Serial};
use gridseal_store::Table;
use rustls::sign::CertifiedKey;

pub(crate) use self::join::{NEW_KEYS, join};
pub(crate) use self::renewal::{Renewal, ask_issuer};
pub use self::stored::StoredIdentity;

pub(crate) const IDENTITY: Table<StoredIdentity> = Table::new("identity");
/// Counts identities, for other replicas.
pub(crate) const CHANGES: &str = "identities";

/// A service's identity, ready for use.
pub struct Identity {
    /// The one that it calls others with, which is under its newest key set.
    pub certificate: Peer,
    /// The CA's public keys.
    pub trust: Trust,
    calling: Arc<CertifiedKey>,
    /// Under the oldest key set, which is the one that every caller knows.
    pub(crate) serving: Arc<CertifiedKey>,
    credentials: Vec<Credential>,
    stored: StoredIdentity,
}

impl Identity {
    pub(crate) fn load(stored: StoredIdentity) -> Result<Self> {
        let (trust, holdings) = (stored.trust.clone(), stored.holdings());
        let (oldest, newest) =
            (holdings.first().zip(holdings.last())).context("the identity has no certificates")?;
        let for_tls = |holding: &stored::Holding| {
            let root = trust.root_of(holding.certificate()?.serial);
            let root = root.context("the identity lacks the CA's keys")?;
            tls_key(&holding.x509_key, &holding.x509, root)
        };
        Ok(Self {
            certificate: newest.certificate()?,
            calling: for_tls(newest)?,
            serving: for_tls(oldest)?,
            credentials: (holdings.iter().rev())
                .flat_map(|holding| &holding.credentials)
                .map(|bytes| Credential::from_bytes(bytes))
                .collect::<Result<_, _>>()?,
            trust,
            stored,
        })
    }

    pub fn name(&self) -> &str {
        &self.certificate.name
    }

    pub fn role(&self) -> Role {
        self.certificate.role
    }

    /// Every implicit credential, by key set and then by age, newest first.
    pub fn credentials(&self) -> &[Credential] {
        &self.credentials
    }

    /// The newest credential for `purpose`.
    pub fn credential(&self, purpose: Purpose) -> gridseal_api::Result<&Credential> {
        let found = self
            .credentials
            .iter()
            .find(|credential| credential.certificate().purpose() == purpose);
        found.ok_or_else(|| {
            gridseal_api::Error::internal(format_args!("there is no credential for {purpose}"))
        })
    }

    /// The newest credential for `purpose` that the meter with the certificate `meter` can check.
    pub fn credential_for(
        &self,
        purpose: Purpose,
        meter: Serial,
    ) -> gridseal_api::Result<&Credential> {
        let key_set = self.trust.key_set_of(meter);
        let found = self.credentials.iter().find(|credential| {
            let certificate = credential.certificate();
            certificate.purpose() == purpose
                && self.trust.key_set_of(certificate.serial()) == key_set
        });
        // A meter under the next key set knows the old one too.
        found.map_or_else(|| self.credential(purpose), Ok)
    }

    pub fn station_secrets(&self) -> Result<(NeighbourhoodKey, LakaMaster)> {
        Ok((
            NeighbourhoodKey::from_bytes(&self.stored.neighbourhood_key)?,
            LakaMaster::from_bytes(&self.stored.laka_master)?,
        ))
    }

    /// When the oldest trusted root expires, in Unix seconds.
    pub fn root_expires_at(&self) -> u64 {
        tls::root_expiry(&self.trust.x509_root).unwrap_or_default()
    }

    /// Whether it has certificates under the key set that holders should be under.
    pub fn is_under_active_keys(&self) -> bool {
        self.trust.key_set_of(self.certificate.serial) == Some(self.trust.active_key_set())
    }

    /// When its certificates under `key_set` are due, which is at once if it has none.
    fn renew_at(&self, key_set: u32) -> u64 {
        (self.stored.holdings().iter())
            .find(|holding| holding.key_set(&self.trust) == Some(key_set))
            .map_or(0, |holding| holding.renew_at)
    }

    /// The time of its next renewal, and the key set to renew under.
    fn next_renewal(&self) -> (u64, u32) {
        let [oldest, active] = [self.trust.key_set, self.trust.active_key_set()]
            .map(|key_set| (self.renew_at(key_set), key_set));
        oldest.min(active)
    }

    /// When the last of its certificates expires.
    fn expires_last_at(&self) -> u64 {
        (self.stored.holdings().iter())
            .filter_map(|holding| Some(holding.certificate().ok()?.expires_at))
            .max()
            .unwrap_or_default()
    }

    /// It changes when the service is replaced, and not when it renews.
    pub(crate) fn token_hash(&self) -> &[u8] {
        &self.stored.token_hash
    }

    pub(crate) fn issuer(&self) -> &str {
        &self.stored.issuer
    }

    pub(crate) fn dialer(&self) -> Dialer {
        Dialer::trusting_any(self.trust.roots()).presenting(self.calling.clone())
    }
}
