//! The thread that reads an input, and opens it again when it comes back.

use std::io::{self, ErrorKind, Read, Seek};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use gridseal_formats::{Error, Event, Format, P1Context, Problem, ReadOptions, Reader, Reporting};
use gridseal_protocol::reading::Reading;
use gridseal_runtime::process::describe;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::equipment::Sighting;
use super::source::{Opened, Source, Stream};
use super::tap::STOP_CHECK;
use super::{HowToRead, staging};
use crate::agent::Until;
use crate::clock::Clock;

const RETRY_AFTER: Duration = Duration::from_millis(500);

/// What is to be stored, in this order.
pub(super) enum Found {
    Reading(Reading),
    Equipment(Sighting),
}

pub(super) struct InputThread {
    pub(super) source: Source,
    pub(super) how: HowToRead,
    pub(super) until: Until,
    pub(super) stop: CancellationToken,
    /// Where streams are staged.
    pub(super) dir: PathBuf,
    pub(super) clock: Clock,
    pub(super) reporting: Reporting,
    pub(super) known: Sighting,
    pub(super) found: mpsc::Sender<Found>,
    /// Set once readings come from a stream, which cannot be read again after a restart.
    pub(super) is_live: Arc<AtomicBool>,
    /// Whether the log says that the input is away.
    pub(super) is_missed: bool,
}

impl InputThread {
    pub(super) fn run(mut self) -> Result<()> {
        let is_once = self.until == Until::Delivered;
        while !self.is_stopped() {
            let opened = match self.source.open(&self.how, &self.stop) {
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
        match self.until {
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
        if !std::mem::replace(&mut self.is_missed, true) {
            tracing::warn!("{why}; trying again until it answers");
        }
        self.pause();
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
                let options = self.how.read.clone();
                gridseal_formats::check(&file, &options)?;
                let length = file.stream_position()?;
                file.rewind()?;
                // What is appended meanwhile has not been checked.
                return self.pass_on(file.take(length), &options, false);
            }
        };
        let options = stream.options(&self.how.read);
        match staging::recognise(tap, &options)? {
            (Format::P1, input) => {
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
        let context = P1Context {
            clock: Box::new(move || clock.now()),
            equipment: self.known.equipment.clone(),
            reporting: self.reporting.clone(),
        };
        let mut harvest = Harvest::default();
        let reader = Reader::with_context(input, options, context)?.one_meter();
        // Whether `restarted` marks come from the input alone, and not from the stored equipment.
        let mut has_own_marks = reader.format() != Format::P1;
        let mut newest = 0;
        for event in reader {
            let event = match event {
                // A port has no other way to end.
                Err(Error::Io(_)) if is_port && harvest.has_readings => break,
                event => event?,
            };
            harvest.note(&event);
            match event {
                Event::Reading { mut reading, .. } => {
                    if std::mem::take(&mut self.is_missed) {
                        tracing::info!("{} answers", self.source);
                    }
                    newest = reading.time.max(newest);
                    // A capture from before the present meter does not replace that meter.
                    reading.restarted &= has_own_marks || newest >= self.known.since;
                    self.send(Found::Reading(reading))?;
                }
                Event::Equipment(equipment) => {
                    has_own_marks = true;
                    if newest >= self.known.since {
                        let since = newest;
                        self.known = Sighting { equipment, since };
                        self.send(Found::Equipment(self.known.clone()))?;
                    }
                }
                Event::Problem(problem) => tracing::warn!("{problem}"),
                Event::Notice(notice) => tracing::info!("{notice}"),
            }
        }
        harvest.require_readings()
    }

    fn send(&self, found: Found) -> Result<()> {
        self.found
            .blocking_send(found)
            .map_err(|_| anyhow!("the agent has stopped"))
    }
}

/// Whether an input gave anything, and if not, why.
#[derive(Default)]
pub(super) struct Harvest {
    pub(super) has_readings: bool,
    first_problem: Option<Problem>,
}

impl Harvest {
    pub(super) fn note(&mut self, event: &Event) {
        match event {
            Event::Reading { .. } => self.has_readings = true,
            Event::Problem(problem) => {
                self.first_problem.get_or_insert_with(|| problem.clone());
            }
            Event::Notice(_) | Event::Equipment(_) => {}
        }
    }

    pub(super) fn require_readings(self) -> Result<()> {
        match (self.has_readings, self.first_problem) {
            (true, _) => Ok(()),
            (false, Some(problem)) => bail!("no usable reading; the first problem is on {problem}"),
            (false, None) => bail!("no usable reading; it holds no value of energy, gas or water"),
        }
    }
}
