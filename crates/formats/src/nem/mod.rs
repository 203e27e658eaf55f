//! The Australian market's files. NEM12 and NEM13 share their envelope, times, numbers and qualities.

mod nem12;
mod nem13;

use std::io::BufRead;

use gridseal_protocol::reading::{Origin, Quality};
use jiff::civil::DateTime;

pub(crate) use self::nem12::Nem12;
pub(crate) use self::nem13::Nem13;
use crate::decimal::Decimal;
use crate::sink::Sink;
use crate::table::{Records, Row, find_row};
use crate::time::{MARKET_TIME, unix};
use crate::{DecimalMark, Error, Problem, ReadOptions};

const FORMATS: [&str; 2] = ["NEM12", "NEM13"];

/// A file's records, which a 100 record should open and a 900 record end.
struct Envelope<R> {
    records: Records<R>,
    format: &'static str,
    first_line: u64,
    has_header: bool,
    is_ended: bool,
}

impl<R: BufRead> Envelope<R> {
    /// Passes over what stands before the first record of one of `types`.
    fn open(
        input: R,
        format: &'static str,
        types: &[&str],
        options: &ReadOptions,
        sink: &mut Sink,
    ) -> Result<Self, Error> {
        let mut records = Records::new(input);
        let is_record = |rows: &[Row]| types.contains(&rows[0].cell(0)).then_some(0);
        let first =
            find_row(&mut records, options.table.delimiter, is_record)?.ok_or_else(|| {
                Error::Unreadable(format!("the input does not start with {format} records"))
            })?;
        if options.timezone.is_some() {
            sink.notice(format!(
                "{format} is always in market time, UTC+10; --timezone does not apply"
            ));
        }
        Ok(Self {
            records,
            format,
            first_line: first.line(),
            has_header: false,
            is_ended: false,
        })
    }

    /// The next record, or why it cannot be read; `None` at the end.
    fn next(&mut self, sink: &mut Sink) -> Result<Option<Result<Row, Problem>>, Error> {
        let format = self.format;
        let row = loop {
            match self.records.next_row()? {
                Some(Ok(row)) if row.line() < self.first_line => {}
                Some(Ok(row)) => break row,
                Some(problem) => return Ok(Some(problem)),
                None => {
                    if !self.has_header {
                        sink.notice(format!("the {format} file has no 100 header record"));
                    }
                    if !self.is_ended {
                        sink.notice(format!(
                            "the {format} file has no 900 end record, so it may be cut short"
                        ));
                    }
                    return Ok(None);
                }
            }
        };
        self.is_ended = row.cell(0) == "900";
        if row.cell(0) == "100" {
            self.has_header = true;
            let is_other = |name: &&str| *name != format && row.cell(1).eq_ignore_ascii_case(name);
            if let Some(other) = FORMATS.into_iter().find(is_other) {
                return Err(Error::Unreadable(format!(
                    "line {} starts {other} data, which must be a file of its own",
                    row.line()
                )));
            }
        }
        Ok(Some(Ok(row)))
    }
}

fn amount(cell: &str) -> Option<Decimal> {
    // The format has no thousands, so a comma can only be a spreadsheet's decimal mark.
    match cell.contains(',') {
        true => Decimal::parse_with(cell, DecimalMark::Comma),
        false => Decimal::parse_with(cell, DecimalMark::Point),
    }
}

/// The Unix seconds of `YYYYMMDDhhmmss`, whose seconds or whole time of day may be left off.
fn market_time(cell: &str) -> Option<i64> {
    let digits = Some(cell).filter(|cell| [8, 12, 14].contains(&cell.len()))?;
    let wall = DateTime::strptime("%Y%m%d%H%M%S", format!("{digits:0<14}")).ok()?;
    Some(unix(wall, MARKET_TIME))
}

/// The version that an UpdateDateTime gives.
fn origin(updated: &str) -> Origin {
    let version = market_time(updated).and_then(|time| time.try_into().ok());
    version.map_or(Origin::default(), |time| {
        Origin::default().with_version(time)
    })
}

/// Reads a flag and its method, such as `S14`. The inner `None` is V, for variable.
fn quality(cell: &str) -> Option<Option<Quality>> {
    let (flag, method) = cell.as_bytes().split_first()?;
    method.iter().all(u8::is_ascii_digit).then_some(())?;
    Some(Some(match flag.to_ascii_uppercase() {
        b'A' => Quality::Actual,
        b'E' => Quality::Estimated,
        b'S' => Quality::Substituted,
        b'F' => Quality::Final,
        b'N' => Quality::Null,
        b'V' => return Some(None),
        _ => return None,
    }))
}
