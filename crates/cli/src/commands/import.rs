//! Adds many meters from a CSV file.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use gridseal_api::v1::registry_service_client::RegistryServiceClient;
use gridseal_api::v1::{AddMetersRequest, MeterSettings};
use gridseal_formats::TableOptions;
use gridseal_formats::export::text_cell;
use gridseal_formats::table::Table;
use indicatif::{ProgressBar, ProgressStyle};
use jiff::civil::Date;
use serde_json::json;
use tonic::transport::Channel;

use super::import_columns::{Columns, NAME, OPTIONAL};
use super::meter::Choices;
use crate::arguments;
use crate::output::Output;

/// So many of the largest rows fit into one request.
const METERS_PER_CALL: usize = 250;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A table with the column `name`, and any of `suite`, `station`, `standby`, `provider`, `groups`, `tenant`, `moved_in` and `never_disconnect`. Other columns become attributes, and the flags fill its gaps
    file: PathBuf,
    /// The file to which each name and join token is added
    #[arg(long, required_unless_present = "dry_run", value_name = "FILE")]
    output: Option<PathBuf>,
    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Leave this column out; may be repeated
    #[arg(long, value_name = "HEADER")]
    skip_column: Vec<String>,
    /// The first day of the tenants that have no `moved_in`
    #[arg(long, value_parser = arguments::date, value_name = "DATE")]
    moved_in: Option<Date>,
    #[command(flatten)]
    choices: Choices,
    #[command(flatten)]
    table: TableOptions,
}

#[derive(Default)]
struct Tally {
    added: u64,
    existing: u64,
    /// Those of `existing` whose attributes, tenants or standby have changed.
    updated: u64,
    /// By line.
    errors: Vec<(u64, String)>,
}

pub(super) async fn run(
    options: Options,
    mut registry: RegistryServiceClient<Channel>,
    output: Output,
) -> Result<()> {
    let mut tally = Tally::default();
    let rows = read(&options, &mut tally).with_context(|| options.file.display().to_string())?;
    let mut tokens = options
        .output
        .as_deref()
        .filter(|_| !options.dry_run)
        .map(open_tokens)
        .transpose()?;

    let progress = ProgressBar::new(rows.len() as u64).with_style(ProgressStyle::with_template(
        "{wide_bar} {pos}/{len} meters, {eta} left",
    )?);
    for chunk in rows.chunks(METERS_PER_CALL) {
        let meters = chunk.iter().map(|(_, settings)| settings.clone()).collect();
        let request = AddMetersRequest {
            meters,
            token_lifetime: options.choices.token.token_lifetime,
            dry_run: options.dry_run,
        };
        let results = registry
            .add_meters(request)
            .await
            .context("the import was cut short; it is safe to run it again")?
            .into_inner()
            .results;
        let mut lines = String::new();
        for ((line, settings), result) in chunk.iter().zip(results) {
            match (result.error.is_empty(), result.existed) {
                (false, _) => tally.errors.push((*line, result.error)),
                (true, true) => tally.existing += 1,
                (true, false) => tally.added += 1,
            }
            tally.updated += u64::from(result.updated);
            if !result.token.is_empty() {
                lines += &format!("{},{}\n", text_cell(&settings.name), result.token);
            }
        }
        if let Some(file) = &mut tokens {
            file.write_all(lines.as_bytes())
                .and_then(|()| file.sync_data())
                .context("cannot write the tokens; it is safe to run the import again")?;
        }
        progress.inc(chunk.len() as u64);
    }
    progress.finish_and_clear();
    report(tally, options.dry_run, output)
}

fn report(mut tally: Tally, dry_run: bool, output: Output) -> Result<()> {
    tally.errors.sort();
    tally
        .errors
        .iter()
        .for_each(|(line, error)| eprintln!("line {line}: {error}"));
    let errors: Vec<_> = tally
        .errors
        .iter()
        .map(|(line, error)| json!({ "line": line, "error": error }))
        .collect();
    let updated = match tally.updated {
        0 => String::new(),
        updated => format!(" ({updated} with new details)"),
    };
    let text = format!(
        "{} {}, {} already there{updated}, {} refused",
        tally.added,
        if dry_run { "would be added" } else { "added" },
        tally.existing,
        errors.len()
    );
    output.either(&json!({ "dry_run": dry_run, "added": tally.added, "existing": tally.existing, "updated": tally.updated, "errors": errors }), &text)?;
    if !tally.errors.is_empty() {
        bail!("some rows were refused; mend them and run the import again");
    }
    Ok(())
}

/// The whole file is read first, so that one that is unreadable further down changes nothing.
fn read(options: &Options, tally: &mut Tally) -> Result<Vec<(u64, MeterSettings)>> {
    let file = File::open(&options.file).map_err(|error| anyhow!("{error}; check the path"))?;
    let mut table = Table::open(file, options.table, &[NAME], &OPTIONAL)?;
    let columns = Columns::of(&table, &options.skip_column)?;
    let mut unnamed = None;
    let (mut rows, mut first_lines) = (Vec::new(), HashMap::new());
    while let Some(row) = table.next_row()? {
        let parsed = row
            .map_err(|problem| (problem.line, problem.message))
            .and_then(|row| {
                unnamed = unnamed.or_else(|| columns.unnamed_in(&row));
                let settings = columns
                    .settings(&row, &options.choices, options.moved_in)
                    .map_err(|error| (row.line(), error.to_string()))?;
                match *first_lines
                    .entry(settings.name.clone())
                    .or_insert(row.line())
                {
                    first if first == row.line() => Ok((first, settings)),
                    first => Err((
                        row.line(),
                        format!("{:?} is also on line {first}", settings.name),
                    )),
                }
            });
        match parsed {
            Ok(row) => rows.push(row),
            Err(error) => tally.errors.push(error),
        }
    }
    table
        .encoding_notice()
        .inspect(|notice| eprintln!("{notice}"));
    let kept = columns
        .attributes
        .into_iter()
        .map(|(_, name)| name)
        .collect();
    let mut left_out = columns.left_out;
    left_out.extend(unnamed.map(|number| format!("number {number}, which has no header")));
    for (what, names) in [("kept as attributes", kept), ("left out", left_out)] {
        if !names.is_empty() {
            eprintln!("columns {what}: {}", names.join(", "));
        }
    }
    Ok(rows)
}

/// Tokens are only ever added to the file: those of an earlier run still work.
fn open_tokens(path: &Path) -> Result<File> {
    let open = || -> std::io::Result<File> {
        let mut file = OpenOptions::new()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(path)?;
        if file.metadata()?.len() == 0 {
            file.write_all(b"name,token\n")?;
        }
        Ok(file)
    };
    open().map_err(|error| {
        anyhow!(
            "cannot write {}: {error}; check the path given to --output",
            path.display()
        )
    })
}
