//! A fleet's ordinary life: every meter has history, and sends one sealed report each interval.
//! Intervals are compressed, so that one begins as soon as the last can be queried.

use std::time::Duration;

use anyhow::{Result, ensure};
use gridseal_api::v1::StreamReadingsRequest;
use gridseal_protocol::reading::Reading;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::phase::{Phase, median, told};
use super::site::{self, Site, until_drained};
use super::usage::Used;
use super::worker::{self, Extras, Task, Worker, steady_reading};
use super::{enrol, ingest};
use crate::commands::bench::rounded;
use crate::output::Output;

/// Services that write nothing for this long are taken to have nothing left to write.
const QUIET: Duration = Duration::from_millis(500);
const MAX_WAITS_FOR_QUIET: u32 = 20;

#[derive(clap::Args)]
#[command(next_help_heading = "The steady state")]
pub(super) struct SteadyOptions {
    /// How many quarter-hours each meter has at the provider beforehand
    #[arg(long, default_value_t = 24, value_parser = clap::value_parser!(u32).range(..=30_000), value_name = "N")]
    history: u32,
    /// For how many intervals each meter then sends one report; 0 leaves the steady state out
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(..=5000), value_name = "N")]
    rounds: u32,
    /// A meter asks for a receipt in one interval of so many; never for 0
    #[arg(long, default_value_t = 4, value_name = "N")]
    ask_every: u32,
}

#[derive(serde::Serialize)]
pub(super) struct Report {
    summary: Value,
    rounds: Vec<Value>,
    /// What each process used during the rounds.
    costs: Vec<Value>,
    postgresql: Option<ingest::Report>,
}

impl Report {
    pub(super) fn print(self, output: Output) -> Result<()> {
        output.record(&self.summary)?;
        eprintln!();
        for (name, rows) in [("rounds", self.rounds), ("costs", self.costs)] {
            output.table(name, rows)?;
            eprintln!();
        }
        self.postgresql.map_or(Ok(()), |it| it.print(output))
    }
}

pub(super) struct Steady<'a> {
    options: &'a SteadyOptions,
    pub(super) site: &'a Site<'a>,
    workers: &'a mut Vec<Worker>,
    pub(super) meters: u32,
    /// How many readings each meter has sent.
    pub(super) sent: u32,
}

/// What has been used so far.
struct Totals {
    services: Vec<(String, Used)>,
    /// The meters with the relays, and PostgreSQL if it is on this machine.
    others: Vec<(String, Used)>,
    logged_bytes: Option<f64>,
}

impl<'a> Steady<'a> {
    pub(super) fn new(
        options: &'a SteadyOptions,
        site: &'a Site<'a>,
        workers: &'a mut Vec<Worker>,
        meters: u32,
    ) -> Self {
        Self {
            options,
            site,
            workers,
            meters,
            sent: 0,
        }
    }

    pub(super) async fn measure(&mut self) -> Result<Option<Report>> {
        let (site, meters) = (self.site, f64::from(self.meters));
        let &SteadyOptions {
            history, rounds, ..
        } = self.options;
        if rounds == 0 {
            return Ok(None);
        }
        let stored_before = site.stored_bytes().await?;
        self.send_history().await?;
        if let Some(postgres) = &site.postgres {
            let replicas = postgres.database.replicas();
            site.relink(&postgres.balancer, replicas).await?;
            postgres.database.set_delayed(true);
        }

        let (before, mut rows, mut times) = (self.totals().await?, Vec::new(), Vec::new());
        for round in 1..=rounds {
            let (row, seconds) = self.round(round).await?;
            rows.push(row);
            times.push(seconds);
        }
        let (after, readings) = (self.totals().await?, meters * f64::from(rounds));
        let costs = costs(&before, &after, readings);
        let logged = after.logged_bytes.zip(before.logged_bytes);
        let grown = site.stored_bytes().await? - stored_before;
        let memory = after.services.iter().flat_map(|(_, it)| it.peak_memory_mib);
        let rate = meters / median(&times);
        let summary = told(json!({
            "store": if site.postgres.is_some() { "postgresql" } else { "sled" },
            "meters": self.meters,
            "history": history,
            "median_seconds": rounded(median(&times)),
            "longest_seconds": rounded(times.iter().copied().fold(0.0, f64::max)),
            "per_second": rate as u64,
            "stored_bytes_per_reading": rounded(grown / meters / f64::from(self.sent)),
            "wal_bytes_per_reading": logged.map(|(after, before)| rounded((after - before) / readings)),
            "services_peak_memory_mib": memory.sum::<u64>(),
        }));

        let mut postgresql = None;
        if let Some(postgres) = &site.postgres {
            postgresql = Some(ingest::measure(self, postgres, rounds, rate).await?);
            postgres.database.set_delayed(false);
        }
        self.check().await?;
        Ok(Some(Report {
            summary,
            rounds: rows,
            costs,
            postgresql,
        }))
    }

    async fn send_history(&mut self) -> Result<()> {
        let task = Task::History(self.options.history);
        let phase = Phase::begin("history", u64::from(self.meters) * task.count())?;
        let mut latencies = worker::perform(self.workers, task, &phase.progress).await?;
        until_drained(&self.site.connection).await?;
        phase.end(&mut latencies);
        self.sent = self.options.history;
        self.check_count().await
    }

