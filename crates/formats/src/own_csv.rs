//! Reads back a CSV export, in which every field of a reading has its own column.

use std::io::BufRead;

use gridseal_protocol::reading::{Channel, Quality, Quantity, Reading};
use jiff::Timestamp;

use crate::decimal::Decimal;
use crate::error::quoted;
use crate::export::COLUMNS;
use crate::reader::Progress;
use crate::sink::Sink;
use crate::table::{Body, Row};
use crate::time::{kind_of, span};
use crate::{Error, names};

pub(crate) struct OwnCsv<R>(pub(crate) Body<R>);

pub(crate) fn is_own_header(header: &Row) -> bool {
    COLUMNS
        .split(',')
        .enumerate()
        .all(|(index, name)| header.cell(index) == name)
}

impl<R: BufRead> OwnCsv<R> {
    pub(crate) fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        match self.0.next_row()? {
            Some(Ok(row)) => match reading(&row) {
                Ok(reading) => {
                    if let Some(meter) = sink.meter(row.cell(0))? {
                        sink.reading(&meter, row.line(), reading);
                    }
                }
                Err(message) => sink.bad_row(row.line(), message),
            },
            Some(Err(problem)) => sink.problem(problem),
            None => return Ok(Progress::Done),
        }
        Ok(Progress::More)
    }
}

fn field<T>(row: &Row, index: usize, parse: impl Fn(&str) -> Option<T>) -> Result<T, String> {
    parse(row.cell(index)).ok_or_else(|| {
        let name = COLUMNS.split(',').nth(index).unwrap_or("field");
        format!("{} is not a valid {name}", quoted(row.cell(index)))
    })
}

fn reading(row: &Row) -> Result<Reading, String> {
    let quantity = field(row, 2, |cell| {
        (0..)
            .map_while(Quantity::from_code)
            .find(|q| names::quantity(*q) == cell)
    })?;
    let unix = |cell: &str| Some(cell.parse::<Timestamp>().ok()?.as_second());
    let (time, seconds) = span(field(row, 5, unix)?, field(row, 6, unix)?)?;
    let kind = kind_of(seconds);
    field(row, 3, |cell| (cell == names::kind(kind)).then_some(()))?;
    field(row, 8, |cell| (cell == names::unit(quantity)).then_some(()))?;
    Ok(Reading {
        channel: Channel {
            device: field(row, 1, |cell| cell.parse().ok())?,
            quantity,
            kind,
            tariff: field(row, 4, |cell| cell.parse().ok())?,
        },
        time,
        seconds,
        value: field(row, 7, |cell| {
            Decimal::parse(cell)
                .filter(|number| !number.is_negative())?
                .scaled(1000, 1)
        })?,
        quality: field(row, 9, |cell| {
            (0..)
                .map_while(Quality::from_code)
                .find(|q| names::quality(*q) == cell)
        })?,
        restarted: row.cell(10).eq_ignore_ascii_case("true"),
    })
}
