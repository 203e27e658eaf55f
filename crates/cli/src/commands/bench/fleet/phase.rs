//! Timing a part of a benchmark, and telling how it goes, so that a run that is cut short is of use.

use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::commands::bench::rounded;

/// How often progress is printed where there is no terminal to draw a bar on.
const PROGRESS_EVERY: Duration = Duration::from_secs(20);

pub(crate) struct Phase {
    name: &'static str,
    count: u64,
    started: Instant,
    pub(crate) progress: ProgressBar,
    _printer: JoinSet<()>,
}

impl Phase {
    pub(crate) fn begin(name: &'static str, count: u64) -> Result<Self> {
        let style = ProgressStyle::with_template("{msg:17}{wide_bar} {pos}/{len}, {eta} left")?;
        let progress = ProgressBar::new(count).with_style(style).with_message(name);
        let (bar, mut printer) = (progress.clone(), JoinSet::new());
        printer.spawn(async move {
            loop {
                tokio::time::sleep(PROGRESS_EVERY).await;
                if bar.is_hidden() && !bar.is_finished() {
                    let (done, seconds) = (bar.position(), bar.elapsed().as_secs());
                    eprintln!("{name}: {done} of {count} after {seconds} s");
                }
            }
        });
        Ok(Self {
            name,
            count,
            started: Instant::now(),
            progress,
            _printer: printer,
        })
    }

    pub(super) fn seconds(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    pub(super) fn end(&self, latencies: &mut [Duration]) -> Value {
        let seconds = self.seconds();
        self.progress.finish_and_clear();
        latencies.sort_unstable();
        let milliseconds = |percent: usize| {
            latencies
                .get(latencies.len() * percent / 100)
                .map(|latency| rounded(latency.as_secs_f64() * 1e3))
        };
        told(json!({
            "phase": self.name,
            "count": self.count,
            "seconds": rounded(seconds),
            "per_second": (self.count as f64 / seconds) as u64,
            "p50_ms": milliseconds(50),
            "p90_ms": milliseconds(90),
            "p99_ms": milliseconds(99),
        }))
    }
}

/// Prints a row of the report on stderr, as soon as it is known.
pub(super) fn told(row: Value) -> Value {
    let fields = row.as_object().into_iter().flatten();
    let known = fields.filter(|(_, value)| !value.is_null());
    let pairs: Vec<_> = known.map(|(name, it)| format!("{name}={it}")).collect();
    eprintln!("{}", pairs.join(" "));
    row
}

/// Of an even count, the higher of the middle two.
pub(super) fn median(numbers: &[f64]) -> f64 {
    let mut sorted = numbers.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get(sorted.len() / 2).copied().unwrap_or(f64::NAN)
}
