//! Who a service or person is: keys, certificates, and how they are got and renewed.

mod join;
mod keys;
mod renewal;

use std::sync::Arc;

use anyhow::{Context, Result};
use gridseal_api::v1::{self, Role};
use gridseal_protocol::{
    CaPublicKey, Credential, LakaMaster, NeighbourhoodKey, PublicKey, Purpose,
};
use gridseal_store::Table;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

pub(crate) use self::join::{CALL_TIMEOUT, join};
pub use self::join::{enroll_from, finish_enrolment, keep_trying};
pub use self::keys::NewKeys;
pub use self::renewal::renewal_due;
pub(crate) use self::renewal::{ask_issuer, keep_fresh, reload};
use crate::client::Dialer;
use crate::{Peer, tls};

pub(crate) const IDENTITY: Table<StoredIdentity> = Table::new("identity");
/// Counts identities, for other replicas.
pub(crate) const CHANGES: &str = "identities";

/// A station answers to its present credentials and at most this many earlier sets.
const MAX_EARLIER_SETS: usize = 3;

/// A service's identity as its store holds it.
#[derive(Clone, prost::Message, zeroize::ZeroizeOnDrop)]
#[prost(skip_debug)]
pub struct StoredIdentity {
    #[prost(bytes, tag = "1")]
    x509_key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    x509: Vec<u8>,
    /// Newest first.
    #[prost(bytes, repeated, tag = "3")]
    credentials: Vec<Vec<u8>>,
    #[prost(uint64, tag = "4")]
    renew_at: u64,
    #[prost(message, optional, tag = "5")]
    #[zeroize(skip)]
    trust: Option<v1::Trust>,
    #[prost(bytes, tag = "6")]
    neighbourhood_key: Vec<u8>,
    #[prost(bytes, tag = "7")]
    laka_master: Vec<u8>,
    /// The address in the token that it joined with.
    #[prost(string, tag = "8")]
    issuer: String,
    #[prost(bytes, tag = "9")]
    token_hash: Vec<u8>,
}

impl StoredIdentity {
    /// The identity of a service that is its own issuer.
    pub fn self_issued(keys: &NewKeys, grant: &v1::Grant, trust: v1::Trust) -> Result<Self> {
        Self::default().renewed(keys, grant, trust)
    }

    /// This identity with new certificates in front of those that may still be needed.
    fn renewed(&self, keys: &NewKeys, grant: &v1::Grant, trust: v1::Trust) -> Result<Self> {
        let mut credentials = keys.accept(grant, &trust)?;
        let limit = credentials.len() * (1 + MAX_EARLIER_SETS);
        for earlier in &self.credentials {
            let earlier = Credential::from_bytes(earlier)?;
            if earlier.certificate().expires() + trust.grace_seconds > grant.issued_at {
                credentials.push(earlier);
            }
        }
        let mut renewed = self.clone();
        renewed.x509_key = keys.x509_key().to_vec();
        renewed.x509 = grant.x509.clone();
        renewed.credentials = credentials
            .iter()
            .take(limit)
            .map(|credential| credential.to_bytes().to_vec())
            .collect();
        renewed.renew_at = renewal_due(grant.issued_at, grant.expires_at);
        renewed.trust = Some(trust);
        Ok(renewed)
    }
}

/// The CA's public keys.
pub struct Anchors {
    pub x509_root: CertificateDer<'static>,
    pub issuing_key: CaPublicKey,
    pub revocation_key: PublicKey,
    pub grace_seconds: u64,
}

/// A service's identity, ready for use.
pub struct Identity {
    pub certificate: Peer,
    pub anchors: Anchors,
    pub(crate) tls: Arc<CertifiedKey>,
    credentials: Vec<Credential>,
    stored: StoredIdentity,
}

impl Identity {
    pub(crate) fn load(stored: StoredIdentity) -> Result<Self> {
        let trust = stored
            .trust
            .as_ref()
            .context("the identity lacks the CA's keys")?;
        Ok(Self {
            certificate: Peer::parse(&stored.x509)
                .context("the identity's certificate cannot be read")?,
            anchors: Anchors {
                x509_root: trust.x509_root.clone().into(),
                issuing_key: CaPublicKey::from_bytes(&trust.issuing_key)?,
                revocation_key: PublicKey::from_bytes(&trust.revocation_key)?,
                grace_seconds: trust.grace_seconds,
            },
            tls: tls_key(&stored.x509_key, &stored.x509, &trust.x509_root)?,
            credentials: stored
                .credentials
                .iter()
                .map(|bytes| Credential::from_bytes(bytes))
                .collect::<Result<_, _>>()?,
            stored,
        })
    }

    pub fn name(&self) -> &str {
        &self.certificate.name
    }

    pub fn role(&self) -> Role {
        self.certificate.role
    }

    /// Every implicit credential, newest first.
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

    pub fn station_secrets(&self) -> Result<(NeighbourhoodKey, LakaMaster)> {
        Ok((
            NeighbourhoodKey::from_bytes(&self.stored.neighbourhood_key)?,
            LakaMaster::from_bytes(&self.stored.laka_master)?,
        ))
    }

    /// The CA's public keys, to hand on.
    pub fn trust(&self) -> Option<v1::Trust> {
        self.stored.trust.clone()
    }

    pub(crate) fn issuer(&self) -> &str {
        &self.stored.issuer
    }

    pub(crate) fn dialer(&self) -> Dialer {
        Dialer::trusting(&self.anchors.x509_root).presenting(self.tls.clone())
    }
}

/// A key and certificate, both in DER, for rustls. The root goes along for those who know only its hash.
pub fn tls_key(key: &[u8], certificate: &[u8], root: &[u8]) -> Result<Arc<CertifiedKey>> {
    let chain = vec![certificate.to_vec().into(), root.to_vec().into()];
    let key = CertifiedKey::from_der(
        chain,
        PrivatePkcs8KeyDer::from(key.to_vec()).into(),
        &tls::provider(),
    );
    Ok(Arc::new(
        key.context("the private key does not fit the certificate")?,
    ))
}
