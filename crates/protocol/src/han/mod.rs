//! `han`: between a meter and an appliance or display in the home.
//!
//! The owner gives the [`Meter`] a device's [`InstallCode`]. The [`Device`] pairs, learns the time,
//! and from then on authenticates with a one-time password from a seed that steps forward at every
//! handshake. Payloads then travel in the same records as between a meter and its station.
//!
//! Both sides have state that must be durable before their next frame leaves. After each call,
//! store what `unstored` gives and call `mark_stored`; until then `poll_transmit` gives nothing.
//! The stored bytes are secret, and an older copy of them must never be put back.

mod device;
mod meter;
mod otp;
mod pairing;
mod peer;

use core::fmt;
use core::str::FromStr;

use rand_core::CryptoRng;

pub use device::{Device, Event};
pub use meter::{Meter, Record, Ticket};

use crate::{Error, Secret, Serial};

/// Names a device, as its EUI-64 may. It travels in the clear. Its text is 16 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceId(pub [u8; 8]);

impl fmt::Display for DeviceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Serial(self.0).fmt(f)
    }
}

impl FromStr for DeviceId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let Serial(bytes) = text.parse().map_err(|_| Error::Malformed("device id"))?;
        Ok(Self(bytes))
    }
}

/// The 128 random bits that come with a device and let it pair once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InstallCode(Secret<16>);

impl InstallCode {
    /// A random code.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self(Secret::random(rng))
    }

    /// Reads exactly 16 bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = bytes
            .try_into()
            .map_err(|_| Error::Malformed("install code"))?;
        Ok(Self(Secret(bytes)))
    }

    /// The secret bytes.
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0.0
    }
}
