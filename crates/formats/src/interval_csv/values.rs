//! From a row's cells to amounts.

use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity};

use super::Fault;
use super::value_columns::ValueColumn;
use super::vocabulary::{self, Flow, Meaning, is_missing, unit_in};
use super::words::Words;
use crate::decimal::{Decimal, evident_mark};
use crate::error::quoted;
use crate::table::{Row, narrow};
use crate::time::HOUR;
use crate::unit::Measure;
use crate::{CalorificValue, DecimalMark, Error, Fluid, Unit};

const DECIMAL_FLAG: &str = "--decimal point|comma";

/// What became of one cell.
#[derive(Clone, Copy)]
pub(super) enum Cell {
    Amount(Amount),
    Missing,
    /// Gas stated as energy, with nothing to make a volume of it.
    GasEnergy,
    /// Reported already.
    Bad,
}

/// A value whose interval is not known yet.
#[derive(Clone, Copy)]
pub(super) struct Amount {
    pub(super) channel: Channel,
    pub(super) number: Decimal,
    pub(super) unit: Unit,
    pub(super) quality: Quality,
    /// For a net value, the direction in which it says that nothing is left over.
    pub(super) opposite: Option<Quantity>,
}

pub(super) struct Interpreter {
    pub(super) status: Option<usize>,
    /// The status column answers the question "estimated?".
    pub(super) yes_is_estimated: bool,
    pub(super) given_unit: Option<Unit>,
    pub(super) forced_unit: Option<Unit>,
    pub(super) title_unit: Option<Unit>,
    pub(super) title_flow: Option<Flow>,
    pub(super) has_one_column: bool,
    /// Import and export have a column each, so a label cannot change their direction.
    pub(super) has_both_flows: bool,
    /// Rows in a unit of energy repeat what others give as a volume.
    pub(super) has_volume_rows: bool,
    /// Rows in a unit of energy were read as electricity, though nothing said so.
    pub(super) has_assumed_electricity: bool,
    pub(super) fluid: Option<Fluid>,
    pub(super) heat: Option<CalorificValue>,
    pub(super) mark: Option<DecimalMark>,
    pub(super) last_status: Option<(String, Quality)>,
}

/// A number and the unit after it, as in `0.25 kWh`.
pub(super) fn split_unit(cell: &str) -> (&str, Option<Unit>) {
    let start = cell.find(|c: char| c.is_alphabetic() && !"eE".contains(c));
    match start.and_then(|start| Some((start, Unit::from_symbol(&cell[start..])?))) {
        Some((start, unit)) => (cell[..start].trim_end(), Some(unit)),
        None => (cell, None),
    }
}

pub(super) fn is_number(cell: &str) -> bool {
    let fits = |mark| Decimal::parse_with(split_unit(cell).0, mark).is_some();
    fits(DecimalMark::Point) || fits(DecimalMark::Comma)
}

/// Whether a cell is empty or zero.
pub(super) fn is_nothing(cell: &str) -> bool {
    is_missing(cell)
        || split_unit(cell)
            .0
            .bytes()
            .all(|byte| b"0.,".contains(&byte))
}

pub(super) fn is_volume(cell: &str) -> bool {
    Unit::from_symbol(cell).is_some_and(|unit| unit.measure == Measure::Volume)
}

impl Interpreter {
    /// What the header of `column` says, overruled by the row's label. The unit is the label's alone.
    pub(super) fn meaning(&self, column: ValueColumn, label: Meaning) -> Meaning {
        let header = column.meaning;
        let flow = match label.vagueness {
            _ if self.has_both_flows => header.flow,
            0 => label.flow.or(header.flow),
            // "Electric usage" is too vague to overrule a header that says net or export.
            _ => (header.flow.filter(|flow| *flow != Flow::Import)).or(label.flow),
        };
        Meaning {
            flow: flow.or(header.flow).or(self.title_flow),
            tariff: if header.tariff == 0 {
                label.tariff
            } else {
                header.tariff
            },
            unit: label
                .unit
                .filter(|_| self.has_one_column || header.unit.is_none()),
            fluid: label.fluid.or(header.fluid),
            ..label
        }
    }

    pub(super) fn read(
        &mut self,
        row: &Row,
        column: ValueColumn,
        meaning: Meaning,
    ) -> Result<Cell, Fault> {
        let cell = row.cell(column.index);
        if column.index >= row.width() {
            return Err(String::from("the row ends before its value").into());
        } else if is_missing(cell) {
            return Ok(Cell::Missing);
        }
        let narrowed = (!cell.is_ascii()).then(|| String::from_iter(cell.chars().map(narrow)));
        let (text, own_unit) = split_unit(narrowed.as_deref().unwrap_or(cell));
        let number = self.number(text, row)?;
        let unit = self.unit(row, column, own_unit, meaning.unit)?;
        let is_net = meaning.flow == Some(Flow::Net);
        let is_export = meaning.flow == Some(Flow::Export) || is_net && number.is_negative();
        if number.is_negative() && !is_export {
            let flag = "--net-column COLUMN if that means feed-in";
            return Err(Fault::Misfit(
                format!("{} is negative", quoted(cell)),
                Some(flag),
            ));
        }
        let Some((quantity, unit)) = self.quantity(row, column, unit, is_export, meaning)? else {
            return Ok(Cell::GasEnergy);
        };
        unit.value(number, HOUR)
            .ok_or_else(|| format!("{} is too large", quoted(cell)))?;
        Ok(Cell::Amount(Amount {
            channel: Channel {
                tariff: meaning.tariff,
                ..Channel::total(quantity, Kind::Interval)
            },
            number,
            unit,
            quality: self.quality(row),
            opposite: unit.electrical(!is_export).filter(|_| is_net),
        }))
    }