    /// Every meter's next report, until the gateways have acknowledged them all.
    pub(super) async fn send_reports(&mut self, phase: &Phase) -> Result<Vec<Extras>> {
        let (interval, ask_every) = (self.sent, self.options.ask_every);
        self.sent += 1;
        let report = |mut worker: Worker| {
            let progress = phase.progress.clone();
            async move { (worker.report(interval, ask_every, &progress).await, worker) }
        };
        worker::on_each(self.workers, report).await
    }

    /// Gives its row, and the seconds from the first report until all could be queried.
    async fn round(&mut self, round: u32) -> Result<(Value, f64)> {
        let phase = Phase::begin("reports", self.meters.into())?;
        let mut extras = self.send_reports(&phase).await?;
        let (acknowledged, stop) = (phase.seconds(), CancellationToken::new());
        let poll = |mut worker: Worker| {
            let stop = stop.clone();
            async move { (worker.poll_until(&stop).await, worker) }
        };
        let connection = &self.site.connection;
        let drain = async {
            let _stops = stop.drop_guard_ref();
            until_drained(connection).await.map(|()| phase.seconds())
        };
        let (polls, seconds) = tokio::try_join!(worker::on_each(self.workers, poll), drain)?;
        extras.extend(polls);
        phase.progress.finish_and_clear();
        self.check_count().await?;
        let row = json!({
            "round": round,
            "reports": self.meters,
            "asks": extras.iter().map(|it| it.asks).sum::<u64>(),
            "polls": extras.iter().map(|it| it.polls).sum::<u64>(),
            "acknowledged_seconds": rounded(acknowledged),
            "queryable_seconds": rounded(seconds),
            "per_second": (f64::from(self.meters) / seconds) as u64,
        });
        Ok((told(row), seconds))
    }

    /// It first waits for what the services have put off, so that it counts where it belongs.
    async fn totals(&self) -> Result<Totals> {
        let written = |services: &[(String, Used)]| -> f64 {
            services.iter().flat_map(|(_, it)| it.written_bytes).sum()
        };
        let mut services = self.site.used();
        for _ in 0..MAX_WAITS_FOR_QUIET {
            tokio::time::sleep(QUIET).await;
            let earlier = std::mem::replace(&mut services, self.site.used());
            if written(&earlier) == written(&services) {
                break;
            }
        }
        let mut totals = Totals {
            services,
            others: vec![("meters".to_owned(), Used::by(std::process::id()))],
            logged_bytes: None,
        };
        if let Some(database) = self.site.database() {
            let server = database.used().await?;
            let server = server.map(|used| ("postgresql".to_owned(), used));
            totals.others.extend(server);
            totals.logged_bytes = Some(database.logged_bytes().await?);
        }
        Ok(totals)
    }

    fn readings_sent(&self) -> u64 {
        u64::from(self.meters) * u64::from(self.sent)
    }

    pub(super) async fn check_count(&self) -> Result<()> {
        let added: u64 = self.site.added().await?.into_iter().sum();
        let sent = self.readings_sent();
        ensure!(
            added == sent,
            "{sent} readings were sent and the provider has added {added}"
        );
        Ok(())
    }

    /// That the database has a row for each reading, and that some meters have just what they sent.
    async fn check(&self) -> Result<()> {
        if let Some(database) = self.site.database() {
            let (sent, rows) = (self.readings_sent(), database.readings().await?);
            ensure!(
                rows == sent,
                "{sent} readings were sent and the database has {rows}"
            );
        }
        let mut provider = self.site.provider().await?;
        for number in site::sample(self.meters) {
            let (meter, mut stored) = (enrol::name(number), Vec::new());
            let request = StreamReadingsRequest {
                meter: meter.clone(),
                range: None,
            };
            let mut pages = provider.stream_readings(request).await?.into_inner();
            while let Some(page) = pages.message().await? {
                for reading in &page.readings {
                    ensure!(reading.sealed, "a reading of {meter} is not sealed");
                    stored.push(Reading::try_from(reading)?);
                }
            }
            let sent = (0..self.sent).map(|interval| steady_reading(number, interval));
            ensure!(
                sent.eq(stored),
                "the provider's readings of {meter} are not those that it sent"
            );
        }
        Ok(())
    }
}

impl Totals {
    fn all(&self) -> impl Iterator<Item = &(String, Used)> {
        self.services.iter().chain(&self.others)
    }
}

fn costs(before: &Totals, after: &Totals, readings: f64) -> Vec<Value> {
    let row = |((name, before), (_, after)): (&(String, Used), &(String, Used))| {
        let each =
            |field: fn(&Used) -> Option<f64>| Some((field(after)? - field(before)?) / readings);
        told(json!({
            "process": name,
            "cpu_us_per_reading": each(|it| it.cpu_seconds).map(|seconds| rounded(seconds * 1e6)),
            "written_bytes_per_reading": each(|it| it.written_bytes).map(rounded),
            "peak_memory_mib": after.peak_memory_mib,
        }))
    };
    before.all().zip(after.all()).map(row).collect()
}
