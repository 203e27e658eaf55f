//! Load on a system of real processes, from meters with real credentials that send real frames.

pub(super) mod enrol;
pub(super) mod usage;
pub(super) mod worker;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use gridseal_api::time;
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{GetStatusRequest, GetSummaryRequest, Suite, TimeRange};
use indicatif::{ProgressBar, ProgressStyle};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use self::worker::{FIRST_READING, Task, Worker};
use crate::cluster::Cluster;
use crate::output::Output;
use crate::{Connection, arguments};

/// Meters whose stored readings are checked at the end.
const SAMPLE: usize = 200;
/// At most so many meters that do not seal are enrolled beside the fleet, for comparison.
const MAX_UNSEALED: u32 = 1000;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many meters to enrol
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..), value_name = "N")]
    meters: u32,
    /// Their authentication scheme: peas, laka, salem or ban
    #[arg(long, default_value = "peas", value_parser = arguments::suite)]
    suite: Suite,
    /// How many of them send at once
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u16).range(1..), value_name = "N")]
    concurrency: u16,
    /// How many records of one reading to send, from all meters together
    #[arg(long, default_value_t = 100_000, value_name = "N")]
    records: u32,
    /// How many readings to send as a backlog, from all meters together
    #[arg(long, default_value_t = 1_000_000, value_name = "N")]
    backlog: u32,
    /// Where to put the services' temporary directory, and so which disk to measure [default: the system's]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

pub(super) async fn run(options: Options, output: Output) -> Result<()> {
    let work = async |cluster: &mut Cluster, dir: &Path| measure(&options, cluster, dir).await;
    let (phases, processes) = with_cluster(options.dir.as_deref(), work).await?;
    if output.json {
        return output.record(&json!({ "phases": phases, "processes": processes }));
    }
    output.table("phases", phases)?;
    eprintln!();
    output.table("processes", processes)
}

/// Does `work` with five fresh services, whose directory is a temporary one in `parent`.
pub(super) async fn with_cluster<T>(
    parent: Option<&Path>,
    work: impl AsyncFnOnce(&mut Cluster, &Path) -> Result<T>,
) -> Result<T> {
    gridseal_process::raise_file_limit();
    let dir = tempfile::tempdir_in(parent.map_or_else(std::env::temp_dir, Into::into))?;
    let mut cluster = Cluster::plan(&std::env::current_exe()?, dir.path(), 0)?;
    let outcome = gridseal_process::shutdown_signal()?
        .run_until_cancelled(async {
            cluster.start().await?;
            work(&mut cluster, dir.path()).await
        })
        .await;
    cluster.stop().await;
    outcome.context("interrupted")?
}

async fn measure(
    options: &Options,
    cluster: &mut Cluster,
    dir: &Path,
) -> Result<(Vec<Value>, Vec<Value>)> {
    let (connection, meters) = (cluster.connect().await?, u64::from(options.meters));
    let enrolment = Phase::begin("enrolments", meters)?;
    let profiles = enrol::fleet(
        &connection,
        0..options.meters,
        options.suite,
        true,
        &enrolment.progress,
    )
    .await?;
    let mut phases = vec![enrolment.end(&mut [])];

    let mut workers = Worker::share(
        profiles,
        options.concurrency.into(),
        cluster.address("gateway")?,
    )
    .await?;
    let each = |total: u32| total.div_ceil(options.meters);
    for (name, task) in [
        ("handshakes", Task::Connect),
        ("first asks", Task::Ask),
        ("records", Task::Records(each(options.records))),
        ("backlog", Task::Backlog(each(options.backlog))),
    ] {
        let phase = Phase::begin(name, meters * task.count())?;
        let mut latencies = perform(&mut workers, task, &phase.progress).await?;
        // A record counts when the gateway has it; a backlog, when the provider has.
        let acknowledged = matches!(task, Task::Records(_)).then(|| phase.end(&mut latencies));
        until_drained(&connection).await?;
        phases.push(acknowledged.unwrap_or_else(|| phase.end(&mut latencies)));
    }
    phases.push(
        check_and_query(
            &connection,
            options.meters,
            u64::from(each(options.records)) + u64::from(each(options.backlog)),
        )
        .await?,
    );
    let mut processes = usage::of_cluster(cluster, dir);
    phases.push(unsealed_records(options, &connection, cluster).await?);

    cluster.signal("gateway", Signal::KILL).await?;
    let phase = Phase::begin("reconnections", meters)?;
    cluster.launch("gateway").await?;
    let mut latencies = perform(&mut workers, Task::Connect, &phase.progress).await?;
    phases.push(phase.end(&mut latencies));
    processes.extend(usage::of_service(
        cluster,
        dir,
        "gateway",
        "gateway, restarted",
    ));
    Ok((phases, processes))
}

