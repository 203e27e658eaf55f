//! How long a fleet's bills and its completeness report take, through the commands that users run.

use std::fs::{self, File};
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use gridseal_api::v1::Suite;
use jiff::Timestamp;
use rustix::process::Signal;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::fleet::worker::{self, FIRST_READING, QUARTERS_A_DAY, Task, Worker};
use super::fleet::{Phase, enrol, site, usage};
use super::rounded;
use crate::cluster::{Cluster, with_cluster};
use crate::output::Output;

const METERS_AT_ONCE: usize = 500;
const MEMORY_POLL: Duration = Duration::from_millis(10);

/// What both tariffs have. In January and February, London's time is UTC.
const TERMS: &str = "currency = 'GBP'
timezone = 'Europe/London'
standing_charge_per_day = 0.45
export_price = 0.15
tax_percent = 5
";
const BANDS: &str = "price = 0.2117
[[band]]
name = 'peak'
price = 0.3861
days = 'mon-fri'
hours = '16:00-19:00'
";

/// The band and the price, in hundredths of a penny, of each quarter-hour from a Monday on.
type Prices = fn(u32) -> (usize, i64);

fn time_of_use(quarter: u32) -> (usize, i64) {
    let is_peak = quarter / QUARTERS_A_DAY % 7 < 5 && (16..19).contains(&(quarter / 4 % 24));
    if is_peak { (1, 3861) } else { (0, 2117) }
}

/// No two neighbours are the same, and some are negative.
fn dynamic(quarter: u32) -> (usize, i64) {
    (0, i64::from(quarter) * 7919 % 4001 - 300)
}

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many meters to enrol; every other one also exports
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..), value_name = "N")]
    meters: u32,
    /// How many days of quarter-hours each sends
    #[arg(long, default_value_t = 31, value_parser = clap::value_parser!(u32).range(1..=60), value_name = "N")]
    days: u32,
    /// Where to put the services' temporary directory, and so which disk to measure [default: the system's]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

pub(super) async fn run(options: Options, output: Output) -> Result<()> {
    let measure = async |cluster: &mut Cluster, dir: &Path| {
        cluster.start().await?;
        let mut bench = Bench {
            options: &options,
            cluster,
            dir,
            rows: Vec::new(),
        };
        bench.load().await?;
        bench
            .bills("bills, time of use", BANDS, time_of_use)
            .await?;
        fs::write(dir.join("prices.csv"), price_list(options.days)?)?;
        let list = "[dynamic]\nfile = 'prices.csv'\nmultiplier = 0.0001";
        bench
            .bills("bills, quarter-hourly prices", list, dynamic)
            .await?;
        bench.completeness().await?;
        Ok(bench.rows)
    };
    output.table(
        "phases",
        with_cluster(options.dir.as_deref(), measure).await?,
    )
}

struct Bench<'a> {
    options: &'a Options,
    cluster: &'a mut Cluster,
    dir: &'a Path,
    rows: Vec<Value>,
}

