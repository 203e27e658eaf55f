//! The small identifiers that certificates, directories and frames share.

use core::fmt;
use core::str::FromStr;

use rand_core::CryptoRng;

use crate::{Error, Secret};

/// Names one certificate. Its text form is 16 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Serial(pub [u8; 8]);

impl Serial {
    /// A random serial. The issuer must still check that it is unused.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self(rng.next_u64().to_be_bytes())
    }

    /// Reads exactly 8 bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = bytes.try_into().map_err(|_| Error::Malformed("serial"))?;
        Ok(Self(bytes))
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", u64::from_be_bytes(self.0))
    }
}

impl fmt::Debug for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Serial({self})")
    }
}

impl FromStr for Serial {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let well_formed = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        match u64::from_str_radix(text, 16) {
            Ok(number) if well_formed => Ok(Self(number.to_be_bytes())),
            _ => Err(Error::Malformed("serial")),
        }
    }
}

/// What a meter is called in a handshake. It is private, so `Debug` hides it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub [u8; 8]);

impl Handle {
    /// A random handle. The registry must still check that it is unused.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self(rng.next_u64().to_be_bytes())
    }

    /// Reads exactly 8 bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = bytes.try_into().map_err(|_| Error::Malformed("handle"))?;
        Ok(Self(bytes))
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Handle(<private>)")
    }
}

/// The key that one station shares with all its meters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeighbourhoodKey(Secret);

impl NeighbourhoodKey {
    /// A random key.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self(Secret::random(rng))
    }

    /// Reads exactly 32 bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = bytes
            .try_into()
            .map_err(|_| Error::Malformed("neighbourhood key"))?;
        Ok(Self(Secret(bytes)))
    }

    /// The secret bytes.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0.0
    }
}

/// A handshake between a meter and its station.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Suite {
    /// Three Diffie-Hellman terms; the smallest frames with every protection.
    #[default]
    Peas = 1,
    /// Secrets derived from the station's master scalar.
    Laka = 2,
    /// Signatures in both directions.
    Salem = 3,
    /// A cached static secret; the cheapest for a station.
    Ban = 4,
}

impl Suite {
    /// Every suite.
    pub const ALL: [Self; 4] = [Self::Peas, Self::Laka, Self::Salem, Self::Ban];

    /// The suite whose discriminant is `code`.
    pub fn from_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|suite| *suite as u8 == code)
    }

    /// The lower-case name.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Peas => "peas",
            Self::Laka => "laka",
            Self::Salem => "salem",
            Self::Ban => "ban",
        }
    }
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Suite {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let found = Self::ALL.into_iter().find(|suite| suite.name() == text);
        found.ok_or(Error::UnknownSuite)
    }
}

/// What kind of thing holds a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Entity {
    /// A meter.
    Meter = 1,
    /// A NAN or BAN gateway.
    Gateway = 2,
    /// An aggregator.
    Aggregator = 3,
    /// A provider.
    Provider = 4,
    /// The registry.
    Registry = 5,
}

impl Entity {
    /// The entity whose discriminant is `code`.
    pub fn from_code(code: u8) -> Option<Self> {
        use Entity::*;
        [Meter, Gateway, Aggregator, Provider, Registry]
            .into_iter()
            .find(|entity| *entity as u8 == code)
    }

    /// Whether it may end meter sessions.
    pub const fn is_station(self) -> bool {
        matches!(self, Self::Gateway | Self::Aggregator)
    }
}

impl fmt::Display for Entity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Meter => "meter",
            Self::Gateway => "gateway",
            Self::Aggregator => "aggregator",
            Self::Provider => "provider",
            Self::Registry => "registry",
        })
    }
}

/// The one thing that a key may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Purpose {
    /// Either side of one suite's handshake.
    Suite(Suite),
    /// Telling meters the time.
    Time,
    /// Links between services.
    Link,
    /// Signing commands.
    Command,
}

impl Purpose {
    /// The byte that stands for it in a certificate.
    pub const fn code(self) -> u8 {
        match self {
            Self::Suite(suite) => suite as u8,
            Self::Time => 16,
            Self::Link => 17,
            Self::Command => 18,
        }
    }

    /// The inverse of [`Purpose::code`].
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Time, Self::Link, Self::Command]
            .into_iter()
            .find(|purpose| purpose.code() == code)
            .or(Suite::from_code(code).map(Self::Suite))
    }
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Suite(suite) => suite.name(),
            Self::Time => "time",
            Self::Link => "link",
            Self::Command => "command",
        })
    }
}
