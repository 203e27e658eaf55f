//! Results on stdout: the same values as JSON, or as text for people.

use std::io::{BufWriter, Stdout, Write};

use anyhow::Result;
use jiff::tz::{Offset, TimeZone};
use serde_json::{Map, Value};

/// A table's columns take their widths from this many rows, so that long lists can stream.
const ROWS_FOR_WIDTHS: usize = 1000;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        Self { json }
    }

    /// `value` as JSON, or else `text`.
    pub(crate) fn either(self, value: &Value, text: &str) -> Result<()> {
        Ok(writeln!(
            std::io::stdout(),
            "{}",
            if self.json {
                value.to_string()
            } else {
                text.to_owned()
            }
        )?)
    }

    /// A join token, alone, so that a script can capture it.
    pub(crate) fn token(self, token: &str) -> Result<()> {
        self.either(&serde_json::json!({ "token": token }), token)
    }

    /// One object, as a line for each field.
    pub(crate) fn record(self, value: &Value) -> Result<()> {
        let width = fields(value).map(|(name, _)| name.len()).max().unwrap_or(0);
        let lines: Vec<_> = fields(value)
            .map(|(name, value)| format!("{name:width$}  {}", cell(value)))
            .collect();
        self.either(value, &lines.join("\n"))
    }

    /// One object on one line, at once, for a stream that may never end.
    pub(crate) fn event(self, value: &Value) -> Result<()> {
        self.either(
            value,
            &fields(value)
                .map(|(_, value)| cell(value))
                .collect::<Vec<_>>()
                .join("  "),
        )
    }

    /// Objects with the same fields: a table, or `{"<name>": [...]}`.
    pub(crate) fn list(self, name: &'static str) -> List {
        List {
            name,
            json: self.json,
            out: BufWriter::new(std::io::stdout()),
            rows: 0,
            held: Vec::new(),
            widths: Vec::new(),
        }
    }

    pub(crate) fn table(
        self,
        name: &'static str,
        rows: impl IntoIterator<Item = Value>,
    ) -> Result<()> {
        let mut list = self.list(name);
        rows.into_iter().try_for_each(|row| list.push(&row))?;
        list.finish()
    }
}

pub(crate) struct List {
    name: &'static str,
    json: bool,
    out: BufWriter<Stdout>,
    rows: usize,
    held: Vec<Vec<String>>,
    widths: Vec<usize>,
}

impl List {
    pub(crate) fn push(&mut self, row: &Value) -> Result<()> {
        self.rows += 1;
        match (self.json, self.rows) {
            (true, 1) => return Ok(write!(self.out, "{{\"{}\":[{row}", self.name)?),
            (true, _) => return Ok(write!(self.out, ",{row}")?),
            (false, 1) => self
                .held
                .push(fields(row).map(|(name, _)| name.to_uppercase()).collect()),
            (false, _) => {}
        }
        self.held
            .push(fields(row).map(|(_, value)| cell(value)).collect());
        if self.held.len() > ROWS_FOR_WIDTHS {
            self.write_held()
        } else {
            Ok(())
        }
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        match (self.json, self.rows) {
            (true, 0) => writeln!(self.out, "{{\"{}\":[]}}", self.name)?,
            (true, _) => writeln!(self.out, "]}}")?,
            (false, 0) => eprintln!("no {}", self.name),
            (false, _) => self.write_held()?,
        }
        Ok(self.out.flush()?)
    }

    fn write_held(&mut self) -> Result<()> {
        for row in &self.held {
            self.widths.resize(self.widths.len().max(row.len()), 0);
            self.widths
                .iter_mut()
                .zip(row)
                .for_each(|(width, cell)| *width = cell.chars().count().max(*width));
        }
        for row in self.held.drain(..) {
            let line: String = row
                .iter()
                .zip(&self.widths)
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect();
            writeln!(self.out, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

fn fields(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flat_map(Map::iter)
}

fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => String::new(),
        Value::String(text) => text.replace(char::is_control, " "),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        Value::Object(fields) => {
            let pair = |(name, value)| format!("{name}={}", cell(value));
            fields.iter().map(pair).collect::<Vec<_>>().join("; ")
        }
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.to_owned(),
        other => other.to_string(),
    };
    if text.is_empty() {
        "-".to_owned()
    } else {
        text
    }
}

/// In RFC 3339, in UTC.
pub(crate) fn time(time: Option<prost_types::Timestamp>) -> Value {
    time.and_then(|time| jiff::Timestamp::from_second(time.seconds).ok())
        .map(|time| time.to_string())
        .into()
}

/// Unix seconds in RFC 3339, with the offset of `zone`.
pub(crate) fn local_time(seconds: u32, zone: &TimeZone) -> Value {
    let show = |time| match zone.to_offset(time) {
        Offset::UTC => time.to_string(),
        offset => time.display_with_offset(offset).to_string(),
    };
    jiff::Timestamp::from_second(seconds.into())
        .ok()
        .map(show)
        .into()
}

/// To the nearest whole watt-hour.
pub(crate) fn watt_hours(milliwatt_hours: u64) -> u64 {
    milliwatt_hours.saturating_add(500) / 1000
}

/// The same for a difference.
pub(crate) fn net_watt_hours(milliwatt_hours: i128) -> i64 {
    (milliwatt_hours + 500).div_euclid(1000) as i64
}
