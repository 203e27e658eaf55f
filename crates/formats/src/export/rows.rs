//! CSV and JSON Lines: the same fields, one reading to a line.

use std::borrow::Cow;
use std::io::{self, Write};

use jiff::tz::{Offset, TimeZone};
use serde::Serialize;

use super::{Encode, ExportError, ExportOptions, Item};
use crate::time::instant;
use crate::{Fixed, Milli, names};

/// The header of a CSV export, but for the last column.
pub(crate) const COLUMNS: &str = "meter,device,quantity,kind,tariff,start,end,value,unit,quality";

/// `text` with an apostrophe in front if a spreadsheet would take it for a formula.
pub fn spreadsheet_text(text: &str) -> Cow<'_, str> {
    match text.starts_with(['\t', '\r', '\n'])
        || text.trim_start().starts_with(['=', '+', '-', '@'])
    {
        true => format!("'{text}").into(),
        false => text.into(),
    }
}

/// `text` as one cell, also for a spreadsheet that splits at semicolons or tabs.
pub fn text_cell(text: &str) -> Cow<'_, str> {
    let text = spreadsheet_text(text);
    match text.contains([',', ';', '\t', '"', '\r', '\n']) {
        true => format!("\"{}\"", text.replace('"', "\"\"")).into(),
        false => text,
    }
}

#[derive(Serialize)]
struct Fields<'a> {
    meter: &'a str,
    device: u8,
    quantity: &'static str,
    kind: &'static str,
    tariff: u8,
    start: String,
    end: String,
    value: Milli,
    unit: &'static str,
    quality: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    restarted: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    covered_seconds: Option<u32>,
}

impl<'a> Fields<'a> {
    fn new(
        meter: &'a str,
        Item {
            reading,
            covered_seconds,
        }: Item,
        zone: &TimeZone,
    ) -> Self {
        let show = |seconds: i64| match (instant(seconds), zone.to_offset(instant(seconds))) {
            (time, Offset::UTC) => time.to_string(),
            (time, offset) => time.display_with_offset(offset).to_string(),
        };
        let channel = reading.channel;
        Self {
            meter,
            device: channel.device,
            quantity: names::quantity(channel.quantity),
            kind: names::kind(channel.kind),
            tariff: channel.tariff,
            start: show(reading.time.into()),
            end: show(i64::from(reading.time) + i64::from(reading.seconds)),
            value: Fixed(reading.value.into()),
            unit: names::unit(channel.quantity),
            quality: names::quality(reading.quality),
            restarted: covered_seconds.is_none().then_some(reading.restarted),
            covered_seconds,
        }
    }
}

pub(super) struct Csv(TimeZone);

impl Csv {
    pub(super) fn start(out: &mut dyn Write, options: &ExportOptions) -> io::Result<Self> {
        let last = if options.period.is_some() {
            "covered_seconds"
        } else {
            "restarted"
        };
        writeln!(out, "{COLUMNS},{last}")?;
        Ok(Self(options.zone.clone()))
    }
}

impl Encode for Csv {
    fn write(&mut self, out: &mut dyn Write, meter: &str, item: Item) -> Result<bool, ExportError> {
        let meter = text_cell(meter);
        let Fields {
            device,
            quantity,
            kind,
            tariff,
            start,
            end,
            value,
            unit,
            quality,
            ..
        } = Fields::new(&meter, item, &self.0);
        write!(
            out,
            "{meter},{device},{quantity},{kind},{tariff},{start},{end},{value},{unit},{quality},"
        )?;
        match item.covered_seconds {
            Some(seconds) => writeln!(out, "{seconds}")?,
            None => writeln!(out, "{}", item.reading.restarted)?,
        }
        Ok(true)
    }
}

pub(super) struct JsonLines(pub(super) TimeZone);

impl Encode for JsonLines {
    fn write(&mut self, out: &mut dyn Write, meter: &str, item: Item) -> Result<bool, ExportError> {
        serde_json::to_writer(&mut *out, &Fields::new(meter, item, &self.0))
            .map_err(io::Error::from)?;
        writeln!(out)?;
        Ok(true)
    }
}
