//! Interval data in CSV, as utilities and spreadsheets write it.
//!
//! The header and the first rows give each column its job (`columns`), and suggest what the flags
//! leave open (`survey`). Each row then becomes entries (`timing`, `labels`, `values`), which wait
//! for their neighbours and become readings (`backlog`). Whatever was guessed is checked against
//! every row (`unread`, `direction`, `trend`), so a file that contradicts a guess, however late,
//! ends in an error.

mod backlog;
mod columns;
mod direction;
mod header;
mod labels;
mod publisher;
mod rows;
mod spacing;
mod stamp;
mod survey;
mod time_columns;
mod timing;
mod trend;
mod unread;
mod value_columns;
mod values;
mod vocabulary;
mod words;

use std::collections::VecDeque;
use std::io::BufRead;

use gridseal_protocol::reading::Quantity;

use self::backlog::{Backlog, Entry};
use self::columns::Columns;
use self::direction::AssumedImport;
use self::header::is_header;
pub(crate) use self::header::{Heading, find_header};
use self::labels::Labels;
use self::rows::Rows;
use self::survey::Survey;
use self::timing::Timing;
use self::values::{Cell, Interpreter, is_nothing};
use self::vocabulary::Flow;
use crate::error::quoted;
use crate::reader::Progress;
use crate::sink::Sink;
use crate::table::{Body, Row};
use crate::{Error, Problem, ReadOptions};

/// The memory for the first rows, from which guesses are made.
const SAMPLE_BYTES: usize = 1024 * 1024;

type Sample = VecDeque<Result<Row, Problem>>;

/// Why a row gave no reading.
enum Fault {
    /// The row is broken.
    Row(String),
    /// The row contradicts how the file is being read. With the flag that changes that, if the row shows it.
    Misfit(String, Option<&'static str>),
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
    fn report(self, line: u64, sink: &mut Sink) -> Result<(), Error> {
        match self {
            Self::Row(message) => sink.bad_row(line, message),
            Self::Misfit(message, flag) => sink.misfit(line, message, flag),
            Self::Fatal(error) => return Err(error),
        }
        Ok(())
    }
}

pub(crate) struct IntervalCsv<R> {
    rows: Rows<R>,
    sample: Sample,
    columns: Columns,
    labels: Labels,
    timing: Timing,
    interpreter: Interpreter,
    assumed_import: Option<AssumedImport>,
    backlog: Backlog,
    /// The last line that was left out whole. A day's row has many intervals, and one fault.
    dropped_line: u64,
    /// The line of a header other than the first.
    second_header: Option<u64>,
}

fn first_rows<R: BufRead>(rows: &mut Rows<R>) -> Result<Sample, Error> {
    let (mut sample, mut size) = (Sample::new(), 0);
    while size < SAMPLE_BYTES
        && let Some(row) = rows.next_row()?
    {
        size += row.as_ref().map_or(256, Row::footprint);
        sample.push_back(row);
    }
    Ok(sample)
}

fn announce(columns: &Columns, header: &Row, options: &ReadOptions, sink: &mut Sink) {
    let name = |index| quoted(header.cell(index));
    for index in &columns.unread.notable {
        sink.notice(format!("the column {} is not read", name(*index)));
    }
    for column in &columns.values {
        if let (Some(given), Some(stated)) = (options.csv.unit, column.meaning.unit)
            && given != stated
            && column.unit_column.is_none()
        {
            sink.notice(format!(
                "--unit overrides the unit of the column {}",
                name(column.index)
            ));
        }
        // Generation is feed-in on a utility's bill, but not in an inverter's log.
        if column.meaning.flow == Some(Flow::Export)
            && column.meaning.vagueness > 0
            && options.csv.export_column.is_empty()
        {
            sink.notice(format!(
                "the column {} is taken as feed-in; --import-column and --export-column change that",
                name(column.index)
            ));
        }
    }
}

impl<R: BufRead> IntervalCsv<R> {
    pub(crate) fn open(
        body: Body<R>,
        mut titles: Vec<Row>,
        part: Option<&str>,
        options: &ReadOptions,
        sink: &mut Sink,
    ) -> Result<Self, Error> {
        let mut rows = Rows::new(body);
        if let Some(totals) = rows.totals() {
            sink.notice("each row is a day; unless a column says otherwise its values are consumption, and --export-column value changes that");
            titles.push(totals);
        }
        let sample = first_rows(&mut rows)?;
        let good: Vec<_> = sample.iter().flatten().collect();
        let header = &rows.header;
        let columns = Columns::find(header, &good, &options.csv)?;
        announce(&columns, header, options, sink);
        let labels = Labels::new(header, &good, &columns, &options.csv);
        let survey = Survey {
            options,
            titles: &titles,
            part,
            header,
            publisher: publisher::recognise(header),
            delimiter: rows.delimiter(),
            columns: &columns,
            labels: &labels,
            rows: &good,
        };
        let (timing, interpreter) = (survey.timing(sink)?, survey.interpreter(sink)?);
        Ok(Self {
            backlog: Backlog::new(header, &columns, &timing, &options.csv),
            assumed_import: AssumedImport::new(header, &columns.values),
            dropped_line: columns.units_line.unwrap_or(0),
            second_header: None,
            rows,
            sample,
            columns,
            labels,
            timing,
            interpreter,
        })
    }

