//! Gives every table the same shape: a row for each interval, with its date in it.
//!
//! A table may instead have a row for each day and a column for each time of day, or write a date
//! once above or beside the times that belong to it.

use std::io::BufRead;
use std::ops::Range;

use super::stamp::Stamp;
use super::vocabulary::Role;
use super::words::Words;
use crate::table::{Body, Row};
use crate::time::DAY;
use crate::{Error, Problem};

const MIN_TIMES: usize = 12;

/// The adjacent columns of `header` whose times divide a whole day evenly.
pub(super) fn time_columns(header: &Row) -> Option<Range<usize>> {
    if header.width() <= MIN_TIMES {
        return None;
    }
    let clock = |cell: &str| {
        let (stamp, _) = Stamp::parse_range(cell)?;
        stamp.clock.filter(|_| stamp.date.is_none())
    };
    let first = header.cells().position(|cell| clock(cell).is_some())?;
    let clocks: Vec<_> = header.cells().skip(first).map_while(clock).collect();
    let step = DAY / clocks.len() as u32;
    let is_even = clocks.len() >= MIN_TIMES
        && step * clocks.len() as u32 == DAY
        && clocks[0] <= step
        && clocks.windows(2).all(|w| (w[0] + step) % DAY == w[1] % DAY);
    is_even.then_some(first..first + clocks.len())
}

/// The rows below a header, one for each interval.
pub(super) struct Rows<R> {
    body: Body<R>,
    pub(super) header: Row,
    times: Option<Range<usize>>,
    /// The day that is being spread out, and its columns that are left.
    day: (Row, Range<usize>),
    /// The first column of times, in which a date may stand for the rows below it.
    date_column: usize,
    last_date: Option<String>,
    /// A row that was read to see what the one before it is.
    peeked: Option<Result<Row, Problem>>,
}

impl<R: BufRead> Rows<R> {
    pub(super) fn new(body: Body<R>) -> Self {
        let (given, times) = (&body.header, time_columns(&body.header));
        let header = match &times {
            None => given.clone(),
            Some(times) => {
                // A day's total is no series of its own.
                let is_value = |name: &str| matches!(Role::of(name), Some(Role::Value(_)));
                let names = others(given, times).map(|name| if is_value(name) { "" } else { name });
                Row::new(given.line(), names.chain(["time", "value"]))
            }
        };
        let is_time = |name| matches!(Role::of(name), Some(Role::Time(_)));
        let date_column = header.cells().position(is_time).unwrap_or(0);
        Self {
            date_column,
            last_date: None,
            peeked: None,
            body,
            header,
            times,
            day: (Row::default(), 0..0),
        }
    }

    /// For a table of days, the headers of its totals, which may name the unit.
    pub(super) fn totals(&self) -> Option<Row> {
        let names = others(&self.body.header, self.times.as_ref()?);
        let totals = names.filter(|name| Words::new(name).names_total());
        Some(Row::new(self.header.line(), totals))
    }

    pub(super) fn delimiter(&self) -> char {
        self.body.delimiter()
    }

    pub(super) fn encoding_notice(&self) -> Option<String> {
        self.body.encoding_notice()
    }

    pub(super) fn next_row(&mut self) -> Result<Option<Result<Row, Problem>>, Error> {
        let Some(times) = &self.times else {
            return self.next_dated_row();
        };
        loop {
            if let (day, Some(column)) = (&self.day.0, self.day.1.next()) {
                let name = self.body.header.cell(column);
                // Where times are ends, the last column's midnight is the next day's.
                let is_day_end = column + 1 == times.end
                    && matches!(Stamp::parse_range(name), Some((end, None)) if end.clock == Some(0));
                let time = if is_day_end { "24:00" } else { name };
                let kept = (0..self.body.header.width()).filter(|index| !times.contains(index));
                let cells = kept.map(|index| day.cell(index));
                let cells = cells.chain([time, day.cell(column)]);
                return Ok(Some(Ok(Row::new(day.line(), cells))));
            }
            match self.body.next_row()? {
                // Nothing says which of its values are the missing ones.
                Some(Ok(day)) if day.width() < times.end => {
                    let message = format!("the row ends before the last of {} times", times.len());
                    return Ok(Some(Err(Problem::bad_row(day.line(), message))));
                }
                Some(Ok(day)) => self.day = (day, times.clone()),
                other => return Ok(other),
            }
        }
    }

    fn next_dated_row(&mut self) -> Result<Option<Result<Row, Problem>>, Error> {
        let next = match self.peeked.take() {
            None => self.body.next_row()?,
            peeked => peeked,
        };
        let Some(Ok(row)) = next else {
            // The lost row may have had the next date.
            self.last_date = None;
            return Ok(next);
        };
        if let Some(dated) = self.with_last_date(&row) {
            return Ok(Some(Ok(dated)));
        }
        let cell = row.cell(self.date_column);
        let is_date =
            !cell.contains(':') && Stamp::parse(cell).is_some_and(|stamp| stamp.clock.is_none());
        self.last_date = is_date.then(|| cell.to_owned());
        if is_date && row.cells().filter(|cell| !cell.is_empty()).count() == 1 {
            self.peeked = self.body.next_row()?;
            if let Some(Ok(below)) = &self.peeked
                && let Some(dated) = self.with_last_date(below)
            {
                self.peeked = None;
                return Ok(Some(Ok(dated)));
            }
        }
        Ok(Some(Ok(row)))
    }

    /// `row` with the last date, if it has a time of day in the place of a date, or beside an empty one.
    fn with_last_date(&self, row: &Row) -> Option<Row> {
        let (date, column) = (self.last_date.as_ref()?, self.date_column);
        let clock = row.cell(column + usize::from(row.cell(column).is_empty()));
        Stamp::parse_range(clock).filter(|(stamp, _)| stamp.date.is_none())?;
        let dated = format!("{date} {}", row.cell(column));
        let cells = row.cells().enumerate();
        let cells = cells.map(|(index, cell)| if index == column { &dated } else { cell });
        Some(Row::new(row.line(), cells))
    }
}

fn others<'a>(header: &'a Row, times: &Range<usize>) -> impl Iterator<Item = &'a str> {
    let before = header.cells().take(times.start);
    before.chain(header.cells().skip(times.end))
}
