//! Columns that are not read. One that could be energy stops the read at its first value.

use std::collections::HashSet;

use super::columns::{Sample, name_of};
use super::header::named_values;
use super::value_columns::{VALUE_FLAGS, ValueColumn};
use super::values::{is_nothing, is_number, split_unit};
use super::vocabulary::{Role, is_missing};
use super::words::Words;
use crate::table::Row;
use crate::{CsvOptions, Error};

pub(super) struct Unread {
    /// Columns of amounts, of which the user is told.
    pub(super) notable: Vec<usize>,
    /// Each with the fewest decimals of a number that counts as a value in it.
    watched: Vec<(usize, usize)>,
}

impl Unread {
    pub(super) fn find(
        sample: &Sample,
        read: &[ValueColumn],
        passed_over: &[ValueColumn],
        spare: &[usize],
        options: &CsvOptions,
    ) -> Self {
        let words = |index| Words::new(sample.header.cell(index));
        let unknown = Vec::from_iter(spare.iter().copied().filter(|index| {
            sample.role(*index).is_none()
                && !sample.header.cell(*index).contains(['$', '€', '£', '%'])
                && !words(*index).names_something_else()
        }));
        let notable = (passed_over.iter().map(|column| column.index))
            .chain(
                unknown
                    .iter()
                    .copied()
                    .filter(|index| most_decimals(sample, *index) > 0),
            )
            .collect();
        if named_values(options).next().is_some() {
            let watched = Vec::new();
            return Self { notable, watched };
        }

        // It gave way to another column only because it was taken for the same series.
        let may_be_feed_in = |ValueColumn { index, meaning, .. }: &&ValueColumn| {
            let words = words(*index);
            let is_explained = meaning.names_series()
                || meaning.unit.is_some()
                || words.names_registers()
                || words.names_something_else()
                || words.names_side_figure(meaning.unit);
            words.names_delivery() || words.has_unknown_word() && !is_explained
        };
        let read_decimals: Vec<_> = read
            .iter()
            .map(|c| most_decimals(sample, c.index))
            .collect();
        let is_like_the_values = |index: &usize| {
            let places = read
                .iter()
                .flat_map(|c| c.unit_column.into_iter().chain([c.index]));
            let is_beside = { places }.any(|place| place.abs_diff(*index) == 1);
            let decimals = most_decimals(sample, *index);
            (is_beside || decimals > 0 && read_decimals.contains(&decimals))
                && !sample.header.cell(*index).is_empty()
                && !words(*index).names_total()
                && may_be_energy(sample, *index)
        };
        let has_only_fractions = !read_decimals.contains(&0);
        let plausible = (passed_over.iter().filter(may_be_feed_in).map(|c| c.index))
            .chain(unknown)
            .filter(is_like_the_values)
            .map(|index| (index, usize::from(has_only_fractions)));
        // These have the header of values, and only text in the first rows.
        let is_late = |index: &usize| matches!(sample.role(*index), Some(Role::Value(_)));
        let late = spare
            .iter()
            .copied()
            .filter(is_late)
            .map(|index| (index, 0));
        let watched = plausible.chain(late).collect();
        Self { notable, watched }
    }

    pub(super) fn check(&self, header: &Row, row: &Row) -> Result<(), Error> {
        let has_value = |(index, fewest): &&(usize, usize)| {
            let cell = row.cell(*index);
            is_number(cell) && !is_nothing(cell) && decimals(cell) >= *fewest
        };
        let Some((index, _)) = self.watched.iter().find(has_value) else {
            return Ok(());
        };
        let doubt = format!(
            "the column {} could be energy too, and has a value on line {}",
            name_of(header, *index),
            row.line()
        );
        Err(Error::ambiguous(doubt, VALUE_FLAGS))
    }
}

fn decimals(number: &str) -> usize {
    let parts = split_unit(number).0.rsplit_once(['.', ',']);
    parts.map_or(0, |(_, fraction)| fraction.len())
}

fn most_decimals(sample: &Sample, index: usize) -> usize {
    let numbers = sample.cells(index).filter(|cell| is_number(cell));
    numbers.map(decimals).max().unwrap_or(0)
}

/// Whether a column has only numbers, which are neither a constant, nor codes, nor a count of rows.
fn may_be_energy(sample: &Sample, index: usize) -> bool {
    const MAX_CODES: usize = 4;
    let cells: Vec<_> = sample
        .cells(index)
        .filter(|cell| !is_missing(cell))
        .collect();
    if cells.iter().all(|cell| is_nothing(cell)) {
        return true;
    }
    let different = cells.iter().collect::<HashSet<_>>().len();
    let integers: Option<Vec<i64>> = cells.iter().map(|cell| cell.parse().ok()).collect();
    let repeats = different * 4 <= cells.len();
    let is_something_else = match integers {
        None => different == 1 && repeats,
        Some(integers) => {
            different <= MAX_CODES && repeats
                || integers
                    .windows(2)
                    .all(|pair| pair[0].abs_diff(pair[1]) <= 1)
        }
    };
    cells.iter().all(|cell| is_number(cell)) && !is_something_else
}