impl Bench<'_> {
    /// Enrols the meters, which send their readings through the gateway as real ones do.
    async fn load(&mut self) -> Result<()> {
        let (&Options { meters, days, .. }, started) = (self.options, Instant::now());
        let (connection, task) = (self.cluster.connect().await?, Task::Days(days));
        let enrolment = Phase::begin("enrolments", meters.into())?;
        let profiles = enrol::fleet(
            &connection,
            0..meters,
            "gateway",
            Suite::Ban,
            true,
            &enrolment.progress,
        )
        .await?;
        enrolment.progress.finish_and_clear();
        let mut workers = Worker::share(
            profiles,
            0,
            METERS_AT_ONCE,
            self.cluster.address("gateway")?,
        )
        .await?;
        let sending = Phase::begin("quarter-hours", u64::from(meters) * task.count())?;
        worker::perform(&mut workers, task, &sending.progress).await?;
        site::until_drained(&connection).await?;
        sending.progress.finish_and_clear();
        self.note("set-up", started.elapsed(), None);
        Ok(())
    }

    async fn bills(&mut self, phase: &str, pricing: &str, prices: Prices) -> Result<()> {
        #[derive(serde::Deserialize)]
        struct Bills {
            bills: Vec<Bill>,
        }
        #[derive(serde::Deserialize)]
        struct Bill {
            meter: String,
            total: String,
            note: String,
        }
        fs::write(self.dir.join("tariff.toml"), [TERMS, pricing].concat())?;
        let Bills { bills } = self.time(phase, "bill --all --tariff tariff.toml").await?;
        ensure!(
            bills.len() == self.options.meters as usize,
            "there are {} bills",
            bills.len()
        );
        for (number, bill) in (0..).zip(bills) {
            let due = pence_due(number, self.options.days, prices);
            ensure!(
                bill.meter == enrol::name(number)
                    && bill.total.replace('.', "").parse() == Ok(due)
                    && bill.note.is_empty(),
                "{} is billed {}, for {due} pence due. {}",
                bill.meter,
                bill.total,
                bill.note
            );
        }
        Ok(())
    }

    async fn completeness(&mut self) -> Result<()> {
        #[derive(serde::Deserialize)]
        struct Report {
            meters: Vec<Row>,
        }
        #[derive(serde::Deserialize, PartialEq, Debug)]
        struct Row {
            meter: String,
            measured_seconds: u32,
            /// The homes use whole watt-hours.
            value: f64,
        }
        let Report { meters } = self
            .time("completeness", "readings completeness --all")
            .await?;
        let (days, mut rows) = (self.options.days, meters.into_iter());
        for number in 0..self.options.meters {
            for quantity in 0..worker::quantities_sent(number) {
                let sent = worker::quarter_hours(number, days).map(|both| both[quantity].value);
                let due = Row {
                    meter: enrol::name(number),
                    measured_seconds: days * 86_400,
                    value: (sent.sum::<u64>() / 1000) as f64,
                };
                let row = rows.next();
                ensure!(
                    row.as_ref() == Some(&due),
                    "the report has {row:?} for {due:?}"
                );
            }
        }
        ensure!(rows.next().is_none(), "the report has too many rows");
        Ok(())
    }

    /// Runs a command about all the days, against a provider that has just started, so that its
    /// cache is empty and its peak of memory is the command's doing.
    async fn time<T: DeserializeOwned>(&mut self, phase: &str, words: &str) -> Result<T> {
        self.cluster.signal("provider", Signal::TERM).await?;
        self.cluster.launch("provider").await?;
        let day = |number| {
            anyhow::Ok(
                quarter_hour(number * QUARTERS_A_DAY)?
                    .strftime("%F")
                    .to_string(),
            )
        };
        let (printed, started) = (self.dir.join("printed.json"), Instant::now());
        let mut child = tokio::process::Command::new(std::env::current_exe()?)
            .args(words.split(' '))
            .args([
                "--json",
                "--from",
                &day(0)?,
                "--to",
                &day(self.options.days)?,
                "--context",
            ])
            .arg(self.cluster.context_path())
            .current_dir(self.dir)
            .stdout(File::create(&printed)?)
            .kill_on_drop(true)
            .spawn()?;
        let mut peak = None;
        let status = loop {
            peak = peak.max(child.id().and_then(usage::peak_memory_mib));
            if let Ok(status) = tokio::time::timeout(MEMORY_POLL, child.wait()).await {
                break status?;
            }
        };
        ensure!(status.success(), "`gridseal {words}` failed");
        self.note(phase, started.elapsed(), peak);
        serde_json::from_reader(BufReader::new(File::open(printed)?))
            .with_context(|| format!("cannot read what `gridseal {words}` printed"))
    }

    fn note(&mut self, phase: &str, took: Duration, command_mib: Option<u64>) {
        self.rows.push(json!({
            "phase": phase,
            "meters": self.options.meters,
            "seconds": rounded(took.as_secs_f64()),
            "command_peak_mib": command_mib,
            "provider_peak_mib": self.cluster.process_id("provider").and_then(usage::peak_memory_mib),
        }));
    }
}

fn quarter_hour(number: u32) -> Result<Timestamp> {
    Ok(Timestamp::from_second(
        (FIRST_READING + number * 900).into(),
    )?)
}

fn price_list(days: u32) -> Result<String> {
    let row = |quarter| {
        Ok(format!(
            "{},{}\n",
            quarter_hour(quarter)?,
            dynamic(quarter).1
        ))
    };
    [Ok("start,price\n".to_owned())]
        .into_iter()
        .chain((0..days * QUARTERS_A_DAY).map(row))
        .collect()
}

/// A meter's bill, from the readings that it sent and without the code that is being measured.
fn pence_due(meter: u32, days: u32, prices: Prices) -> i64 {
    let round = |amount: i64, unit: i64| (amount + amount.signum() * unit / 2) / unit;
    let (mut bands, mut credit) = ([0; 2], 0);
    for (quarter, [import, export]) in (0..).zip(worker::quarter_hours(meter, days)) {
        let (band, price) = prices(quarter);
        bands[band] += import.value as i64 * price;
        credit += export.value as i64 * 1500;
    }
    // Milliwatt-hours times hundredths of a penny for a kilowatt-hour.
    let pence = |amount| round(amount, 100_000_000);
    let taxed = 45 * i64::from(days) + pence(bands[0]) + pence(bands[1]);
    taxed + round(taxed * 5, 100) - pence(credit)
}
