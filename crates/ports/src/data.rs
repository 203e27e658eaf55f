//! The tree of values that both DLMS and SML send, each in an encoding of its own.

use gridseal_protocol::reading::Channel;

use crate::amount::Amount;
use crate::telegram::{Code, is_active};

/// Lists lie this deep in lists at most.
pub(crate) const MAX_DEPTH: usize = 16;

/// The codes of units.
const WATT_HOUR: i128 = 30;
const VAR_HOUR: i128 = 32;

#[derive(Debug, PartialEq)]
pub(crate) enum Data<'a> {
    List(Vec<Data<'a>>),
    Bytes(&'a [u8]),
    Integer(i128),
    Float(f64),
    /// DLMS has scalers and the numbers of attributes in a signed byte, and never a register.
    SignedByte(i8),
    Enum(u8),
    /// Absent, or of a type that is of no interest.
    Other,
}

impl<'a> Data<'a> {
    pub(crate) fn is_number(&self) -> bool {
        matches!(self, Self::Integer(_) | Self::Float(_))
    }

    pub(crate) fn amount(&self) -> Option<Amount> {
        match self {
            Self::Integer(number) => Amount::from_integer(*number),
            Self::Float(number) => Amount::from_float(*number),
            _ => None,
        }
    }

    /// The OBIS code that this is, unless it is one of a past billing period.
    pub(crate) fn code(&self) -> Option<Code> {
        match *self {
            Self::Bytes(&[a @ 0..=15, b, c, d, e, 255]) => Some([a, b, c, d, e]),
            _ => None,
        }
    }

    /// The items of a list, and none of anything else.
    pub(crate) fn items(&self) -> &[Self] {
        match self {
            Self::List(items) => items,
            _ => &[],
        }
    }

    /// All that is no list, in order.
    pub(crate) fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::List(items) => items.iter().flat_map(Self::leaves).collect(),
            leaf => vec![leaf],
        }
    }
}

/// A big-endian integer of one to eight bytes.
pub(crate) fn integer(bytes: &[u8], is_signed: bool) -> Option<i128> {
    let sign = if is_signed && *bytes.first()? >= 0x80 {
        -1
    } else {
        0
    };
    let add = |number: i128, byte: &u8| number << 8 | i128::from(*byte);
    (1..=8)
        .contains(&bytes.len())
        .then(|| bytes.iter().fold(sign, add))
}

/// The size of a step of `channel`, by the scaler and the unit that its meter gives.
pub(crate) fn stated_size(channel: Channel, scaler: i8, unit: i128) -> Result<Amount, String> {
    match unit == WATT_HOUR || unit == VAR_HOUR && !is_active(channel) {
        true => Ok(Amount::power_of_ten(scaler.into())),
        false => Err(format!(
            "a register of energy has the unit with code {unit}"
        )),
    }
}
