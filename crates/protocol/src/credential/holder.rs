//! The holder's side of issuing.

use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use super::{CaPublicKey, Certificate, CertifiedKey, Issued};
use crate::curve::{Backend, Portable, parse_scalar};
use crate::symmetric::statement;
use crate::wire::Reader;
use crate::{Error, PublicKey, SecretKey};

/// The holder's share k of a private key. Use one for each certificate, and store it before asking.
#[derive(Clone, Debug)]
pub struct RequestSecret(SecretKey);

impl RequestSecret {
    /// A fresh k.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self(SecretKey::generate(rng))
    }

    /// Loads what [`RequestSecret::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        SecretKey::from_bytes(bytes).map(Self)
    }

    /// The secret bytes.
    pub fn to_bytes(&self) -> Zeroizing<[u8; 32]> {
        self.0.to_bytes()
    }

    /// K = k·G, with a proof that holds only for `context`. The same context gives the same bytes.
    pub fn request(&self, context: &[u8]) -> Request {
        let key = self.0.public_key();
        let proof = self.0.sign(&proof_statement(&key, context));
        Request { key, proof }
    }

    /// [`RequestSecret::request`] on the back end `B`, whose proof may differ each time. A retry
    /// must then send the stored request.
    pub fn request_with<B: Backend>(&self, context: &[u8]) -> Result<Request, Error> {
        let key = B::public_key(&self.0)?;
        let proof = B::sign(&B::signer(&self.0)?, &proof_statement(&key, context))?;
        Ok(Request { key, proof })
    }

    /// Computes d = k + r and checks that d·G = Q.
    pub fn accept(&self, issued: &Issued, ca: &CaPublicKey) -> Result<Credential, Error> {
        let certified = ca.reconstruct(issued.certificate().clone())?;
        Credential::checked(certified, self.complete(issued)?, "issued certificate")
    }

    /// Computes d = k + r and takes d·G for Q, so a wrong answer shows only when the first handshake
    /// fails. It is for a load generator; a real holder calls [`RequestSecret::accept`].
    pub fn accept_unchecked<B: Backend>(&self, issued: &Issued) -> Result<Credential, Error> {
        let key = self.complete(issued)?;
        let certified = CertifiedKey {
            certificate: issued.certificate().clone(),
            key: B::public_key(&key)?,
        };
        Ok(Credential { certified, key })
    }

    fn complete(&self, issued: &Issued) -> Result<SecretKey, Error> {
        parse_scalar(&issued.contribution.0)
            .and_then(|r| SecretKey::from_scalar(r + self.0.scalar()))
            .ok_or(Error::Malformed("issued certificate"))
    }
}

fn proof_statement(key: &PublicKey, context: &[u8]) -> Vec<u8> {
    statement("gridseal/1/request", &[&key.to_bytes(), context])
}

/// A request for a certificate whose proof has not been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    key: PublicKey,
    proof: [u8; 64],
}

impl Request {
    /// K compressed, then the proof: 97 bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        [&self.key.to_bytes()[..], &self.proof].concat()
    }

    /// Reads what [`Request::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "certificate request");
        let key = PublicKey::from_bytes(reader.bytes(33)?)?;
        let proof = *reader.array()?;
        reader.finish()?;
        Ok(Self { key, proof })
    }

    /// K, by which a repeated request is recognised.
    pub fn public_key(&self) -> &PublicKey {
        &self.key
    }

    /// Checks that the requester knows k and meant the request for `context`.
    pub fn verify(&self, context: &[u8]) -> Result<ProvenRequest, Error> {
        self.verify_with::<Portable>(context)
    }

    /// [`Request::verify`] on the back end `B`.
    pub fn verify_with<B: Backend>(&self, context: &[u8]) -> Result<ProvenRequest, Error> {
        B::verify(&self.key, &proof_statement(&self.key, context), &self.proof)
            .then_some(ProvenRequest(self.key))
            .ok_or(Error::NotAuthentic("certificate request"))
    }
}

/// A request whose proof holds. Only these can be issued.
#[derive(Clone, Debug)]
pub struct ProvenRequest(PublicKey);

impl ProvenRequest {
    /// K.
    pub fn public_key(&self) -> &PublicKey {
        &self.0
    }
}

/// A certificate and its private key d.
#[derive(Clone, Debug)]
pub struct Credential {
    certified: CertifiedKey,
    key: SecretKey,
}

impl Credential {
    fn checked(certified: CertifiedKey, key: SecretKey, what: &'static str) -> Result<Self, Error> {
        if key.public_key() != certified.key {
            return Err(Error::NotAuthentic(what));
        }
        Ok(Self { certified, key })
    }

    /// The certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.certified.certificate
    }

    /// The public half.
    pub fn certified_key(&self) -> &CertifiedKey {
        &self.certified
    }

    pub(crate) fn key(&self) -> &SecretKey {
        &self.key
    }

    /// The secret bytes: the certified key, then d.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new([&self.certified.to_bytes()[..], &self.key.to_bytes()[..]].concat())
    }

    /// Loads what [`Credential::to_bytes`] wrote, and checks that d·G = Q.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "credential");
        let certified = CertifiedKey::read(&mut reader)?;
        let key = SecretKey::from_bytes(reader.bytes(32)?)?;
        reader.finish()?;
        Self::checked(certified, key, "credential")
    }
}
