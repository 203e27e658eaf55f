//! Bytes to lines to rows of cells.
//!
//! Quotes are handled here, not by a CSV crate, because one stray quote must cost one row and not
//! swallow every row after it.

use std::collections::VecDeque;
use std::io::{self, BufRead};

use encoding_rs::WINDOWS_1252;

use crate::{Error, Problem};

pub(crate) const MAX_LINE: usize = 64 * 1024;
/// How many lines one row may take through line breaks in quoted cells.
const MAX_ROW_LINES: usize = 16;

/// One row of a table, its cells trimmed and unquoted.
#[derive(Clone, Debug, Default)]
pub struct Row {
    line: u64,
    text: String,
    ends: Vec<u32>,
}

impl Row {
    pub(crate) fn new<'a>(line: u64, cells: impl Iterator<Item = &'a str>) -> Self {
        let mut row = Self {
            line,
            ..Self::default()
        };
        cells.for_each(|cell| row.push(cell));
        row
    }

    /// The line of the file on which the row starts, counted from 1.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// The cell in `column`, counted from 0; empty if the row is shorter.
    pub fn cell(&self, column: usize) -> &str {
        let start = column.checked_sub(1).and_then(|left| self.ends.get(left));
        let Some(end) = self.ends.get(column) else {
            return "";
        };
        &self.text[start.map_or(0, |start| *start as usize)..*end as usize]
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|column| self.cell(column))
    }

    pub(crate) fn width(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn same_cells(&self, other: &Self) -> bool {
        self.text == other.text
    }

    /// About how much memory the row takes.
    pub(crate) fn footprint(&self) -> usize {
        size_of::<Self>() + self.text.capacity() + 4 * self.ends.capacity() + 32
    }

    fn push(&mut self, cell: &str) {
        let cell = cell.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        // Two ways of making a spreadsheet keep text as text: ="007" and '=1.
        let formula = cell
            .strip_prefix("=\"")
            .and_then(|rest| rest.strip_suffix('"'));
        let escaped = cell
            .strip_prefix('\'')
            .filter(|rest| rest.starts_with(['=', '+', '-', '@']));
        self.text.push_str(formula.or(escaped).unwrap_or(cell));
        self.ends.push(self.text.len() as u32);
    }

    /// The row in `text`, or `None` if a quote stays open.
    fn split(line: u64, text: &str, delimiter: char, is_joined: bool) -> Option<Self> {
        let is_padding = |c: char| c != delimiter && (c.is_whitespace() || c == '\u{feff}');
        let mut row = Self {
            line,
            text: String::with_capacity(text.len()),
            ends: Vec::new(),
        };
        let mut rest = Some(text);
        while let Some(text) = rest {
            let (quoted, after) = match text.trim_start_matches(is_padding).strip_prefix('"') {
                Some(inside) => unquote(inside).map(|(cell, after)| (Some(cell), after))?,
                None => (None, text),
            };
            let (bare, next) = after.split_once(delimiter).unzip();
            let bare = bare.unwrap_or(after);
            match quoted {
                // The quote that seemed to close this cell opens one in a later row.
                Some(_) if is_joined && !bare.trim().is_empty() => return None,
                Some(cell) => row.push(&(cell + bare)),
                None => row.push(bare),
            }
            rest = next;
        }
        Some(row)
    }
}

/// The text up to the closing quote, and what follows it.
fn unquote(mut text: &str) -> Option<(String, &str)> {
    let mut cell = String::new();
    loop {
        let (part, after) = text.split_once('"')?;
        cell.push_str(part);
        let Some(more) = after.strip_prefix('"') else {
            return Some((cell, after));
        };
        cell.push('"');
        text = more;
    }
}

type Line = (u64, String);

/// The rows of an input that are not empty.
pub(crate) struct Records<R> {
    input: R,
    pub(crate) delimiter: char,
    /// The first line that was not UTF-8.
    pub(crate) first_legacy_line: Option<u64>,
    lines_read: u64,
    after_cr: bool,
    unread: VecDeque<Line>,
}

