//! The certificate format.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;

use p256::Scalar;

use crate::curve::hash_to_scalar;
use crate::wire::{FORMAT_VERSION, Reader};
use crate::{Entity, Error, PublicKey, Purpose, Serial};

/// The bytes before the name, its length included.
const HEADER_LEN: usize = 28;
const POINT_LEN: usize = 33;

/// What a certificate says about its holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity<'a> {
    /// What kind of thing the holder is.
    pub entity: Entity,
    /// 1 to [`Certificate::MAX_NAME`] bytes.
    pub name: &'a str,
    /// The one use of the key.
    pub purpose: Purpose,
    /// Unique among the CA's certificates.
    pub serial: Serial,
    /// Unix seconds. It schedules renewal; no check depends on it.
    pub issued: u64,
    /// The first unix second at which the certificate is no longer valid.
    pub expires: u64,
}

/// An identity and the point from which its public key is computed.
///
/// It carries no signature, so parsing proves nothing: a certificate is shown to be the CA's only
/// when its holder uses the key that [`CaPublicKey::reconstruct`](crate::CaPublicKey::reconstruct)
/// gives.
#[derive(Clone, PartialEq, Eq)]
pub struct Certificate {
    bytes: Box<[u8]>,
    entity: Entity,
    purpose: Purpose,
}

impl Certificate {
    /// The longest name, in bytes.
    pub const MAX_NAME: usize = 64;

    /// The longest encoded certificate.
    pub const MAX_LEN: usize = HEADER_LEN + Self::MAX_NAME + POINT_LEN;

    pub(super) fn new(identity: &Identity<'_>, point: &PublicKey) -> Result<Self, Error> {
        let name = identity.name.as_bytes();
        if !(1..=Self::MAX_NAME).contains(&name.len()) {
            return Err(Error::BadName);
        }
        let (entity, purpose) = (identity.entity, identity.purpose);
        let fields: [&[u8]; 7] = [
            &[FORMAT_VERSION, entity as u8, purpose.code()],
            &identity.serial.0,
            &identity.issued.to_be_bytes(),
            &identity.expires.to_be_bytes(),
            &[name.len() as u8],
            name,
            &point.to_bytes(),
        ];
        let bytes = fields.concat().into();
        Ok(Self {
            bytes,
            entity,
            purpose,
        })
    }

    /// Reads exactly one certificate, with no curve operation.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "certificate");
        let certificate = Self::read(&mut reader)?;
        reader.finish()?;
        Ok(certificate)
    }

    pub(crate) fn read(outer: &mut Reader<'_>) -> Result<Self, Error> {
        let mut reader = Reader::after(FORMAT_VERSION, outer.rest(), "certificate")?;
        let entity = Entity::from_code(reader.u8()?).ok_or(reader.malformed())?;
        let purpose = Purpose::from_code(reader.u8()?).ok_or(reader.malformed())?;
        reader.bytes(24)?;
        let name_len = usize::from(reader.u8()?);
        let name = reader.bytes(name_len)?;
        if !(1..=Self::MAX_NAME).contains(&name_len) || str::from_utf8(name).is_err() {
            return Err(reader.malformed());
        }
        let bytes = outer.bytes(HEADER_LEN + name_len + POINT_LEN)?.into();
        Ok(Self {
            bytes,
            entity,
            purpose,
        })
    }

    /// The encoded certificate.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// What kind of thing the holder is.
    pub fn entity(&self) -> Entity {
        self.entity
    }

    /// The one use of the key.
    pub fn purpose(&self) -> Purpose {
        self.purpose
    }

    /// The number by which it is revoked.
    pub fn serial(&self) -> Serial {
        Serial(self.eight_bytes_at(3))
    }

    /// When it was issued, in unix seconds.
    pub fn issued(&self) -> u64 {
        u64::from_be_bytes(self.eight_bytes_at(11))
    }

    /// The first unix second at which it is no longer valid.
    pub fn expires(&self) -> u64 {
        u64::from_be_bytes(self.eight_bytes_at(19))
    }

    /// Whether it is no longer valid at the unix time `now`.
    pub fn is_expired(&self, now: u64) -> bool {
        now >= self.expires()
    }

    /// The holder's name.
    pub fn name(&self) -> &str {
        str::from_utf8(&self.id_bytes()[HEADER_LEN..]).expect("checked on construction")
    }

    /// Every field but the point.
    pub fn identity(&self) -> Identity<'_> {
        Identity {
            entity: self.entity,
            name: self.name(),
            purpose: self.purpose,
            serial: self.serial(),
            issued: self.issued(),
            expires: self.expires(),
        }
    }

    /// When a session begun at `now` must end, given that the certificate is honoured till
    /// `until`. One begun in a grace period runs to that period's end.
    pub(crate) fn session_end(&self, now: u64, until: u64) -> u64 {
        if self.is_expired(now) {
            until
        } else {
            until.min(self.expires())
        }
    }

    /// H(ID, C).
    pub(super) fn challenge(&self) -> Scalar {
        hash_to_scalar(
            "gridseal/1/certificate",
            &[self.id_bytes(), self.point_bytes()],
        )
    }

    pub(super) fn point_bytes(&self) -> &[u8] {
        &self.bytes[self.bytes.len() - POINT_LEN..]
    }

    fn id_bytes(&self) -> &[u8] {
        &self.bytes[..self.bytes.len() - POINT_LEN]
    }

    fn eight_bytes_at(&self, offset: usize) -> [u8; 8] {
        core::array::from_fn(|index| self.bytes[offset + index])
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Certificate")
            .field(&self.identity())
            .finish()
    }
}

/// A certificate with its reconstructed public key Q.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertifiedKey {
    pub(super) certificate: Certificate,
    pub(super) key: PublicKey,
}

impl CertifiedKey {
    /// The certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Q.
    pub fn public_key(&self) -> &PublicKey {
        &self.key
    }

    /// The certificate, then Q uncompressed.
    pub fn to_bytes(&self) -> Vec<u8> {
        [self.certificate.as_bytes(), &self.key.to_uncompressed()].concat()
    }

    /// Loads what [`CertifiedKey::to_bytes`] wrote, with no scalar multiplication.
    ///
    /// Q is believed, so the bytes must come from one's own store or from the registry.
    pub fn from_trusted_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, "certified key");
        let certified = Self::read(&mut reader)?;
        reader.finish()?;
        Ok(certified)
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let certificate = Certificate::read(reader)?;
        let key = PublicKey::from_bytes(reader.bytes(65)?)?;
        Ok(Self { certificate, key })
    }
}
