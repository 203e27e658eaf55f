//! From an IntervalReading, and what its links say, to a reading.

use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};

use super::catalogue::{Meaning, ReadingType, Series};
use super::ranking::{Candidate, Ranking};
use crate::decimal::Decimal;
use crate::sink::Sink;
use crate::time::span;
use crate::unit::GAS_ENERGY_NOTICE;
use crate::{CalorificValue, Error};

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
    heat: Option<CalorificValue>,
    values: impl ExactSizeIterator<Item = Value>,
    ranking: &mut Ranking,
    sink: &mut Sink,
) -> Result<(), Error> {
    let Some(meter) = sink.meter(&meaning.meter)? else {
        return Ok(());
    };
    let reading_type = &meaning.reading_type;
    let Some(series) = meaning.series(heat) else {
        let [uom, flow] = [reading_type.uom, reading_type.flow].map(|code| code.unwrap_or(0));
        let notice = match meaning.is_gas_energy() {
            true => GAS_ENERGY_NOTICE.into(),
            false => format!(
                "the series with uom {uom} and flowDirection {flow} is not read; only electrical energy and volumes are"
            ),
        };
        sink.unread(values.len() as u64, notice);
        return Ok(());
    };
    if series.channel.kind == Kind::Register {
        sink.notice("a series whose accumulationBehaviour is cumulative is read as a register");
    }
    let is_converted = meaning.is_gas_energy();
    for value in values {
        let line = value.line.into();
        let ((time, seconds), number) = match (
            value.interval(reading_type, series.channel.kind),
            value.number,
        ) {
            (Ok(interval), Some(number)) => {
                (interval, number.times_ten_to(reading_type.multiplier))
            }
            (Ok((time, seconds)), None) => {
                sink.empty(line, time, seconds);
                continue;
            }
            (Err(why), _) => {
                sink.bad_row(line, why);
                continue;
            }
        };
        let Some((quantity, opposite)) = direction(series, number) else {
            sink.misfit(
                line,
                "the value is negative in a series of consumption",
                None,
            );
            continue;
        };
        if opposite.is_none() && quantity == Quantity::Export && sink.reverses_export(line, number)
        {
            continue;
        }
        let Some(amount) = series.unit.value(number, 0) else {
            sink.bad_row(line, "the value is too large");
            continue;
        };
        ranking.push(Candidate {
            meter: meter.clone(),
            line: value.line,
            reading: Reading {
                channel: Channel {
                    quantity,
                    ..series.channel
                },
                time,
                seconds,
                value: amount,
                quality: quality(value.quality.or(reading_type.quality)),
                restarted: false,
            },
            opposite,
            is_converted,
        });
    }
    Ok(())
}

/// The quantity of `number`, and for a net value the other one; `None` if it cannot have its sign.
fn direction(series: Series, number: Decimal) -> Option<(Quantity, Option<Quantity>)> {
    match (series.channel.quantity, series.below_zero) {
        (above, Some(below)) if number.is_negative() => Some((below, Some(above))),
        (export @ (Quantity::Export | Quantity::ReactiveExport), _) => Some((export, None)),
        (quantity, below) => (!number.is_negative()).then_some((quantity, below)),
    }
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
