//! What a user can tell the decoders.

use std::fmt;
use std::str::FromStr;

use gridseal_protocol::reading::Channel;
use jiff::tz::TimeZone;
use zeroize::Zeroizing;

use crate::telegram::energy_channel;
use crate::{Scale, modbus, text};

/// The default leaves everything to the bytes.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// Accept a P1 or IEC 62056-21 telegram whose checksum is wrong or missing.
    pub ignore_crc: bool,
    /// The hours that a P1 meter's winter time is ahead of UTC, if not one.
    pub winter_offset: Option<i8>,
    /// For times that carry no offset.
    pub zone: Option<TimeZone>,
    pub keys: Keys,
    /// For registers that name no unit.
    pub scale: Option<Scale>,
    /// For a DLMS list that has no OBIS codes.
    pub positions: Vec<Position>,
    pub modbus: Option<modbus::Map>,
    /// The address of the Modbus device, if not [`modbus::DEFAULT_UNIT`].
    pub modbus_unit: Option<u8>,
}

/// An AES-128 key. Nothing prints it, and no error quotes the text that it was read from.
#[derive(Clone)]
pub struct Key(pub(crate) Zeroizing<[u8; 16]>);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl FromStr for Key {
    type Err = String;

    /// Grid operators print keys with spaces, colons or dashes between the digits.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().trim_start_matches("0x");
        let digits = Zeroizing::new(text.replace([' ', ':', '-'], ""));
        let mut key = Zeroizing::new([0; 16]);
        hex::decode_to_slice(digits.as_str(), key.as_mut_slice()).map_err(|_| {
            match digits.chars().position(|c| !c.is_ascii_hexdigit()) {
                Some(index) => format!(
                    "a key is 32 hex digits, and character {} of this is none",
                    index + 1
                ),
                None => format!("a key is 32 hex digits, and this has {}", digits.len()),
            }
        })?;
        Ok(Self(key))
    }
}

/// The keys of an encrypted port.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    pub encryption: Option<Key>,
    pub authentication: Option<Key>,
}

impl FromStr for Keys {
    type Err = String;

    /// Reads a key file.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let lines = text
            .trim_start_matches('\u{feff}')
            .lines()
            .map(|line| line.split('#').next().unwrap_or(line));
        let lines = (1..).zip(lines).filter(|(_, line)| !line.trim().is_empty());
        let mut keys =
            lines.map(|(number, line)| line.parse().map_err(|why| format!("line {number}: {why}")));
        match (
            keys.next().transpose()?,
            keys.next().transpose()?,
            keys.next(),
        ) {
            (encryption @ Some(_), authentication, None) => Ok(Self {
                encryption,
                authentication,
            }),
            _ => Err(
                "it must have the encryption key on one line, and any authentication key on the next".into(),
            ),
        }
    }
}

/// Which register a value of a DLMS list is, written like `3=1.8.0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// From 0.
    pub(crate) index: usize,
    pub(crate) channel: Channel,
}

impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (number, code) = text.split_once('=')?;
            Some(Self {
                index: number.parse::<usize>().ok()?.checked_sub(1)?,
                channel: energy_channel(text::present_code(code)?)?,
            })
        };
        parse().ok_or(
            "write the value's number from 1 and the code of an energy register, such as 3=1.8.0",
        )
    }
}
