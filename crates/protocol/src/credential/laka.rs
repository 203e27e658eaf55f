//! The extra secrets of the `laka` suite.

use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::curve::hash_to_scalar;
use crate::symmetric::kdf;
use crate::wire::Reader;
use crate::{Error, Handle, PublicKey, Secret, SecretKey, Serial};

/// A station's master scalar Mk. It outlives the station's certificates.
#[derive(Clone, Debug)]
pub struct LakaMaster(SecretKey);

impl LakaMaster {
    /// A fresh Mk.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self(SecretKey::generate(rng))
    }

    /// Loads what [`LakaMaster::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        SecretKey::from_bytes(bytes).map(Self)
    }

    /// The secret bytes.
    pub fn to_bytes(&self) -> Zeroizing<[u8; 32]> {
        self.0.to_bytes()
    }

    /// The secrets of one meter certificate. A renewal or a move needs new ones.
    pub fn derive(&self, handle: Handle, serial: Serial) -> LakaSecrets {
        LakaSecrets {
            point: Secret(self.meter_scalar(serial).public_key().to_bytes()),
            token: self.token(handle, serial),
        }
    }

    /// (Mk + σ)⁻¹, with σ = H(SMID).
    pub(crate) fn meter_scalar(&self, serial: Serial) -> SecretKey {
        let sum = hash_to_scalar("gridseal/1/laka/sigma", &[&serial.0]) + self.0.scalar();
        sum.invert()
            .into_option()
            .and_then(SecretKey::from_scalar)
            .expect("a zero sum would take a SHA-256 preimage of a random scalar")
    }

    /// ST = KDF(Mk, handle, SMID).
    pub(crate) fn token(&self, handle: Handle, serial: Serial) -> Secret {
        kdf(
            "gridseal/1/laka/token",
            &[&self.to_bytes()[..], &handle.0, &serial.0],
        )
    }
}

/// What a `laka` meter holds beside its credential: the point SMpr and the token ST.
#[derive(Clone, Debug, PartialEq, Eq, ZeroizeOnDrop)]
pub struct LakaSecrets {
    point: Secret<33>,
    pub(crate) token: Secret,
}

impl LakaSecrets {
    /// SMpr.
    pub(crate) fn point(&self) -> PublicKey {
        PublicKey::from_bytes(&self.point.0).expect("checked on construction")
    }

    /// The secret bytes: SMpr compressed, then ST.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new([&self.point.0[..], &self.token.0].concat())
    }

    /// Loads what [`LakaSecrets::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "laka secrets");
        let point = Secret(*reader.array()?);
        let token = Secret(*reader.array()?);
        reader.finish()?;
        PublicKey::from_bytes(&point.0)?;
        Ok(Self { point, token })
    }
}
