//! Exact amounts, and their units.

use std::str::FromStr;

use gridseal_protocol::reading::Reading;

/// `digits` times ten to the `exponent`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Amount {
    digits: u128,
    exponent: i32,
}

impl Amount {
    pub(crate) const fn power_of_ten(exponent: i32) -> Self {
        Self {
            digits: 1,
            exponent,
        }
    }

    /// No register is negative.
    pub(crate) fn from_integer(number: i128) -> Option<Self> {
        let digits = number.try_into().ok()?;
        Some(Self {
            digits,
            exponent: 0,
        })
    }

    pub(crate) fn from_float(number: f64) -> Option<Self> {
        // Adding zero turns a negative zero into a plain one.
        Self::parse(&format!("{:.12}", number + 0.0))
    }

    /// Reads `0012.50`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let digits = [whole, fraction].concat();
        Some(Self {
            digits: digits.parse().ok().filter(|_| !digits.starts_with('+'))?,
            exponent: -i32::try_from(fraction.len()).ok()?,
        })
    }

    pub(crate) fn times(self, other: Self) -> Option<Self> {
        Some(Self {
            digits: self.digits.checked_mul(other.digits)?,
            exponent: self.exponent.checked_add(other.exponent)?,
        })
    }

    /// So many of `unit` as a reading's value: in thousandths, rounded half up.
    pub(crate) fn value(self, unit: Self) -> Option<u64> {
        let Self { digits, exponent } = self.times(unit)?.times(Self::power_of_ten(3))?;
        let power = 10u128.checked_pow(exponent.unsigned_abs())?;
        let rounded = match exponent {
            0.. => digits.checked_mul(power)?,
            _ => digits.checked_add(power / 2)? / power,
        };
        u64::try_from(rounded)
            .ok()
            .filter(|value| *value <= Reading::MAX_VALUE)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Measure {
    Active,
    Reactive,
    Volume,
}

/// What a symbol measures, and its size in Wh, varh or litres.
pub(crate) fn unit(symbol: &str) -> Option<(Measure, Amount)> {
    let (measure, exponent) = match symbol.to_ascii_lowercase().as_str() {
        "wh" => (Measure::Active, 0),
        "kwh" => (Measure::Active, 3),
        "mwh" if symbol == "mWh" => (Measure::Active, -3),
        "mwh" if symbol.starts_with('M') => (Measure::Active, 6),
        "varh" => (Measure::Reactive, 0),
        "kvarh" => (Measure::Reactive, 3),
        "mvarh" if symbol.starts_with('M') => (Measure::Reactive, 6),
        "l" | "dm3" => (Measure::Volume, 0),
        "m3" | "m³" => (Measure::Volume, 3),
        _ => return None,
    };
    Some((measure, Amount::power_of_ten(exponent)))
}

/// Cuts `00123.456*kWh` into its number and its symbol. The star may be missing, as may either part.
pub(crate) fn split(text: &str) -> (&str, &str) {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, symbol) = text.split_at(end.unwrap_or(text.len()));
    (number, symbol.trim_start_matches(['*', ' ']))
}

/// What one step of a register is worth, written like `10Wh`, `0.1kWh` or `kWh`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Scale(pub(crate) Amount);

impl FromStr for Scale {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (number, symbol) = split(text);
        let factor = Amount::parse(if number.is_empty() { "1" } else { number });
        unit(symbol)
            .filter(|(measure, _)| *measure != Measure::Volume)
            .and_then(|(_, size)| factor?.times(size))
            .filter(|size| size.digits > 0)
            .map(Self)
            .ok_or("write the size of a step of the register, such as Wh, 10Wh, 0.1kWh or kWh")
    }
}

impl TryFrom<String> for Scale {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
