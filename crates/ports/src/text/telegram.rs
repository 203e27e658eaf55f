//! What one telegram of text says.

use jiff::tz::Offset;

use super::attached::Slots;
use super::frame::data_block;
use super::object::{Object, present_code, split_objects};
use crate::amount::{self, Amount, Measure};
use crate::telegram::{Usual, energy_channel, id_of_text, is_active, printable};
use crate::time::{at_offset, in_zone, wall_clock};
use crate::{Protocol, Settings, Telegram};

/// An optical head hears what it sends itself.
const ACKNOWLEDGEMENT: char = '\x06';

pub(super) struct Parsed {
    pub(super) protocol: Protocol,
    pub(super) telegram: Result<Telegram, String>,
    /// It has a P1 version or clock, which came with DSMR 4, as did the CRC.
    pub(super) is_modern: bool,
    /// A sign of damage, for a telegram that has no checksum to tell.
    pub(super) flaw: Option<String>,
}

impl Parsed {
    pub(super) fn new(bytes: &[u8], settings: &Settings) -> Self {
        let block = data_block(bytes);
        let text = String::from_utf8_lossy(block.unwrap_or(bytes));
        let lines = text.trim_end_matches('!').split(['\r', '\n']);
        let lines = lines.skip(usize::from(block.is_none()));
        let texts = split_objects(lines.filter(|line| !line.starts_with(ACKNOWLEDGEMENT)));
        let mut objects: Vec<_> = texts
            .iter()
            .filter_map(|text| Object::parse(text))
            .collect();
        // Pafal meters mark their present registers as billing period 0. In others, that is an empty one.
        if !objects
            .iter()
            .any(|object| object.code.and_then(energy_channel).is_some())
        {
            for object in &mut objects {
                object.code = present_code(object.name.trim_end_matches("*00"));
            }
        }

        let has_iec_name =
            |object: &Object| object.name.contains("F.F") || object.name.contains("C.1");
        let is_p1 = block.is_none()
            && objects.iter().any(Object::has_p1_name)
            && !objects.iter().any(has_iec_name);
        let is_garbled = |text: &&String| {
            Object::parse(text)
                .is_none_or(|object| is_p1 && object.name.split(['-', ':', '.']).count() < 5)
        };
        let garbled = texts.iter().find(is_garbled);
        let is_modern = |object: &Object| {
            matches!(
                object.code,
                Some([1, 3, 0, 2, 8] | [0, 0, 96, 1, 4] | [0, 0, 1, 0, 0])
            )
        };
        Self {
            protocol: if is_p1 {
                Protocol::P1
            } else {
                Protocol::Iec62056
            },
            telegram: read(&objects, is_p1, settings),
            is_modern: is_p1 && objects.iter().any(is_modern),
            flaw: (garbled.map(|text| format!("{} is garbled", quoted(text)))).or_else(|| {
                is_ragged(&objects).then(|| "a register has lost or gained a character".into())
            }),
        }
    }
}

/// A meter writes all of its registers of active energy in the same width.
fn is_ragged(objects: &[Object]) -> bool {
    let registers = objects
        .iter()
        .filter(|object| object.code.and_then(energy_channel).is_some_and(is_active));
    let widths: Vec<_> = registers.map(|object| object.values[0].len()).collect();
    widths.windows(2).any(|pair| pair[0] != pair[1])
}

fn read(objects: &[Object], is_p1: bool, settings: &Settings) -> Result<Telegram, String> {
    let (mut telegram, mut slots) = (Telegram::default(), Slots::default());
    for object in objects {
        let (Some(code), first) = (object.code, object.values[0]) else {
            continue;
        };
        if let Some(channel) = energy_channel(code) {
            let (number, symbol) = amount::split(first.trim_start_matches([' ', '+']));
            let size = match amount::unit(symbol) {
                Some((Measure::Active, size)) => size,
                Some((Measure::Reactive, size)) if !is_active(channel) => size,
                None if !is_p1 && first.is_empty() => continue,
                None if symbol.is_empty() && (!is_p1 || settings.scale.is_some()) => {
                    telegram.scale(settings.scale, Usual::KWh)
                }
                _ => {
                    return Err(format!(
                        "{} in {} is not an amount of energy",
                        quoted(first),
                        object.name
                    ));
                }
            };
            telegram.add(channel, Amount::parse(number), size)?;
        }
        match code {
            [0, 0, 1, 0, 0] => telegram.time = time(first, settings),
            [0, 0, 96, 1, 1] => telegram.id = equipment_id(first).or(telegram.id),
            [0, 0, 96, 1, 0] | [0, 0, 42, 0, 0] | [0 | 1, 0, 0, 0, 0] => {
                telegram.id = telegram.id.or_else(|| equipment_id(first));
            }
            [1, 1, 0, 0, 0] | [0 | 1, 0 | 1, 96, 1, 0 | 255] if !is_p1 => {
                telegram.id = telegram.id.or_else(|| equipment_id(first));
            }
            [0, slot @ 1..=8, c, d, e] => slots.read(slot, [c, d, e], &object.values, settings),
            _ => {}
        }
    }
    telegram.attached = slots.meters(telegram.time);
    match telegram.registers.is_empty() && telegram.attached.is_empty() && is_p1 {
        true => Err("it has no registers".into()),
        false => Ok(telegram),
    }
}

/// Reads `YYMMDDhhmmss` and a letter. The letter alone gives the offset, since Nordic meters say W
/// all year.
pub(super) fn time(stamp: &str, settings: &Settings) -> Option<u32> {
    let (wall, winter_hours) = (wall_clock(stamp)?, settings.winter_offset.unwrap_or(1));
    let offset = match stamp.get(12..)? {
        "W" => Offset::from_hours(winter_hours).ok()?,
        "S" => Offset::from_hours(winter_hours.checked_add(1)?).ok()?,
        _ => return in_zone(wall, settings.zone.as_ref()?),
    };
    at_offset(wall, offset)
}

/// Most P1 meters send their serial number as the hex of its ASCII.
pub(super) fn equipment_id(text: &str) -> Option<String> {
    let decoded = hex::decode(text).ok();
    id_of_text(decoded.as_deref().and_then(printable).unwrap_or(text))
}

/// Input text made short and safe for a message.
fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(48).collect::<String>())
}
