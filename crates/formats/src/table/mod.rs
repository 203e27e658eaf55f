//! A tolerant reader of delimited tables, as spreadsheets and web portals write them.
//!
//! ```
//! use gridseal_formats::{TableOptions, table::Table};
//!
//! const NAME: &[&str] = &["name", "meter id"];
//! const SUITE: &[&str] = &["suite"];
//! let file = "New meters\n\nMeter_ID;Suite\nflat-1;peas\n";
//! let mut table = Table::open(file.as_bytes(), TableOptions::default(), &[NAME], &[SUITE])?;
//! let name = table.column(NAME).unwrap();
//! let row = table.next_row()?.unwrap()?;
//! assert_eq!((row.line(), row.cell(name)), (4, "flat-1"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod records;

use std::io::{BufRead, BufReader, Read};

pub use records::Row;
pub(crate) use records::{MAX_LINE, Records};

use crate::sniff::{self, Decoded};
use crate::{Error, Problem, TableOptions};

/// The header must be within this many lines of the top.
pub(crate) const MAX_TITLE_LINES: usize = 100;

/// A table with a header, read row by row.
pub struct Table<R> {
    body: Body<BufReader<Decoded<R>>>,
}

impl<R: Read> Table<R> {
    /// Finds the header: of the rows that have every `required` column, the first with the most
    /// `optional` ones. A column is a list of the names that it may go by.
    pub fn open(
        input: R,
        options: TableOptions,
        required: &[&[&str]],
        optional: &[&[&str]],
    ) -> Result<Self, Error> {
        let mut records = Records::new(BufReader::new(sniff::decode(input, options.encoding)?));
        let found = find_row(&mut records, options.delimiter, |rows| {
            let has = |names: &&&[&str]| column(&rows[0], names).is_some();
            required
                .iter()
                .all(|names| has(&names))
                .then(|| optional.iter().filter(has).count())
        })?;
        let Some(header) = found else {
            let wanted: Vec<_> = required.iter().map(|names| names.join(" or ")).collect();
            return Err(Error::Unreadable(format!(
                "no header in the first {MAX_TITLE_LINES} lines has a column named {}",
                wanted.join(", and one named ")
            )));
        };
        Ok(Self {
            body: Body::new(records, header.line() + 1, header),
        })
    }

    pub fn header(&self) -> &Row {
        &self.body.header
    }

    /// The column with the first of `names` that the header has. Case, accents, spaces and
    /// punctuation do not count.
    pub fn column(&self, names: &[&str]) -> Option<usize> {
        column(self.header(), names)
    }

    /// The next row, or why it cannot be read; `None` at the end. Empty rows and repeats of the
    /// header are passed over.
    pub fn next_row(&mut self) -> Result<Option<Result<Row, Problem>>, Error> {
        self.body.next_row()
    }

    /// What to tell the user if the encoding of the rows so far had to be assumed.
    pub fn encoding_notice(&self) -> Option<String> {
        self.body.encoding_notice()
    }
}

/// The rows below a header.
pub(crate) struct Body<R> {
    records: Records<R>,
    first_line: u64,
    pub(crate) header: Row,
    /// The cells come from a sheet, so no delimiter in a value can have split one.
    pub(crate) has_true_cells: bool,
}

impl<R: BufRead> Body<R> {
    pub(crate) fn new(records: Records<R>, first_line: u64, header: Row) -> Self {
        Self {
            records,
            first_line,
            header,
            has_true_cells: false,
        }
    }

    pub(crate) fn delimiter(&self) -> char {
        self.records.delimiter
    }

    pub(crate) fn next_row(&mut self) -> Result<Option<Result<Row, Problem>>, Error> {
        loop {
            let columns = if self.has_true_cells {
                0
            } else {
                self.header.width()
            };
            match self.records.next_row()? {
                Some(Err(problem)) if problem.line < self.first_line => {}
                Some(Ok(row)) if row.line() < self.first_line || row.same_cells(&self.header) => {}
                // An unquoted decimal comma does this, and would leave a plausible whole number.
                Some(Ok(row))
                    if columns > 0 && row.cells().skip(columns).any(|c| !c.is_empty()) =>
                {
                    let message = format!("{} cells, but the header has {columns}", row.width());
                    return Ok(Some(Err(Problem::bad_row(row.line(), message))));
                }
                other => return Ok(other),
            }
        }
    }

    pub(crate) fn encoding_notice(&self) -> Option<String> {
        let line = self.records.first_legacy_line?;
        Some(format!(
            "line {line} is not UTF-8 and was read as Windows-1252; --encoding changes that"
        ))
    }
}

/// Finds the first row with the best score, and sets the delimiter that gave it. `score` sees a
/// row and those below it.
pub(crate) fn find_row<R: BufRead>(
    records: &mut Records<R>,
    delimiter: Option<char>,
    score: impl Fn(&[Row]) -> Option<usize>,
) -> Result<Option<Row>, Error> {
    let mut best: Option<(usize, Row)> = None;
    for delimiter in delimiter.map_or(vec![',', ';', '\t', '|'], |given| vec![given]) {
        let rows = records.preview(MAX_TITLE_LINES, delimiter)?;
        for (index, row) in rows.iter().enumerate() {
            let Some(score) = score(&rows[index..]) else {
                continue;
            };
            let beats = |(top, other): &(usize, Row)| {
                score > *top
                    || score == *top && row.line() == other.line() && row.width() > other.width()
            };
            if best.as_ref().is_none_or(beats) {
                best = Some((score, row.clone()));
                records.delimiter = delimiter;
            }
        }
    }
    Ok(best.map(|(_, row)| row))
}

pub(crate) fn column(header: &Row, names: &[&str]) -> Option<usize> {
    let key = |text: &str| fold(text).replace(' ', "");
    names.iter().find_map(|name| {
        let wanted = key(name);
        header
            .cells()
            .position(|cell| cell == *name || !wanted.is_empty() && key(cell) == wanted)
    })
}

/// The ASCII character for one that an East Asian keyboard types at full width.
pub(crate) fn narrow(c: char) -> char {
    match c {
        '！'..='～' => char::from((u32::from(c) - 0xfee0) as u8),
        _ => c,
    }
}

/// Lower case without accents, with a space for each mark.
pub(crate) fn fold(text: &str) -> String {
    let plain = |c| match c {
        'à'..='å' => Some('a'),
        'ç' => Some('c'),
        'è'..='ë' => Some('e'),
        'ì'..='ï' => Some('i'),
        'ò'..='ö' | 'ø' => Some('o'),
        'ù'..='ü' => Some('u'),
        '\u{300}'..='\u{36f}' => None,
        _ if c.is_alphanumeric() => Some(c),
        _ => Some(' '),
    };
    text.chars()
        .map(narrow)
        .flat_map(char::to_lowercase)
        .filter_map(plain)
        .collect()
}
