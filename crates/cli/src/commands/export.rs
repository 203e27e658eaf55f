//! Writes readings in the forms that billing systems take.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use gridseal_api::v1::GetMeterRequest;
use gridseal_api::{details, names, time};
use gridseal_formats::export::{ExportError, ExportFormat, ExportOptions, Exported, Exporter};
use gridseal_formats::series::{self, Division};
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
    /// CSV and JSON Lines: add this attribute of the meter to each row; may be repeated
    #[arg(long = "attribute", value_name = "NAME")]
    attributes: Vec<String>,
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
    let times = from.unwrap_or(0)..to.unwrap_or(u32::MAX);
    export.period = options.by;
    export.attributes = options
        .attributes
        .iter()
        .map(|name| details::attribute_name(name))
        .collect();
    export.zone = options.period.timezone.clone();
    export.from_participant = options.from_participant;
    export.to_participant = options.to_participant;

    let mut customers = options.meters.open(&options.period, connection).await?;
    let job = Job {
        connection,
        export,
        times,
        customers: &mut customers,
    };
    let (Exported { written, left_out }, without_data) = match &path {
        Some(path) => write_file(path, job).await?,
        None => job.write(io::stdout()).await?,
    };
    if !without_data.is_empty() {
        let names: Vec<_> = without_data.iter().map(|name| names::quote(name)).collect();
        let (count, names) = (names.len(), names.join(", "));
        eprintln!(
            "no data from {count} of {} meters: {names}",
            customers.count
        );
    }
    if left_out > 0 {
        eprintln!(
            "left out {left_out} values that this export has no place for, such as those of sub-meters, or gas in NEM12"
        );
    }
    let Some(path) = path.map(|path| path.display().to_string()) else {
        return Ok(());
    };
    let meters = customers.count;
    if output.json {
        let counts = json!({ "file": path, "meters": meters, "written": written, "left_out": left_out, "meters_without_data": without_data });
        return output.record(&counts);
    }
    eprintln!("wrote {written} values to {path}");
    Ok(())
}

async fn write_file(path: &Path, job: Job<'_, '_>) -> Result<Outcome> {
    let failure = || format!("cannot write {}, given to --output", path.display());
    // A device or a FIFO must not be replaced.
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return job.write(File::create(path).with_context(failure)?).await;
    }
    let target = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let dir = target.parent().unwrap_or(&target);
    dir.metadata().with_context(failure)?;
    let interrupted = gridseal_process::shutdown_signal()?;
    let draft = tempfile::NamedTempFile::new_in(dir)
        .map_err(|error| io::Error::from(error.kind()))
        .with_context(failure)?;
    let written = job.write(draft.as_file());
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

/// What was written, and the meters that had nothing to write.
type Outcome = (Exported, Vec<String>);

struct Job<'a, 'b> {
    connection: &'b Connection,
    export: ExportOptions,
    times: Range<u32>,
    customers: &'a mut Customers<'b>,
}

impl Job<'_, '_> {
    async fn write(self, out: impl Write) -> Result<Outcome> {
        let division = self.export.division();
        let has_attributes = !self.export.attributes.is_empty();
        // Before the header, so that a mistyped name leaves stdout empty.
        let mut next = self.customers.next().await?;
        let mut exporter = Exporter::new(BufWriter::new(out), self.export).map_err(plain)?;
        let (mut of_sub_meters, mut without_data) = (0, Vec::new());
        while let Some(customer) = next {
            if has_attributes {
                let (mut registry, name) =
                    (self.connection.registry().await?, customer.name.clone());
                let meter = registry
                    .get_meter(GetMeterRequest { name })
                    .await?
                    .into_inner()
                    .meter;
                exporter.set_attributes(
                    meter
                        .and_then(|meter| meter.settings)
                        .unwrap_or_default()
                        .attributes,
                );
            }
            let (times, mut has_data) = (self.times.clone(), false);
            if let Some(Division::Streams { calendar, .. }) = &division {
                exporter.set_revisions(customer.revisions(&times, calendar).await?);
            }
            if let Some(division) = &division {
                let each = |sum| {
                    has_data = true;
                    exporter.write_sum(&customer.name, sum).map_err(plain)
                };
                of_sub_meters += customer.sums(times, division, each).await?;
            } else {
                let each = |reading| {
                    has_data = true;
                    exporter.write(&customer.name, reading).map_err(plain)
                };
                customer.read(times, each).await?;
            }
            without_data.extend((!has_data).then_some(customer.name));
            next = self.customers.next().await?;
        }
        let (_, mut counts) = exporter.finish().map_err(plain)?;
        counts.left_out += of_sub_meters;
        Ok((counts, without_data))
    }
}

/// Keeps a closed pipe recognisable, since a reader that has had enough is no failure.
fn plain(error: ExportError) -> anyhow::Error {
    match error {
        ExportError::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => error.into(),
        error => error.into(),
    }
}
