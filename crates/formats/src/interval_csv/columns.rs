//! Which column holds what: by the flags, then by the headers, checked against the first rows.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use super::header::{MAX_COLUMNS, find, roles};
use super::labels::Labels;
use super::time_columns::{TimeColumns, When};
use super::unread::Unread;
use super::value_columns::{ValueColumn, ValueColumns};
use super::vocabulary::Role;
use crate::error::quoted;
use crate::table::Row;
use crate::{CsvOptions, Error};

/// How many rows are used to tell the columns apart.
const MAX_ROWS: usize = 200;

pub(super) struct Columns {
    pub(super) meter: Option<usize>,
    pub(super) time: TimeColumns,
    pub(super) duration: Option<usize>,
    pub(super) values: Vec<ValueColumn>,
    pub(super) unread: Unread,
    /// The column that `--label-column` names.
    pub(super) label: Option<usize>,
    pub(super) units: Vec<usize>,
    pub(super) status: Option<usize>,
    /// The line below the header, if it gives the units.
    pub(super) units_line: Option<u64>,
    /// Columns with none of these jobs. Any of them may hold labels.
    pub(super) spare: Vec<usize>,
}

/// A header, and the first rows below it.
pub(super) struct Sample<'a> {
    pub(super) header: &'a Row,
    pub(super) rows: &'a [&'a Row],
    pub(super) roles: &'a [(usize, Role)],
}

impl Columns {
    pub(super) fn find(header: &Row, rows: &[&Row], options: &CsvOptions) -> Result<Self, Error> {
        let sample = Sample {
            header,
            rows: &rows[..rows.len().min(MAX_ROWS)],
            roles: &roles(header),
        };
        let time = TimeColumns::find(&sample, options)?;
        let ValueColumns {
            read: values,
            passed_over,
            units,
            units_line,
        } = ValueColumns::find(&sample, time.when, options)?;
        let label = sample.named_by(&options.label_column)?;
        let meter = sample.named_by(&options.meter_column)?;
        let meter = meter.or_else(|| sample.meter().filter(|index| Some(*index) != label));
        let first = |wanted| sample.having(wanted).next();
        let duration = first(|role| matches!(role, Role::Duration));
        let status = first(|role| matches!(role, Role::Status));
        let When { date, clock, .. } = time.when;
        let taken: HashSet<_> = ([meter, label, duration, status, date, clock].into_iter())
            .flatten()
            .chain(sample.having(|role| matches!(role, Role::Time(_))))
            .chain(values.iter().map(|column| column.index))
            .chain(passed_over.iter().map(|column| column.index))
            .chain(units.iter().copied())
            .collect();
        let spare: Vec<_> = sample
            .indexes()
            .filter(|index| !taken.contains(index))
            .collect();
        let timed = Sample {
            rows: &sample.timed_rows(time.when),
            ..sample
        };
        Ok(Self {
            unread: Unread::find(&timed, &values, &passed_over, &spare, options),
            spare,
            meter,
            time,
            duration,
            values,
            label,
            units,
            status,
            units_line,
        })
    }

    /// The values of `row`.
    pub(super) fn cells<'a>(&self, row: &'a Row) -> impl Iterator<Item = &'a str> {
        self.values.iter().map(|column| row.cell(column.index))
    }

    /// Whether `row` has neither time nor value, as below the shorter of two tables side by side.
    pub(super) fn are_empty_in(&self, row: &Row) -> bool {
        let When { date, clock, .. } = self.time.when;
        let times = date.into_iter().chain(clock).map(|index| row.cell(index));
        times.chain(self.cells(row)).all(str::is_empty)
    }

    /// A key that differs between rows that give different series for one time.
    pub(super) fn series(&self, labels: &Labels, row: &Row) -> u64 {
        let mut hasher = DefaultHasher::new();
        let columns = labels
            .columns()
            .chain(self.meter)
            .chain(self.units.iter().copied());
        columns.for_each(|index| row.cell(index).hash(&mut hasher));
        hasher.finish()
    }
}

impl<'a> Sample<'a> {
    /// The rows that are no footers, units or other remarks.
    pub(super) fn timed_rows(&self, when: When) -> Vec<&'a Row> {
        let rows = self.rows.iter().copied();
        rows.filter(|row| when.read(row).is_ok()).collect()
    }

    pub(super) fn indexes(&self) -> Range<usize> {
        0..self.width().min(MAX_COLUMNS)
    }

    pub(super) fn role(&self, index: usize) -> Option<Role> {
        let found = self.roles.iter().find(|(other, _)| *other == index);
        found.map(|(_, role)| *role)
    }

    fn having(&self, wanted: fn(&Role) -> bool) -> impl Iterator<Item = usize> {
        self.roles
            .iter()
            .filter(move |(_, role)| wanted(role))
            .map(|(index, _)| *index)
    }

    pub(super) fn cells(&self, index: usize) -> impl Iterator<Item = &str> {
        self.rows.iter().map(move |row| row.cell(index))
    }

    fn width(&self) -> usize {
        let widths = self.rows.iter().map(|row| row.width());
        widths.fold(self.header.width(), usize::max)
    }

    /// The column that a flag names, if the flag is given.
    pub(super) fn named_by(&self, flag: &Option<String>) -> Result<Option<usize>, Error> {
        flag.as_ref().map(|name| self.named(name)).transpose()
    }

    pub(super) fn named(&self, name: &str) -> Result<usize, Error> {
        find(self.header, name)
            .filter(|index| *index < self.width())
            .ok_or_else(|| {
                let names: Vec<_> = self.header.cells().take(20).map(quoted).collect();
                Error::Unreadable(format!(
                    "there is no column {name:?} in the header [{}]",
                    names.join(", ")
                ))
            })
    }

    fn meter(&self) -> Option<usize> {
        let ranked = self.roles.iter().filter_map(|(index, role)| match role {
            Role::Meter(rank) => Some((*rank, *index)),
            _ => None,
        });
        let is_id = |(rank, index): &(usize, usize)| {
            // A bare "id" that never repeats numbers the rows.
            let is_row_number = *rank == Role::VAGUEST_METER
                && self.cells(*index).collect::<HashSet<_>>().len() * 2 > self.rows.len();
            !is_row_number && self.cells(*index).any(|cell| !cell.is_empty())
        };
        ranked.filter(is_id).min().map(|(_, index)| index)
    }
}

/// A column as a flag can name it: by its header if that leads to it, or else by its number.
pub(super) fn name_of(header: &Row, index: usize) -> String {
    match header.cell(index) {
        "" => (index + 1).to_string(),
        name if find(header, name) == Some(index) => quoted(name),
        name => format!("{} ({})", index + 1, quoted(name)),
    }
}
