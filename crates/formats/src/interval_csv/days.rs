//! Tables with a row for each day and a column for each time of day, read as a row for each interval.

use std::io::BufRead;
use std::ops::Range;

use super::stamp::Stamp;
use super::vocabulary::{Role, Words};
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
        Self {
            body,
            header,
            times,
            day: (Row::default(), 0..0),
        }
    }

    /// For a table of days, the headers of its totals, which may name the unit.
    pub(super) fn totals(&self) -> Option<Row> {
        let names = others(&self.body.header, self.times.as_ref()?);
        let totals = names.filter(|name| Words::new(name).has("total totaal sum summe"));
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
            return self.body.next_row();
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
}

fn others<'a>(header: &'a Row, times: &Range<usize>) -> impl Iterator<Item = &'a str> {
    let before = header.cells().take(times.start);
    before.chain(header.cells().skip(times.end))
}
