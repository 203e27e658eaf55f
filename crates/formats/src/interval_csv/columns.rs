//! Which column holds what: by the flags, then by the headers, checked against the first rows.

use std::collections::HashSet;

use super::header::{find, may_be_value, named_values};
use super::stamp::Stamp;
use super::vocabulary::{Flow, Meaning, Role, Words};
use crate::error::quoted;
use crate::table::{self, Row};
use crate::unit::Measure;
use crate::{CsvOptions, Edge, Error};

/// The one or two columns that give a time.
#[derive(Clone, Copy, Default)]
pub(super) struct When {
    pub(super) date: Option<usize>,
    pub(super) clock: Option<usize>,
}

#[derive(Clone, Copy)]
pub(super) struct ValueColumn {
    pub(super) index: usize,
    pub(super) meaning: Meaning,
}

pub(super) struct Columns {
    pub(super) meter: Option<usize>,
    pub(super) when: When,
    /// The edge of its interval that `when` is, if a header says.
    pub(super) edge: Option<Edge>,
    pub(super) until: When,
    pub(super) duration: Option<usize>,
    pub(super) values: Vec<ValueColumn>,
    /// Columns that look like values and are not read.
    pub(super) unused: Vec<usize>,
    pub(super) label: Option<usize>,
    pub(super) unit: Option<usize>,
    pub(super) status: Option<usize>,
}

/// A header, and the first rows below it.
struct Sample<'a> {
    header: &'a Row,
    rows: &'a [&'a Row],
    roles: Vec<(usize, Role)>,
}

impl Columns {
    pub(super) fn find(header: &Row, rows: &[&Row], options: &CsvOptions) -> Result<Self, Error> {
        let roles = header
            .cells()
            .enumerate()
            .filter_map(|(i, cell)| Some((i, Role::of(cell)?)));
        let sample = Sample {
            header,
            rows,
            roles: roles.collect(),
        };
        let (when, edge, until) = sample.times(options)?;
        let values = sample.values(options)?;
        let is_unused = |index: &usize| values.iter().all(|column| column.index != *index);
        let is_label = |index: &usize| {
            sample
                .cells(*index)
                .any(|cell| Meaning::of_label(cell).is_some())
        };
        // "Quantity" is the value in some layouts and says what the value is in others.
        let labels = sample
            .having(|role| matches!(role, Role::Label))
            .chain(table::column(header, &["quantity"]));
        let label = labels
            .filter(is_unused)
            .find(is_label)
            .filter(|_| values.len() == 1);
        Ok(Self {
            meter: match &options.meter_column {
                Some(name) => Some(sample.named(name)?),
                None => sample.meter(),
            },
            when,
            edge,
            until,
            duration: sample.having(|role| matches!(role, Role::Duration)).next(),
            unused: sample
                .found_values()
                .map(|column| column.index)
                .filter(is_unused)
                .collect(),
            label,
            unit: sample.having(|role| matches!(role, Role::Unit)).next(),
            status: sample.having(|role| matches!(role, Role::Status)).next(),
            values,
        })
    }
}

