//! Exact numbers: prices going in, and money coming out.

use std::fmt;

/// A number of less than a million, to twelve decimals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Decimal(i64);

impl Decimal {
    pub(crate) const PLACES: u32 = 12;
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const ONE: Self = Self(10i64.pow(Self::PLACES));
    pub(crate) const HUNDRED: Self = Self(100 * Self::ONE.0);

    /// Reads `-12.5` or `1.25e-3`. Further decimals are rounded, since they are a float's noise.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (sign, text) = match text.strip_prefix(['-', '−']) {
            Some(rest) => (-1, rest),
            None => (1, text.strip_prefix('+').unwrap_or(text)),
        };
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = [whole, fraction].concat();
        if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let digits = sign * digits.parse::<i128>().ok()?;
        let places = i64::try_from(fraction.len()).ok()? - i64::from(exponent.parse::<i8>().ok()?);
        let shift = i64::from(Self::PLACES) - places;
        let factor = 10i128.checked_pow(shift.unsigned_abs().try_into().ok()?)?;
        Self::new(match shift {
            0.. => digits.checked_mul(factor)?,
            _ => divide_rounded(digits, factor),
        })
    }

    fn new(units: i128) -> Option<Self> {
        let units = i64::try_from(units).ok()?;
        (units.unsigned_abs() < 10u64.pow(Self::PLACES + 6)).then_some(Self(units))
    }

    /// The number times ten to the power of [`Self::PLACES`].
    pub(crate) fn units(self) -> i128 {
        self.0.into()
    }

    pub(crate) fn times(self, other: Self) -> Option<Self> {
        Self::new(divide_rounded(
            self.units() * other.units(),
            Self::ONE.units(),
        ))
    }

    pub(crate) fn plus(self, other: Self) -> Option<Self> {
        Self::new(self.units() + other.units())
    }
}

/// To the nearest, with halves away from zero. `divisor` is positive.
pub(crate) fn divide_rounded(dividend: i128, divisor: i128) -> i128 {
    let rest = (dividend % divisor).abs();
    dividend / divisor + dividend.signum() * i128::from(rest >= divisor - rest)
}

/// A whole number of a currency's smallest coin. It prints with all its decimals, as `-0.50`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Money {
    pub(crate) coins: i128,
    pub(crate) decimals: u32,
}

impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (coins, one) = (self.coins.unsigned_abs(), 10u128.pow(self.decimals));
        write!(
            f,
            "{}{}",
            if self.coins < 0 { "-" } else { "" },
            coins / one
        )?;
        match self.decimals as usize {
            0 => Ok(()),
            width => write!(f, ".{:0width$}", coins % one),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_read_exactly() {
        for (text, units) in [
            ("0.1", 100_000_000_000),
            ("−.5", -500_000_000_000),
            ("5e-05", 50_000_000),
            ("+1.2E2", 120_000_000_000_000),
            ("0.30000000000000004", 300_000_000_000),
            ("-0.0000000000005", -1),
            ("999999.999999999999", 999_999_999_999_999_999),
        ] {
            assert_eq!(Decimal::parse(text), Some(Decimal(units)), "{text}");
        }
    }

    #[test]
    fn anything_else_is_no_number() {
        for text in [
            "", ".", "-", "--1", "-+1", "1e", "1.2.3", "nan", "0x10", "1,5", "1e6", "1e127", "£1",
        ] {
            assert_eq!(Decimal::parse(text), None, "{text}");
        }
    }
}
