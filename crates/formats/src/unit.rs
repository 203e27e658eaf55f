//! Units of measure, and their exact relation to a reading's.

use std::str::FromStr;

use gridseal_protocol::reading::Quantity;

use crate::decimal::Decimal;

pub(crate) const GAS_ENERGY_NOTICE: &str = "gas is read only as a volume, so its values in units of energy are left out; \
    if the input has no volumes, --gas-kwh-per-m3 converts them";

/// The energy in a volume of gas, as a gas bill states it. Parsed from kWh in a cubic metre.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CalorificValue {
    milliwatt_hours_per_m3: u64,
}

impl FromStr for CalorificValue {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Decimal::parse(&text.replace(',', "."))
            .filter(|number| !number.is_negative())
            .and_then(|number| number.scaled(1_000_000, 1))
            .filter(|energy| (1_000_000..=50_000_000).contains(energy))
            .map(|milliwatt_hours_per_m3| Self {
                milliwatt_hours_per_m3,
            })
            .ok_or_else(|| {
                format!(
                    "{text:?} is not from 1 to 50; natural gas has about 10.5 kWh in a cubic metre"
                )
            })
    }
}

/// A unit of energy, mean power or volume, parsed from its symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Unit {
    pub(crate) measure: Measure,
    /// A rate per hour, to be multiplied by the interval's length.
    pub(crate) is_power: bool,
    /// One of this unit in mWh, mvarh or mL, as a fraction.
    size: (u64, u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Measure {
    Active,
    Reactive,
    Volume,
    /// The energy in gas, in a unit that is used for nothing else.
    Heat,
}

impl Unit {
    pub(crate) fn from_symbol(symbol: &str) -> Option<Self> {
        use Measure::*;
        let (measure, is_power, size) = match symbol.to_ascii_lowercase().as_str() {
            "wh" | "watthours" => (Active, false, (1_000, 1)),
            "kwh" | "kilowatthours" | "kilowatthour" => (Active, false, (1_000_000, 1)),
            // Milli and mega differ only by case, so a symbol in lower case is neither.
            "mwh" if symbol == "mWh" => (Active, false, (1, 1)),
            "mwh" if symbol.starts_with('M') => (Active, false, (1_000_000_000, 1)),
            "w" | "watt" | "watts" => (Active, true, (1_000, 1)),
            "kw" => (Active, true, (1_000_000, 1)),
            "mw" if symbol == "MW" => (Active, true, (1_000_000_000, 1)),
            "varh" => (Reactive, false, (1_000, 1)),
            "kvarh" => (Reactive, false, (1_000_000, 1)),
            "mvarh" if symbol.starts_with('M') => (Reactive, false, (1_000_000_000, 1)),
            "var" => (Reactive, true, (1_000, 1)),
            "kvar" => (Reactive, true, (1_000_000, 1)),
            "l" | "litre" | "litres" | "liter" | "liters" | "dm3" => (Volume, false, (1_000, 1)),
            "m3" | "m³" => (Volume, false, (1_000_000, 1)),
            "ft3" | "ft³" => (Volume, false, (28_316_846_592, 1_000_000)),
            "ccf" => (Volume, false, (28_316_846_592, 10_000)),
            "usgal" => (Volume, false, (3_785_411_784, 1_000_000)),
            // The US therm, of 105,480,400 J.
            "therm" | "therms" => (Heat, false, (29_300_111, 1)),
            _ => return None,
        };
        Some(Self {
            measure,
            is_power,
            size,
        })
    }

    /// The magnitude of `number`, measured over `seconds`, as a reading's value.
    pub(crate) fn value(self, number: Decimal, seconds: u32) -> Option<u64> {
        let (numerator, denominator) = self.size;
        match self.is_power {
            true => number.scaled(numerator * u64::from(seconds), denominator * 3600),
            false => number.scaled(numerator, denominator),
        }
    }

    /// The volume of gas that holds one of this unit of energy.
    pub(crate) fn as_gas_volume(self, heat: CalorificValue) -> Option<Self> {
        let (energy, parts) = self.size;
        let is_energy = matches!(self.measure, Measure::Active | Measure::Heat) && !self.is_power;
        is_energy.then(|| Self {
            measure: Measure::Volume,
            is_power: false,
            size: (energy * 1_000_000, parts * heat.milliwatt_hours_per_m3),
        })
    }

    /// The electrical quantity that this unit measures in one direction.
    pub(crate) fn electrical(self, export: bool) -> Option<Quantity> {
        match (self.measure, export) {
            (Measure::Active, false) => Some(Quantity::Import),
            (Measure::Active, true) => Some(Quantity::Export),
            (Measure::Reactive, false) => Some(Quantity::ReactiveImport),
            (Measure::Reactive, true) => Some(Quantity::ReactiveExport),
            (Measure::Volume | Measure::Heat, _) => None,
        }
    }
}

impl FromStr for Unit {
    type Err = String;

    fn from_str(symbol: &str) -> Result<Self, String> {
        Self::from_symbol(symbol).ok_or_else(|| {
            format!(
                "{symbol:?} is no known unit; use mWh, Wh, kWh, MWh, W, kW, MW, varh, kvarh, \
                 Mvarh, var, kvar, L, m3, ft3, ccf, USgal or therm"
            )
        })
    }
}