/// The records phase once more, from meters that do not seal.
async fn unsealed_records(
    options: &Options,
    connection: &Connection,
    cluster: &Cluster,
) -> Result<Value> {
    let (count, hidden) = (options.meters.min(MAX_UNSEALED), ProgressBar::hidden());
    let numbers = options.meters..options.meters.saturating_add(count);
    let enrolled = enrol::fleet(connection, numbers, options.suite, false, &hidden).await?;
    let (at_once, gateway) = (options.concurrency.into(), cluster.address("gateway")?);
    let mut workers = Worker::share(enrolled, at_once, gateway).await?;
    perform(&mut workers, Task::Connect, &hidden).await?;
    let task = Task::Records(options.records.div_ceil(count));
    let phase = Phase::begin("unsealed records", u64::from(count) * task.count())?;
    let mut latencies = perform(&mut workers, task, &phase.progress).await?;
    let row = phase.end(&mut latencies);
    until_drained(connection).await.map(|()| row)
}

pub(super) async fn perform(
    workers: &mut Vec<Worker>,
    task: Task,
    progress: &ProgressBar,
) -> Result<Vec<Duration>> {
    let run = |mut worker: Worker| {
        let progress = progress.clone();
        async move {
            worker
                .perform(task, &progress)
                .await
                .map(|latencies| (worker, latencies))
        }
    };
    let (mut running, mut all) = (
        workers.drain(..).map(run).collect::<JoinSet<_>>(),
        Vec::new(),
    );
    while let Some(finished) = running.join_next().await {
        let (worker, latencies) = finished??;
        workers.push(worker);
        all.extend(latencies);
    }
    Ok(all)
}

pub(super) async fn until_drained(connection: &Connection) -> Result<()> {
    for station in ["gateway", "aggregator"] {
        let mut station = OperationsServiceClient::new(
            connection
                .channel(&connection.service(station).await?)
                .await?,
        );
        while station
            .get_status(GetStatusRequest {})
            .await?
            .get_ref()
            .outboxes
            .iter()
            .any(|outbox| outbox.oldest.is_some())
        {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    Ok(())
}

/// Times the reading of one day of some meters, and checks that they have all that was sent.
async fn check_and_query(connection: &Connection, meters: u32, expected: u64) -> Result<Value> {
    let mut provider = ReadingServiceClient::new(
        connection
            .channel(&connection.service("provider").await?)
            .await?,
    );
    let sample: Vec<_> = (0..meters)
        .step_by((meters as usize).div_ceil(SAMPLE))
        .map(enrol::name)
        .collect();
    let day = Some(TimeRange {
        start: time::timestamp(FIRST_READING),
        end: time::timestamp(FIRST_READING + 86_400),
    });
    let (phase, mut latencies) = (
        Phase::begin("day queries", sample.len() as u64)?,
        Vec::new(),
    );
    for meter in &sample {
        let asked = Instant::now();
        provider
            .get_summary(GetSummaryRequest {
                meter: meter.clone(),
                range: day,
            })
            .await?;
        latencies.push(asked.elapsed());
    }
    let row = phase.end(&mut latencies);
    for meter in sample {
        let stored = provider
            .get_summary(GetSummaryRequest {
                meter: meter.clone(),
                range: None,
            })
            .await?
            .into_inner()
            .readings;
        ensure!(
            stored == expected,
            "{meter} sent {expected} readings and the provider holds {stored}"
        );
    }
    Ok(row)
}

pub(super) struct Phase {
    name: &'static str,
    count: u64,
    started: Instant,
    pub(super) progress: ProgressBar,
}

impl Phase {
    pub(super) fn begin(name: &'static str, count: u64) -> Result<Self> {
        let style = ProgressStyle::with_template("{msg:17}{wide_bar} {pos}/{len}, {eta} left")?;
        Ok(Self {
            name,
            count,
            started: Instant::now(),
            progress: ProgressBar::new(count).with_style(style).with_message(name),
        })
    }

    fn end(&self, latencies: &mut [Duration]) -> Value {
        let seconds = self.started.elapsed().as_secs_f64();
        self.progress.finish_and_clear();
        latencies.sort_unstable();
        let milliseconds = |percent: usize| {
            latencies
                .get(latencies.len() * percent / 100)
                .map(|latency| (latency.as_secs_f64() * 1e5).round() / 100.0)
        };
        json!({
            "phase": self.name,
            "count": self.count,
            "seconds": (seconds * 100.0).round() / 100.0,
            "per_second": (self.count as f64 / seconds) as u64,
            "p50_ms": milliseconds(50),
            "p90_ms": milliseconds(90),
            "p99_ms": milliseconds(99),
        })
    }
}