    pub(crate) fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        let next = match self.sample.pop_front() {
            None => self.rows.next_row()?,
            row => row,
        };
        match next {
            Some(Ok(row)) => self
                .read_row(&row, sink)
                .or_else(|fault| fault.report(row.line(), sink))?,
            Some(Err(problem)) => sink.problem(problem),
            None => return self.finish(sink).map(|()| Progress::Done),
        }
        self.backlog.release_some(sink)?;
        Ok(Progress::More)
    }

    fn finish(&mut self, sink: &mut Sink) -> Result<(), Error> {
        if let Some(notice) = self.rows.encoding_notice() {
            sink.notice(notice);
        }
        self.backlog.release_all(sink)?;
        sink.losses.check(Some(&self.labels.advice()))?;
        self.labels.verify()?;
        self.backlog.verify()?;
        (self.assumed_import.iter()).try_for_each(|guess| guess.verify(sink))
    }

    fn read_row(&mut self, row: &Row, sink: &mut Sink) -> Result<(), Fault> {
        if row.line() == self.dropped_line || self.columns.are_empty_in(row) {
            return Ok(());
        }
        let id = self.columns.meter.map(|index| row.cell(index));
        // A footer or a broken row must not pass for another meter, nor for a label.
        let stamps = self.columns.time.when.read(row).inspect_err(|_| {
            self.dropped_line = row.line();
            if is_header(row, self.columns.time.when) {
                self.second_header = Some(row.line());
            }
        })?;
        if let Some(line) = self.second_header {
            return Err(Fault::Fatal(Error::Unreadable(format!(
                "line {line} starts a second table with another header; save each table as a file of its own"
            ))));
        }
        if id == Some("") {
            return Err(String::from("the row names no meter").into());
        } else if !sink.selects(id.unwrap_or("")) {
            return Ok(());
        }
        self.columns.time.check_rivals(row)?;
        self.columns.unread.check(&self.rows.header, row)?;
        let Some(label) = self.labels.read(row)? else {
            sink.tally.other_readings += self.columns.values.len() as u64;
            return Ok(());
        };
        let Some(meter) = sink.meter(id.unwrap_or(""))? else {
            return Ok(());
        };
        let series = || self.columns.series(&self.labels, row);
        let place = match self.timing.place(row, stamps, series)? {
            Ok(place) => place,
            // Some files list the hour that the clocks skip, with nothing in it.
            Err(_) if self.columns.cells(row).all(is_nothing) => return Ok(()),
            Err(skipped) => return Err(Fault::Misfit(skipped, Some("--timezone ZONE"))),
        };
        for column in &self.columns.values {
            let meaning = self.interpreter.meaning(*column, label);
            // A row with a bad value still shows how far apart the rows are.
            let cell = match self.interpreter.read(row, *column, meaning) {
                Ok(Cell::Amount(amount))
                    if meaning.flow == Some(Flow::Export)
                        && sink.reverses_export(row.line(), amount.number) =>
                {
                    Cell::Bad
                }
                Ok(cell) => cell,
                Err(fault) => fault.report(row.line(), sink).map(|()| Cell::Bad)?,
            };
            if let (Some(guess), None, Cell::Amount(amount)) =
                (&mut self.assumed_import, meaning.flow, cell)
                && amount.channel.quantity == Quantity::Import
            {
                guess.note(stamps.0.clock.unwrap_or(0), !amount.number.is_zero());
            }
            let flow = meaning.flow.unwrap_or(Flow::Import);
            self.backlog.push(Entry {
                line: row.line(),
                meter: meter.clone(),
                series: (meter.number, column.index, flow, meaning.fluid),
                place,
                cell,
            });
        }
        Ok(())
    }
}
