//! Load on a system of real processes, from meters with real credentials that send real frames.

mod database;
pub(super) mod enrol;
mod ingest;
mod meter;
mod phase;
mod relay;
pub(super) mod site;
mod steady;
pub(super) mod usage;
pub(super) mod worker;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use gridseal_api::time;
use gridseal_api::v1::{GetSummaryRequest, Suite, TimeRange};
use indicatif::ProgressBar;
use rustix::process::Signal;
use serde_json::Value;

use self::database::{Database, PostgresOptions};
pub(super) use self::phase::Phase;
use self::site::{Site, until_drained};
use self::steady::{Steady, SteadyOptions};
use self::worker::{FIRST_READING, Task, Worker, perform};
use crate::arguments;
use crate::cluster::{Cluster, with_cluster};
use crate::output::Output;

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
    /// How many aggregators share the meters, each through a gateway of its own
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=32), value_name = "N")]
    aggregators: u32,
    /// End after the steady state: send no records or backlog, and do not reconnect
    #[arg(long, conflicts_with_all = ["records", "backlog"])]
    steady_only: bool,
    #[command(flatten)]
    steady: SteadyOptions,
    #[command(flatten)]
    postgres: PostgresOptions,
}

#[derive(Default, serde::Serialize)]
struct Report {
    steady: Option<steady::Report>,
    phases: Vec<Value>,
    processes: Vec<Value>,
}

pub(super) async fn run(options: Options, output: Output) -> Result<()> {
    ensure!(
        options.aggregators <= options.meters,
        "there are more aggregators than meters; lower --aggregators"
    );
    let database = Database::create(&options.postgres).await?;
    let work = async |cluster: &mut Cluster, dir: &Path| {
        let mut site = Site::start(cluster, dir, options.aggregators, database.as_ref()).await?;
        measure(&options, &mut site).await
    };
    let outcome = with_cluster(options.dir.as_deref(), work).await;
    if let Some(database) = database {
        database.remove().await;
    }
    let report = outcome?;
    if output.json {
        return output.record(&serde_json::to_value(report)?);
    }
    if let Some(steady) = report.steady {
        steady.print(output)?;
    }
    output.table("phases", report.phases)?;
    eprintln!();
    output.table("processes", report.processes)
}

async fn measure(options: &Options, site: &mut Site<'_>) -> Result<Report> {
    let (mut report, meters) = (Report::default(), u64::from(options.meters));
    let mut workers = enrol_fleet(options, site, &mut report.phases).await?;
    for (name, task) in [("handshakes", Task::Connect), ("first asks", Task::Ask)] {
        let row = time_task(site, &mut workers, name, task, meters).await?;
        report.phases.push(row);
    }
    let mut steady = Steady::new(&options.steady, site, &mut workers, options.meters);
    report.steady = steady.measure().await?;
    let mut sent = u64::from(steady.sent);
    if options.steady_only {
        report.processes = usage::of_cluster(site.cluster, site.dir);
        return Ok(report);
    }

    let each = |total: u32| total.div_ceil(options.meters);
    for (name, task) in [
        ("records", Task::Records(each(options.records))),
        ("backlog", Task::Backlog(each(options.backlog))),
    ] {
        let row = time_task(site, &mut workers, name, task, meters).await?;
        report.phases.push(row);
        sent += task.count();
    }
    let queries = check_and_query(site, options.meters, sent).await?;
    report.processes = usage::of_cluster(site.cluster, site.dir);
    let unsealed = unsealed_records(options, site).await?;

    for gateway in &site.gateways {
        site.cluster.signal(gateway, Signal::KILL).await?;
    }
    let phase = Phase::begin("reconnections", meters)?;
    for gateway in &site.gateways {
        site.cluster.launch(gateway).await?;
    }
    let mut latencies = perform(&mut workers, Task::Connect, &phase.progress).await?;
    let reconnections = phase.end(&mut latencies);
    report.phases.extend([queries, unsealed, reconnections]);
    for gateway in &site.gateways {
        let label = format!("{gateway}, restarted");
        let row = usage::of_service(site.cluster, site.dir, gateway, &label);
        report.processes.extend(row);
    }
    Ok(report)
}

/// Each gateway gets an even share of the meters, and of those that send at once.
async fn enrol_fleet(
    options: &Options,
    site: &Site<'_>,
    phases: &mut Vec<Value>,
) -> Result<Vec<Worker>> {
    let (meters, shares) = (u64::from(options.meters), u64::from(options.aggregators));
    let (phase, mut enrolled) = (Phase::begin("enrolments", meters)?, Vec::new());
    let start_of = |share: u64| (meters * share / shares) as u32;
    for (share, gateway) in (0..).zip(&site.gateways) {
        let (numbers, suite) = (start_of(share)..start_of(share + 1), options.suite);
        let profiles = enrol::fleet(
            &site.connection,
            numbers,
            gateway,
            suite,
            true,
            &phase.progress,
        );
        enrolled.push((profiles.await?, start_of(share), gateway));
    }
    phases.push(phase.end(&mut []));
    let at_once = usize::from(options.concurrency).div_ceil(site.gateways.len());
    let mut workers = Vec::new();
    for (profiles, first, gateway) in enrolled {
        let address = site.cluster.address(gateway)?;
        workers.extend(Worker::share(profiles, first, at_once, address).await?);
    }
    Ok(workers)
}

async fn time_task(
    site: &Site<'_>,
    workers: &mut Vec<Worker>,
    name: &'static str,
    task: Task,
    meters: u64,
) -> Result<Value> {
    let phase = Phase::begin(name, meters * task.count())?;
    let mut latencies = perform(workers, task, &phase.progress).await?;
    // A record counts when the gateway has it; a backlog, when the provider has.
    let acknowledged = matches!(task, Task::Records(_)).then(|| phase.end(&mut latencies));
    until_drained(&site.connection).await?;
    Ok(acknowledged.unwrap_or_else(|| phase.end(&mut latencies)))
}

/// The records phase once more, from meters that do not seal.
async fn unsealed_records(options: &Options, site: &Site<'_>) -> Result<Value> {
    let (count, hidden) = (options.meters.min(MAX_UNSEALED), ProgressBar::hidden());
    let numbers = options.meters..options.meters.saturating_add(count);
    let (connection, suite) = (&site.connection, options.suite);
    let enrolled = enrol::fleet(connection, numbers, "gateway", suite, false, &hidden).await?;
    let (at_once, gateway) = (options.concurrency.into(), site.cluster.address("gateway")?);
    let mut workers = Worker::share(enrolled, options.meters, at_once, gateway).await?;
    perform(&mut workers, Task::Connect, &hidden).await?;
    let task = Task::Records(options.records.div_ceil(count));
    time_task(site, &mut workers, "unsealed records", task, count.into()).await
}

/// Times the reading of one day of some meters, and checks that they have all that was sent.
async fn check_and_query(site: &Site<'_>, meters: u32, expected: u64) -> Result<Value> {
    let mut provider = site.provider().await?;
    let sample: Vec<_> = site::sample(meters).map(enrol::name).collect();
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
