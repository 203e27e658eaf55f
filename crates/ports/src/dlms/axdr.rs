//! A data notification, in the A-XDR encoding.

use crate::data::{Data, MAX_DEPTH, integer};

pub(super) const NOTIFICATION: u8 = 0x0f;
const OCTET_STRING: u8 = 9;

pub(super) struct Notification<'a> {
    /// When it was sent; empty if the meter does not say.
    pub(super) time: &'a [u8],
    /// Always a list.
    pub(super) body: Data<'a>,
}

impl<'a> Notification<'a> {
    pub(super) fn parse(message: &'a [u8]) -> Option<Self> {
        let [NOTIFICATION, _, _, _, _, rest @ ..] = message else {
            return None;
        };
        // Kaifa and Kamstrup meters of 2017 give the time a tag that it should not have.
        let mut input = rest.strip_prefix(&[OCTET_STRING]).unwrap_or(rest);
        let time = sized(&mut input).filter(|time| matches!(time.len(), 0 | 12))?;
        let Data::List(mut items) = value(&mut input, 0)? else {
            return None;
        };
        // Some meters send more items than they count.
        while !input.is_empty() {
            items.push(value(&mut input, 1)?);
        }
        Some(Self {
            time,
            body: Data::List(items),
        })
    }
}

pub(super) fn length(input: &mut &[u8]) -> Option<usize> {
    match *input.split_off_first()? {
        short @ ..=0x7f => Some(short.into()),
        long @ (0x81 | 0x82) => integer(input.split_off(..usize::from(long & 3))?, false)?
            .try_into()
            .ok(),
        _ => None,
    }
}

fn sized<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = length(input)?;
    input.split_off(..length)
}

fn value<'a>(input: &mut &'a [u8], depth: usize) -> Option<Data<'a>> {
    let tag = *input.split_off_first()?;
    let mut fixed = |length: usize| input.split_off(..length);
    Some(match tag {
        // Null, and "don't care".
        0 | 255 => Data::Other,
        // An array or a structure.
        1 | 2 if depth < MAX_DEPTH => {
            let items = (0..length(input)?).map(|_| value(input, depth + 1));
            Data::List(items.collect::<Option<_>>()?)
        }
        // A boolean or two decimal digits.
        3 | 13 => fixed(1).map(|_| Data::Other)?,
        // A string of bits.
        4 => {
            let bits = length(input)?;
            input.split_off(..bits.div_ceil(8)).map(|_| Data::Other)?
        }
        5 | 6 => Data::Integer(integer(fixed(4)?, tag == 5)?),
        // Octets, ASCII or UTF-8.
        OCTET_STRING | 10 | 12 => Data::Bytes(sized(input)?),
        15 => Data::SignedByte(fixed(1)?[0].cast_signed()),
        16 | 18 => Data::Integer(integer(fixed(2)?, tag == 16)?),
        17 => Data::Integer(integer(fixed(1)?, false)?),
        20 | 21 => Data::Integer(integer(fixed(8)?, tag == 20)?),
        22 => Data::Enum(fixed(1)?[0]),
        23 => Data::Float(f32::from_be_bytes(fixed(4)?.try_into().ok()?).into()),
        24 => Data::Float(f64::from_be_bytes(fixed(8)?.try_into().ok()?)),
        // A date and time, a date, and a time.
        25 => Data::Bytes(fixed(12)?),
        26 => Data::Bytes(fixed(5)?),
        27 => Data::Bytes(fixed(4)?),
        _ => return None,
    })
}
