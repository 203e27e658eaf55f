//! Drives a share of the benchmark's meters against a gateway.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use gridseal_meter::Household;
use gridseal_protocol::reading::Reading;
use indicatif::ProgressBar;
use rand::seq::SliceRandom;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::enrol::Enrolled;
use super::meter::{Meter, Radio};

/// The start of 2024.
pub(crate) const FIRST_READING: u32 = 1_704_067_200;
const HALF_HOUR: u32 = 1800;
pub(crate) const QUARTERS_A_DAY: u32 = 96;
/// The steady state has the year before to itself.
const FIRST_STEADY_READING: u32 = FIRST_READING - 365 * 86_400;

/// What every meter does.
#[derive(Clone, Copy)]
pub(crate) enum Task {
    /// A handshake, and the empty record that completes it.
    Connect,
    /// Asking for a receipt, as a meter does at its start. The first has the provider derive its key.
    Ask,
    /// So many readings, one to a record.
    Records(u32),
    /// So many readings, in full frames.
    Backlog(u32),
    /// The [`quarter_hours`] of so many days, in full frames.
    Days(u32),
    /// So many of the [`steady_reading`]s, from the first, in full frames.
    History(u32),
}

impl Task {
    pub(crate) fn count(self) -> u64 {
        match self {
            Self::Connect | Self::Ask => 1,
            Self::Records(count) | Self::Backlog(count) | Self::History(count) => count.into(),
            Self::Days(days) => (days * QUARTERS_A_DAY).into(),
        }
    }
}

/// The import and export of the meter with this number, from the first reading on.
pub(crate) fn quarter_hours(meter: u32, days: u32) -> impl Iterator<Item = [Reading; 2]> {
    let home = Household::new(meter.into());
    (0..days * QUARTERS_A_DAY).map(move |n| home.readings(FIRST_READING + n * 900, 900))
}

/// Only homes with odd numbers have solar panels, and so send export as well.
pub(crate) fn quantities_sent(meter: u32) -> usize {
    1 + meter as usize % 2
}

/// What the meter with this number reports for an interval of the steady state.
pub(super) fn steady_reading(meter: u32, interval: u32) -> Reading {
    home_without_panels(meter).readings(FIRST_STEADY_READING + interval * 900, 900)[0]
}

/// No run of zeros flatters the figures.
fn home_without_panels(number: u32) -> Household {
    Household::new(u64::from(number) * 2)
}

/// Has every worker do `work`, all at once.
pub(super) async fn on_each<T: Send + 'static, F>(
    workers: &mut Vec<Worker>,
    work: impl Fn(Worker) -> F,
) -> Result<Vec<T>>
where
    F: Future<Output = (Result<T>, Worker)> + Send + 'static,
{
    let mut running: JoinSet<_> = workers.drain(..).map(work).collect();
    let mut outcomes = Vec::new();
    while let Some(finished) = running.join_next().await {
        let (outcome, worker) = finished?;
        workers.push(worker);
        outcomes.push(outcome?);
    }
    Ok(outcomes)
}

/// Returns how long each payload took to be acknowledged.
pub(crate) async fn perform(
    workers: &mut Vec<Worker>,
    task: Task,
    progress: &ProgressBar,
) -> Result<Vec<Duration>> {
    let work = |mut worker: Worker| {
        let progress = progress.clone();
        async move { (worker.perform(task, &progress).await, worker) }
    };
    Ok(on_each(workers, work).await?.concat())
}

/// One socket, and the meters that take turns at it.
pub(crate) struct Worker {
    radio: Radio,
    meters: Vec<Meter>,
    /// The number of the first; the others follow.
    first: u32,
    /// How many readings each has sent as records and backlog.
    sent: u32,
    /// When which meter is to poll, unless it has been heard since.
    polls: BinaryHeap<Reverse<(Duration, u32)>>,
}

/// What meters have sent beside their reports.
#[derive(Clone, Copy, Default)]
pub(super) struct Extras {
    pub(super) asks: u64,
    pub(super) polls: u64,
}

