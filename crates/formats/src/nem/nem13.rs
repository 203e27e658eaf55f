//! AEMO's NEM13: a 250 record holds two reads of a register, and the quantity between them.
//!
//! The quantity is what is read. Unlike the difference of the reads, it allows for the meter's
//! multiplier and for a dial that has rolled over.

use std::cmp::Reverse;
use std::io::BufRead;

use gridseal_protocol::reading::{Channel, Kind, Origin, Quality, Reading};

use super::{Envelope, amount, market_time, origin, quality};
use crate::error::quoted;
use crate::reader::Progress;
use crate::repeats::trust;
use crate::sink::{Meter, Sink};
use crate::table::Row;
use crate::time::span;
use crate::{Error, ReadOptions, Unit};

/// Estimates that wait for the end of the file; any further ones are passed on at once.
const MAX_ESTIMATES: usize = 65_536;

/// The cells of a 250 record.
const NMI: usize = 1;
const SUFFIX: usize = 4;
const DIRECTION: usize = 7;
const PREVIOUS_TIME: usize = 9;
const PREVIOUS_QUALITY: usize = 10;
const TIME: usize = 14;
const QUALITY: usize = 15;
const QUANTITY: usize = 18;
const UNIT: usize = 19;
const UPDATED: usize = 21;

pub(crate) struct Nem13<R> {
    records: Envelope<R>,
    /// A forecast gives way to a read, which seldom comes on the day that was foreseen.
    estimates: Vec<(Meter, u64, Reading, Origin)>,
}

impl<R: BufRead> Nem13<R> {
    pub(crate) fn open(input: R, options: &ReadOptions, sink: &mut Sink) -> Result<Self, Error> {
        Ok(Self {
            records: Envelope::open(input, "NEM13", &["100", "250"], options, sink)?,
            estimates: Vec::new(),
        })
    }

    pub(crate) fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        match self.records.next(sink)? {
            Some(Ok(row)) => self.record(&row, sink)?,
            Some(Err(problem)) => sink.problem(problem),
            None => {
                self.release_estimates(sink);
                return Ok(Progress::Done);
            }
        }
        Ok(Progress::More)
    }

    fn record(&mut self, row: &Row, sink: &mut Sink) -> Result<(), Error> {
        let outcome = match row.cell(0) {
            "250" => match sink.meter(row.cell(NMI))? {
                Some(meter) => self.read(row, meter, sink),
                None => Ok(()),
            },
            "100" | "550" | "900" => Ok(()),
            other => Err(format!("{} is no NEM13 record type", quoted(other))),
        };
        outcome.unwrap_or_else(|message| sink.bad_row(row.line(), message));
        Ok(())
    }

    fn read(&mut self, row: &Row, meter: Meter, sink: &mut Sink) -> Result<(), String> {
        let refuse = |index, what| format!("{} is no {what}", quoted(row.cell(index)));
        let time = |index| {
            market_time(row.cell(index)).ok_or_else(|| refuse(index, "time as YYYYMMDDhhmmss"))
        };
        let (time, seconds) = span(time(PREVIOUS_TIME)?, time(TIME)?)?;
        // The market speaks for the grid, which exports what a home consumes.
        let is_export = match row.cell(DIRECTION) {
            "E" | "e" => false,
            "I" | "i" => true,
            _ => return Err(refuse(DIRECTION, "direction")),
        };
        let unit =
            Unit::from_symbol(&row.cell(UNIT).to_ascii_uppercase()).filter(|unit| !unit.is_power);
        let Some((unit, quantity)) =
            unit.and_then(|unit| Some((unit, unit.electrical(is_export)?)))
        else {
            let unit = quoted(row.cell(UNIT));
            sink.unread(
                1,
                format!("registers in {unit} are not read; only electrical energy is"),
            );
            return Ok(());
        };
        if row.cell(QUANTITY).is_empty() {
            sink.empty(row.line(), time, seconds);
            return Ok(());
        }
        let number = amount(row.cell(QUANTITY)).ok_or_else(|| refuse(QUANTITY, "amount"))?;
        let value = unit
            .value(number, seconds)
            .ok_or("the quantity is too large")?;
        if number.is_negative() && !is_export {
            sink.never_stray(
                row.line(),
                "the quantity is negative, to take back an estimate that was too high",
            );
            return Ok(());
        } else if is_export && sink.reverses_export(row.line(), number) {
            return Ok(());
        } else if seconds == 0 {
            // A new meter's first record has the same read twice.
            return if value == 0 {
                Ok(())
            } else {
                Err("both reads have the same time".into())
            };
        }
        let current = quality(row.cell(QUALITY))
            .flatten()
            .ok_or_else(|| refuse(QUALITY, "quality"))?;
        let previous = quality(row.cell(PREVIOUS_QUALITY))
            .flatten()
            .unwrap_or(current);
        let reading = Reading {
            channel: Channel {
                tariff: tariff(row.cell(SUFFIX)).ok_or_else(|| refuse(SUFFIX, "NMI suffix"))?,
                ..Channel::total(quantity, Kind::Interval)
            },
            time,
            seconds,
            value,
            quality: std::cmp::min_by_key(current, previous, |quality| trust(*quality)),
            restarted: false,
        };
        let origin = origin(row.cell(UPDATED));
        match current == Quality::Estimated && self.estimates.len() < MAX_ESTIMATES {
            true => self.estimates.push((meter, row.line(), reading, origin)),
            false => sink.reading_from(&meter, row.line(), reading, origin),
        }
        Ok(())
    }

    fn release_estimates(&mut self, sink: &mut Sink) {
        self.estimates
            .sort_by_key(|(.., origin)| Reverse(origin.version));
        for (meter, line, reading, origin) in self.estimates.drain(..) {
            match sink.covered_seconds(&meter, &reading) {
                0 => sink.reading_from(&meter, line, reading, origin),
                _ => sink.tally.duplicates += 1,
            }
        }
    }
}

/// The registers of a connection add up, so each is a tariff: a suffix of two digits is its own
/// number, and the rarer ones with a letter are spread over the numbers above 99.
fn tariff(suffix: &str) -> Option<u8> {
    let number = suffix
        .parse()
        .ok()
        .filter(|number| (1..100).contains(number));
    let lettered = || {
        u16::from_str_radix(suffix, 36)
            .ok()
            .filter(|_| suffix.len() == 2)
    };
    number.or_else(|| Some(100 + (lettered()? % 155) as u8))
}
