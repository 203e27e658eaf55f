//! From an IntervalReading, and what its links say, to a reading.

use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};

use super::catalogue::{Meaning, ReadingType};
use crate::decimal::Decimal;
use crate::sink::Sink;
use crate::time::span;
use crate::{Error, Unit};

/// An IntervalReading.
#[derive(Clone, Copy, Default)]
pub(super) struct Value {
    pub(super) line: u32,
    pub(super) start: Option<u32>,
    pub(super) seconds: Option<u32>,
    pub(super) number: Option<Decimal>,
    pub(super) quality: Option<i16>,
}

pub(super) fn quality(code: Option<i16>) -> Quality {
    match code {
        // Edited by hand.
        Some(7) => Quality::Substituted,
        // From a reference day, interpolated, questionable, projected.
        Some(8 | 9 | 10 | 12) => Quality::Estimated,
        _ => Quality::Actual,
    }
}

pub(super) fn emit(
    meaning: &Meaning,
    values: impl ExactSizeIterator<Item = Value>,
    sink: &mut Sink,
) -> Result<(), Error> {
    let Some(meter) = sink.meter(&meaning.meter)? else {
        return Ok(());
    };
    let reading_type = &meaning.reading_type;
    let Some((channel, unit)) = meaning.channel() else {
        let [uom, flow] = [reading_type.uom, reading_type.flow].map(|code| code.unwrap_or(0));
        sink.notice(format!(
            "the series with uom {uom} and flowDirection {flow} is not read; only forward and reverse electrical energy and volumes are"
        ));
        sink.tally.other_readings += values.len() as u64;
        return Ok(());
    };
    if channel.kind == Kind::Register {
        sink.notice("a series whose accumulationBehaviour is cumulative is read as a register");
    }
    for value in values {
        let line = value.line.into();
        match (value.interval(reading_type, channel.kind), value.number) {
            (Err(why), _) => sink.bad_row(line, why),
            (Ok((time, seconds)), None) => sink.empty(line, time, seconds),
            (Ok((time, seconds)), Some(number)) => {
                match amount(number.times_ten_to(reading_type.multiplier), channel, unit) {
                    Ok(amount) => {
                        let quality = quality(value.quality.or(reading_type.quality));
                        sink.reading(
                            &meter,
                            line,
                            Reading {
                                channel,
                                time,
                                seconds,
                                value: amount,
                                quality,
                                restarted: false,
                            },
                        );
                    }
                    Err(why) => sink.bad_row(line, why),
                }
            }
        }
    }
    Ok(())
}

fn amount(number: Decimal, channel: Channel, unit: Unit) -> Result<u64, &'static str> {
    if number.is_negative()
        && !matches!(
            channel.quantity,
            Quantity::Export | Quantity::ReactiveExport
        )
    {
        return Err("the value is negative in a series of consumption");
    }
    unit.value(number, 0).ok_or("the value is too large")
}

impl Value {
    fn interval(&self, reading_type: &ReadingType, kind: Kind) -> Result<(u32, u32), String> {
        let start = i64::from(self.start.ok_or("the reading has no start")?);
        let end = start + i64::from(self.seconds.or(reading_type.interval).unwrap_or(0));
        match kind {
            Kind::Register => span(end, end),
            Kind::Interval if start == end => Err("the reading has no duration".into()),
            Kind::Interval => span(start, end),
        }
    }
}
