//! Interval data in CSV, as utilities and spreadsheets write it.

mod columns;
mod publisher;
mod stamp;
mod survey;
mod timing;
mod values;
mod vocabulary;

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::BufRead;

use self::columns::{Columns, header_score, is_numbered_data};
use self::survey::Survey;
use self::timing::Timing;
use self::values::{Cell, Interpreter};
use self::vocabulary::is_missing;
use crate::error::quoted;
use crate::reader::Progress;
use crate::sink::Sink;
use crate::table::{Body, MAX_TITLE_LINES, Records, Row, find_row};
use crate::{Error, Problem, ReadOptions};

/// The memory for rows that are held back to settle the date order, decimal mark and interval.
const LOOKAHEAD_BYTES: usize = 1024 * 1024;
/// How many of those rows are used to tell the columns apart.
const COLUMN_SAMPLE: usize = 200;

/// Why a row gave no reading.
enum Fault {
    Row(String),
    Fatal(Error),
}

impl From<String> for Fault {
    fn from(message: String) -> Self {
        Self::Row(message)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

impl Fault {
    fn report(self, row: &Row, sink: &mut Sink) -> Result<(), Error> {
        match self {
            Self::Row(message) => sink.bad_row(row.line(), message),
            Self::Fatal(error) => return Err(error),
        }
        Ok(())
    }
}

pub(crate) struct IntervalCsv<R> {
    body: Body<R>,
    held: VecDeque<Result<Row, Problem>>,
    columns: Columns,
    timing: Timing,
    interpreter: Interpreter,
}

impl<R: BufRead> IntervalCsv<R> {
    pub(crate) fn open(input: R, options: &ReadOptions, sink: &mut Sink) -> Result<Self, Error> {
        let mut records = Records::new(input);
        let found = find_row(
            &mut records,
            options.table.delimiter,
            |rows| match is_numbered_data(&rows[0], &options.csv) {
                true => Some(0),
                false => header_score(rows, &options.csv),
            },
        )?;
        let top = found.ok_or_else(|| {
            Error::Unreadable(format!(
                "the input is not P1, NEM12 or Green Button, and none of its first {MAX_TITLE_LINES} \
                 lines is a CSV header with a time and a value; name or number the columns with \
                 --time-column and --import-column"
            ))
        })?;
        let delimiter = records.delimiter;
        let mut titles = records.preview(MAX_TITLE_LINES, delimiter)?;
        titles.retain(|row| row.line() < top.line());
        let mut body = match is_numbered_data(&top, &options.csv) {
            true => Body::new(records, 1, Row::default()),
            false => Body::new(records, top.line() + 1, top),
        };

        let (mut held, mut size) = (VecDeque::new(), 0);
        while size < LOOKAHEAD_BYTES {
            let Some(row) = body.next_row()? else { break };
            size += row.as_ref().map_or(256, Row::footprint);
            held.push_back(row);
        }
        let rows: Vec<_> = held.iter().flatten().collect();
        let header = &body.header;
        let columns = Columns::find(header, &rows[..rows.len().min(COLUMN_SAMPLE)], &options.csv)?;
        for index in &columns.unused {
            sink.notice(format!(
                "the column {} is not read",
                quoted(header.cell(*index))
            ));
        }
        let survey = Survey {
            options,
            titles: &titles,
            header,
            delimiter,
            columns: &columns,
            rows: &rows,
        };
        let (timing, interpreter) = (survey.timing(sink)?, survey.interpreter());
        Ok(Self {
            body,
            held,
            columns,
            timing,
            interpreter,
        })
    }

    pub(crate) fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        let next = match self.held.pop_front() {
            None => self.body.next_row()?,
            held => held,
        };
        match next {
            Some(Ok(row)) => self
                .read_row(&row, sink)
                .or_else(|fault| fault.report(&row, sink))?,
            Some(Err(problem)) => sink.problem(problem),
            None => {
                self.body
                    .encoding_notice()
                    .into_iter()
                    .for_each(|notice| sink.notice(notice));
                return Ok(Progress::Done);
            }
        }
        Ok(Progress::More)
    }

    fn read_row(&mut self, row: &Row, sink: &mut Sink) -> Result<(), Fault> {
        let id = self.columns.meter.map(|index| row.cell(index));
        if !id.is_some_and(|id| sink.knows(id)) {
            // A footer or a broken row must not pass for another meter.
            self.columns.when.read(row)?;
        }
        if id == Some("") {
            return Err(String::from("the row names no meter").into());
        }
        let Some(meter) = sink.meter(id.unwrap_or(""))? else {
            return Ok(());
        };
        let interval = match self.timing.interval(row, || self.columns.series(row)) {
            // Some files list the hour that the clocks skip, with nothing in it.
            Err(Fault::Row(_)) if self.is_blank(row) && self.columns.when.read(row).is_ok() => {
                return Ok(());
            }
            other => other?,
        };
        for column in &self.columns.values {
            match self.interpreter.read(row, *column, interval) {
                Ok(Cell::Readings(reading, opposite)) => {
                    for reading in [reading].into_iter().chain(opposite) {
                        sink.reading(&meter, row.line(), reading);
                    }
                }
                Ok(Cell::Missing) => sink.empty(row.line(), interval.0, interval.1),
                Ok(Cell::GasEnergy) => {
                    sink.tally.other_readings += 1;
                    sink.notice(
                        "gas is read only as a volume; its values in units of energy are left out",
                    );
                }
                Err(fault) => fault.report(row, sink)?,
            }
        }
        Ok(())
    }

    fn is_blank(&self, row: &Row) -> bool {
        self.columns
            .values
            .iter()
            .all(|c| c.index < row.width() && is_missing(row.cell(c.index)))
    }
}

impl Columns {
    /// A key that differs between rows that give different series for one time.
    fn series(&self, row: &Row) -> u64 {
        let mut hasher = DefaultHasher::new();
        [self.meter, self.label, self.unit]
            .map(|column| column.map(|index| row.cell(index)))
            .hash(&mut hasher);
        hasher.finish()
    }
}
