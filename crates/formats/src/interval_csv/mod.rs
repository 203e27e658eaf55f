//! Interval data in CSV, as utilities and spreadsheets write it.

mod cadence;
mod columns;
mod days;
mod header;
mod publisher;
mod stamp;
mod survey;
mod timing;
mod values;
mod vocabulary;

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::BufRead;

use self::cadence::Cadence;
use self::columns::Columns;
use self::days::Rows;
use self::header::{header_score, is_numbered_data};
use self::survey::Survey;
use self::timing::{Length, Timing};
use self::values::{Cell, Interpreter};
use self::vocabulary::{Flow, is_missing};
use crate::error::quoted;
use crate::reader::Progress;
use crate::sink::Sink;
use crate::table::{Body, MAX_TITLE_LINES, Records, Row, find_row};
use crate::{Error, Problem, ReadOptions};

/// The memory for rows that are held back to settle the date order, decimal mark and interval.
const LOOKAHEAD_BYTES: usize = 1024 * 1024;
/// How many of those rows are used to tell the columns apart.
const COLUMN_SAMPLE: usize = 200;

type Held = VecDeque<Result<Row, Problem>>;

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
    rows: Rows<R>,
    held: Held,
    columns: Columns,
    timing: Timing,
    interpreter: Interpreter,
    /// Kept while the interval is only inferred.
    cadence: Option<Cadence>,
    /// The last line whose time could not be read. A day's row has many intervals, and one fault.
    undated_line: u64,
}

/// The rows below the header of `input`, and the title rows above it.
pub(crate) fn find_header<R: BufRead>(
    input: R,
    options: &ReadOptions,
) -> Result<(Body<R>, Vec<Row>), Error> {
    let mut records = Records::new(input);
    let score = |rows: &[Row]| match &rows[0] {
        row if days::time_columns(row).is_some() => Some(usize::MAX),
        row if is_numbered_data(row, &options.csv) => Some(0),
        _ => header_score(rows, &options.csv),
    };
    let top = find_row(&mut records, options.table.delimiter, score)?.ok_or_else(|| {
        Error::Unreadable(format!(
            "the input is not P1, NEM12 or Green Button, and none of its first {MAX_TITLE_LINES} \
             lines is a CSV header with a time and a value; name or number the columns with \
             --time-column and --import-column"
        ))
    })?;
    if is_numbered_data(&top, &options.csv) && days::time_columns(&top).is_none() {
        return Ok((Body::new(records, 1, Row::default()), Vec::new()));
    }
    let mut titles = records.preview(MAX_TITLE_LINES, records.delimiter)?;
    titles.retain(|row| row.line() < top.line());
    Ok((Body::new(records, top.line() + 1, top), titles))
}

/// Fills `held` with the rows that are `wanted`, and says whether the input has more.
fn look_ahead<R: BufRead>(
    body: &mut Rows<R>,
    held: &mut Held,
    mut wanted: impl FnMut(&Row) -> bool,
) -> Result<bool, Error> {
    let footprint = |row: &Result<Row, Problem>| row.as_ref().map_or(256, Row::footprint);
    held.retain(|row| row.as_ref().map_or(true, &mut wanted));
    let mut size: usize = held.iter().map(footprint).sum();
    while size < LOOKAHEAD_BYTES {
        let Some(row) = body.next_row()? else {
            return Ok(false);
        };
        if row.as_ref().map_or(true, &mut wanted) {
            size += footprint(&row);
            held.push_back(row);
        }
    }
    Ok(true)
}

impl<R: BufRead> IntervalCsv<R> {
    pub(crate) fn open(
        body: Body<R>,
        mut titles: Vec<Row>,
        options: &ReadOptions,
        sink: &mut Sink,
    ) -> Result<Self, Error> {
        let (mut body, mut held) = (Rows::new(body), Held::new());
        if let Some(totals) = body.totals() {
            sink.notice("each row is a day; unless a column says otherwise its values are consumption, and --export-column value changes that");
            titles.push(totals);
        }
        let has_more = look_ahead(&mut body, &mut held, |_| true)?;
        let sample: Vec<_> = held.iter().flatten().take(COLUMN_SAMPLE).collect();
        let columns = Columns::find(&body.header, &sample, &options.csv)?;
        // The selected meter may come late in a long file, and have its own interval.
        if let Some(index) = columns
            .meter
            .filter(|_| has_more && options.select.is_some())
        {
            look_ahead(&mut body, &mut held, |row| sink.selects(row.cell(index)))?;
        }
        let rows: Vec<_> = held.iter().flatten().collect();
        let (header, delimiter) = (&body.header, body.delimiter());
        for index in &columns.unused {
            sink.notice(format!(
                "the column {} is not read",
                quoted(header.cell(*index))
            ));
        }
        for column in &columns.values {
            // Generation is feed-in on a utility's bill, but not in an inverter's log.
            if column.meaning.flow == Some(Flow::Export)
                && column.meaning.vagueness > 0
                && options.csv.export_column.is_empty()
            {
                let name = quoted(header.cell(column.index));
                sink.notice(format!("the column {name} is taken as feed-in; --import-column and --export-column change that"));
            }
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
        let is_inferred = matches!(timing.length, Length::Seconds(_))
            && options.csv.interval_length.is_none()
            && !columns.until.is_given();
        Ok(Self {
            cadence: is_inferred.then(Cadence::default),
            undated_line: 0,
            rows: body,
            held,
            columns,
            timing,
            interpreter,
        })
    }

    pub(crate) fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        let next = match self.held.pop_front() {
            None => self.rows.next_row()?,
            held => held,
        };
        match next {
            Some(Ok(row)) => self
                .read_row(&row, sink)
                .or_else(|fault| fault.report(&row, sink))?,
            Some(Err(problem)) => sink.problem(problem),
            None => {
                self.rows
                    .encoding_notice()
                    .into_iter()
                    .for_each(|notice| sink.notice(notice));
                return Ok(Progress::Done);
            }
        }
        Ok(Progress::More)
    }

    fn read_row(&mut self, row: &Row, sink: &mut Sink) -> Result<(), Fault> {
        if row.line() == self.undated_line {
            return Ok(());
        }
        let id = self.columns.meter.map(|index| row.cell(index));
        if !id.is_some_and(|id| sink.knows(id)) {
            // A footer or a broken row must not pass for another meter.
            self.columns
                .when
                .read(row)
                .inspect_err(|_| self.undated_line = row.line())?;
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
            Err(fault) if self.columns.when.read(row).is_err() => {
                self.undated_line = row.line();
                return Err(fault);
            }
            other => other?,
        };
        if let Some(cadence) = &mut self.cadence {
            cadence.check(self.columns.series(row), row.line(), interval)?;
        }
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
