//! Reads a tariff, and its price list if it has one, from disk.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use gridseal_formats::TableOptions;
use gridseal_formats::table::Table;
use gridseal_tariff::{Dynamic, PriceList, PriceRow, PriceRows, Schedule, Tariff};
use jiff::civil::Date;

const MAX_TARIFF_BYTES: u64 = 64 * 1024;
const START: &[&str] = &["start", "start time", "from", "valid from"];
const END: &[&str] = &["end", "end time", "to", "valid to"];

pub(super) fn load(
    path: &Path,
    options: TableOptions,
    days: Range<Date>,
) -> Result<(Tariff, Schedule)> {
    let tariff = read_tariff(path).with_context(|| path.display().to_string())?;
    let schedule = match tariff.dynamic() {
        None => tariff.schedule(days, None)?,
        Some(dynamic) => {
            let path = path.with_file_name("").join(&dynamic.file);
            let schedule = read_prices(&path, dynamic, options)
                .and_then(|prices| Ok(tariff.schedule(days, Some(&prices))?));
            schedule.with_context(|| path.display().to_string())?
        }
    };
    Ok((tariff, schedule))
}

fn open(path: &Path) -> Result<File> {
    File::open(path).map_err(|error| anyhow!("{error}; check the path"))
}

fn read_tariff(path: &Path) -> Result<Tariff> {
    let mut bytes = Vec::new();
    open(path)?
        .take(MAX_TARIFF_BYTES + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_TARIFF_BYTES,
        "a tariff file can have at most 64 KiB"
    );
    let text = str::from_utf8(&bytes)
        .ok()
        .filter(|text| !text.contains('\0'));
    Ok(Tariff::parse(
        text.context("this is not UTF-8 text; save it as UTF-8")?,
    )?)
}

fn read_prices(path: &Path, dynamic: &Dynamic, options: TableOptions) -> Result<PriceList> {
    let (price, export) = (
        [dynamic.column.as_str()],
        dynamic.export_column.as_deref().map(|name| [name]),
    );
    let mut required = vec![START, &price];
    required.extend(export.as_ref().map(|names| &names[..]));
    let mut table = Table::open(open(path)?, options, &required, &[END])?;
    let [start, end, price] = [START, END, &price].map(|names| table.column(names));
    let export = export.and_then(|names| table.column(&names));
    let mut rows = PriceRows::new(dynamic);
    while let Some(row) = table.next_row()? {
        let row = row.map_err(|problem| anyhow!("line {}: {}", problem.line, problem.message))?;
        let cell = |column: Option<usize>| column.map(|column| row.cell(column));
        rows.push(PriceRow {
            line: row.line(),
            start: cell(start).unwrap_or_default(),
            end: cell(end),
            price: cell(price).unwrap_or_default(),
            export_price: cell(export),
        })?;
    }
    Ok(rows.finish()?)
}
