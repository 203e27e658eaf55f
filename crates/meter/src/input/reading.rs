//! The thread that reads an input, and opens it again when it comes back.

use std::io::{self, ErrorKind, Read, Seek};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use gridseal_formats::{Error, Event, LiveContext, Obstacle, ReadOptions, Reader};
use gridseal_process::describe;
use gridseal_protocol::reading::{Quality, Reading};
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;

use super::dialogue::{self, Plan};
use super::equipment::Sighting;
use super::harvest::Harvest;
use super::intake::Found;
use super::source::{Opened, Source, Stream};
use super::staging;
use super::tap::STOP_CHECK;
use crate::agent::Until;
use crate::clock::Clock;
use crate::status::Condition;

const RETRY_AFTER: Duration = Duration::from_millis(500);
/// More than the seconds for which a telegram is held back before it is reported.
const MAX_DELAY: u32 = 120;

pub(super) struct InputThread {
    pub(super) source: Source,
    pub(super) plan: Plan,
    pub(super) stop: CancellationToken,
    /// Where streams are staged.
    pub(super) dir: PathBuf,
    pub(super) clock: Clock,
    pub(super) known: Sighting,
    pub(super) found: mpsc::Sender<Found>,
    /// Set once readings come from a stream, which cannot be read again after a restart.
    pub(super) is_live: Arc<AtomicBool>,
    pub(super) condition: watch::Sender<Condition>,
    /// Whether the log says that the input is away.
    pub(super) is_missed: bool,
    pub(super) logged_obstacle: Option<Obstacle>,
    pub(super) log_budget: LogBudget,
}

/// Keeps a noisy line from filling the log, and with it an SD card.
#[derive(Default)]
pub(super) struct LogBudget {
    hour: Option<Instant>,
    spent: u32,
    unlogged: u64,
}

impl LogBudget {
    const LINES_PER_HOUR: u32 = 10;

    /// If a line may be logged, how many before it were not.
    fn admit(&mut self) -> Option<u64> {
        if self
            .hour
            .is_none_or(|began| began.elapsed() > Duration::from_secs(3600))
        {
            (self.hour, self.spent) = (Some(Instant::now()), 0);
        }
        if self.spent == Self::LINES_PER_HOUR {
            self.unlogged += 1;
            return None;
        }
        self.spent += 1;
        Some(std::mem::take(&mut self.unlogged))
    }
}

impl InputThread {
    pub(super) fn run(mut self) -> Result<()> {
        let is_once = self.plan.until == Until::Delivered;
        while !self.is_stopped() {
            let opened = match self.source.open(&self.plan, &self.stop) {
                Ok(opened) => opened,
                Err(error) if self.may_appear(&error) => {
                    self.wait(&self.source.explain(&error));
                    continue;
                }
                Err(error) => bail!(self.source.explain(&error)),
            };
            let stream = match opened {
                Opened::File(_) => None,
                Opened::Stream(_, stream) => Some(stream),
            };
            let outcome = self.read(opened).with_context(|| self.source.to_string());
            match (stream, outcome) {
                (None | Some(Stream::Pipe), outcome) => return outcome,
                (_, outcome) if is_once || self.is_stopped() => return outcome,
                (Some(Stream::Fifo), Ok(())) => {}
                // Each writer's input stands alone, so each refusal is news.
                (Some(Stream::Fifo), Err(error)) => {
                    tracing::warn!("{}", describe(&error));
                    self.pause();
                }
                (_, Ok(())) => self.wait(&format!("{} is disconnected", self.source)),
                (_, Err(error)) => self.wait(&describe(&error)),
            }
        }
        Ok(())
    }

    fn is_stopped(&self) -> bool {
        self.stop.is_cancelled() || self.found.is_closed()
    }

    fn may_appear(&self, error: &io::Error) -> bool {
        match self.plan.until {
            Until::Delivered => {
                self.source.is_port() && error.kind() != ErrorKind::PermissionDenied
            }
            Until::Stopped => {
                self.source.is_port()
                    || self.is_live.load(Relaxed)
                    || error.kind() == ErrorKind::NotFound
            }
        }
    }

    /// One outage is one line of the log.
    fn wait(&mut self, why: &str) {
        self.show_trouble(Some(why.into()));
        if !std::mem::replace(&mut self.is_missed, true) {
            tracing::warn!("{why}; trying again until it answers");
        }
        self.pause();
    }

    fn show_trouble(&self, trouble: Option<String>) {
        if self.condition.borrow().input_trouble != trouble {
            self.condition
                .send_modify(|condition| condition.input_trouble = trouble);
        }
    }

    fn pause(&self) {
        let started = Instant::now();
        while started.elapsed() < RETRY_AFTER && !self.is_stopped() {
            std::thread::sleep(STOP_CHECK);
        }
    }

