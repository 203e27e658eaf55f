//! What one telegram says.

use std::collections::BTreeMap;

use gridseal_protocol::reading::{Channel, Kind, Quantity};
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

use crate::decimal::Decimal;
use crate::error::quoted;
use crate::time::unix;
use crate::unit::Measure;
use crate::{Amounts, Unit};

/// M-Bus device types.
const ELECTRICITY: u8 = 2;
const GAS: u8 = 3;
const WATER: u8 = 7;

/// How to read the meter's local times.
pub(super) struct LocalTime {
    pub(super) winter_hours: i8,
    /// For times without a season letter.
    pub(super) zone: Option<TimeZone>,
}

#[derive(Clone, Default)]
pub(super) struct Telegram {
    pub(super) id: Option<String>,
    pub(super) time: Option<u32>,
    /// It has a version or a clock, which came with DSMR 4, as did the CRC.
    pub(super) is_modern: bool,
    pub(super) registers: BTreeMap<Channel, u64>,
    pub(super) attached: Vec<Attached>,
    /// A sign of damage, for a telegram that has no CRC to tell.
    pub(super) flaw: Option<String>,
}

/// The last value of a meter on the M-Bus.
#[derive(Clone, PartialEq)]
pub(super) struct Attached {
    pub(super) channel: Channel,
    pub(super) id: Option<String>,
    pub(super) time: Option<u32>,
    pub(super) value: u64,
}

/// The lines of one M-Bus channel.
#[derive(Default)]
struct Slot {
    device_type: Option<u8>,
    id: Option<String>,
    capture: Option<(Option<u32>, u64, Measure)>,
}

impl Telegram {
    pub(super) fn parse(bytes: &[u8], local: &LocalTime) -> Result<Self, String> {
        let text = String::from_utf8_lossy(bytes);
        let mut objects: Vec<String> = Vec::new();
        for line in text
            .trim_end_matches('!')
            .split(['\r', '\n'])
            .skip(1)
            .map(str::trim)
        {
            match objects.last_mut() {
                Some(last) if line.starts_with(['(', ')']) => last.push_str(line),
                _ if line.is_empty() => {}
                _ => objects.push(line.to_owned()),
            }
        }
        let mut telegram = Self::default();
        let mut slots = BTreeMap::<u8, Slot>::new();
        let mut widths = Vec::new();
        for object in &objects {
            let Some((code, values)) = split_object(object) else {
                telegram
                    .flaw
                    .get_or_insert_with(|| format!("{} is garbled", quoted(object)));
                continue;
            };
            let first = values[0];
            match code {
                [1, 3, 0, 2, 8] | [0, 0, 96, 1, 4] => telegram.is_modern = true,
                [0, 0, 1, 0, 0] => (telegram.time, telegram.is_modern) = (local.parse(first), true),
                [0, 0, 96, 1, 1] => telegram.id = equipment_id(first).or(telegram.id),
                [0, 0, 96, 1, 0] | [0, 0, 42, 0, 0] | [0 | 1, 0, 0, 0, 0] => {
                    telegram.id = telegram.id.or_else(|| equipment_id(first));
                }
                [1, 0 | 1, direction @ 1..=4, 8, tariff] => {
                    let (value, unit) = amount(first)
                        .ok_or_else(|| format!("{} is not an amount of energy", quoted(object)))?;
                    let quantity = match (direction, unit.measure) {
                        (1, Measure::Active) => Quantity::Import,
                        (2, Measure::Active) => Quantity::Export,
                        (3, Measure::Active | Measure::Reactive) => Quantity::ReactiveImport,
                        (4, Measure::Active | Measure::Reactive) => Quantity::ReactiveExport,
                        _ => return Err(format!("{} has the wrong unit", quoted(object))),
                    };
                    let channel = Channel {
                        tariff,
                        ..Channel::total(quantity, Kind::Register)
                    };
                    if telegram
                        .registers
                        .insert(channel, value)
                        .is_some_and(|other| other != value)
                    {
                        return Err(format!(
                            "{} repeats a register with another value",
                            quoted(object)
                        ));
                    }
                    widths.extend((direction <= 2).then_some(first.len()));
                }
                [0, slot @ 1..=8, c, d, e] => {
                    slots
                        .entry(slot)
                        .or_default()
                        .read([c, d, e], &values, local)
                }
                _ => {}
            }
        }
        if widths.windows(2).any(|pair| pair[0] != pair[1]) {
            telegram
                .flaw
                .get_or_insert_with(|| "a register has lost or gained a character".into());
        }
        telegram.attach(slots);
        match telegram.registers.is_empty() && telegram.attached.is_empty() {
            true => Err("it has no registers".into()),
            false => Ok(telegram),
        }
    }

