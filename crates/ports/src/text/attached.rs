//! The gas, water and electricity meters that a P1 meter reads over its M-Bus.

use std::collections::BTreeMap;

use gridseal_protocol::reading::{Channel, Quantity};

use super::telegram::{equipment_id, time};
use crate::amount::{self, Amount, Measure};
use crate::telegram::register;
use crate::time::wall_clock;
use crate::{Attached, Settings};

/// M-Bus device types.
const ELECTRICITY: u8 = 2;
const GAS: u8 = 3;
const WATER: u8 = 7;

/// The objects of each M-Bus channel, by its number.
#[derive(Default)]
pub(super) struct Slots(BTreeMap<u8, Slot>);

#[derive(Default)]
struct Slot {
    device_type: Option<u8>,
    id: Option<String>,
    capture: Option<(Option<u32>, u64, Measure)>,
}

impl Slots {
    pub(super) fn read(&mut self, number: u8, code: [u8; 3], values: &[&str], settings: &Settings) {
        let slot = self.0.entry(number).or_default();
        let (stamp, (number, symbol)) = match (code, values) {
            ([24, 1, 0], [text, ..]) => return slot.device_type = text.parse().ok(),
            ([96, 1, 0 | 1], [text, ..]) => return slot.id = equipment_id(text),
            ([24, 2, 1 | 3], [stamp, text]) => (stamp, amount::split(text)),
            // Before DSMR 4: time, status, period, count, code, unit, and the value on the next line.
            ([24, 3, 0], [stamp, _, _, _, _, symbol, number, ..]) => (stamp, (*number, *symbol)),
            _ => return,
        };
        // An empty slot has a value without a unit, or a zero at a time that is no time.
        let is_dated = wall_clock(stamp).is_some_and(|wall| (2001..2070).contains(&wall.year()));
        if let Some((measure, size)) = amount::unit(symbol)
            && let Some(value) = Amount::parse(number).and_then(|count| count.value(size))
            && (value > 0 || is_dated)
        {
            slot.capture = Some((time(stamp, settings), value, measure));
        }
    }

    /// One meter for each channel, in a telegram of the time `now`.
    pub(super) fn meters(self, now: Option<u32>) -> Vec<Attached> {
        let has_typed_gas = self
            .0
            .values()
            .any(|slot| slot.device_type == Some(GAS) && slot.capture.is_some());
        // A replaced meter can linger on its channel. The live one was read nearest to now.
        let age = |meter: &Attached| {
            meter
                .time
                .map_or(u32::MAX, |time| time.abs_diff(now.unwrap_or(u32::MAX)))
        };
        let mut meters: Vec<Attached> = Vec::new();
        for (number, slot) in self.0 {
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
                ..register(quantity, 0)
            };
            let found = Attached {
                channel,
                id: slot.id,
                time,
                value,
            };
            match meters.iter_mut().find(|other| other.channel == channel) {
                Some(other) if age(&found) <= age(other) => *other = found,
                Some(_) => {}
                None => meters.push(found),
            }
        }
        meters
    }
}
