//! From a row's cells to readings.

use std::collections::HashMap;

use gridseal_protocol::reading::{Channel, Quality, Quantity, Reading};

use super::Fault;
use super::columns::ValueColumn;
use super::vocabulary::{self, Flow, Meaning, is_missing, unit_in};
use crate::decimal::{Decimal, evident_mark};
use crate::error::quoted;
use crate::table::Row;
use crate::time::kind_of;
use crate::unit::Measure;
use crate::{DecimalMark, Error, Fluid, Unit};

/// What became of one cell.
pub(super) enum Cell {
    Readings(Reading, Option<Reading>),
    Missing,
    /// Gas stated as energy, which no channel holds.
    GasEnergy,
}

pub(super) struct Interpreter {
    pub(super) label: Option<usize>,
    pub(super) unit_column: Option<usize>,
    pub(super) status: Option<usize>,
    pub(super) given_unit: Option<Unit>,
    pub(super) title_unit: Option<Unit>,
    /// Rows in a unit of energy repeat what others give as a volume.
    pub(super) has_volume_rows: bool,
    pub(super) fluid: Option<Fluid>,
    pub(super) mark: Option<DecimalMark>,
    pub(super) labels: Memo<Option<Meaning>>,
    pub(super) statuses: Memo<Quality>,
}

/// Remembers the meaning of the few texts that a column repeats.
pub(super) struct Memo<T>(HashMap<String, T>);

impl<T: Copy> Memo<T> {
    pub(super) fn new() -> Self {
        Self(HashMap::new())
    }

    fn get(&mut self, text: &str, work_out: fn(&str) -> T) -> T {
        self.0.get(text).copied().unwrap_or_else(|| {
            let meaning = work_out(text);
            if self.0.len() < 64 && text.len() < 256 {
                self.0.insert(text.to_owned(), meaning);
            }
            meaning
        })
    }
}

/// A number and the unit after it, as in `0.25 kWh`.
pub(super) fn split_unit(cell: &str) -> (&str, Option<Unit>) {
    let start = cell.find(|c: char| c.is_alphabetic() && !"eE".contains(c));
    match start.and_then(|start| Some((start, Unit::from_symbol(&cell[start..])?))) {
        Some((start, unit)) => (cell[..start].trim_end(), Some(unit)),
        None => (cell, None),
    }
}

impl Interpreter {
    pub(super) fn read(
        &mut self,
        row: &Row,
        column: ValueColumn,
        (time, seconds): (u32, u32),
    ) -> Result<Cell, Fault> {
        let cell = row.cell(column.index);
        if column.index >= row.width() {
            return Err(String::from("the row ends before its value").into());
        } else if is_missing(cell) {
            return Ok(Cell::Missing);
        }
        let (text, own_unit) = split_unit(cell);
        let number = self.number(text, row)?;
        let meaning = self.meaning(row, column.meaning)?;
        let unit = self.unit(row, own_unit, meaning)?;
        let is_export = match meaning.flow {
            Some(Flow::Export) => true,
            Some(Flow::Net) => number.is_negative(),
            _ if number.is_negative() => {
                return Err(format!(
                    "{} is negative; if that means feed-in, pass --net-column COLUMN",
                    quoted(cell)
                )
                .into());
            }
            _ => false,
        };
        let quantity = match (unit.electrical(is_export), meaning.fluid.or(self.fluid)) {
            (Some(_), _) if meaning.fluid.is_some() || self.has_volume_rows => {
                return Ok(Cell::GasEnergy);
            }
            (Some(quantity), _) => quantity,
            (None, Some(Fluid::Gas)) => Quantity::Gas,
            (None, Some(Fluid::Water)) => Quantity::Water,
            (None, None) => {
                let doubt = format!("line {}: the volume could be gas or water", row.line());
                return Err(Error::ambiguous(doubt, "--fluid gas|water").into());
            }
        };
        if unit.is_power && seconds == 0 {
            return Err(String::from("a power cannot be a running total").into());
        }
        let kind = kind_of(seconds);
        let status = self
            .status
            .map(|index| self.statuses.get(row.cell(index), vocabulary::quality));
        let reading = Reading {
            channel: Channel {
                tariff: meaning.tariff,
                ..Channel::total(quantity, kind)
            },
            time,
            seconds,
            value: unit
                .value(number, seconds)
                .ok_or_else(|| format!("{} is too large", quoted(cell)))?,
            quality: status.unwrap_or(Quality::Actual),
            restarted: false,
        };
        // A net value also says that nothing is left over in the other direction.
        let opposite = unit
            .electrical(!is_export)
            .filter(|_| meaning.flow == Some(Flow::Net));
        let zero = |quantity| Reading {
            channel: Channel {
                quantity,
                ..reading.channel
            },
            value: 0,
            ..reading
        };
        Ok(Cell::Readings(reading, opposite.map(zero)))
    }

    fn number(&mut self, text: &str, row: &Row) -> Result<Decimal, Fault> {
        if self.mark.is_none() && text.contains(['.', ',']) {
            self.mark = evident_mark(text);
            if self.mark.is_none() && Decimal::parse_with(text, DecimalMark::Point).is_some() {
                let doubt = format!(
                    "line {}: the mark in {} could set off decimals or thousands",
                    row.line(),
                    quoted(text)
                );
                return Err(Error::ambiguous(doubt, "--decimal point|comma").into());
            }
        }
        let number = Decimal::parse_with(text, self.mark.unwrap_or(DecimalMark::Point));
        Ok(number.ok_or_else(|| format!("{} is not a number", quoted(text)))?)
    }

    /// What the header says, overruled by the row's label.
    fn meaning(&mut self, row: &Row, header: Meaning) -> Result<Meaning, String> {
        let Some(text) = self.label.map(|index| row.cell(index)) else {
            return Ok(header);
        };
        let label = self.labels.get(text, Meaning::of_label);
        let label =
            label.ok_or_else(|| format!("{} is neither consumption nor feed-in", quoted(text)))?;
        // "Electric usage" is too vague to overrule a header that says net or export.
        let flow = if label.vagueness > 0 {
            header.flow.filter(|f| *f != Flow::Import).or(label.flow)
        } else {
            label.flow
        };
        Ok(Meaning {
            flow,
            unit: label.unit.or(header.unit),
            fluid: label.fluid.or(header.fluid),
            ..label
        })
    }

    fn unit(&self, row: &Row, own: Option<Unit>, meaning: Meaning) -> Result<Unit, Fault> {
        let in_column = self
            .unit_column
            .map(|index| row.cell(index))
            .filter(|cell| !cell.is_empty());
        match (self.given_unit.or(own), in_column) {
            (Some(unit), _) => Ok(unit),
            // Beside a header that names the unit, a column called "unit" may be a dwelling.
            (None, Some(cell)) => Ok(Unit::from_symbol(cell)
                .or_else(|| unit_in(cell))
                .or(meaning.unit)
                .ok_or_else(|| {
                    format!("{} is no known unit; --unit overrides it", quoted(cell))
                })?),
            (None, None) => meaning.unit.or(self.title_unit).ok_or_else(|| {
                let doubt = format!("nothing gives the unit of the value on line {}", row.line());
                Error::ambiguous(doubt, "--unit Wh|kWh|kW|...").into()
            }),
        }
    }
}

pub(super) fn is_volume(cell: &str) -> bool {
    Unit::from_symbol(cell).is_some_and(|unit| unit.measure == Measure::Volume)
}
