//! Values that nothing gives a direction are taken as consumption, if their times of day bear that out.
//!
//! Whatever its header calls it, most feed-in comes from the sun, and so there is none at night.

use super::columns::name_of;
use super::value_columns::ValueColumn;
use super::vocabulary::Flow;
use super::words::Words;
use crate::Error;
use crate::sink::Sink;
use crate::table::Row;
use crate::time::{DAY, HOUR};

/// A bit for each quarter hour of the day.
type Quarters = u128;

const NIGHT: Quarters = hours(0, 4) | hours(23, 24);
const MIDDAY: Quarters = hours(10, 15);
/// So many different times of day make a pattern.
const PATTERN: u32 = 3;

const fn hours(from: u32, to: u32) -> Quarters {
    (1 << (4 * to)) - (1 << (4 * from))
}

/// The guess that a column is consumption.
pub(super) struct AssumedImport {
    name: String,
    words: Words,
    with_values: Quarters,
    with_energy: Quarters,
}

impl AssumedImport {
    /// Beside a column of feed-in, one without a direction can only be consumption.
    pub(super) fn new(header: &Row, columns: &[ValueColumn]) -> Option<Self> {
        let is_feed_in =
            |c: &ValueColumn| (c.meaning.flow, c.meaning.vagueness) == (Some(Flow::Export), 0);
        if columns.iter().any(is_feed_in) {
            return None;
        }
        let column = columns.iter().find(|c| !c.meaning.names_series())?;
        Some(Self {
            name: name_of(header, column.index),
            words: Words::new(header.cell(column.index)),
            with_values: 0,
            with_energy: 0,
        })
    }

    /// Notes a value that was taken as consumption, `clock` seconds after midnight.
    pub(super) fn note(&mut self, clock: u32, has_energy: bool) {
        let quarter = 1 << (clock % DAY / (HOUR / 4));
        self.with_values |= quarter;
        self.with_energy |= if has_energy { quarter } else { 0 };
    }

    pub(super) fn verify(&self, sink: &mut Sink) -> Result<(), Error> {
        let (name, is_unknown) = (&self.name, self.words.has_unknown_word());
        // Daily totals all have one time of day, which says nothing.
        let is_used_at_night = self.with_energy & NIGHT != 0 && self.with_values.count_ones() > 1;
        let follows_the_sun = !is_used_at_night
            && (self.with_values & NIGHT).count_ones() >= PATTERN
            && (self.with_energy & MIDDAY).count_ones() >= PATTERN;
        let why = match () {
            () if self.with_energy == 0 => return Ok(()),
            () if follows_the_sun => "has energy by day and none at night, so it",
            () if self.words.names_delivery() => "names a delivery but not to whom, so it",
            () if is_unknown && !is_used_at_night => "names no known direction, and",
            () if is_unknown => {
                sink.notice(format!(
                    "the column {name} is taken as consumption, since it has energy at night; --export-column changes that"
                ));
                return Ok(());
            }
            () => return Ok(()),
        };
        Err(Error::ambiguous(
            format!("the column {name} {why} could be feed-in"),
            "--import-column or --export-column",
        ))
    }
}
