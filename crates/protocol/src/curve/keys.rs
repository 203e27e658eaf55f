//! Validated P-256 scalars and points, in a form that no back end owns.

use core::fmt;

use p256::ecdsa::signature::{Signer, Verifier};
use p256::ecdsa::{Signature, SigningKey, VerifyingKey};
use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::point::{AffineCoordinates, DecompressPoint};
use p256::elliptic_curve::{Group, PrimeField};
use p256::{AffinePoint, FieldBytes, NonZeroScalar, ProjectivePoint, Scalar};
use rand_core::CryptoRng;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::symmetric::hash;
use crate::{Error, Secret};

/// A point of P-256 other than the identity.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(AffinePoint);

impl PublicKey {
    /// Reads a SEC 1 point, compressed (33 bytes) or not (65 bytes).
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let coordinate = |bytes| FieldBytes::try_from(bytes).ok();
        let point = match bytes {
            [tag @ (2 | 3), x @ ..] => {
                coordinate(x).and_then(|x| AffinePoint::decompress(&x, (tag & 1).into()).into())
            }
            [4, xy @ ..] if xy.len() == 64 => coordinate(&xy[..32])
                .zip(coordinate(&xy[32..]))
                .and_then(|(x, y)| AffinePoint::from_coordinates(&x, &y).into()),
            _ => None,
        };
        point.map(Self).ok_or(Error::Malformed("curve point"))
    }

    /// The compressed SEC 1 form.
    pub fn to_bytes(&self) -> [u8; 33] {
        let mut bytes = [2 + self.0.y_is_odd().unwrap_u8(); 33];
        bytes[1..].copy_from_slice(&self.x());
        bytes
    }

    /// The uncompressed SEC 1 form, which loads without a square root.
    pub fn to_uncompressed(&self) -> [u8; 65] {
        let mut bytes = [4; 65];
        bytes[1..33].copy_from_slice(&self.x());
        bytes[33..].copy_from_slice(&self.0.y());
        bytes
    }

    /// Checks an ECDSA signature (SHA-256; r then s).
    pub fn verify(&self, message: &[u8], signature: &[u8; 64]) -> Result<(), Error> {
        VerifyingKey::from_affine(self.0)
            .and_then(|key| key.verify(message, &Signature::from_slice(signature)?))
            .map_err(|_| Error::NotAuthentic("signature"))
    }

    /// Lifts a Diffie-Hellman point. Either y gives the same shared x.
    pub(crate) fn from_x(x: &[u8; 32]) -> Result<Self, Error> {
        let point = AffinePoint::decompress(&(*x).into(), 0.into()).into_option();
        point.map(Self).ok_or(Error::Malformed("curve point"))
    }

    pub(crate) fn x(&self) -> [u8; 32] {
        self.0.x().into()
    }

    pub(crate) fn point(&self) -> ProjectivePoint {
        self.0.into()
    }

    pub(crate) fn from_point(point: ProjectivePoint) -> Option<Self> {
        let identity: bool = point.is_identity().into();
        (!identity).then(|| Self(point.to_affine()))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PublicKey(")?;
        for byte in self.to_bytes() {
            write!(f, "{byte:02x}")?;
        }
        f.write_str(")")
    }
}

/// A private scalar, for plain ECDSA or ECDH. One key should have one purpose.
#[derive(Clone, ZeroizeOnDrop)]
pub struct SecretKey(NonZeroScalar);

impl SecretKey {
    /// Draws 32 bytes until they are a valid scalar.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        loop {
            if let Ok(key) = Self::from_bytes(&Secret::<32>::random(rng).0) {
                return key;
            }
        }
    }

    /// Reads a 32-byte scalar above zero and below the group order.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        parse_scalar(bytes)
            .and_then(Self::from_scalar)
            .ok_or(Error::Malformed("private key"))
    }

    /// The secret bytes.
    pub fn to_bytes(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.0.to_repr().into())
    }

    /// The matching public key. It costs a scalar multiplication.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(ProjectivePoint::mul_by_generator(&self.0).to_affine())
    }

    /// Signs with ECDSA (SHA-256, RFC 6979; r then s).
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        let signature: Signature = SigningKey::from(self.0).sign(message);
        signature.to_bytes().into()
    }

    /// DH(k, P): the x coordinate of k·P.
    pub(crate) fn agree(&self, peer: &PublicKey) -> Secret {
        let shared = p256::ecdh::diffie_hellman(self.0, peer.0);
        Secret((*shared.raw_secret_bytes()).into())
    }

    pub(crate) fn scalar(&self) -> &Scalar {
        &self.0
    }

    pub(crate) fn from_scalar(scalar: Scalar) -> Option<Self> {
        NonZeroScalar::new(scalar).into_option().map(Self)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(<secret>)")
    }
}

/// Reads 32 bytes below the group order.
pub(crate) fn parse_scalar(bytes: &[u8]) -> Option<Scalar> {
    Scalar::from_repr(FieldBytes::try_from(bytes).ok()?).into()
}

pub(crate) fn hash_to_scalar(label: &str, fields: &[&[u8]]) -> Scalar {
    Scalar::reduce(&FieldBytes::from(hash(label, fields)))
}
