//! The customer port of French meters, in its historic and its standard mode (Enedis-NOI-CPT_54E).

use std::collections::BTreeMap;

use gridseal_protocol::reading::Quantity;
use jiff::tz::Offset;

use crate::amount::Amount;
use crate::decoder::{Listener, Silence};
use crate::telegram::{printable, register};
use crate::time::{at_offset, wall_clock};
use crate::{Content, Heard, Place, Protocol, Telegram};

const STX: u8 = 2;
const ETX: u8 = 3;
/// The meter broke off a frame.
const EOT: u8 = 4;
/// The longest group has 110 bytes.
const MAX_GROUP: usize = 128;

/// The registers of each contract in historic mode, in the order of their tariffs.
const CONTRACTS: [&[&str]; 4] = [
    &["BASE"],
    &["HCHC", "HCHP"],
    &["EJPHN", "EJPHPM"],
    &[
        "BBRHCJB", "BBRHPJB", "BBRHCJW", "BBRHPJW", "BBRHCJR", "BBRHPJR",
    ],
];
const STANDARD_LABELS: [&str; 3] = ["DATE", "EAST", "EAIT"];

#[derive(Default)]
pub(crate) struct Tic {
    offset: u64,
    group: Vec<u8>,
    open: Option<Frame>,
}

/// A frame counts from its first group, which is the meter's address.
struct Frame {
    start: u64,
    id: String,
    is_standard: bool,
    /// The first field of each good group of interest.
    fields: BTreeMap<&'static str, String>,
    has_bad_group: bool,
}

impl Listener for Tic {
    fn push(&mut self, bytes: &[u8], heard: &mut Vec<Heard>) {
        for &byte in bytes {
            match byte {
                b'\r' | b'\n' | STX | ETX | EOT => self.end_group(heard),
                _ if self.group.len() < MAX_GROUP => self.group.push(byte),
                _ => {}
            }
            match byte {
                ETX => self.close(heard, Frame::read),
                EOT => self.close(heard, |_| Content::Damaged("the meter broke it off".into())),
                _ => {}
            }
            self.offset += 1;
        }
    }

    fn fall_silent(&mut self, silence: Silence, heard: &mut Vec<Heard>) {
        if silence == Silence::End {
            self.close(heard, |_| {
                Content::Damaged("the input ends inside it".into())
            });
        }
    }
}

impl Tic {
    fn end_group(&mut self, heard: &mut Vec<Heard>) {
        let group = std::mem::take(&mut self.group);
        match (checked(&group), &mut self.open) {
            (Some((label @ ("ADCO" | "ADSC"), id)), _) if is_digits(id, 12) => {
                // The marks between frames do not survive every terminal program.
                self.close(heard, Frame::read);
                self.open = Some(Frame {
                    start: self.offset - group.len() as u64,
                    id: id.to_owned(),
                    is_standard: label == "ADSC",
                    fields: BTreeMap::new(),
                    has_bad_group: false,
                });
            }
            (Some((label, field)), Some(frame)) => {
                let mut wanted = CONTRACTS.into_iter().flatten().chain(&STANDARD_LABELS);
                // What comes again belongs to a later frame, whose start was lost.
                if let Some(label) = wanted.find(|known| **known == label) {
                    frame
                        .fields
                        .entry(label)
                        .or_insert_with(|| field.to_owned());
                }
            }
            (None, Some(frame)) => frame.has_bad_group |= !group.is_empty(),
            (_, None) => {}
        }
    }

    fn close(&mut self, heard: &mut Vec<Heard>, content: impl FnOnce(Frame) -> Content) {
        heard.extend(self.open.take().map(|frame| Heard {
            protocol: Protocol::Tic,
            place: Place::Byte(frame.start),
            content: content(frame),
        }));
    }
}

/// The label and the first field of a group whose checksum is right. That can be a space.
fn checked(group: &[u8]) -> Option<(&str, &str)> {
    let [body @ .., separator @ (b' ' | b'\t'), stated] = group else {
        return None;
    };
    // Only standard mode, which has tabs, counts the last separator.
    let last = if *separator == b'\t' { b'\t' } else { 0 };
    let sum = body.iter().fold(last, |sum, byte| sum.wrapping_add(*byte));
    let mut fields = body.split(|byte| byte == separator).map(printable);
    Some((fields.next()??, fields.next()??)).filter(|_| (sum & 0x3f) + 0x20 == *stated)
}

fn is_digits(text: &str, count: usize) -> bool {
    text.len() == count && text.bytes().all(|byte| byte.is_ascii_digit())
}

impl Frame {
    /// A bad group costs the frame only if it is one that the readings need.
    fn read(self) -> Content {
        if self.fields.is_empty() && !self.has_bad_group {
            return Content::NoEnergy;
        }
        match self.telegram() {
            Some(telegram) => Content::Telegram(telegram),
            None => {
                Content::Damaged("a register or the time is missing, or fails its checksum".into())
            }
        }
    }

    fn telegram(&self) -> Option<Telegram> {
        let mut telegram = Telegram {
            id: Some(self.id.clone()),
            is_weakly_checked: true,
            ..Telegram::default()
        };
        let mut add = |label: &str, quantity, tariff| {
            let digits = self.fields.get(label).filter(|field| is_digits(field, 9))?;
            let watt_hour = Amount::power_of_ten(0);
            telegram
                .add(register(quantity, tariff), Amount::parse(digits), watt_hour)
                .ok()
        };
        if self.is_standard {
            add("EAST", Quantity::Import, 0)?;
            // Only a producer's meter has it.
            add("EAIT", Quantity::Export, 0);
            telegram.time = time(self.fields.get("DATE")?);
        } else {
            let is_begun =
                |labels: &&[&str]| labels.iter().any(|label| self.fields.contains_key(label));
            let labels = CONTRACTS.into_iter().find(is_begun)?;
            for (tariff, label) in (u8::from(labels.len() > 1)..).zip(labels) {
                add(label, Quantity::Import, tariff)?;
            }
        }
        Some(telegram)
    }
}

/// The season's letter is in lower case when the meter doubts its own clock.
fn time(stamp: &str) -> Option<u32> {
    let (offset, digits) = match stamp.split_at_checked(1)? {
        ("H", digits) => (Offset::constant(1), digits),
        ("E", digits) => (Offset::constant(2), digits),
        _ => return None,
    };
    at_offset(wall_clock(digits)?, offset)
}
