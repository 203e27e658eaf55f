//! A workbook's sheet as CSV, with a line for each of its rows.

use std::io::{self, Cursor, Read};
use std::sync::Arc;

use jiff::tz::Offset;

use super::workbook::{Style, Workbook};
use super::zip::{Member, Unpacked};
use crate::decimal::Decimal;
use crate::table::MAX_LINE;
use crate::time::{DAY, HOUR, instant};
use crate::xml::{Node, Xml};
use crate::{DecimalMark, Error};

/// Excel's own limits.
const MAX_ROWS: u64 = 1 << 20;
const MAX_COLUMNS: usize = 1 << 14;
/// Cells can repeat a long shared text, so a sheet may outgrow its XML, by this factor.
const MAX_GROWTH: u64 = 4;
/// Room for a small sheet's long texts and empty rows.
const SPARE_BYTES: u64 = 64 * 1024;

#[derive(Default)]
struct Cell {
    /// The letter code for what `value` is.
    kind: String,
    style: Style,
    value: String,
}

pub(crate) struct SheetText {
    xml: Xml<Unpacked>,
    workbook: Arc<Workbook>,
    mark: Option<DecimalMark>,
    line: Cursor<String>,
    rows: u64,
    /// The most cells that a row has had. A sheet leaves out empty ones, which CSV must not.
    width: usize,
    bytes_left: u64,
}

impl SheetText {
    /// `None` if the sheet is empty.
    pub(super) fn open(
        member: &Member,
        workbook: Arc<Workbook>,
        mark: Option<DecimalMark>,
    ) -> Result<Option<Self>, Error> {
        let mut sheet = Self {
            xml: Xml::new(member.open()?),
            workbook,
            mark,
            line: Cursor::default(),
            rows: 0,
            width: 0,
            bytes_left: member
                .size
                .saturating_mul(MAX_GROWTH)
                .saturating_add(SPARE_BYTES),
        };
        Ok(sheet.next_line()?.then_some(sheet))
    }

    /// Moves on to the next row that is not empty, if there is one.
    fn next_line(&mut self) -> Result<bool, Error> {
        let (mut line, mut cell, mut number) = (String::new(), Cell::default(), self.rows);
        // The commas so far, and the column of the next cell if it does not name one.
        let (mut commas, mut column) = (0, 0);
        while let Some(node) = self.xml.next_node()? {
            let attribute = |name| self.xml.attribute(name).unwrap_or_default();
            match (node, self.xml.place()) {
                (Node::Open, ("sheetData", "row")) => {
                    number = attribute("r")
                        .parse()
                        .unwrap_or(0)
                        .min(MAX_ROWS)
                        .max(number + 1);
                    column = 0;
                }
                (Node::Open, ("row", "c")) => {
                    let named = column_of(&attribute("r")).unwrap_or(column);
                    if named < column || named >= MAX_COLUMNS {
                        return Err(damaged(number, "its cells are out of order"));
                    }
                    column = named;
                    cell = Cell {
                        kind: attribute("t"),
                        style: self.workbook.style(attribute("s").parse().unwrap_or(0)),
                        value: String::new(),
                    };
                }
                (Node::Close(text), ("c", "v") | ("is" | "r", "t")) => cell.value.push_str(&text),
                (Node::Close(_), ("row", "c")) => {
                    let text = self.text(&cell).ok_or_else(|| {
                        damaged(number, "it names a text that the workbook lacks")
                    })?;
                    self.spend(text.len())?;
                    if !text.trim().is_empty() {
                        line.extend(std::iter::repeat_n(',', column.saturating_sub(commas)));
                        commas = column;
                        push_cell(&mut line, &text);
                    }
                    column += 1;
                }
                (Node::Close(_), ("sheetData", "row")) if !line.is_empty() => {
                    self.width = self.width.max(commas + 1);
                    let above = "\n".repeat(number.saturating_sub(self.rows + 1) as usize);
                    let line = format!("{above}{line}{}\n", ",".repeat(self.width - commas - 1));
                    self.spend(above.len() + self.width)?;
                    (self.rows, self.line) = (number, Cursor::new(line));
                    return Ok(true);
                }
                _ => {}
            }
            if line.len() + cell.value.len() > MAX_LINE {
                let limit = MAX_LINE / 1024;
                return Err(Error::Limit(format!(
                    "row {number} is longer than the limit of {limit} KiB"
                )));
            }
        }
        Ok(false)
    }

    fn spend(&mut self, bytes: usize) -> Result<(), Error> {
        self.bytes_left = self.bytes_left.checked_sub(bytes as u64).ok_or_else(|| {
            Error::Limit(format!(
                "the sheet's text is more than the limit of {MAX_GROWTH} times its stored size"
            ))
        })?;
        Ok(())
    }

    fn text(&self, cell: &Cell) -> Option<String> {
        let value = cell.value.trim();
        Some(match &*cell.kind {
            _ if value.is_empty() => String::new(),
            "s" => self.workbook.text(value.parse().ok()?)?.to_owned(),
            "b" => (value == "1").to_string(),
            "" | "n" => match (self.time(value, cell.style), self.mark) {
                (Some(time), _) => time,
                (None, Some(DecimalMark::Comma)) => value.replace('.', ","),
                (None, _) => value.to_owned(),
            },
            _ => value.to_owned(),
        })
    }

    /// A count of days as a date, a time of day or both, to the nearest second.
    fn time(&self, days: &str, style: Style) -> Option<String> {
        let days =
            Decimal::parse(days).filter(|days| style != Style::Number && !days.is_negative())?;
        let seconds = days.scaled(DAY.into(), 1)?;
        if let Ok(clock @ ..=DAY) = u32::try_from(seconds) {
            return Some(format!(
                "{:02}:{:02}:{:02}",
                clock / HOUR,
                clock / 60 % 60,
                clock % 60
            ));
        }
        let days_before_1970 = if self.workbook.is_1904 {
            24_107
        } else {
            25_569
        };
        let wall =
            Offset::UTC.to_datetime(instant(seconds as i64 - days_before_1970 * i64::from(DAY)));
        Some(
            match style == Style::Date && seconds.is_multiple_of(DAY.into()) {
                true => wall.date().to_string(),
                false => wall.to_string(),
            },
        )
    }
}

impl Read for SheetText {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_spent = self.line.position() >= self.line.get_ref().len() as u64;
        if is_spent && !self.next_line().map_err(io::Error::other)? {
            return Ok(0);
        }
        self.line.read(buffer)
    }
}

fn damaged(row: u64, why: &str) -> Error {
    Error::Unreadable(format!("row {row} of the sheet is damaged: {why}"))
}

/// The column of a cell such as `AB12`, from 0.
fn column_of(address: &str) -> Option<usize> {
    let letters = address.bytes().take_while(u8::is_ascii_uppercase).take(4);
    let number = letters.fold(0, |number, letter| {
        number * 26 + usize::from(letter - b'A') + 1
    });
    number.checked_sub(1)
}

fn push_cell(line: &mut String, text: &str) {
    let text = text.replace(['\r', '\n'], " ");
    match text.contains([',', '"']) {
        true => line.push_str(&format!("\"{}\"", text.replace('"', "\"\""))),
        false => line.push_str(&text),
    }
}