impl Worker {
    /// `count` workers or fewer, for the meters with the numbers from `first` on.
    pub(crate) async fn share(
        profiles: Vec<Enrolled>,
        first: u32,
        count: usize,
        station: SocketAddr,
    ) -> Result<Vec<Self>> {
        let (each, mut profiles) = (profiles.len().div_ceil(count), profiles.into_iter());
        let shares = std::iter::from_fn(|| {
            Some(Vec::from_iter(profiles.by_ref().take(each))).filter(|share| !share.is_empty())
        });
        // A meter's key costs a scalar multiplication, so all cores derive them.
        let workers = (first..).step_by(each).zip(shares).map(|(first, share)| {
            let meters = tokio::task::spawn_blocking(|| {
                share.into_iter().map(Meter::new).collect::<Result<_>>()
            });
            async move {
                anyhow::Ok(Self {
                    meters: meters.await??,
                    radio: Radio::to(station).await?,
                    first,
                    sent: 0,
                    polls: BinaryHeap::new(),
                })
            }
        });
        let cores = std::thread::available_parallelism()?.get();
        stream::iter(workers).buffered(cores).try_collect().await
    }

    async fn perform(&mut self, task: Task, progress: &ProgressBar) -> Result<Vec<Duration>> {
        let (count, at_once) = match task {
            Task::Connect | Task::Ask => (0, 0),
            Task::Records(count) => (count, 1),
            Task::Backlog(count) => (count, usize::MAX),
            Task::Days(_) | Task::History(_) => (0, usize::MAX),
        };
        let mut latencies = Vec::new();
        for (number, meter) in (self.first..).zip(&mut self.meters) {
            if matches!(task, Task::Connect) {
                latencies.push(meter.connect(&self.radio).await?);
            } else if matches!(task, Task::Ask) {
                latencies.push(meter.ask(&self.radio).await?);
            }
            let readings: Vec<_> = match task {
                Task::Days(days) => {
                    let series = |quantity: usize| {
                        quarter_hours(number, days).map(move |both| both[quantity])
                    };
                    (0..quantities_sent(number)).flat_map(series).collect()
                }
                Task::History(count) => (0..count).map(|n| steady_reading(number, n)).collect(),
                _ => {
                    let home = home_without_panels(number);
                    (self.sent..self.sent + count)
                        .map(|n| home.readings(FIRST_READING + n * HALF_HOUR, HALF_HOUR)[0])
                        .collect()
                }
            };
            let mut rest = &readings[..];
            while !rest.is_empty() {
                let next = &rest[..rest.len().min(at_once)];
                let (packed, latency) = meter.send(&self.radio, next).await?;
                latencies.push(latency);
                rest = &rest[packed..];
            }
            progress.inc(task.count());
        }
        self.sent += count;
        Ok(latencies)
    }

    /// One interval, in any order: each meter reports, one in `ask_every` asks for a receipt, and
    /// those whose time comes poll.
    pub(super) async fn report(
        &mut self,
        interval: u32,
        ask_every: u32,
        progress: &ProgressBar,
    ) -> Result<Extras> {
        let (mut errands, mut extras) = (Vec::new(), Extras::default());
        self.polls.clear();
        for (index, meter) in (0..).zip(&mut self.meters) {
            meter.resume_polling(&self.radio);
            self.polls.push(Reverse((meter.poll_at, index)));
            errands.push((index, false));
            if (self.first + index + interval).checked_rem(ask_every) == Some(0) {
                errands.push((index, true));
            }
        }
        errands.shuffle(&mut rand::rng());
        for (index, is_ask) in errands {
            // One at most, so that polls which the gateway cannot keep up with do not starve the rest.
            extras.polls += u64::from(self.poll_if_due().await?);
            let meter = &mut self.meters[index as usize];
            if is_ask {
                meter.ask(&self.radio).await?;
                extras.asks += 1;
            } else {
                let reading = steady_reading(self.first + index, interval);
                meter.send(&self.radio, &[reading]).await?;
                progress.inc(1);
            }
            self.polls.push(Reverse((meter.poll_at, index)));
        }
        Ok(extras)
    }

    /// Goes on with the polls of the last [`Worker::report`].
    pub(super) async fn poll_until(&mut self, stop: &CancellationToken) -> Result<Extras> {
        let mut extras = Extras::default();
        while let Some(&Reverse((due, _))) = self.polls.peek() {
            let pause = tokio::time::sleep(due.saturating_sub(self.radio.elapsed()));
            if stop.run_until_cancelled(pause).await.is_none() {
                break;
            }
            extras.polls += u64::from(self.poll_if_due().await?);
        }
        Ok(extras)
    }

    /// Says whether a meter has polled.
    async fn poll_if_due(&mut self) -> Result<bool> {
        while let Some(&Reverse((due, index))) = self.polls.peek()
            && due <= self.radio.elapsed()
        {
            self.polls.pop();
            let meter = &mut self.meters[index as usize];
            if meter.poll_at == due {
                meter.poll(&self.radio).await?;
                self.polls.push(Reverse((meter.poll_at, index)));
                return Ok(true);
            }
        }
        Ok(false)
    }
}