    fn attach(&mut self, slots: BTreeMap<u8, Slot>) {
        let has_typed_gas = slots
            .values()
            .any(|slot| slot.device_type == Some(GAS) && slot.capture.is_some());
        for (number, slot) in slots {
            let Some((time, value, measure)) = slot.capture else {
                continue;
            };
            let (device, quantity) = match (slot.device_type, measure) {
                (Some(GAS), Measure::Volume) => (0, Quantity::Gas),
                (None, Measure::Volume) if !has_typed_gas => (0, Quantity::Gas),
                (Some(WATER), Measure::Volume) => (0, Quantity::Water),
                (Some(ELECTRICITY), Measure::Active) => (number, Quantity::Import),
                _ => continue,
            };
            let channel = Channel {
                device,
                ..Channel::total(quantity, Kind::Register)
            };
            let found = Attached {
                channel,
                id: slot.id,
                time,
                value,
            };
            // A replaced meter can linger on its channel. The live one was read nearest to now.
            let age = |meter: &Attached| {
                meter.time.map_or(u32::MAX, |time| {
                    time.abs_diff(self.time.unwrap_or(u32::MAX))
                })
            };
            match self
                .attached
                .iter_mut()
                .find(|other| other.channel == channel)
            {
                Some(other) if age(&found) <= age(other) => *other = found,
                Some(_) => {}
                None => self.attached.push(found),
            }
        }
    }

    /// The sum of the tariffs of `quantity`, or its total where the tariffs are absent or unused.
    fn total(&self, quantity: Quantity) -> Option<u128> {
        let attached = self
            .attached
            .iter()
            .map(|meter| (&meter.channel, &meter.value));
        let all = self
            .registers
            .iter()
            .chain(attached)
            .filter(|(c, _)| c.device == 0 && c.quantity == quantity);
        let sum = |of_tariffs: bool| {
            let values = all
                .clone()
                .filter(|(channel, _)| (channel.tariff != 0) == of_tariffs);
            values
                .map(|(_, value)| u128::from(*value))
                .reduce(|a, b| a + b)
        };
        sum(true)
            .filter(|sum| *sum > 0)
            .or(sum(false))
            .or(sum(true))
    }

    /// A number that rises whenever any register does.
    pub(super) fn progress(&self) -> u128 {
        self.registers
            .values()
            .map(|value| u128::from(*value))
            .sum()
    }

    pub(super) fn amounts(&self) -> Amounts {
        Amounts::new(self.time, |quantity| self.total(quantity))
    }
}

impl Slot {
    fn read(&mut self, code: [u8; 3], values: &[&str], local: &LocalTime) {
        let (stamp, found) = match (code, values) {
            ([24, 1, 0], [text, ..]) => return self.device_type = text.parse().ok(),
            ([96, 1, 0 | 1], [text, ..]) => return self.id = equipment_id(text),
            ([24, 2, 1 | 3], [stamp, text]) => (stamp, amount(text)),
            // Before DSMR 4: time, status, period, count, code, unit, and the value on the next line.
            ([24, 3, 0], [stamp, _, _, _, _, unit, text, ..]) => {
                (stamp, amount(&format!("{text}*{unit}")))
            }
            _ => return,
        };
        // An empty slot has a value without a unit, or a zero at a time that is no time.
        let is_dated = local
            .wall(stamp)
            .is_some_and(|wall| (2001..2070).contains(&wall.year()));
        if let Some((value, unit)) = found.filter(|(value, _)| *value > 0 || is_dated) {
            self.capture = Some((local.parse(stamp), value, unit.measure));
        }
    }
}

impl LocalTime {
    fn wall(&self, stamp: &str) -> Option<DateTime> {
        let digits = stamp
            .get(..12)
            .filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))?;
        DateTime::strptime("%Y%m%d%H%M%S", format!("20{digits}")).ok()
    }

    /// Reads `YYMMDDhhmmss` and a letter. The letter alone gives the offset, since Nordic meters
    /// say W all year.
    fn parse(&self, stamp: &str) -> Option<u32> {
        let wall = self.wall(stamp)?;
        let hours = match stamp.get(12..)? {
            "W" => self.winter_hours,
            "S" => self.winter_hours.checked_add(1)?,
            _ => {
                return self
                    .zone
                    .as_ref()?
                    .to_timestamp(wall)
                    .ok()?
                    .as_second()
                    .try_into()
                    .ok();
            }
        };
        unix(wall, Offset::from_hours(hours).ok()?).try_into().ok()
    }
}

/// The five numbers of an OBIS code, and at least one value.
fn split_object(line: &str) -> Option<([u8; 5], Vec<&str>)> {
    let (code, values) = line.strip_suffix(')')?.split_once('(')?;
    let mut numbers = code
        .split(['-', ':', '.', '*'])
        .map(|number| number.parse().ok());
    let code = [
        numbers.next()??,
        numbers.next()??,
        numbers.next()??,
        numbers.next()??,
        numbers.next()??,
    ];
    // A sixth number other than 255 marks a past billing period, which no code of interest is.
    let is_present = numbers.all(|number| number == Some(255));
    Some((
        if is_present { code } else { [255; 5] },
        values.split(")(").collect(),
    ))
}

/// Reads `00123.456*kWh`, with or without the star.
fn amount(text: &str) -> Option<(u64, Unit)> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let unit =
        Unit::from_symbol(unit.trim_start_matches(['*', ' '])).filter(|unit| !unit.is_power)?;
    Some((unit.value(Decimal::parse(number)?, 0)?, unit))
}

/// Most meters send their serial number as the hex of its ASCII.
fn equipment_id(text: &str) -> Option<String> {
    let decoded = hex::decode(text)
        .ok()
        .filter(|bytes| bytes.iter().all(|byte| (b' '..=b'~').contains(byte)));
    let id = decoded
        .and_then(|bytes| String::from_utf8(bytes).ok())
        .unwrap_or_else(|| text.to_owned());
    Some(id.trim().chars().take(96).collect::<String>()).filter(|id| !id.is_empty())
}
