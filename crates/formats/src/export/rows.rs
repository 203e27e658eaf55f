//! CSV and JSON Lines: the same fields, one reading to a line.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, Write};

use jiff::tz::{Offset, TimeZone};
use serde::Serialize;

use super::{Encode, ExportError, ExportOptions, Item};
use crate::time::instant;
use crate::{Fixed, Milli, names};

/// The header of a CSV export, but for the columns in which readings and sums differ.
pub(crate) const COLUMNS: &str = "meter,device,quantity,kind,tariff,start,end,value,unit,quality";

/// Goes before an attribute's name in a CSV header, so that any name is free to use.
pub const ATTRIBUTE_PREFIX: &str = "attribute.";

/// `text` with an apostrophe in front if a spreadsheet would take it for a formula.
fn spreadsheet_text(text: &str) -> Cow<'_, str> {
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
    #[serde(flatten)]
    sum: Option<SumFields>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attributes: Option<&'a BTreeMap<String, Option<String>>>,
}

#[derive(Serialize)]
struct SumFields {
    covered_seconds: u32,
    estimated_value: Milli,
    estimated_seconds: u32,
}

impl<'a> Fields<'a> {
    fn new(meter: &'a str, Item { reading, sum }: Item, zone: &TimeZone) -> Self {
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
            restarted: sum.is_none().then_some(reading.restarted),
            sum: sum.map(|sum| SumFields {
                covered_seconds: sum.covered_seconds,
                estimated_value: Fixed(sum.estimated_value.into()),
                estimated_seconds: sum.estimated_seconds,
            }),
            attributes: None,
        }
    }
}

pub(super) struct Csv {
    zone: TimeZone,
    attribute_names: Vec<String>,
    /// The present meter's attributes, each after a comma.
    row_end: String,
}

impl Csv {
    pub(super) fn start(out: &mut dyn Write, options: &ExportOptions) -> io::Result<Self> {
        let last = if options.period.is_some() {
            "covered_seconds,estimated_value,estimated_seconds"
        } else {
            "restarted"
        };
        write!(out, "{COLUMNS},{last}")?;
        for name in &options.attributes {
            write!(out, ",{}", text_cell(&format!("{ATTRIBUTE_PREFIX}{name}")))?;
        }
        writeln!(out)?;
        Ok(Self {
            zone: options.zone.clone(),
            attribute_names: options.attributes.clone(),
            row_end: ",".repeat(options.attributes.len()),
        })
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
            sum,
            ..
        } = Fields::new(&meter, item, &self.zone);
        write!(
            out,
            "{meter},{device},{quantity},{kind},{tariff},{start},{end},{value},{unit},{quality},"
        )?;
        match sum {
            Some(sum) => write!(
                out,
                "{},{},{}",
                sum.covered_seconds, sum.estimated_value, sum.estimated_seconds
            )?,
            None => write!(out, "{}", item.reading.restarted)?,
        }
        writeln!(out, "{}", self.row_end)?;
        Ok(true)
    }

    fn set_attributes(&mut self, attributes: BTreeMap<String, String>) {
        self.row_end.clear();
        for name in &self.attribute_names {
            self.row_end.push(',');
            self.row_end
                .push_str(&text_cell(attributes.get(name).map_or("", String::as_str)));
        }
    }
}

pub(super) struct JsonLines {
    zone: TimeZone,
    /// Those that were asked for, with the present meter's values.
    attributes: BTreeMap<String, Option<String>>,
}

impl JsonLines {
    pub(super) fn new(options: &ExportOptions) -> Self {
        let names = options.attributes.iter();
        Self {
            zone: options.zone.clone(),
            attributes: names.map(|name| (name.clone(), None)).collect(),
        }
    }
}

impl Encode for JsonLines {
    fn write(&mut self, out: &mut dyn Write, meter: &str, item: Item) -> Result<bool, ExportError> {
        let fields = Fields {
            attributes: Some(&self.attributes).filter(|asked| !asked.is_empty()),
            ..Fields::new(meter, item, &self.zone)
        };
        serde_json::to_writer(&mut *out, &fields).map_err(io::Error::from)?;
        writeln!(out)?;
        Ok(true)
    }

    fn set_attributes(&mut self, mut attributes: BTreeMap<String, String>) {
        for (name, value) in &mut self.attributes {
            *value = attributes.remove(name);
        }
    }
}
