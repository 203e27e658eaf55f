//! Finds the registers, the clock and the serial number in the list that a meter pushes.

use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::axdr::Notification;
use crate::data::{Data, stated_size};
use crate::telegram::{Code, Usual, energy_channel, id_of_bytes};
use crate::time::{at_offset, in_zone};
use crate::{Settings, Telegram};

const CLOCK: Code = [0, 0, 1, 0, 0];
/// Where serial numbers stand, the best first. The last two are Kamstrup's.
const SERIAL_NUMBERS: [Code; 6] = [
    [0, 0, 96, 1, 0],
    [0, 0, 42, 0, 0],
    [0, 0, 96, 1, 1],
    [1, 0, 0, 0, 0],
    [1, 1, 0, 0, 5],
    [1, 1, 0, 0, 1],
];

struct Object<'a> {
    code: Code,
    value: &'a Data<'a>,
    scaler_and_unit: Option<(i8, u8)>,
}

#[derive(Default)]
pub(super) struct Lists {
    /// The first serial number that was seen. Another kind in another list is not another meter.
    serial_number: Option<Code>,
}

impl Lists {
    pub(super) fn read(
        &mut self,
        notification: &Notification,
        settings: &Settings,
    ) -> Result<Telegram, String> {
        let (mut telegram, leaves) = (Telegram::default(), notification.body.leaves());
        let objects = described_first(notification.body.items())
            .or_else(|| kaifa(&leaves))
            .unwrap_or_else(|| coded(&leaves));
        let usual = match leaves.first() {
            Some(Data::Bytes(list)) if list.starts_with(b"Kamstrup") => Usual::TenWh,
            _ => Usual::Wh,
        };
        for object in objects.iter().filter(|object| object.value.is_number()) {
            let Some(channel) = energy_channel(object.code) else {
                continue;
            };
            let size = match object.scaler_and_unit {
                Some((scaler, unit)) => stated_size(channel, scaler, unit.into())?,
                None => telegram.scale(settings.scale, usual),
            };
            telegram.add(channel, object.value.amount(), size)?;
        }
        let is_placed = |index| {
            leaves
                .get(index)
                .is_some_and(|leaf: &&Data| leaf.is_number())
        };
        if objects.is_empty()
            && settings
                .positions
                .iter()
                .all(|position| is_placed(position.index))
        {
            for position in &settings.positions {
                let size = telegram.scale(settings.scale, usual);
                telegram.add(position.channel, leaves[position.index].amount(), size)?;
            }
        }
        telegram.id = self.id(&objects);

        // The list's own clock tells when it was captured, which may be before it was sent.
        let clock = objects
            .iter()
            .find_map(|object| match (object.code, object.value) {
                ([0, 0 | 1, 1, 0, 0], Data::Bytes(stamp)) => Some(*stamp),
                _ => None,
            });
        let first = leaves.first().and_then(|leaf| match leaf {
            Data::Bytes(stamp) => Some(*stamp),
            _ => None,
        });
        let mut clocks = clock
            .into_iter()
            .chain([notification.time])
            .chain(first)
            .filter_map(wall_clock)
            .peekable();
        let has_clock = clocks.peek().is_some();
        telegram.time = clocks.find_map(|(wall, offset)| match offset {
            Some(offset) => at_offset(wall, offset),
            None => in_zone(wall, settings.zone.as_ref()?),
        });
        if has_clock && telegram.time.is_none() && settings.zone.is_none() {
            telegram.assume(
                "the meter's clock names no zone, and is not used without --timezone".into(),
            );
        }
        Ok(telegram)
    }

    fn id(&mut self, objects: &[Object]) -> Option<String> {
        let id = |code: Code| match objects.iter().find(|object| object.code == code)?.value {
            Data::Bytes(bytes) => id_of_bytes(bytes),
            Data::Integer(number) => Some(number.to_string()),
            _ => None,
        };
        self.serial_number = (self.serial_number)
            .or_else(|| SERIAL_NUMBERS.into_iter().find(|code| id(*code).is_some()));
        id(self.serial_number?)
    }
}

