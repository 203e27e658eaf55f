//! Rows about meters as a table, CSV or JSON, with each meter's attributes in the form that suits.

use std::collections::BTreeSet;
use std::io::{BufWriter, Stdout, Write};

use anyhow::{Result, ensure};
use futures_util::{Stream, TryStreamExt};
use gridseal_api::v1::Meter;
use gridseal_formats::export::{ATTRIBUTE_PREFIX, text_cell};
use serde_json::Value;

use crate::output::{List, Output};

const MAX_ATTRIBUTE_COLUMNS: usize = 256;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Csv,
    Json,
}

impl Format {
    pub(crate) fn chosen(flag: Option<Self>, output: Output) -> Self {
        flag.unwrap_or(if output.json { Self::Json } else { Self::Table })
    }
}

/// The name of every attribute that any of `meters` has.
async fn attribute_names(
    mut meters: impl Stream<Item = Result<Meter, tonic::Status>> + Unpin,
) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    while let Some(meter) = meters.try_next().await? {
        names.extend(meter.settings.unwrap_or_default().attributes.into_keys());
        ensure!(
            names.len() <= MAX_ATTRIBUTE_COLUMNS,
            "these meters have over {MAX_ATTRIBUTE_COLUMNS} different attributes, which is too many columns; ask for JSON"
        );
    }
    Ok(names)
}

pub(crate) enum Sheet {
    List(List),
    Csv {
        out: BufWriter<Stdout>,
        attribute_names: BTreeSet<String>,
        has_header: bool,
    },
}

impl Sheet {
    /// CSV reads `meters` to find its columns. `name` is what JSON calls the list.
    pub(crate) async fn open(
        name: &'static str,
        format: Format,
        meters: impl Stream<Item = Result<Meter, tonic::Status>> + Unpin,
    ) -> Result<Self> {
        Ok(match format {
            Format::Csv => Self::Csv {
                out: BufWriter::new(std::io::stdout()),
                attribute_names: attribute_names(meters).await?,
                has_header: false,
            },
            _ => Self::List(Output::new(format == Format::Json).list(name)),
        })
    }

    /// Every row has the same fields. One called `attributes` is an object of texts.
    pub(crate) fn push(&mut self, mut row: Value) -> Result<()> {
        let (out, attribute_names, has_header) = match self {
            Self::List(list) => return list.push(&row),
            Self::Csv {
                out,
                attribute_names,
                has_header,
            } => (out, attribute_names, has_header),
        };
        let Some(fields) = row.as_object_mut() else {
            return Ok(());
        };
        let attributes = fields.shift_remove("attributes").unwrap_or_default();
        for name in attribute_names.iter() {
            fields.insert(
                format!("{ATTRIBUTE_PREFIX}{name}"),
                attributes[name].clone(),
            );
        }
        if !std::mem::replace(has_header, true) {
            let names: Vec<_> = fields.keys().map(|name| text_cell(name)).collect();
            writeln!(out, "{}", names.join(","))?;
        }
        let cells: Vec<_> = fields.values().map(csv_cell).collect();
        Ok(writeln!(out, "{}", cells.join(","))?)
    }

    pub(crate) fn finish(self) -> Result<()> {
        match self {
            Self::List(list) => list.finish(),
            Self::Csv { mut out, .. } => Ok(out.flush()?),
        }
    }
}

fn csv_cell(value: &Value) -> String {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    match value {
        Value::Null => String::new(),
        // A negative amount is no formula, and must stay a number.
        Value::String(text)
            if text
                .strip_prefix('-')
                .is_some_and(|rest| rest.splitn(2, '.').all(is_digits)) =>
        {
            text.clone()
        }
        Value::String(text) => text_cell(text).into_owned(),
        Value::Array(items) => items.iter().map(csv_cell).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}