impl Sample<'_> {
    fn having(&self, wanted: fn(&Role) -> bool) -> impl Iterator<Item = usize> {
        self.roles
            .iter()
            .filter(move |(_, role)| wanted(role))
            .map(|(index, _)| *index)
    }

    fn cells(&self, index: usize) -> impl Iterator<Item = &str> {
        self.rows.iter().map(move |row| row.cell(index))
    }

    fn named(&self, name: &str) -> Result<usize, Error> {
        let width = self
            .rows
            .iter()
            .map(|row| row.width())
            .fold(self.header.width(), usize::max);
        find(self.header, name)
            .filter(|index| *index < width)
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

    /// The columns whose headers name `edge`, told apart by what is in them.
    fn when(&self, edge: Option<Edge>) -> When {
        let (mut whole, mut date, mut clock) = (None, None, None);
        for (index, role) in self.roles.iter().rev() {
            if !matches!(role, Role::Time(named) if *named == edge) {
                continue;
            }
            let stamps = || {
                self.cells(*index)
                    .filter_map(|cell| Some(Stamp::parse_range(cell)?.0))
            };
            let dated = stamps().filter(|stamp| stamp.date.is_some()).count();
            if dated * 2 < stamps().count() {
                clock = Some(*index);
            } else if stamps()
                .any(|stamp| stamp.clock.is_some_and(|clock| clock > 0) || stamp.offset.is_some())
            {
                // Of a local and a UTC column, the one that needs no zone is better.
                let is_absolute = stamps().any(|stamp| stamp.offset.is_some())
                    || Words::new(self.header.cell(*index)).has("utc gmt");
                whole = whole
                    .filter(|(_, was_absolute)| *was_absolute && !is_absolute)
                    .or(Some((*index, is_absolute)));
            } else if dated > 0 {
                date = Some(*index);
            }
        }
        match whole {
            Some((index, _)) => When {
                date: Some(index),
                clock: None,
            },
            None => When { date, clock },
        }
    }

    fn times(&self, options: &CsvOptions) -> Result<(When, Option<Edge>, When), Error> {
        let [start, plain, end] =
            [Some(Edge::Start), None, Some(Edge::End)].map(|edge| self.when(edge));
        let is_given = |when: When| when.date.or(when.clock).is_some();
        let has_clock = |when: When| {
            let timed = |index| {
                self.cells(index)
                    .filter_map(Stamp::parse_range)
                    .any(|(s, _)| s.clock.is_some())
            };
            when.clock.is_some() || when.date.is_some_and(timed)
        };
        let dated = |when: When| When {
            date: when.date.or(plain.date),
            ..when
        };
        let mut found = match (is_given(start), is_given(end)) {
            (true, _) if !has_clock(start) && plain.clock.is_some() => (
                When {
                    clock: plain.clock,
                    ..start
                },
                Some(Edge::Start),
                When::default(),
            ),
            (true, _) => (dated(start), Some(Edge::Start), end),
            (false, true) if has_clock(plain) => (plain, Some(Edge::Start), end),
            (false, true) => (dated(end), Some(Edge::End), When::default()),
            (false, false) => (plain, None, When::default()),
        };
        let date = options
            .date_column
            .as_ref()
            .map(|name| self.named(name))
            .transpose()?;
        if let Some(name) = &options.time_column {
            let index = self.named(name)?;
            let has_date = self
                .cells(index)
                .filter_map(Stamp::parse_range)
                .any(|(s, _)| s.date.is_some());
            let when = match has_date && date.is_none() {
                true => When {
                    date: Some(index),
                    clock: None,
                },
                false => When {
                    clock: Some(index),
                    ..found.0
                },
            };
            let edge = match Role::of(self.header.cell(index)) {
                Some(Role::Time(edge)) => edge,
                _ => None,
            };
            found = (
                when,
                edge,
                if edge == Some(Edge::Start) {
                    end
                } else {
                    When::default()
                },
            );
        }
        found.0.date = date.or(found.0.date);
        if let (None, Some(row)) = (found.0.date, self.rows.first()) {
            let index = self
                .having(|role| matches!(role, Role::Time(_)))
                .next()
                .unwrap_or(0);
            let doubt = format!(
                "no column holds dates in a known form (line {} has {})",
                row.line(),
                quoted(row.cell(index))
            );
            return Err(Error::ambiguous(
                doubt,
                "--time-column COLUMN, or write them as 2024-01-31 13:30",
            ));
        }
        Ok(found)
    }

    fn found_values(&self) -> impl Iterator<Item = ValueColumn> {
        self.roles.iter().filter_map(|(index, role)| match role {
            Role::Value(meaning)
                if self.rows.is_empty() || self.cells(*index).any(may_be_value) =>
            {
                Some(ValueColumn {
                    index: *index,
                    meaning: *meaning,
                })
            }
            _ => None,
        })
    }

    fn values(&self, options: &CsvOptions) -> Result<Vec<ValueColumn>, Error> {
        let mut chosen = Vec::new();
        for (name, flow, tariff) in named_values(options) {
            let index = self.named(name)?;
            let meaning = Meaning {
                flow: Some(flow),
                tariff,
                ..Meaning::of_header(self.header.cell(index))
            };
            chosen.push(ValueColumn { index, meaning });
        }
        if !chosen.is_empty() {
            return Ok(chosen);
        }
        let series = |meaning: Meaning| {
            let measure = meaning.unit.map_or(Measure::Active, |unit| unit.measure);
            (
                meaning.flow.unwrap_or(Flow::Import),
                meaning.tariff,
                measure,
                meaning.fluid,
            )
        };
        let rank = |meaning: Meaning| {
            (
                meaning.unit.is_some_and(|unit| unit.is_power),
                meaning.vagueness,
                meaning.unit.is_none(),
            )
        };
        let mut found: Vec<_> = self.found_values().collect();
        // Net is import less export, so it must never be read beside them.
        if found
            .iter()
            .any(|c| c.meaning.flow == Some(Flow::Import) && c.meaning.fluid.is_none())
        {
            found.retain(|column| column.meaning.flow != Some(Flow::Net));
        } else if found
            .iter()
            .any(|column| column.meaning.flow == Some(Flow::Net))
        {
            found.retain(|column| {
                column.meaning.flow == Some(Flow::Net) || column.meaning.fluid.is_some()
            });
        }
        found.sort_by_key(|column| rank(column.meaning));
        for column in found {
            match chosen
                .iter()
                .find(|other| series(other.meaning) == series(column.meaning))
            {
                None => chosen.push(column),
                Some(other) if rank(other.meaning) == rank(column.meaning) => {
                    let [a, b] =
                        [other, &column].map(|column| quoted(self.header.cell(column.index)));
                    let doubt = format!("the columns {a} and {b} could both hold the same series");
                    return Err(Error::ambiguous(doubt, VALUE_FLAGS));
                }
                Some(_) => {}
            }
        }
        if chosen.is_empty() {
            let line = self
                .rows
                .first()
                .map_or(self.header.line(), |row| row.line());
            return Err(Error::ambiguous(
                format!("no column holds numbers from line {line} on"),
                VALUE_FLAGS,
            ));
        }
        Ok(chosen)
    }
}

const VALUE_FLAGS: &str = "--import-column, --export-column or --net-column";