    /// What is measured and in which unit; `None` for gas as energy that cannot be converted.
    fn quantity(
        &mut self,
        row: &Row,
        column: ValueColumn,
        unit: Unit,
        is_export: bool,
        meaning: Meaning,
    ) -> Result<Option<(Quantity, Unit)>, Error> {
        let fluid = meaning.fluid.or(self.fluid);
        // Only the unit tells rows of gas from rows of electricity.
        let is_unlabelled = column.unit_column.is_some()
            && self.has_one_column
            && meaning.fluid.is_none()
            && !meaning.is_certain;
        let as_gas = || Some((Quantity::Gas, unit.as_gas_volume(self.heat?)?));
        let quantity = match (unit.measure, fluid) {
            (Measure::Volume, _) if is_unlabelled && self.has_assumed_electricity => {
                let doubt = format!(
                    "line {} is a volume, so the rows of energy before it could be the same gas",
                    row.line()
                );
                let flag =
                    "--label-column with the column of units, and --label kWh=skip or kWh=import:0";
                return Err(Error::ambiguous(doubt, flag));
            }
            (Measure::Volume, Some(Fluid::Gas)) => Quantity::Gas,
            (Measure::Volume, Some(Fluid::Water)) => Quantity::Water,
            (Measure::Volume, None) => {
                let doubt = format!("line {}: the volume could be gas or water", row.line());
                return Err(Error::ambiguous(doubt, "--fluid gas|water"));
            }
            _ if self.has_volume_rows && column.unit_column.is_some() && !meaning.is_certain => {
                return Ok(None);
            }
            _ if meaning.fluid == Some(Fluid::Water) => return Ok(None),
            _ => match unit
                .electrical(is_export)
                .filter(|_| meaning.fluid.is_none())
            {
                Some(_) if fluid == Some(Fluid::Gas) && self.heat.is_some() => return Ok(as_gas()),
                Some(quantity) => {
                    self.has_assumed_electricity |= is_unlabelled;
                    quantity
                }
                None => return Ok(as_gas()),
            },
        };
        Ok(Some((quantity, unit)))
    }

    fn quality(&mut self, row: &Row) -> Quality {
        let Some(text) = self.status.map(|index| row.cell(index)) else {
            return Quality::Actual;
        };
        match &self.last_status {
            Some((last, quality)) if last == text => *quality,
            _ => {
                let quality = match self.yes_is_estimated && Words::new(text).has("yes y true 1") {
                    true => Quality::Estimated,
                    false => vocabulary::quality(text),
                };
                self.last_status = Some((text.to_owned(), quality));
                quality
            }
        }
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
                return Err(Error::ambiguous(doubt, DECIMAL_FLAG).into());
            }
        }
        let number = Decimal::parse_with(text, self.mark.unwrap_or(DecimalMark::Point));
        number.ok_or_else(|| match evident_mark(text) {
            Some(_) => Fault::Misfit(
                format!("{} has another decimal mark", quoted(text)),
                Some(DECIMAL_FLAG),
            ),
            None => format!("{} is not a number", quoted(text)).into(),
        })
    }

    /// `--unit` takes the place of a header's unit, but not of one that the row itself states.
    fn unit(
        &self,
        row: &Row,
        column: ValueColumn,
        in_cell: Option<Unit>,
        in_label: Option<Unit>,
    ) -> Result<Unit, Fault> {
        const FLAG: &str = "--unit Wh|kWh|kW|...";
        if let Some(unit) = self.forced_unit {
            return Ok(unit);
        }
        let beside = column.unit_column.map_or("", |index| row.cell(index));
        let in_column = || Unit::from_symbol(beside).or_else(|| unit_in(beside));
        let stated = in_cell.or_else(in_column).or(in_label);
        if let (Some(stated), Some(given)) = (stated, self.given_unit)
            && stated != given
            && stated.measure == given.measure
        {
            let doubt = format!("line {} states another unit than --unit", row.line());
            let flag = "no --unit, or --force-unit UNIT if the file is wrong";
            return Err(Error::ambiguous(doubt, flag).into());
        }
        // Beside a header that names the unit, a column called "unit" may be a dwelling.
        match stated.or(self.given_unit).or(column.meaning.unit) {
            Some(unit) => Ok(unit),
            None if !beside.is_empty() => {
                let message = format!("{} is no known unit", quoted(beside));
                Err(Fault::Misfit(message, Some(FLAG)))
            }
            None => self.title_unit.ok_or_else(|| {
                let doubt = format!("nothing gives the unit of the value on line {}", row.line());
                Error::ambiguous(doubt, FLAG).into()
            }),
        }
    }
}
