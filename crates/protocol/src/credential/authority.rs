//! The CA's side of issuing.

use alloc::vec::Vec;

use p256::elliptic_curve::PrimeField;
use rand_core::CryptoRng;
use zeroize::Zeroizing;

use super::{Certificate, CertifiedKey, Identity, ProvenRequest};
use crate::curve::{Backend, Portable};
use crate::symmetric::kdf;
use crate::wire::Reader;
use crate::{Error, PublicKey, Secret, SecretKey};

/// The CA's secret s, used for implicit certificates and nothing else.
#[derive(Debug)]
pub struct CaKey(SecretKey);

impl CaKey {
    /// A new root.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self(SecretKey::generate(rng))
    }

    /// Loads what [`CaKey::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        SecretKey::from_bytes(bytes).map(Self)
    }

    /// The secret bytes.
    pub fn to_bytes(&self) -> Zeroizing<[u8; 32]> {
        self.0.to_bytes()
    }

    /// PK = s·G. It costs a scalar multiplication.
    pub fn public_key(&self) -> CaPublicKey {
        CaPublicKey(self.0.public_key())
    }

    /// Certifies the requester as `identity`. Fails only on a name of the wrong length.
    pub fn issue(
        &self,
        request: &ProvenRequest,
        identity: &Identity<'_>,
        rng: &mut impl CryptoRng,
    ) -> Result<Issued, Error> {
        self.issue_with::<Portable>(request, identity, rng)
    }

    /// [`CaKey::issue`] on the back end `B`. Every back end gives the same bytes.
    pub fn issue_with<B: Backend>(
        &self,
        request: &ProvenRequest,
        identity: &Identity<'_>,
        rng: &mut impl CryptoRng,
    ) -> Result<Issued, Error> {
        let subject = Certificate::new(identity, request.public_key())?;
        loop {
            // One `a` used for two subjects reveals s, so even a generator that repeats itself
            // (a restored virtual machine) must not cause that.
            let fresh = Secret::<32>::random(rng);
            let inputs = [&self.to_bytes()[..], subject.as_bytes(), &fresh.0];
            let Ok(a) = SecretKey::from_bytes(&kdf::<32>("gridseal/1/issue", &inputs).0) else {
                continue;
            };
            // C = K + a·G
            let sum = request.public_key().point() + B::public_key(&a)?.point();
            let Some(point) = PublicKey::from_point(sum) else {
                continue;
            };
            let certificate = Certificate::new(identity, &point)?;
            // r = a + s·H(ID, C)
            let r = *a.scalar() + *self.0.scalar() * certificate.challenge();
            let contribution = Secret(r.to_repr().into());
            return Ok(Issued {
                certificate,
                contribution,
            });
        }
    }
}

/// The CA's public key PK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CaPublicKey(PublicKey);

impl CaPublicKey {
    /// Reads a SEC 1 point.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        PublicKey::from_bytes(bytes).map(Self)
    }

    /// The compressed SEC 1 point.
    pub fn to_bytes(&self) -> [u8; 33] {
        self.0.to_bytes()
    }

    /// Computes Q = C + H(ID, C)·PK, at the cost of a scalar multiplication.
    ///
    /// Another CA's certificate also gives a key, but one whose private half nobody knows.
    pub fn reconstruct(&self, certificate: Certificate) -> Result<CertifiedKey, Error> {
        let malformed = Error::Malformed("certificate");
        let c = PublicKey::from_bytes(certificate.point_bytes()).map_err(|_| malformed)?;
        let q = c.point() + self.0.point().mul_vartime(&certificate.challenge());
        let key = PublicKey::from_point(q).ok_or(malformed)?;
        Ok(CertifiedKey { certificate, key })
    }
}

/// The CA's answer: a certificate and the CA's share r of the private key.
///
/// It is of no use without the holder's [`RequestSecret`](crate::RequestSecret), so it may be stored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Issued {
    certificate: Certificate,
    pub(super) contribution: Secret,
}

impl Issued {
    /// The new certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// The certificate, then r.
    pub fn to_bytes(&self) -> Vec<u8> {
        [self.certificate.as_bytes(), &self.contribution.0].concat()
    }

    /// Reads what [`Issued::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "issued certificate");
        let certificate = Certificate::read(&mut reader)?;
        let contribution = Secret(*reader.array()?);
        reader.finish()?;
        Ok(Self {
            certificate,
            contribution,
        })
    }
}
