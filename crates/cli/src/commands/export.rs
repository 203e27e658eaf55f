//! Writes readings in the forms that billing systems take.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use gridseal_api::time;
use gridseal_formats::export::{ExportError, ExportFormat, ExportOptions, Exported, Exporter};
use gridseal_formats::series;
use gridseal_runtime::process;
use serde_json::json;

use crate::Connection;
use crate::arguments::Period;
use crate::customers::{Choice, Customers};
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    meters: Choice,
    /// What to write [default: csv, or jsonl with --json and no --output]
    #[arg(long, ignore_case = true)]
    format: Option<ExportFormat>,
    /// Sum the use by this period of --timezone [default: no sums]
    #[arg(long, value_name = "PERIOD")]
    by: Option<series::Period>,
    #[command(flatten)]
    period: Period,
    /// Write to this file, which appears only when it is whole [default: stdout]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// NEM12: the participant that sends the file
    #[arg(long, default_value = "GRIDSEAL", value_name = "ID")]
    from_participant: String,
    /// NEM12: the participant that the file is for
    #[arg(long, default_value = "UNKNOWN", value_name = "ID")]
    to_participant: String,
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let path = options.output.filter(|path| path != Path::new("-"));
    let format = options
        .format
        .unwrap_or(match output.json && path.is_none() {
            true => ExportFormat::Jsonl,
            false => ExportFormat::Csv,
        });
    let mut export = ExportOptions::new(format, time::now().try_into()?);
    let (from, to) = options.period.bounds()?;
    export.range = from.unwrap_or(0)..to.unwrap_or(u32::MAX);
    export.period = options.by;
    export.zone = options.period.timezone;
    export.from_participant = options.from_participant;
    export.to_participant = options.to_participant;

    let mut customers = options.meters.open(connection).await?;
    let Exported { written, left_out } = match &path {
        Some(path) => write_file(path, export, &mut customers).await?,
        None => write(io::stdout(), export, &mut customers).await?,
    };
    if left_out > 0 {
        eprintln!(
            "left out {left_out} values that this export has no place for, such as those of sub-meters, or gas in NEM12"
        );
    }
    let Some(path) = path.map(|path| path.display().to_string()) else {
        if written == 0 {
            eprintln!("no readings");
        }
        return Ok(());
    };
    let meters = customers.count;
    if output.json {
        let counts =
            json!({ "file": path, "meters": meters, "written": written, "left_out": left_out });
        return output.record(&counts);
    }
    eprintln!("wrote {written} values to {path}");
    Ok(())
}

async fn write_file(
    path: &Path,
    export: ExportOptions,
    customers: &mut Customers<'_>,
) -> Result<Exported> {
    let failure = || format!("cannot write {}, given to --output", path.display());
    // A device or a FIFO must not be replaced.
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return write(File::create(path).with_context(failure)?, export, customers).await;
    }
    let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let dir = target.parent().unwrap_or(&target);
    dir.metadata().with_context(failure)?;
    let interrupted = process::shutdown_signal()?;
    let draft = tempfile::NamedTempFile::new_in(dir)
        .map_err(|error| io::Error::from(error.kind()))
        .with_context(failure)?;
    let written = write(draft.as_file(), export, customers);
    let Some(exported) = interrupted.run_until_cancelled(written).await.transpose()? else {
        bail!("interrupted; {} is not written", path.display());
    };
    draft.as_file().sync_all().with_context(failure)?;
    draft
        .persist(&target)
        .map_err(|failed| failed.error)
        .with_context(failure)?;
    Ok(exported)
}

async fn write(
    out: impl Write,
    export: ExportOptions,
    customers: &mut Customers<'_>,
) -> Result<Exported> {
    let range = export.range.clone();
    let has_edges = export.holds_use() && range != (0..u32::MAX);
    // Before the header, so that a mistyped name leaves stdout empty.
    let mut next = customers.next().await?;
    let mut exporter = Exporter::new(BufWriter::new(out), export).map_err(plain)?;
    while let Some(customer) = next {
        let times = if has_edges {
            customer.reach(range.clone()).await?
        } else {
            range.clone()
        };
        let each = |reading| exporter.write(&customer.name, reading).map_err(plain);
        customer.read(times, each).await?;
        next = customers.next().await?;
    }
    Ok(exporter.finish().map_err(plain)?.1)
}

/// Keeps a closed pipe recognisable, since a reader that has had enough is no failure.
fn plain(error: ExportError) -> anyhow::Error {
    match error {
        ExportError::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => error.into(),
        error => error.into(),
    }
}