/// Each code is followed by its value, and perhaps by a scaler and a unit, however they are nested.
fn coded<'a>(leaves: &[&'a Data<'a>]) -> Vec<Object<'a>> {
    let object = |from: &[&'a Data<'a>]| {
        let (value, scaler_and_unit) = match from[1..] {
            [value, Data::SignedByte(scaler), Data::Enum(unit), ..]
            | [Data::SignedByte(scaler), Data::Enum(unit), value, ..] => {
                (value, Some((*scaler, *unit)))
            }
            [value, ..] => (value, None),
            [] => return None,
        };
        Some(Object {
            code: from[0].code().filter(|_| value.code().is_none())?,
            value,
            scaler_and_unit,
        })
    };
    (0..leaves.len())
        .filter_map(|index| object(&leaves[index..]))
        .collect()
}

/// The first item names the object and attribute of each item, perhaps beginning with itself.
fn described_first<'a>(items: &'a [Data<'a>]) -> Option<Vec<Object<'a>>> {
    const VALUE: i8 = 2;
    const SCALER_AND_UNIT: i8 = 3;

    let describe = |description: &Data| match description.items() {
        [
            Data::Integer(_class),
            name @ Data::Bytes(_),
            Data::SignedByte(attribute),
            Data::Integer(_index),
        ] => Some((name.code(), *attribute)),
        _ => None,
    };
    let descriptions: Vec<_> = items
        .first()?
        .items()
        .iter()
        .map(describe)
        .collect::<Option<_>>()?;
    let values = match items.len().checked_sub(descriptions.len()) {
        _ if descriptions.is_empty() => return None,
        Some(skipped @ (0 | 1)) => &items[skipped..],
        // Nothing tells which value is which.
        _ => &[],
    };
    let described = || descriptions.iter().zip(values);
    let object = |(description, value): (&(Option<Code>, i8), &'a Data<'a>)| {
        let &(Some(code), VALUE) = description else {
            return None;
        };
        let scaler_and_unit = described().find_map(|(other, value)| match value.items() {
            [Data::SignedByte(scaler), Data::Enum(unit)]
                if *other == (Some(code), SCALER_AND_UNIT) =>
            {
                Some((*scaler, *unit))
            }
            _ => None,
        });
        Some(Object {
            code,
            value,
            scaler_and_unit,
        })
    };
    Some(described().filter_map(object).collect())
}

/// Norwegian Kaifa meters send bare values. Their hourly list, for one phase or three, ends with
/// the clock and the four registers.
fn kaifa<'a>(leaves: &[&'a Data<'a>]) -> Option<Vec<Object<'a>>> {
    let [
        Data::Bytes(b"KFM_001"),
        serial_number,
        ..,
        clock,
        a,
        b,
        c,
        d,
    ] = *leaves
    else {
        return None;
    };
    let registers = (1..)
        .zip([a, b, c, d])
        .map(|(direction, value)| ([1, 0, direction, 8, 0], value));
    let objects = [(SERIAL_NUMBERS[0], serial_number), (CLOCK, clock)]
        .into_iter()
        .chain(registers);
    let is_hourly =
        matches!(leaves.len(), 14 | 18) && matches!(clock, Data::Bytes(stamp) if stamp.len() == 12);
    is_hourly.then(|| {
        objects
            .map(|(code, value)| Object {
                code,
                value,
                scaler_and_unit: None,
            })
            .collect()
    })
}

/// A COSEM date and time, and its offset if it has one.
fn wall_clock(stamp: &[u8]) -> Option<(DateTime, Option<Offset>)> {
    let &[
        year_high,
        year_low,
        month,
        day,
        _weekday,
        hour,
        minute,
        second,
        _hundredths,
        high,
        low,
        _status,
    ] = stamp
    else {
        return None;
    };
    // 255 is "not given".
    let second = if second == 255 { 0 } else { second };
    let [month, day, hour, minute, second] =
        [month, day, hour, minute, second].map(u8::cast_signed);
    let wall = DateTime::new(
        i16::from_be_bytes([year_high, year_low]),
        month,
        day,
        hour,
        minute,
        second,
        0,
    )
    .ok()?;
    // The deviation is UTC less local time. Meters that do not know it send 0x8000, but some send 0.
    let minutes = Some(i16::from_be_bytes([high, low]))
        .filter(|minutes| (1..=840).contains(&minutes.unsigned_abs()));
    Some((
        wall,
        minutes.and_then(|minutes| Offset::from_seconds(-60 * i32::from(minutes)).ok()),
    ))
}
