//! Register maps: where a model of meter keeps its registers, and in what form.

use std::str::FromStr;

use gridseal_protocol::reading::{Channel, Quantity};
use serde::Deserialize;

use super::frame::{MAX_WORDS, Request, Table};
use crate::Scale;
use crate::amount::Amount;
use crate::data::integer;
use crate::telegram::{id_of_bytes, register};

const BUILT_IN: [(&str, &str); 2] = [
    ("sdm", include_str!("../../maps/sdm.toml")),
    ("sunspec", include_str!("../../maps/sunspec.toml")),
];
const MAX_REGISTERS: usize = 32;

/// A register map. Its text is TOML.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Map {
    pub(super) serial_number: Option<Field>,
    #[serde(rename = "register")]
    pub(super) registers: Vec<Field>,
}

/// One value in a device.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Field {
    quantity: Option<Direction>,
    #[serde(default)]
    tariff: u8,
    /// If there are any, addresses count from the body of whichever of these the device has.
    #[serde(default)]
    pub(super) sunspec_models: Vec<u16>,
    table: Table,
    address: u16,
    #[serde(rename = "type")]
    encoding: Encoding,
    #[serde(default)]
    low_word_first: bool,
    scale: Option<Scale>,
    /// Of a word with a power of ten by which to multiply.
    exponent_address: Option<u16>,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Direction {
    Import,
    Export,
    ReactiveImport,
    ReactiveExport,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Encoding {
    Uint16,
    Uint32,
    Int32,
    Uint64,
    Int64,
    Float32,
    Float64,
    /// Of so many words.
    Text(u8),
}

impl Map {
    pub fn built_in(name: &str) -> Option<Self> {
        BUILT_IN
            .iter()
            .find(|(known, _)| *known == name)?
            .1
            .parse()
            .ok()
    }

    fn check(&self) -> Result<(), String> {
        if !(1..=MAX_REGISTERS).contains(&self.registers.len()) {
            return Err(format!("a map has 1 to {MAX_REGISTERS} registers"));
        }
        for (index, field) in self.registers.iter().enumerate() {
            let is_same = |other: &Field| {
                other.meaning().map(|m| m.0) == field.meaning().map(|m| m.0)
                    && other.sunspec_models == field.sunspec_models
            };
            let fault = if field.meaning().is_none() {
                "needs a quantity and a scale"
            } else if matches!(field.encoding, Encoding::Text(_)) {
                "must be a number"
            } else if field.request(0).is_none() {
                "is too far from its exponent to be read with it, or beyond the last address"
            } else if self.registers[..index].iter().any(is_same) {
                "has the quantity and tariff of an earlier one"
            } else {
                continue;
            };
            return Err(format!("register {} {fault}", index + 1));
        }
        match &self.serial_number {
            Some(field) if field.request(0).is_none() => {
                Err("the serial number does not fit one request".into())
            }
            _ => Ok(()),
        }
    }
}

impl FromStr for Map {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let map: Self = toml::from_str(text).map_err(|error| {
            let before = error
                .span()
                .and_then(|span| text.get(..span.start))
                .unwrap_or("");
            format!("line {}: {}", before.split('\n').count(), error.message())
        })?;
        map.check().map(|()| map)
    }
}

impl Field {
    fn words(&self) -> u16 {
        match self.encoding {
            Encoding::Uint16 => 1,
            Encoding::Uint32 | Encoding::Int32 | Encoding::Float32 => 2,
            Encoding::Uint64 | Encoding::Int64 | Encoding::Float64 => 4,
            Encoding::Text(words) => words.max(1).into(),
        }
    }

    fn first_address(&self) -> u16 {
        self.exponent_address
            .map_or(self.address, |exponent| exponent.min(self.address))
    }

