//! P-256 keys, and the back ends that do the curve work of handshakes and of issuing.

#[cfg(feature = "accelerated")]
mod accelerated;
mod keys;

use rand_core::CryptoRng;

#[cfg(feature = "accelerated")]
pub use accelerated::Accelerated;
pub use keys::{PublicKey, SecretKey};
pub(crate) use keys::{hash_to_scalar, parse_scalar};

use crate::{Error, Secret};

/// Key generation, ECDH and ECDSA. Keys are imported once and then used many times.
pub trait Backend: 'static {
    /// A private key ready for ECDH.
    type Scalar: Send + Sync;
    /// A public key ready for ECDH.
    type Point;
    /// A private key ready for ECDSA.
    type Signer: Send + Sync;

    /// An ephemeral key and the x coordinate of its public half.
    fn generate(rng: &mut impl CryptoRng) -> Result<(Self::Scalar, [u8; 32]), Error>;
    /// The public half of `key`.
    fn public_key(key: &SecretKey) -> Result<PublicKey, Error> {
        Ok(key.public_key())
    }
    /// Imports a private key for ECDH.
    fn scalar(key: &SecretKey) -> Result<Self::Scalar, Error>;
    /// Imports a public key for ECDH.
    fn point(key: &PublicKey) -> Result<Self::Point, Error>;
    /// Imports a private key for ECDSA.
    fn signer(key: &SecretKey) -> Result<Self::Signer, Error>;
    /// The x coordinate of `scalar`·`point`.
    fn agree(scalar: &Self::Scalar, point: &Self::Point) -> Result<Secret, Error>;
    /// ECDSA with SHA-256; r then s.
    fn sign(signer: &Self::Signer, message: &[u8]) -> Result<[u8; 64], Error>;
    /// Whether `signature` holds.
    fn verify(key: &PublicKey, message: &[u8], signature: &[u8; 64]) -> bool;
}

/// The pure-Rust back end, on the p256 crate.
#[derive(Clone, Copy, Debug)]
pub struct Portable;

impl Backend for Portable {
    type Scalar = SecretKey;
    type Point = PublicKey;
    type Signer = SecretKey;

    fn generate(rng: &mut impl CryptoRng) -> Result<(SecretKey, [u8; 32]), Error> {
        let key = SecretKey::generate(rng);
        let x = key.public_key().x();
        Ok((key, x))
    }

    fn scalar(key: &SecretKey) -> Result<SecretKey, Error> {
        Ok(key.clone())
    }

    fn point(key: &PublicKey) -> Result<PublicKey, Error> {
        Ok(*key)
    }

    fn signer(key: &SecretKey) -> Result<SecretKey, Error> {
        Ok(key.clone())
    }

    fn agree(scalar: &SecretKey, point: &PublicKey) -> Result<Secret, Error> {
        Ok(scalar.agree(point))
    }

    fn sign(signer: &SecretKey, message: &[u8]) -> Result<[u8; 64], Error> {
        Ok(signer.sign(message))
    }

    fn verify(key: &PublicKey, message: &[u8], signature: &[u8; 64]) -> bool {
        key.verify(message, signature).is_ok()
    }
}
