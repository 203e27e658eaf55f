//! Which columns hold the values to read, and which give their units.

use super::columns::{Sample, name_of};
use super::header::{may_be_value, named_values};
use super::time_columns::When;
use super::values::is_number;
use super::vocabulary::{Flow, Meaning, Role, unit_in};
use super::words::Words;
use crate::table::Row;
use crate::unit::Measure;
use crate::{CsvOptions, Error, Fluid, Unit};

pub(super) const VALUE_FLAGS: &str =
    "--import-column, --export-column or --net-column for every column to read";

#[derive(Clone, Copy)]
pub(super) struct ValueColumn {
    pub(super) index: usize,
    pub(super) meaning: Meaning,
    pub(super) unit_column: Option<usize>,
}

pub(super) struct ValueColumns {
    pub(super) read: Vec<ValueColumn>,
    /// They have the header and the cells of values too.
    pub(super) passed_over: Vec<ValueColumn>,
    pub(super) units: Vec<usize>,
    /// The line below the header, if it gives the units.
    pub(super) units_line: Option<u64>,
}

impl ValueColumns {
    pub(super) fn find(sample: &Sample, when: When, options: &CsvOptions) -> Result<Self, Error> {
        let may_have_values =
            |index| sample.rows.is_empty() || sample.cells(index).any(may_be_value);
        let column = |index, meaning| ValueColumn {
            index,
            meaning,
            unit_column: None,
        };
        let mut found =
            Vec::from_iter(sample.roles.iter().filter_map(|(index, role)| match role {
                Role::Value(meaning) if may_have_values(*index) => Some(column(*index, *meaning)),
                _ => None,
            }));
        let mut named = Vec::new();
        for (name, flow, tariff) in named_values(options) {
            let index = sample.named(name)?;
            let meaning = Meaning {
                flow: Some(flow),
                tariff,
                ..Meaning::of_header(sample.header.cell(index))
            };
            named.push(column(index, meaning));
        }

        let timed = Sample {
            rows: &sample.timed_rows(when),
            ..*sample
        };
        let units: Vec<_> = sample
            .indexes()
            .filter(|index| holds_units(&timed, *index))
            .collect();
        let indexes = || found.iter().chain(&named).map(|column| column.index);
        let has_unit = |row: &Row| indexes().any(|index| is_unit(row.cell(index)));
        let below = (sample.rows.first()).filter(|row| when.read(row).is_err() && has_unit(row));
        let units_lead = units.first().copied() < indexes().min();
        for column in found.iter_mut().chain(&mut named) {
            let unit_below = || unit_in(below?.cell(column.index));
            column.meaning.unit = column.meaning.unit.or_else(unit_below);
            column.find_unit_column(&timed, &units, units_lead);
        }

        let read = match named.is_empty() {
            true => choose(sample, found.clone())?,
            false => named,
        };
        found.retain(|column| read.iter().all(|other| other.index != column.index));
        Ok(Self {
            read,
            passed_over: found,
            units,
            units_line: below.map(|row| row.line()),
        })
    }
}

impl ValueColumn {
    /// Takes the nearest of `units`, which stand before their values if they `lead`.
    fn find_unit_column(&mut self, sample: &Sample, units: &[usize], lead: bool) {
        let nearest = match (units, lead) {
            ([only], _) => Some(only),
            (_, true) => units.iter().rfind(|unit| **unit < self.index),
            (_, false) => units.iter().find(|unit| **unit > self.index),
        };
        let is_another_columns = |unit: &usize| {
            let beside = if lead {
                unit + 1
            } else {
                unit.saturating_sub(1)
            };
            beside != self.index && sample.cells(beside).any(is_number)
        };
        self.unit_column = nearest
            .copied()
            .filter(|unit| self.meaning.unit.is_none() || !is_another_columns(unit));
        // Units of their own tell columns apart, as units in their headers would.
        if let (Some(unit), None, [_, _, ..]) = (self.unit_column, self.meaning.unit, units) {
            self.meaning.unit = sample.cells(unit).find_map(Unit::from_symbol);
        }
    }

    fn measure(&self) -> Option<Measure> {
        self.meaning.unit.map(|unit| unit.measure)
    }

    fn series(&self) -> (Flow, u8, Measure, Option<Fluid>) {
        let Meaning {
            flow,
            tariff,
            fluid,
            ..
        } = self.meaning;
        let measure = fluid.map(|_| Measure::Volume).or(self.measure());
        let flow = flow.unwrap_or(Flow::Import);
        (flow, tariff, measure.unwrap_or(Measure::Active), fluid)
    }

    /// Each of these makes a column less fit than another for the same series.
    fn flaws(&self, header: &Row) -> [bool; 4] {
        let meaning = self.meaning;
        [
            meaning.unit.is_some_and(|unit| unit.is_power),
            meaning.fluid.is_some() && self.measure() != Some(Measure::Volume),
            Words::new(header.cell(self.index)).names_registers(),
            meaning.flow.is_none() && meaning.unit.is_none(),
        ]
    }
}

fn is_unit(cell: &str) -> bool {
    Unit::from_symbol(cell.trim_matches(['(', ')', '[', ']'])).is_some()
}

/// Whether the header says so, or most cells show it. A lone W or L may be any code.
fn holds_units(sample: &Sample, index: usize) -> bool {
    let cells = || sample.cells(index).filter(|cell| !cell.is_empty());
    let symbols = cells().filter(|cell| cell.len() > 1 && is_unit(cell));
    matches!(sample.role(index), Some(Role::Unit)) || symbols.count() * 2 > cells().count()
}

/// One column for each series. Without a reason to prefer one of two, the user must choose.
fn choose(sample: &Sample, mut found: Vec<ValueColumn>) -> Result<Vec<ValueColumn>, Error> {
    let header = sample.header;
    let is_main =
        |c: &ValueColumn| !Words::new(header.cell(c.index)).names_side_figure(c.meaning.unit);
    if found.iter().any(is_main) {
        found.retain(is_main);
    }
    // Net is import less export, so it must never be read beside them.
    let is_net = |c: &ValueColumn| c.meaning.flow == Some(Flow::Net);
    let has_import = found.iter().any(|c| {
        (c.meaning.flow, c.meaning.fluid) == (Some(Flow::Import), None)
            && sample.cells(c.index).any(is_number)
    });
    if has_import {
        found.retain(|column| !is_net(column));
    } else if found.iter().any(is_net) {
        found.retain(|column| is_net(column) || column.meaning.fluid.is_some());
    }
    found.sort_by_cached_key(|column| column.flaws(header));
    let mut chosen: Vec<ValueColumn> = Vec::new();
    for column in found {
        match chosen
            .iter()
            .find(|other| other.series() == column.series())
        {
            None => chosen.push(column),
            Some(other) if other.flaws(header) == column.flaws(header) => {
                let [a, b] = [other, &column].map(|column| name_of(header, column.index));
                let doubt = format!("the columns {a} and {b} could both hold the same series");
                return Err(Error::ambiguous(doubt, VALUE_FLAGS));
            }
            Some(_) => {}
        }
    }
    if chosen.is_empty() {
        let line = sample.rows.first().map_or(header.line(), |row| row.line());
        let doubt = format!("no column holds numbers from line {line} on");
        return Err(Error::ambiguous(doubt, VALUE_FLAGS));
    }
    Ok(chosen)
}
