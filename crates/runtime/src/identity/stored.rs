//! A service's identity as its store holds it.

use anyhow::{Context, Result};
use gridseal_api::v1::{Grant, Trust};
use gridseal_client::{NewKeys, Peer, renewal_due, tls};
use gridseal_protocol::Credential;

/// Under each key set, a station answers to its present credentials and to this many earlier ones.
const MAX_EARLIER_GRANTS: usize = 3;

/// A service's identity as its store holds it. The first four fields are its [`Holding`] under
/// the oldest key set.
#[derive(Clone, prost::Message, zeroize::ZeroizeOnDrop)]
#[prost(skip_debug)]
pub struct StoredIdentity {
    #[prost(bytes, tag = "1")]
    x509_key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub(super) x509: Vec<u8>,
    #[prost(bytes, repeated, tag = "3")]
    credentials: Vec<Vec<u8>>,
    #[prost(uint64, tag = "4")]
    renew_at: u64,
    #[prost(message, required, tag = "5")]
    #[zeroize(skip)]
    pub(super) trust: Trust,
    #[prost(bytes, tag = "6")]
    pub(super) neighbourhood_key: Vec<u8>,
    #[prost(bytes, tag = "7")]
    pub(super) laka_master: Vec<u8>,
    /// The address in the token that it joined with.
    #[prost(string, tag = "8")]
    pub(super) issuer: String,
    #[prost(bytes, tag = "9")]
    pub(super) token_hash: Vec<u8>,
    /// What it holds under the next key set. Until the old one is retired it keeps both renewed,
    /// for callers and meters that know only the old.
    #[prost(message, optional, tag = "40")]
    #[zeroize(skip)]
    next: Option<Holding>,
}

/// A service's keys and certificates under one of the CA's key sets.
#[derive(Clone, prost::Message, zeroize::ZeroizeOnDrop)]
#[prost(skip_debug)]
pub(super) struct Holding {
    #[prost(bytes, tag = "1")]
    pub(super) x509_key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub(super) x509: Vec<u8>,
    /// Newest first.
    #[prost(bytes, repeated, tag = "3")]
    pub(super) credentials: Vec<Vec<u8>>,
    #[prost(uint64, tag = "4")]
    pub(super) renew_at: u64,
}

impl Holding {
    pub(super) fn certificate(&self) -> Result<Peer> {
        Peer::parse(&self.x509).context("the identity's certificate cannot be read")
    }

    pub(super) fn key_set(&self, trust: &Trust) -> Option<u32> {
        trust.key_set_of(self.certificate().ok()?.serial)
    }

    fn granted(
        keys: &NewKeys,
        grant: &Grant,
        trust: &Trust,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let mut credentials = keys.accept(grant, trust)?;
        let limit = credentials.len() * (1 + MAX_EARLIER_GRANTS);
        for earlier in earlier.iter().flat_map(|earlier| &earlier.credentials) {
            let earlier = Credential::from_bytes(earlier)?;
            if earlier.certificate().expires() + trust.grace_seconds > grant.issued_at {
                credentials.push(earlier);
            }
        }
        // A renewal before the root's end would gain no time, and push out keys that absent meters need.
        let ends_with_root = Peer::parse(&grant.x509)
            .and_then(|certificate| tls::root_expiry(trust.root_of(certificate.serial)?))
            == Some(grant.expires_at);
        Ok(Self {
            x509_key: keys.x509_key().to_vec(),
            x509: grant.x509.clone(),
            credentials: (credentials.iter().take(limit))
                .map(|credential| credential.to_bytes().to_vec())
                .collect(),
            renew_at: match ends_with_root {
                true => grant.expires_at,
                false => renewal_due(grant.issued_at, grant.expires_at),
            },
        })
    }
}

impl StoredIdentity {
    /// An identity with its first certificates.
    pub fn first(keys: &NewKeys, grant: &Grant, trust: Trust) -> Result<Self> {
        let holding = Holding::granted(keys, grant, &trust, None)?;
        Self::default().with(trust, vec![holding])
    }

    /// This identity with new certificates in front of those that may still be needed.
    pub(super) fn renewed(&self, keys: &NewKeys, grant: &Grant, offered: Trust) -> Result<Self> {
        let (trust, mut holdings) = (self.trust.updated(offered)?, self.holdings());
        // Another replica has stored the same answer.
        if holdings.iter().any(|holding| holding.x509 == grant.x509) {
            return self.with(trust, holdings);
        }
        let key_set = Peer::parse(&grant.x509)
            .and_then(|certificate| trust.key_set_of(certificate.serial))
            .context("the new certificate is under no key set that is trusted")?;
        let earlier = (holdings.iter())
            .position(|holding| holding.key_set(&trust) == Some(key_set))
            .map(|at| holdings.remove(at));
        holdings.push(Holding::granted(keys, grant, &trust, earlier.as_ref())?);
        self.with(trust, holdings)
    }

    /// This identity with the CA's newer keys, and with nothing under those that are retired.
    pub(super) fn trusting(&self, offered: Trust) -> Result<Self> {
        self.with(self.trust.updated(offered)?, self.holdings())
    }

    pub(super) fn differs_from(&self, other: &Self) -> bool {
        let next = |identity: &Self| identity.next.as_ref().map(|next| next.x509.clone());
        self.x509 != other.x509 || next(self) != next(other) || self.trust != other.trust
    }

    /// One or two, the oldest key set's first.
    pub(super) fn holdings(&self) -> Vec<Holding> {
        let oldest = Holding {
            x509_key: self.x509_key.clone(),
            x509: self.x509.clone(),
            credentials: self.credentials.clone(),
            renew_at: self.renew_at,
        };
        std::iter::once(oldest).chain(self.next.clone()).collect()
    }

    fn with(&self, trust: Trust, mut holdings: Vec<Holding>) -> Result<Self> {
        holdings.retain(|holding| holding.key_set(&trust).is_some());
        holdings.sort_by_key(|holding| holding.key_set(&trust));
        let oldest = holdings
            .first()
            .context("this service has no certificates under the CA's new keys")?;
        let mut changed = self.clone();
        changed.x509_key.clone_from(&oldest.x509_key);
        changed.x509.clone_from(&oldest.x509);
        changed.credentials.clone_from(&oldest.credentials);
        changed.renew_at = oldest.renew_at;
        changed.next = holdings.get(1).cloned();
        changed.trust = trust;
        Ok(changed)
    }
}
