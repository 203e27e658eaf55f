//! Making keys, and completing them with the certificates that come back.

use anyhow::{Result, ensure};
use gridseal_api::v1::{self, Role, Suite};
use gridseal_protocol::{Credential, Issued, RequestSecret};
use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256};

/// Private keys that await their certificates. They are stored before the request is sent, so that
/// a retry after any interruption sends the same request and gets the same answer.
#[derive(Clone, prost::Message, zeroize::ZeroizeOnDrop)]
#[prost(skip_debug)]
pub struct NewKeys {
    #[prost(bytes, tag = "1")]
    x509_key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    x509_request: Vec<u8>,
    #[prost(bytes, repeated, tag = "3")]
    secrets: Vec<Vec<u8>>,
}

impl NewKeys {
    /// The keys that a holder of `role` needs.
    pub fn generate(role: Role) -> Result<Self> {
        let mut keys = match role {
            Role::Meter => Self::default(),
            _ => Self::around(&KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)?,
        };
        let secret = |_| {
            RequestSecret::generate(&mut rand::rng())
                .to_bytes()
                .to_vec()
        };
        keys.secrets = role
            .purposes(Suite::Unspecified)
            .into_iter()
            .map(secret)
            .collect();
        Ok(keys)
    }

    /// For a new certificate on an X.509 key that is already in use.
    pub fn reusing(x509_key: &[u8]) -> Result<Self> {
        Self::around(&KeyPair::try_from(x509_key)?)
    }

    fn around(key: &KeyPair) -> Result<Self> {
        let x509_request = CertificateParams::default()
            .serialize_request(key)?
            .der()
            .to_vec();
        Ok(Self {
            x509_key: key.serialize_der(),
            x509_request,
            secrets: Vec::new(),
        })
    }

    /// PKCS#8, in DER.
    pub fn x509_key(&self) -> &[u8] {
        &self.x509_key
    }

    /// The secret of a meter's one request.
    pub fn meter_secret(&self) -> Result<RequestSecret> {
        Ok(RequestSecret::from_bytes(&zeroize::Zeroizing::new(
            self.secrets.concat(),
        ))?)
    }

    /// The public halves, with proofs bound to `context`.
    pub fn requests(&self, context: &[u8]) -> Result<v1::KeyRequests> {
        let implicit = self.secrets.iter().map(|secret| {
            Ok(RequestSecret::from_bytes(secret)?
                .request(context)
                .to_bytes())
        });
        Ok(v1::KeyRequests {
            x509: self.x509_request.clone(),
            implicit: implicit.collect::<Result<_>>()?,
        })
    }

    /// Completes the implicit credentials, and checks that each is the CA's.
    pub fn accept(&self, grant: &v1::Grant, trust: &v1::Trust) -> Result<Vec<Credential>> {
        ensure!(
            grant.implicit.len() == self.secrets.len(),
            "the answer lacks certificates"
        );
        let complete = |(secret, issued): (&Vec<u8>, &Vec<u8>)| {
            let issued = Issued::from_bytes(issued)?;
            let ca = trust.issuing_key_of(issued.certificate().serial())?;
            Ok(RequestSecret::from_bytes(secret)?.accept(&issued, &ca)?)
        };
        self.secrets
            .iter()
            .zip(&grant.implicit)
            .map(complete)
            .collect()
    }
}

/// When to renew, by [the rule](gridseal_protocol::credential::renewal_due) that meters follow too.
pub fn renewal_due(issued_at: u64, expires_at: u64) -> u64 {
    gridseal_protocol::credential::renewal_due(issued_at, expires_at, &mut rand::rng())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renewals_spread_out_just_below_two_thirds_of_the_lifetime() {
        let due: std::collections::BTreeSet<_> =
            (0..500).map(|_| renewal_due(1000, 4000)).collect();
        assert!(due.iter().all(|due| (2700..=3000).contains(due)) && due.len() > 50);
        assert_eq!(renewal_due(1000, 1000), 1001);
    }
}
