//! What a meter measures. A reading is identified by its meter, channel and time.

use core::num::NonZeroU32;

use crate::symmetric::hash;

/// What is measured. It fixes the unit of a reading's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Quantity {
    /// Active energy taken from the grid, in mWh.
    Import = 0,
    /// Active energy fed into the grid, in mWh.
    Export = 1,
    /// Gas, in mL.
    Gas = 2,
    /// Water, in mL.
    Water = 3,
    /// Reactive energy taken from the grid, in mvarh.
    ReactiveImport = 4,
    /// Reactive energy fed into the grid, in mvarh.
    ReactiveExport = 5,
}

impl Quantity {
    /// The quantity whose discriminant is `code`.
    pub fn from_code(code: u8) -> Option<Self> {
        use Quantity::*;
        [Import, Export, Gas, Water, ReactiveImport, ReactiveExport]
            .into_iter()
            .find(|quantity| *quantity as u8 == code)
    }
}

/// How a value relates to its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// The amount used during an interval.
    Interval = 0,
    /// A running total at an instant.
    Register = 1,
}

/// One series of readings of a meter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Channel {
    /// 0 for the meter itself, otherwise a sub-meter, whose use the meter already counts.
    pub device: u8,
    pub quantity: Quantity,
    pub kind: Kind,
    /// 0 for the total, otherwise one of the tariffs or circuits that add up to it.
    pub tariff: u8,
}

impl Channel {
    /// The meter's own total of `quantity`.
    pub const fn total(quantity: Quantity, kind: Kind) -> Self {
        Self {
            device: 0,
            quantity,
            kind,
            tariff: 0,
        }
    }
}

/// How far a value can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Quality {
    /// Measured.
    Actual = 0,
    /// A forecast that a measurement should replace.
    Estimated = 1,
    /// Filled in for a measurement that failed.
    Substituted = 2,
    /// A substitute that will not be replaced.
    Final = 3,
    /// The source gave a value and marked it as no data.
    Null = 4,
    /// Measured, but the source's clock was absent or implausible, so the time is the agent's.
    ClockSuspect = 5,
}

impl Quality {
    /// The quality whose discriminant is `code`.
    pub fn from_code(code: u8) -> Option<Self> {
        use Quality::*;
        [Actual, Estimated, Substituted, Final, Null, ClockSuspect]
            .into_iter()
            .find(|quality| *quality as u8 == code)
    }
}

/// One exact value. A missing value has no reading; it is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    pub channel: Channel,
    /// Unix seconds: the start of an interval, or when a register was read.
    pub time: u32,
    /// The length of an interval, above 0; 0 for a register.
    pub seconds: u32,
    /// In the unit of the channel's quantity, at most [`Reading::MAX_VALUE`].
    pub value: u64,
    pub quality: Quality,
    /// The register belongs to other equipment than the one before, so their difference is not use.
    pub restarted: bool,
}

impl Reading {
    /// The largest value: exact in a JSON number and in an SQL `bigint`.
    pub const MAX_VALUE: u64 = (1 << 53) - 1;

    /// Whether `seconds` fits the channel's kind and `value` is in range.
    pub const fn is_valid(&self) -> bool {
        let is_register = matches!(self.channel.kind, Kind::Register);
        is_register == (self.seconds == 0) && self.value <= Self::MAX_VALUE
    }

    /// A measured interval of the meter's own total.
    pub const fn interval(quantity: Quantity, time: u32, seconds: u32, value: u64) -> Self {
        Self {
            channel: Channel::total(quantity, Kind::Interval),
            time,
            seconds,
            value,
            quality: Quality::Actual,
            restarted: false,
        }
    }

    /// A measured register of the meter's own total.
    pub const fn register(quantity: Quantity, time: u32, value: u64) -> Self {
        Self {
            channel: Channel::total(quantity, Kind::Register),
            ..Self::interval(quantity, time, 0, value)
        }
    }
}

/// Tells one piece of equipment from the others that the same meter has read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EquipmentId(pub NonZeroU32);

impl EquipmentId {
    /// The id of the equipment that calls itself `name`, such as by a serial number.
    pub fn of(name: &str) -> Self {
        let [a, b, c, d, ..] = hash("gridseal/1/equipment", &[name.as_bytes()]);
        Self(NonZeroU32::new(u32::from_be_bytes([a, b, c, d])).unwrap_or(NonZeroU32::MIN))
    }
}

/// Where a reading comes from, as far as that is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Origin {
    /// The equipment whose register it is.
    pub equipment: Option<EquipmentId>,
    /// When its source made or last changed the value, in unix seconds.
    pub version: Option<u32>,
    /// When it was loaded from a file, in unix seconds. This tells a new loading from a resend.
    pub loaded: Option<u32>,
}

impl Origin {
    /// With the equipment that calls itself `name`.
    #[must_use]
    pub fn with_equipment(mut self, name: &str) -> Self {
        self.equipment = Some(EquipmentId::of(name));
        self
    }

    /// With the time of its source's version.
    #[must_use]
    pub const fn with_version(mut self, time: u32) -> Self {
        self.version = Some(time);
        self
    }

    /// With the time of its loading.
    #[must_use]
    pub const fn with_loaded(mut self, time: u32) -> Self {
        self.loaded = Some(time);
        self
    }
}
