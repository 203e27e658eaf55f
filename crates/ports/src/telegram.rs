//! What a meter says at one moment, whatever its protocol.

use std::collections::BTreeMap;

use gridseal_protocol::reading::{Channel, Kind, Quantity};

use crate::Scale;
use crate::amount::Amount;

const MAX_ID_CHARS: usize = 96;

/// Groups A to E of an OBIS code, which name a register's present value.
pub(crate) type Code = [u8; 5];

/// The registers of a meter at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Telegram {
    /// The meter's serial number, spelled the same way in each of its telegrams.
    pub id: Option<String>,
    /// What the meter's clock says in Unix seconds, plausible or not.
    pub time: Option<u32>,
    pub registers: BTreeMap<Channel, u64>,
    pub attached: Vec<Attached>,
    /// What had to be assumed to read it, for the user to know.
    pub assumptions: Vec<String>,
    /// Noise could have changed it and still have passed its checks.
    pub(crate) is_weakly_checked: bool,
}

/// The last value of a gas, water or electricity meter that hangs on the main one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attached {
    pub channel: Channel,
    pub id: Option<String>,
    pub time: Option<u32>,
    pub value: u64,
}

impl Telegram {
    /// Adds a register of `count` times `size`.
    pub(crate) fn add(
        &mut self,
        channel: Channel,
        count: Option<Amount>,
        size: Amount,
    ) -> Result<(), String> {
        let value = count
            .and_then(|count| count.value(size))
            .ok_or("a register is negative, too large or no number")?;
        self.insert(channel, value)
    }

    pub(crate) fn insert(&mut self, channel: Channel, value: u64) -> Result<(), String> {
        match self.registers.insert(channel, value) {
            Some(other) if other != value => Err("it repeats a register with another value".into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn assume(&mut self, assumption: String) {
        if !self.assumptions.contains(&assumption) {
            self.assumptions.push(assumption);
        }
    }

    /// The size of a step in a register that names no unit: as `given`, or else `usual`.
    pub(crate) fn scale(&mut self, given: Option<Scale>, usual: Usual) -> Amount {
        if let Some(Scale(size)) = given {
            return size;
        }
        let (name, exponent) = match usual {
            Usual::Wh => ("1Wh", 0),
            Usual::TenWh => ("10Wh", 1),
            Usual::KWh => ("1kWh", 3),
        };
        self.assume(format!(
            "the meter names no unit for its registers, so --scale {name} is assumed; compare with its display"
        ));
        Amount::power_of_ten(exponent)
    }
}

/// The steps in which meters count when they do not say.
#[derive(Clone, Copy)]
pub(crate) enum Usual {
    Wh,
    TenWh,
    KWh,
}

/// The channel of `code`, if that is a register of electrical energy.
pub(crate) fn energy_channel(code: Code) -> Option<Channel> {
    let [1, 0 | 1, direction, 8, tariff] = code else {
        return None;
    };
    let quantity = match direction {
        1 => Quantity::Import,
        2 => Quantity::Export,
        3 => Quantity::ReactiveImport,
        4 => Quantity::ReactiveExport,
        _ => return None,
    };
    Some(register(quantity, tariff))
}

pub(crate) fn register(quantity: Quantity, tariff: u8) -> Channel {
    Channel {
        tariff,
        ..Channel::total(quantity, Kind::Register)
    }
}

pub(crate) fn is_active(channel: Channel) -> bool {
    matches!(channel.quantity, Quantity::Import | Quantity::Export)
}

/// A serial number as text if it is text, and otherwise in hex.
pub(crate) fn id_of_bytes(bytes: &[u8]) -> Option<String> {
    let padding = bytes.iter().rev().take_while(|byte| **byte == 0).count();
    match printable(&bytes[..bytes.len() - padding]) {
        Some(text) => id_of_text(text),
        None => id_of_text(&hex::encode_upper(bytes)),
    }
}

pub(crate) fn id_of_text(text: &str) -> Option<String> {
    Some(text.trim().chars().take(MAX_ID_CHARS).collect::<String>()).filter(|id| !id.is_empty())
}

pub(crate) fn printable(bytes: &[u8]) -> Option<&str> {
    let is_printable = bytes.iter().all(|byte| (b' '..=b'~').contains(byte));
    str::from_utf8(bytes).ok().filter(|_| is_printable)
}
