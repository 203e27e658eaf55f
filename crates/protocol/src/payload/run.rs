//! Readings, as runs: one channel, quality and origin, evenly spaced, with a shared power of ten.

use alloc::vec;
use alloc::vec::Vec;

use super::{INTERVALS, ITEM_HEADER_LEN, Item, REGISTERS, origin, varint};
use crate::Error;
use crate::reading::{Channel, Kind, Origin, Quality, Quantity, Reading};
use crate::wire::Reader;

const SCALE_BITS: u8 = 0x07;
const HAS_DEVICE: u8 = 0x08;
const HAS_TARIFF: u8 = 0x10;
const RESTARTED: u8 = 0x20;
const RESERVED: u8 = 0xc0;

/// The largest power of ten, up to `at_most`, that divides `value`.
fn scale_of(value: u64, at_most: u8) -> u8 {
    let divides = |scale: &u8| value.is_multiple_of(10u64.pow((*scale).into()));
    (1..=at_most).rev().find(divides).unwrap_or(0)
}

struct Run {
    first: Reading,
    origin: Origin,
    /// Seconds between readings; 0 for a register run that has only one so far.
    step: u32,
    values: Vec<u64>,
    scale: u8,
    /// The encoded length of `values`.
    values_len: usize,
}

/// A run as it would be with one more reading.
struct Growth {
    step: u32,
    scale: u8,
    values_len: usize,
    len: usize,
}

impl Run {
    fn new(first: Reading, origin: Origin) -> Self {
        let scale = scale_of(first.value, SCALE_BITS);
        let mut run = Self {
            first,
            origin,
            step: first.seconds,
            values: vec![first.value],
            scale,
            values_len: 0,
        };
        run.values_len = run.numbers(scale).map(varint::len).sum();
        run
    }

    /// What is written for `value`: a register after the first is a difference.
    fn number(&self, before: Option<u64>, value: u64, scale: u8) -> u64 {
        let unit = 10u64.pow(scale.into());
        match (self.first.channel.kind, before) {
            (Kind::Register, Some(before)) => {
                varint::zigzag((value as i64 - before as i64) / unit as i64)
            }
            _ => value / unit,
        }
    }

    fn numbers(&self, scale: u8) -> impl Iterator<Item = u64> {
        let befores = [None]
            .into_iter()
            .chain(self.values.iter().copied().map(Some));
        befores
            .zip(&self.values)
            .map(move |(before, value)| self.number(before, *value, scale))
    }

    fn len_with(&self, step: u32, values_len: usize) -> usize {
        let channel = self.first.channel;
        let optional = usize::from(channel.device != 0) + usize::from(channel.tariff != 0);
        ITEM_HEADER_LEN + 6 + optional + varint::len(step.into()) + values_len
    }

    fn len(&self) -> usize {
        self.len_with(self.step, self.values_len)
    }