impl<R: BufRead> Records<R> {
    pub(crate) fn new(input: R) -> Self {
        Self {
            input,
            delimiter: ',',
            first_legacy_line: None,
            lines_read: 0,
            after_cr: false,
            unread: VecDeque::new(),
        }
    }

    /// The rows that the first `lines` lines would give with `delimiter`. Consumes nothing.
    pub(crate) fn preview(&mut self, lines: usize, delimiter: char) -> Result<Vec<Row>, Error> {
        let mut size: usize = self.unread.iter().map(|(_, text)| text.len()).sum();
        while self.unread.len() < lines && size < 2 * MAX_LINE {
            let Some(line) = self.read_line()? else { break };
            size += line.1.len();
            self.unread.push_back(line);
        }
        let mut copy = Records {
            delimiter,
            unread: self.unread.clone(),
            ..Records::new(io::empty())
        };
        let mut rows = Vec::new();
        while let Some(row) = copy.next_row()? {
            rows.extend(row.ok());
        }
        Ok(rows)
    }

    pub(crate) fn next_row(&mut self) -> Result<Option<Result<Row, Problem>>, Error> {
        while let Some((line, text)) = self.next_line()? {
            let row = match Row::split(line, &text, self.delimiter, false) {
                Some(row) => Some(row),
                None => self.join_lines(line, text)?,
            };
            match row {
                Some(row) if row.text.is_empty() => {}
                // The fence around a table that was copied from Markdown.
                Some(row) if row.width() == 1 && row.text.starts_with("```") => {}
                row => {
                    let unclosed = || Problem::bad_row(line, "a quote is never closed");
                    return Ok(Some(row.ok_or_else(unclosed)));
                }
            }
        }
        Ok(None)
    }

    /// Continues a row whose quote is open, or else leaves the next lines to be read again.
    fn join_lines(&mut self, line: u64, mut text: String) -> Result<Option<Row>, Error> {
        let mut taken = Vec::new();
        while taken.len() + 1 < MAX_ROW_LINES && text.len() < MAX_LINE {
            let Some(next) = self.next_line()? else { break };
            text.push('\n');
            text.push_str(&next.1);
            taken.push(next);
            if let Some(row) = Row::split(line, &text, self.delimiter, true) {
                return Ok(Some(row));
            }
        }
        taken
            .into_iter()
            .rev()
            .for_each(|line| self.unread.push_front(line));
        Ok(None)
    }

    fn next_line(&mut self) -> Result<Option<Line>, Error> {
        match self.unread.pop_front() {
            None => self.read_line(),
            line => Ok(line),
        }
    }

    /// Reads up to LF, CR or CRLF.
    fn read_line(&mut self) -> Result<Option<Line>, Error> {
        let number = self.lines_read + 1;
        let mut bytes = Vec::new();
        loop {
            let buffer = match self.input.fill_buf() {
                Ok([]) if bytes.is_empty() => return Ok(None),
                Ok([]) => break,
                Ok(buffer) => buffer,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            if std::mem::take(&mut self.after_cr) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\r' | b'\n'));
            let length = end.unwrap_or(buffer.len());
            if bytes.len() + length > MAX_LINE {
                let limit = MAX_LINE / 1024;
                return Err(Error::Limit(format!(
                    "line {number} is longer than the limit of {limit} KiB"
                )));
            }
            bytes.extend_from_slice(&buffer[..length]);
            self.after_cr = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                break;
            }
        }
        self.lines_read = number;
        // DOS programs end a file with Ctrl-Z.
        bytes.pop_if(|byte| *byte == 0x1a);
        let text = String::from_utf8(bytes).unwrap_or_else(|error| {
            self.first_legacy_line.get_or_insert(number);
            WINDOWS_1252
                .decode_without_bom_handling(error.as_bytes())
                .0
                .into_owned()
        });
        Ok(Some((number, text)))
    }
}
