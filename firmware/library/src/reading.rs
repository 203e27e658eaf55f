//! Readings and alarms, as C gives them. Their codes come as plain numbers, since C can put any
//! number into an enum.

use gridseal_protocol::reading::{self, Channel, Kind, Quality, Quantity};

/// What is measured, which fixes the unit.
#[repr(u8)]
pub enum QuantityCode {
    /// Energy taken from the grid, in mWh.
    Import = 0,
    /// Energy fed into the grid, in mWh.
    Export = 1,
    /// In mL.
    Gas = 2,
    /// In mL.
    Water = 3,
    /// In mvarh.
    ReactiveImport = 4,
    /// In mvarh.
    ReactiveExport = 5,
}

/// How far a value can be trusted.
#[repr(u8)]
pub enum QualityCode {
    /// Measured.
    Actual = 0,
    /// A forecast that a measurement should replace.
    Estimated = 1,
    /// Filled in for a measurement that failed.
    Substituted = 2,
    /// A substitute that will not be replaced.
    Final = 3,
    /// Marked by its source as no data.
    Null = 4,
    /// Measured, at a time that is in doubt.
    ClockSuspect = 5,
}

/// The alarms that have names.
#[repr(u8)]
pub enum AlarmCode {
    Tamper = 1,
    PowerLost = 2,
    PowerRestored = 3,
    ClockSet = 4,
    RegisterReset = 5,
}

/// One exact value. With the other fields zero, it is the meter's own measured total of import.
#[repr(C)]
pub struct Reading {
    /// In the quantity's unit, and below 2^53.
    pub value: u64,
    /// Unix seconds: the start of an interval, or when a register was read. One from a clock that was never set is invalid.
    pub time: u32,
    /// The length of an interval, or 0 for a register, which is a running total.
    pub seconds: u32,
    /// A gridseal_quantity.
    pub quantity: u8,
    /// A gridseal_quality.
    pub quality: u8,
    /// 0 for the total, or else one of the tariffs that add up to it.
    pub tariff: u8,
    /// 0 for the meter itself, or else a sub-meter, whose use the meter already counts.
    pub device: u8,
    /// Not 0 if the register has begun again, so that its difference from the last is not use.
    pub restarted: u8,
}

impl Reading {
    pub(crate) fn check(&self) -> Option<reading::Reading> {
        let reading = reading::Reading {
            channel: Channel {
                device: self.device,
                quantity: Quantity::from_code(self.quantity)?,
                kind: match self.seconds {
                    0 => Kind::Register,
                    _ => Kind::Interval,
                },
                tariff: self.tariff,
            },
            time: self.time,
            seconds: self.seconds,
            value: self.value,
            quality: Quality::from_code(self.quality)?,
            restarted: self.restarted != 0,
        };
        reading.is_valid().then_some(reading)
    }
}