    fn growth(&self, next: &Reading) -> Option<Growth> {
        let first = &self.first;
        let elapsed = next
            .time
            .checked_sub(first.time)
            .filter(|elapsed| *elapsed > 0)?;
        let step = if self.step == 0 { elapsed } else { self.step };
        let on_time = u64::from(elapsed) == u64::from(step) * self.values.len() as u64;
        if !on_time
            || next.restarted
            || (next.quality, next.seconds) != (first.quality, first.seconds)
        {
            return None;
        }
        let scale = scale_of(next.value, self.scale);
        let earlier = if scale == self.scale {
            self.values_len
        } else {
            self.numbers(scale).map(varint::len).sum()
        };
        let values_len =
            earlier + varint::len(self.number(self.values.last().copied(), next.value, scale));
        Some(Growth {
            step,
            scale,
            values_len,
            len: self.len_with(step, values_len),
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let Reading {
            channel,
            time,
            quality,
            restarted,
            ..
        } = self.first;
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        out.extend([
            if channel.kind == Kind::Interval {
                INTERVALS
            } else {
                REGISTERS
            },
            (self.len() - ITEM_HEADER_LEN) as u8,
            (channel.quantity as u8) << 3 | quality as u8,
            self.scale
                | flag(channel.device != 0, HAS_DEVICE)
                | flag(channel.tariff != 0, HAS_TARIFF)
                | flag(restarted, RESTARTED),
        ]);
        out.extend(
            [channel.device, channel.tariff]
                .into_iter()
                .filter(|byte| *byte != 0),
        );
        out.extend(time.to_be_bytes());
        varint::put(out, self.step.into());
        self.numbers(self.scale)
            .for_each(|number| varint::put(out, number));
    }
}

/// Appends at most `room` bytes for a prefix of `readings`, and gives that prefix's length.
/// `holding` is the origin that holds at the end of `out`.
pub(super) fn pack(
    readings: impl Iterator<Item = (Reading, Origin)>,
    mut holding: Origin,
    mut room: usize,
    out: &mut Vec<u8>,
) -> usize {
    let mut runs: Vec<Run> = Vec::new();
    let mut packed = 0;
    for (reading, origin) in readings.take_while(|(reading, _)| reading.is_valid()) {
        let origin_cost = origin::cost(runs.last().map_or(holding, |run| run.origin), origin);
        let Some(cost) = place(&reading, origin, origin_cost, &mut runs, room) else {
            break;
        };
        room -= cost;
        packed += 1;
    }
    for run in runs {
        if core::mem::replace(&mut holding, run.origin) != run.origin {
            origin::put(out, run.origin);
        }
        run.write(out);
    }
    packed
}

/// Puts `reading` where it costs least, and gives that cost if it is at most `room`. A new run
/// costs `origin_cost` more than its own length.
fn place(
    reading: &Reading,
    origin: Origin,
    origin_cost: usize,
    runs: &mut Vec<Run>,
    room: usize,
) -> Option<usize> {
    /// No run is shorter, so a growth that costs no more needs no comparison.
    const SHORTEST_RUN: usize = 10;

    // Only a channel's latest run may grow, so that a correction stays behind what it corrects.
    if let Some(run) = runs
        .iter_mut()
        .rfind(|run| run.first.channel == reading.channel)
        && run.origin == origin
        && let Some(growth) = run.growth(reading)
        && let cost = growth.len - run.len()
        && (cost <= SHORTEST_RUN || cost <= origin_cost + Run::new(*reading, origin).len())
    {
        if cost > room {
            return None;
        }
        (run.step, run.scale, run.values_len) = (growth.step, growth.scale, growth.values_len);
        run.values.push(reading.value);
        return Some(cost);
    }
    let run = Run::new(*reading, origin);
    let cost = Some(origin_cost + run.len()).filter(|cost| *cost <= room)?;
    runs.push(run);
    Some(cost)
}

pub(super) fn decode(kind: Kind, body: &[u8], out: &mut Vec<Item>) -> Result<(), Error> {
    let mut reader = Reader::new(body, "run of readings");
    let malformed = reader.malformed();
    let &[codes, flags] = reader.array()?;
    let (Some(quantity), Some(quality), 0) = (
        Quantity::from_code(codes >> 3),
        Quality::from_code(codes & 7),
        flags & RESERVED,
    ) else {
        return Err(Error::Unsupported("run of readings"));
    };
    let mut optional = |bit| if flags & bit == 0 { Ok(0) } else { reader.u8() };
    let (device, tariff) = (optional(HAS_DEVICE)?, optional(HAS_TARIFF)?);
    let time = reader.u32()?;
    let step = u32::try_from(varint::read(&mut reader)?).map_err(|_| malformed)?;
    let unit = 10u64.pow((flags & SCALE_BITS).into());

    let mut number = varint::read(&mut reader)?;
    let mut reading = Reading {
        channel: Channel {
            device,
            quantity,
            kind,
            tariff,
        },
        time,
        seconds: if kind == Kind::Interval { step } else { 0 },
        value: 0,
        quality,
        restarted: flags & RESTARTED != 0,
    };
    loop {
        reading.value = number.checked_mul(unit).ok_or(malformed)?;
        if !reading.is_valid() {
            return Err(malformed);
        }
        out.push(Item::Reading(reading));
        if reader.rest().is_empty() {
            return Ok(());
        }
        reading.time = reading
            .time
            .checked_add(step)
            .filter(|_| step > 0)
            .ok_or(malformed)?;
        reading.restarted = false;
        let next = varint::read(&mut reader)?;
        number = match kind {
            Kind::Interval => next,
            Kind::Register => number
                .checked_add_signed(varint::unzigzag(next))
                .ok_or(malformed)?,
        };
    }
}
