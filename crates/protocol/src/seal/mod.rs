//! Items that only a meter's provider can read or make, and the receipts that answer them.
//!
//! ```text
//! K       KDF(DH(d_m, Q_p), cert_m, Q_p, series)
//! sealed  head, tag = MAC(head, contents), contents ^ KDF(K, tag)
//! ```
//!
//! This is the SIV construction. It needs no nonce, so a meter whose store goes back in time gives
//! nothing away. A *series* is one enrolment of one meter at one provider, and numbers its items
//! from 0. The provider keeps a [`Tally`] of the numbers, and sends it back as a [`Receipt`].

mod notice;
mod receipt;
mod tally;

use alloc::vec;
use alloc::vec::Vec;

pub use notice::Notice;
pub use receipt::{MAX_RECEIPT, Receipt};
pub use tally::{Noted, Tally};

use crate::payload::{self, ITEM_HEADER_LEN, MAX_UPLINK, SEALED, varint};
use crate::symmetric::{TAG_LEN, kdf, kdf_prefix, mac, same};
use crate::wire::Reader;
use crate::{Certificate, CertifiedKey, Credential, Error, PublicKey, Secret, SecretKey};

/// The longest contents that can be sealed under any number.
pub const MAX_CONTENTS: usize = MAX_UPLINK - ITEM_HEADER_LEN - MAX_HEAD_LEN - TAG_LEN;

const MAX_HEAD_LEN: usize = 6;
const WHAT: &str = "sealed item";
const URGENT: u8 = 0x80;
const ASKS: u8 = 0x40;
const SERIES_BITS: u8 = 0x3f;

/// The part of a series' number that its items and receipts show. It differs among a meter's live series.
pub fn series_bits(series: u64) -> u8 {
    series as u8 & SERIES_BITS
}

/// What a sealed item shows to the stations that it passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    /// Its place in its series, below `u32::MAX`. An item without contents takes up no number, and
    /// says that all below this one have been sent.
    pub number: u32,
    /// It goes ahead of any backlog.
    pub is_urgent: bool,
    /// The provider is to answer with a receipt.
    pub asks: bool,
}

impl Head {
    fn encode(self, series_bits: u8) -> Vec<u8> {
        let flags = (u8::from(self.is_urgent) * URGENT) | (u8::from(self.asks) * ASKS);
        let mut bytes = vec![flags | series_bits];
        varint::put(&mut bytes, self.number.into());
        bytes
    }
}

/// A sealed item as it arrives. Nothing in it can be believed until it [opens](SeriesKey::open).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Sealed<'a> {
    /// What it says of itself.
    pub head: Head,
    /// The [`series_bits`] of its series.
    pub series_bits: u8,
    tag: &'a [u8; TAG_LEN],
    masked: &'a [u8],
}

impl<'a> Sealed<'a> {
    /// The one that `payload` begins with, if it does. Whatever follows is for the stations alone.
    pub fn in_payload(payload: &'a [u8]) -> Option<Self> {
        match payload::items(payload).next()? {
            Ok((SEALED, body)) if payload.len() <= MAX_UPLINK => Self::parse(body).ok(),
            _ => None,
        }
    }

    fn parse(body: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(body, WHAT);
        let (first, number) = (reader.u8()?, varint::read_u32(&mut reader)?);
        if number == u32::MAX {
            return Err(reader.malformed());
        }
        Ok(Self {
            head: Head {
                number,
                is_urgent: first & URGENT != 0,
                asks: first & ASKS != 0,
            },
            series_bits: first & SERIES_BITS,
            tag: reader.array()?,
            masked: reader.rest(),
        })
    }
}

/// `K`, which a meter and its provider share for one series and one certificate of the meter's.
#[derive(Clone, Debug)]
pub struct SeriesKey {
    series: u64,
    key: Secret,
    tag_key: Secret,
}

impl SeriesKey {
    /// At the meter. It costs a scalar multiplication.
    pub fn for_meter(meter: &Credential, provider: &PublicKey, series: u64) -> Self {
        let shared = meter.key().agree(provider);
        Self::derive(&shared, meter.certificate(), provider, series)
    }

    /// At the provider, whose public key is given to save working it out.
    pub fn for_provider(
        (secret, public): (&SecretKey, &PublicKey),
        meter: &CertifiedKey,
        series: u64,
    ) -> Self {
        let shared = secret.agree(meter.public_key());
        Self::derive(&shared, meter.certificate(), public, series)
    }

    fn derive(shared: &Secret, meter: &Certificate, provider: &PublicKey, series: u64) -> Self {
        let (provider, number) = (provider.to_bytes(), series.to_be_bytes());
        let fields: [&[u8]; 4] = [&shared.0, meter.as_bytes(), &provider, &number];
        Self::new(kdf("gridseal/1/seal/key", &fields), series)
    }

    fn new(key: Secret, series: u64) -> Self {
        Self {
            series,
            tag_key: kdf("gridseal/1/seal/tag-key", &[&key.0]),
            key,
        }
    }

    /// Loads what [`SeriesKey::expose`] gave.
    pub fn from_bytes(bytes: &[u8], series: u64) -> Result<Self, Error> {
        let key = bytes.try_into().map_err(|_| Error::Malformed("series key"));
        Ok(Self::new(Secret(key?), series))
    }

    /// The secret bytes, for storage.
    pub fn expose(&self) -> &[u8; 32] {
        &self.key.0
    }

    /// A payload of one sealed item. `contents` are items themselves.
    pub fn seal(&self, head: Head, contents: &[u8]) -> Result<Vec<u8>, Error> {
        if contents.len() > MAX_CONTENTS || head.number == u32::MAX {
            return Err(Error::TooLarge(WHAT));
        }
        let head = head.encode(series_bits(self.series));
        let (tag, mut payload) = (self.tag(&head, contents), Vec::new());
        let masked = self.mask(&tag, contents);
        payload::put_item(&mut payload, SEALED, &[&head, &tag, &masked]);
        Ok(payload)
    }

    /// The contents, if `sealed` was made under this key just as it is.
    pub fn open(&self, sealed: &Sealed<'_>) -> Result<Vec<u8>, Error> {
        let contents = self.mask(sealed.tag, sealed.masked);
        let tag = self.tag(&sealed.head.encode(sealed.series_bits), &contents);
        same(&tag, sealed.tag)
            .then_some(contents)
            .ok_or(Error::NotAuthentic(WHAT))
    }

    fn tag(&self, head: &[u8], contents: &[u8]) -> [u8; TAG_LEN] {
        mac(&self.tag_key.0, "gridseal/1/seal/tag", &[head, contents])
    }

    /// It both masks and unmasks.
    fn mask(&self, tag: &[u8], bytes: &[u8]) -> Vec<u8> {
        let fields = [&self.key.0[..], tag];
        let pad = kdf_prefix::<MAX_UPLINK>("gridseal/1/seal/mask", &fields, bytes.len());
        bytes.iter().zip(&pad.0).map(|(a, b)| a ^ b).collect()
    }
}
