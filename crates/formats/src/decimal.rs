//! Exact decimal numbers, in and out.

use std::fmt;

use gridseal_protocol::reading::Reading;
use serde::{Serialize, Serializer, ser::Error as _};
use serde_json::value::RawValue;

use crate::DecimalMark;

/// A number as it was written, to 19 significant digits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Decimal {
    digits: u64,
    exponent: i16,
    negative: bool,
}

impl Decimal {
    /// Reads `-12.5` or `1.25E-3`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (negative, text) = split_sign(text);
        let (mantissa, mut exponent) = match text.split_once(['e', 'E']) {
            Some((mantissa, exponent)) => (mantissa, exponent.parse::<i16>().ok()?),
            None => (text, 0),
        };
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        if whole.is_empty() && fraction.is_empty() {
            return None;
        }
        let mut digits = 0u64;
        for (place, byte) in whole.bytes().chain(fraction.bytes()).enumerate() {
            let digit = char::from(byte).to_digit(10)?;
            let fits = digits < 10u64.pow(18);
            if fits {
                digits = digits * 10 + u64::from(digit);
            }
            exponent = exponent.checked_add(i16::from(!fits) - i16::from(place >= whole.len()))?;
        }
        let negative = negative && digits != 0;
        Some(Self {
            digits,
            exponent,
            negative,
        })
    }

    /// Reads a number that may have a decimal comma and thousands in groups.
    pub(crate) fn parse_with(text: &str, mark: DecimalMark) -> Option<Self> {
        let (point, other) = match mark {
            DecimalMark::Point => ('.', ','),
            DecimalMark::Comma => (',', '.'),
        };
        let separators = [other, ' ', '\'', '’', '\u{a0}', '\u{202f}'];
        if point == '.' && !text.contains(separators) {
            return Self::parse(text);
        }
        let (whole, fraction) = text.split_once(point).unwrap_or((text, ""));
        let mut groups = whole.split(separators);
        let mut plain = groups.next()?.to_owned();
        let lead = split_sign(&plain).1;
        let may_group = (1..=3).contains(&lead.len()) && !lead.starts_with('0');
        for group in groups {
            if !may_group || group.len() != 3 {
                return None;
            }
            plain.push_str(group);
        }
        if !fraction.is_empty() {
            plain.push('.');
            plain.push_str(fraction);
        }
        Self::parse(&plain)
    }

    pub(crate) fn is_negative(self) -> bool {
        self.negative
    }

    pub(crate) fn is_zero(self) -> bool {
        self.digits == 0
    }

    pub(crate) fn times_ten_to(mut self, power: i16) -> Self {
        self.exponent = self.exponent.saturating_add(power);
        self
    }

    /// The magnitude times `numerator / denominator`, rounded half up, if a reading can hold it.
    pub(crate) fn scaled(self, numerator: u64, denominator: u64) -> Option<u64> {
        let mut top = u128::from(self.digits) * u128::from(numerator);
        let mut bottom = u128::from(denominator);
        let power = 10u128.checked_pow(self.exponent.unsigned_abs().into());
        if top == 0 {
            return Some(0);
        } else if self.exponent >= 0 {
            top = top.checked_mul(power?)?;
        } else if let Some(product) = power.and_then(|power| bottom.checked_mul(power)) {
            bottom = product;
        } else {
            return Some(0);
        }
        let rounded = top / bottom + u128::from(top % bottom >= bottom.div_ceil(2));
        u64::try_from(rounded)
            .ok()
            .filter(|value| *value <= Reading::MAX_VALUE)
    }
}

fn split_sign(text: &str) -> (bool, &str) {
    match text.strip_prefix(['-', '−']) {
        Some(rest) => (true, rest),
        None => (false, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// The decimal mark of `text`, if only one of the two makes it a number.
pub(crate) fn evident_mark(text: &str) -> Option<DecimalMark> {
    let fits = |mark| Decimal::parse_with(text, mark).is_some();
    match (fits(DecimalMark::Point), fits(DecimalMark::Comma)) {
        (true, false) => Some(DecimalMark::Point),
        (false, true) => Some(DecimalMark::Comma),
        _ => None,
    }
}

/// An integer shown, exactly, with `PLACES` of its digits after the point.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fixed<const PLACES: u32>(pub u128);

/// Thousandths, such as mWh, shown in whole units, such as Wh.
pub type Milli = Fixed<3>;

impl<const PLACES: u32> fmt::Display for Fixed<PLACES> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let one = 10u128.pow(PLACES);
        let (whole, mut fraction, mut width) = (self.0 / one, self.0 % one, PLACES as usize);
        if fraction == 0 {
            return write!(f, "{whole}");
        }
        while fraction % 10 == 0 {
            fraction /= 10;
            width -= 1;
        }
        write!(f, "{whole}.{fraction:0width$}")
    }
}

/// A JSON number that never passes through a float.
impl<const PLACES: u32> Serialize for Fixed<PLACES> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        RawValue::from_string(self.to_string())
            .map_err(S::Error::custom)?
            .serialize(serializer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use DecimalMark::{Comma, Point};

    fn thousandths(text: &str, mark: DecimalMark) -> Option<u64> {
        Decimal::parse_with(text, mark)?.scaled(1000, 1)
    }

    #[test]
    fn rounds_to_the_nearest() {
        assert_eq!(
            thousandths("1.0004999999999999999999999", Point),
            Some(1000)
        );
        assert_eq!(thousandths("1.0005", Point), Some(1001));
        assert_eq!(thousandths("2,5E-2", Comma), Some(25));
        assert_eq!(thousandths("1e-300", Point), Some(0));
        assert_eq!(
            thousandths("9007199254740.991", Point),
            Some(Reading::MAX_VALUE)
        );
        assert_eq!(thousandths("9007199254740.992", Point), None);
    }

    #[test]
    fn groups_must_be_thousands() {
        assert_eq!(thousandths("1.234,5", Comma), Some(1_234_500));
        assert_eq!(thousandths("1 234.5", Point), Some(1_234_500));
        for text in [
            "0,123", "1,23", "1234,567", "1.2.3", "", ".", "-", "inf", "0x10", "1e",
        ] {
            assert_eq!(thousandths(text, Point), None, "{text}");
        }
    }

    #[test]
    fn prints_without_padding() {
        let shown = [0, 5, 1050, 2000].map(|value| Fixed::<3>(value).to_string());
        assert_eq!(shown, ["0", "0.005", "1.05", "2"]);
    }
}
