//! As much of protobuf as the registry's messages and the stored rows need. All messages share
//! this code, which a general library would repeat for each, and flash is short.

use alloc::string::String;
use alloc::vec::Vec;

use zeroize::Zeroizing;

use crate::{Error, Result, Table, Tables};

const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const SIZED: u64 = 2;
const FIXED_32: u64 = 5;

/// Declares a struct whose fields are written `tag => name: Type`. An `Option` is a field with
/// presence, and a `Vec` of anything but bytes a repeated one.
macro_rules! message {
    (
        $(#[$meta:meta])* $vis:vis struct $name:ident {
            $($(#[$field_meta:meta])* $tag:literal => $field_vis:vis $field:ident: $kind:ty,)+
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Default)]
        $vis struct $name {
            $($(#[$field_meta])* $field_vis $field: $kind,)+
        }

        impl $crate::protobuf::Message for $name {
            fn tags(&self) -> &'static [u8] {
                &[$($tag),+]
            }

            fn field(&self, tag: u8) -> Option<&dyn $crate::protobuf::Field> {
                match tag {
                    $($tag => Some(&self.$field),)+
                    _ => None,
                }
            }

            fn field_mut(&mut self, tag: u8) -> Option<&mut dyn $crate::protobuf::Field> {
                match tag {
                    $($tag => Some(&mut self.$field),)+
                    _ => None,
                }
            }
        }
    };
}

pub(crate) trait Message {
    fn tags(&self) -> &'static [u8];
    fn field(&self, tag: u8) -> Option<&dyn Field>;
    fn field_mut(&mut self, tag: u8) -> Option<&mut dyn Field>;
}

pub(crate) trait Field {
    fn write(&self, tag: u8, out: &mut Writer);

    /// `None` if `value` is of another type.
    fn merge(&mut self, value: Value<'_>) -> Option<()>;

    fn is_default(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    Number(u64),
    Bytes(&'a [u8]),
    Fixed,
}

impl<'a> Value<'a> {
    fn number(self) -> Option<u64> {
        match self {
            Self::Number(number) => Some(number),
            _ => None,
        }
    }

    fn bytes(self) -> Option<&'a [u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }
}

/// Without `bytes`, it only counts.
#[derive(Default)]
pub(crate) struct Writer {
    bytes: Option<Vec<u8>>,
    len: usize,
}

impl Writer {
    fn fields(&mut self, message: &dyn Message) {
        for &tag in message.tags() {
            if let Some(field) = message.field(tag).filter(|field| !field.is_default()) {
                field.write(tag, self);
            }
        }
    }

    fn raw(&mut self, more: &[u8]) {
        self.len += more.len();
        if let Some(bytes) = &mut self.bytes {
            bytes.extend_from_slice(more);
        }
    }

    fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.raw(&[number as u8 | 0x80]);
            number >>= 7;
        }
        self.raw(&[number as u8]);
    }

    fn head(&mut self, tag: u8, kind: u64, number: u64) {
        self.varint(u64::from(tag) << 3 | kind);
        self.varint(number);
    }

    fn sized(&mut self, tag: u8, bytes: &[u8]) {
        self.head(tag, SIZED, bytes.len() as u64);
        self.raw(bytes);
    }

    fn nested(&mut self, tag: u8, message: &dyn Message) {
        self.head(tag, SIZED, len(message) as u64);
        self.fields(message);
    }
}

pub(crate) fn len(message: &dyn Message) -> usize {
    let mut counter = Writer::default();
    counter.fields(message);
    counter.len
}

/// It allocates once, so that no copy of a secret is left behind.
pub(crate) fn encode(message: &dyn Message) -> Vec<u8> {
    let bytes = Some(Vec::with_capacity(len(message)));
    let mut out = Writer { bytes, len: 0 };
    out.fields(message);
    out.bytes.unwrap_or_default()
}

/// Whether they encode alike. It takes less code than a comparison for each kind of message.
pub(crate) fn same(a: &dyn Message, b: &dyn Message) -> bool {
    *Zeroizing::new(encode(a)) == *Zeroizing::new(encode(b))
}

/// Fields that it does not know are skipped.
pub(crate) fn decode<M: Message + Default>(bytes: &[u8]) -> Option<M> {
    let mut message = M::default();
    merge(&mut message, bytes).map(|()| message)
}

fn merge(message: &mut dyn Message, mut rest: &[u8]) -> Option<()> {
    while !rest.is_empty() {
        let head = read_varint(&mut rest)?;
        let value = match head & 7 {
            VARINT => Value::Number(read_varint(&mut rest)?),
            SIZED => {
                let len: usize = read_varint(&mut rest)?.try_into().ok()?;
                Value::Bytes(rest.split_off(..len)?)
            }
            FIXED_64 => rest.split_off(..8).and(Some(Value::Fixed))?,
            FIXED_32 => rest.split_off(..4).and(Some(Value::Fixed))?,
            _ => return None,
        };
        let tag = Some(head >> 3).filter(|tag| *tag != 0)?;
        if let Some(field) = tag.try_into().ok().and_then(|tag| message.field_mut(tag)) {
            field.merge(value)?;
        }
    }
    Some(())
}

fn read_varint(rest: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for place in 0..10 {
        let byte = *rest.split_off_first()?;
        number |= u64::from(byte & 0x7f) << (7 * place);
        if byte < 0x80 {
            return (place < 9 || byte < 2).then_some(number);
        }
    }
    None
}

pub(crate) fn decode_row<M: Message + Default>(row: &[u8]) -> Result<M> {
    decode(row).ok_or(Error::Damaged("the meter's store"))
}

/// A row that is missing reads as an empty message.
pub(crate) fn get<M: Message + Default>(
    tables: &mut dyn Tables,
    table: Table,
    key: &[u8],
) -> Result<M> {
    decode_row(&tables.get(table, key)?.unwrap_or_default())
}

pub(crate) fn put(
    tables: &mut dyn Tables,
    table: Table,
    key: &[u8],
    value: &dyn Message,
) -> Result<()> {
    tables.put(table, key, &encode(value))
}

message! {
    /// How plain bytes are stored.
    pub(crate) struct Wrapped {
        1 => pub(crate) bytes: Vec<u8>,
    }
}

macro_rules! number_field {
    ($kind:ty, $from:expr) => {
        impl Field for $kind {
            fn write(&self, tag: u8, out: &mut Writer) {
                out.head(tag, VARINT, u64::from(*self));
            }

            fn merge(&mut self, value: Value<'_>) -> Option<()> {
                *self = value.number().and_then($from)?;
                Some(())
            }

            fn is_default(&self) -> bool {
                u64::from(*self) == 0
            }
        }
    };
}

number_field!(u64, Some);
number_field!(u32, |number| number.try_into().ok());
number_field!(bool, |number| Some(number != 0));

macro_rules! bytes_field {
    ($kind:ty, $from:expr) => {
        impl Field for $kind {
            fn write(&self, tag: u8, out: &mut Writer) {
                out.sized(tag, self.as_ref());
            }

            fn merge(&mut self, value: Value<'_>) -> Option<()> {
                *self = value.bytes().and_then($from)?;
                Some(())
            }

            fn is_default(&self) -> bool {
                self.is_empty()
            }
        }
    };
}

bytes_field!(Vec<u8>, |bytes| Some(bytes.to_vec()));
bytes_field!(Zeroizing<Vec<u8>>, |bytes| Some(bytes.to_vec().into()));
bytes_field!([u8; 8], |bytes| bytes.try_into().ok());
bytes_field!(String, |bytes| str::from_utf8(bytes).ok().map(String::from));

impl<M: Message> Field for M {
    fn write(&self, tag: u8, out: &mut Writer) {
        out.nested(tag, self);
    }

    fn merge(&mut self, value: Value<'_>) -> Option<()> {
        merge(self, value.bytes()?)
    }
}

impl<F: Field + Default> Field for Option<F> {
    fn write(&self, tag: u8, out: &mut Writer) {
        self.iter().for_each(|field| field.write(tag, out));
    }

    fn merge(&mut self, value: Value<'_>) -> Option<()> {
        self.get_or_insert_default().merge(value)
    }
}

impl<F: Field + Default> Field for Vec<F> {
    fn write(&self, tag: u8, out: &mut Writer) {
        self.iter().for_each(|field| field.write(tag, out));
    }

    fn merge(&mut self, value: Value<'_>) -> Option<()> {
        let mut field = F::default();
        field.merge(value).map(|()| self.push(field))
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec;

    use super::*;

    message! {
        struct Sample {
            1 => number: u64,
            2 => text: String,
            3 => present: Option<u32>,
            40 => parts: Vec<Wrapped>,
        }
    }

    #[test]
    fn it_writes_what_protobuf_prescribes_and_skips_what_it_does_not_know() {
        let sample = Sample {
            number: 150,
            text: String::new(),
            present: Some(0),
            parts: vec![Wrapped::default(), Wrapped { bytes: vec![7] }],
        };
        let bytes = b"\x08\x96\x01\x18\x00\xc2\x02\x00\xc2\x02\x03\x0a\x01\x07";
        assert_eq!(encode(&sample), bytes);
        let unknown = b"\x20\x01\x2a\x01x\x3112345678\x3d1234";
        let decoded = decode::<Sample>(&[&unknown[..], bytes].concat());
        assert!(decoded.is_some_and(|decoded| same(&decoded, &sample)));
    }

    #[test]
    fn it_refuses_what_is_cut_short_too_large_or_of_another_type() {
        let too_large = [&[8][..], &[0xff; 9], &[2]].concat();
        let malformed: [&[u8]; 8] = [
            b"\x08\x96",
            b"\x12\x05abc",
            b"\x12\x01\xff",
            b"\x0a\x00",
            b"\x18\x80\x80\x80\x80\x10",
            b"\x00\x00",
            b"\x23",
            &too_large,
        ];
        for bytes in malformed {
            assert!(decode::<Sample>(bytes).is_none(), "{bytes:?}");
        }
    }
}