    /// An input that is ambiguous further down is refused before any of it is sent. Telegrams need
    /// no such check, since each stands alone.
    fn read(&mut self, opened: Opened) -> Result<()> {
        let (tap, stream) = match opened {
            Opened::Stream(tap, stream) => (tap, stream),
            Opened::File(mut file) => {
                let options = self.plan.how.read.clone();
                gridseal_formats::check(&file, &options)?;
                let length = file.stream_position()?;
                file.rewind()?;
                // What is appended meanwhile has not been checked.
                return self.pass_on(file.take(length), &options, false);
            }
        };
        let options = stream.options(&self.plan.how.read);
        match staging::recognise(tap, &options)? {
            (format, input) if format.is_live() => {
                self.is_live.store(true, Relaxed);
                self.pass_on(input, &options, stream.is_port())
            }
            (_, input) => {
                let staged = staging::stage(input, &options, &self.dir)?;
                self.is_live.store(true, Relaxed);
                self.pass_on(staged, &options, false)
            }
        }
    }

    fn pass_on(&mut self, input: impl Read, options: &ReadOptions, is_port: bool) -> Result<()> {
        let clock = self.clock.clone();
        let context = LiveContext {
            clock: Box::new(move || clock.receipt()),
            equipment: self.known.equipment.clone(),
            reporting: self.plan.reporting.clone(),
        };
        let (mut harvest, opened) = (Harvest::default(), Instant::now());
        let reader = Reader::with_context(input, options, context)?.one_meter();
        // Whether `restarted` marks come from the input alone, and not from the stored equipment.
        let mut has_own_marks = !reader.format().is_live();
        // What can be read again says when it was, so that a void can tell that from a resend.
        let is_live = reader.format().is_live() && self.is_live.load(Relaxed);
        while !is_live && !self.clock.is_set() && !self.is_stopped() {
            self.pause();
        }
        let loaded = (!is_live).then(|| self.clock.now());
        let (mut newest, is_telegrams) = (0, reader.format().is_live());
        for event in reader {
            let event = match event {
                // A port has no other way to end.
                Err(Error::Io(error)) if is_port && !dialogue::is_fault(&error) => break,
                event => event?,
            };
            harvest.note(&event);
            match event {
                Event::Reading {
                    mut reading,
                    mut origin,
                    ..
                } => {
                    self.note_answer();
                    newest = reading.time.max(newest);
                    // A capture from before the present meter does not replace that meter.
                    reading.restarted &= has_own_marks || newest >= self.known.since;
                    origin.loaded = loaded;
                    self.send(match is_telegrams && self.is_stamped(&reading) {
                        true => Found::Stamped(reading, origin),
                        false => Found::Reading(reading, origin),
                    })?;
                }
                Event::Provisional(provisional) => {
                    self.note_answer();
                    // Whatever its time turns out to be, it is of the present meter.
                    newest = newest.max(self.known.since);
                    self.send(Found::Provisional(provisional))?;
                }
                Event::Equipment(equipment) => {
                    has_own_marks = true;
                    if newest >= self.known.since {
                        let since = newest;
                        self.known = Sighting { equipment, since };
                        self.send(Found::Equipment(self.known.clone()))?;
                    }
                }
                Event::Problem(problem) if !is_live => tracing::warn!("{problem}"),
                Event::Problem(problem) => {
                    if let Some(unlogged) = self.log_budget.admit() {
                        tracing::warn!(unlogged, "{problem}");
                    }
                }
                Event::Obstacle(obstacle) => self.note_obstacle(obstacle, opened),
                Event::Notice(notice) => tracing::info!("{notice}"),
            }
        }
        harvest.require_readings()
    }

    /// One that comes early is told by a problem, or by the outcome of an input that has ended.
    fn note_obstacle(&mut self, obstacle: Obstacle, opened: Instant) {
        self.show_trouble(Some(obstacle.to_string()));
        let is_due = opened.elapsed() >= Obstacle::PATIENCE || self.is_stopped();
        if is_due && self.logged_obstacle.replace(obstacle) != Some(obstacle) {
            tracing::warn!("{}: {obstacle}", self.source);
        }
    }

    fn note_answer(&mut self) {
        self.logged_obstacle = None;
        self.show_trouble(None);
        if std::mem::take(&mut self.is_missed) {
            tracing::info!("{} answers", self.source);
        }
    }

    /// Whether its time is that of its receipt, and not that of a telegram in an old capture.
    fn is_stamped(&self, reading: &Reading) -> bool {
        reading.quality == Quality::ClockSuspect
            && reading.time.saturating_add(MAX_DELAY) >= self.clock.now()
    }

    fn send(&self, found: Found) -> Result<()> {
        self.found
            .blocking_send(found)
            .map_err(|_| anyhow!("the agent has stopped"))
    }
}