    /// One request for the value and its exponent, which a device may change at any time.
    pub(super) fn request(&self, base: u16) -> Option<Request> {
        let last = self
            .address
            .checked_add(self.words() - 1)?
            .max(self.exponent_address.unwrap_or(0));
        let count = (last - self.first_address()).checked_add(1)?;
        base.checked_add(last).filter(|_| count <= MAX_WORDS)?;
        Some(Request {
            table: self.table,
            address: base + self.first_address(),
            count,
        })
    }

    pub(super) fn meaning(&self) -> Option<(Channel, Amount)> {
        let quantity = match self.quantity? {
            Direction::Import => Quantity::Import,
            Direction::Export => Quantity::Export,
            Direction::ReactiveImport => Quantity::ReactiveImport,
            Direction::ReactiveExport => Quantity::ReactiveExport,
        };
        Some((register(quantity, self.tariff), self.scale?.0))
    }

    /// The words from `address` on, out of the answer to its request, with the highest first.
    fn bytes(&self, answer: &[u8], address: u16, words: u16) -> Option<Vec<u8>> {
        let start = 2 * usize::from(address - self.first_address());
        let words = answer.get(start..start + 2 * usize::from(words))?.chunks(2);
        Some(match self.low_word_first {
            true => words.rev().flatten().copied().collect(),
            false => words.flatten().copied().collect(),
        })
    }

    /// The register's value in `answer`, or what to change in the map.
    pub(super) fn value(&self, answer: &[u8], size: Amount) -> Result<u64, String> {
        let value = |field: &Self| field.count(answer)?.value(size);
        value(self).ok_or_else(|| {
            let swapped = Self {
                low_word_first: !self.low_word_first,
                ..self.clone()
            };
            let advice = match value(&swapped) {
                Some(value) => format!(
                    "with its words in the other order it is {} Wh, so if the meter shows that, \
                     set low_word_first = {} in the map of --modbus",
                    value / 1000,
                    swapped.low_word_first
                ),
                None => "check --modbus, and the map's address, type and scale".into(),
            };
            format!(
                "the register at address {} is negative, too large or no number; {advice}",
                self.address
            )
        })
    }

    /// The number in `answer`, unless it is one by which devices say that they have none.
    fn count(&self, answer: &[u8]) -> Option<Amount> {
        let bytes = self.bytes(answer, self.address, self.words())?;
        let count = match self.encoding {
            _ if bytes[1..].iter().all(|byte| *byte == 0xff)
                && matches!(bytes[0], 0x7f | 0xff)
                && bytes.len() > 2 =>
            {
                None
            }
            Encoding::Uint16 | Encoding::Uint32 | Encoding::Uint64 => {
                Amount::from_integer(integer(&bytes, false)?)
            }
            Encoding::Int32 | Encoding::Int64 => Amount::from_integer(integer(&bytes, true)?),
            Encoding::Float32 => float(f32::from_be_bytes(bytes.try_into().ok()?).into()),
            Encoding::Float64 => float(f64::from_be_bytes(bytes.try_into().ok()?)),
            Encoding::Text(_) => None,
        }?;
        let exponent = match self.exponent_address {
            Some(address) => integer(&self.bytes(answer, address, 1)?, true)?,
            None => 0,
        };
        count.times(Amount::power_of_ten(
            i32::try_from(exponent)
                .ok()
                .filter(|exponent| exponent.abs() <= 10)?,
        ))
    }

    pub(super) fn id(&self, answer: &[u8]) -> Option<String> {
        let bytes = self.bytes(answer, self.address, self.words())?;
        match self.encoding {
            Encoding::Text(_) => id_of_bytes(&bytes),
            _ => integer(&bytes, false)
                .filter(|number| *number != 0)
                .map(|number| number.to_string()),
        }
    }
}

/// A float whose words are in the wrong order is often tiny, and must not pass for zero.
fn float(number: f64) -> Option<Amount> {
    Amount::from_float(number).filter(|_| number == 0.0 || number >= 1e-9)
}
