//! The agent's loop: it gives the engine its frames and the time, and does what that cannot.

use std::time::Duration;

use anyhow::Result;
use gridseal_delivery::Standing;
use gridseal_engine::{Engine, Event};
use gridseal_process::describe;
use gridseal_protocol::Now;
use gridseal_protocol::frame::FrameKind;
use rand::rngs::ThreadRng;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::registry::Call;
use super::{Agent, Report, Until, log};
use crate::input::Feed;
use crate::storage::{Cause, Disk};
use crate::transport::{Arrival, Transport, Wire};

/// While delivery is stuck, the log says why this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(600);
/// An ack that has been awaited for less than this is merely on its way.
const ON_ITS_WAY: Duration = Duration::from_millis(250);

pub(super) struct Delivery {
    agent: Agent,
    until: Until,
    engine: Engine<Disk>,
    cause: Cause,
    call: Call,
    wire: Wire,
    /// Which of the two stations the wire leads to.
    is_wired_to_standby: bool,
    /// When the log last said that delivery is stuck, if it still is.
    warned_at: Option<Instant>,
    was_acknowledged: bool,
    /// The length of the frame that began the latest handshake, which may never end.
    start_bytes: usize,
    /// That of the latest frame to arrive.
    answer_bytes: usize,
    report: Report,
}

impl Delivery {
    pub(super) fn new(agent: Agent, until: Until) -> Result<Self> {
        let (disk, config) = (agent.outbox.disk(), agent.settings.config()?);
        let cause = disk.cause.clone();
        let engine = Engine::open(disk, config, agent.clock.raw());
        let engine = engine.map_err(|error| cause.explain(error))?;
        Ok(Self {
            wire: open_wire(&agent, &engine, until),
            is_wired_to_standby: engine.courier().is_at_standby(),
            engine,
            cause,
            call: Call::default(),
            warned_at: None,
            was_acknowledged: false,
            start_bytes: 0,
            answer_bytes: 0,
            report: Report::default(),
            agent,
            until,
        })
    }

    pub(super) async fn run(&mut self, feed: Feed, stop: CancellationToken) -> Result<()> {
        let (store, clock) = (self.agent.outbox.store.clone(), self.agent.clock.clone());
        let (mut commits, mut feeding) = (store.commits(), JoinSet::new());
        feeding.spawn(feed);
        let mut has_asked_about_the_rest = false;
        loop {
            self.transmit()?;
            match self.until {
                Until::Delivered if feeding.is_empty() && self.engine.is_settled(clock.raw()) => {
                    if std::mem::replace(&mut has_asked_about_the_rest, true) {
                        return Ok(());
                    }
                    self.engine.ask_about_the_rest();
                    continue;
                }
                Until::Delivered => {}
                Until::Stopped => self.warn_if_stuck(),
            }
            let due = Instant::from_std(clock.started()) + self.engine.deadline(clock.raw());
            tokio::select! {
                arrival = self.wire.receive() => match arrival {
                    Arrival::Frame(frame) => self.receive(&frame).await?,
                    Arrival::Nudge => self.engine.nudge(clock.raw()),
                    Arrival::Subscription => {}
                },
                answer = self.call.ended() => self.call_ended(answer)?,
                () = sleep_until(due) => {}
                changed = commits.changed() => if changed.is_err() { return Err(store.failed().await.into()) },
                Some(fed) = feeding.join_next() => fed??,
                () = stop.cancelled() => {
                    self.report.unfinished = self.unfinished(!feeding.is_empty())?;
                    return Ok(());
                }
            }
        }
    }

    pub(super) fn finish(self) -> Result<Report> {
        let closed = self.engine.close(self.agent.clock.raw(), &mut rand::rng());
        closed.map_err(|error| self.cause.explain(error))?;
        Ok(self.report)
    }

    /// Calls the engine, and then lets the rest of the agent know what has changed.
    fn step<T>(
        &mut self,
        call: impl FnOnce(&mut Engine<Disk>, Now, &mut ThreadRng) -> gridseal_engine::Result<T>,
    ) -> Result<T> {
        let outcome = call(&mut self.engine, self.agent.clock.raw(), &mut rand::rng());
        let outcome = outcome.map_err(|error| self.cause.explain(error));
        self.agent.outbox.set_marks(self.engine.marks());
        while let Some(event) = self.engine.next_event() {
            log::event(event, &self.wire.address, &self.cause);
            self.follow(event);
        }
        outcome
    }

    fn follow(&mut self, event: Event) {
        let clock = &self.agent.clock;
        if matches!(event, Event::TimeLearned { .. } | Event::Connected) {
            clock.follow(self.engine.time(clock.raw()));
        }
        match event {
            Event::Connected => {
                self.report.handshakes += 1;
                self.report.handshake_bytes = self.start_bytes + self.answer_bytes;
            }
            Event::Acknowledged { readings } => {
                self.was_acknowledged = true;
                self.report.readings += readings as u64;
            }
            Event::ProfileChanged { .. } | Event::TrustChanged { .. } => self.rewire(),
            Event::Executed(_) => {
                self.agent.controls.send_replace(self.engine.controls());
            }
            _ => {}
        }
    }

    fn transmit(&mut self) -> Result<()> {
        let is_subscribed = self.wire.is_subscribed;
        let frame = self.step(|engine, now, rng| {
            // The inputs write to it at any time.
            engine.outbox_changed();
            engine.set_subscribed(is_subscribed, now, rng);
            engine.poll_transmit(now, rng)
        })?;
        if let Some(request) = self.engine.take_registry_call() {
            self.call = Call::begin(self.engine.enrolment(), request);
        }
        if let Some(frame) = frame {
            if matches!(FrameKind::of(&frame), Some(FrameKind::Start(_))) {
                self.start_bytes = frame.len();
            }
            // A radio reaches both stations.
            if self.is_wired_to_standby != self.engine.courier().is_at_standby()
                && !matches!(self.agent.settings.transport, Transport::Serial(_))
            {
                self.rewire();
            }
            self.wire.send(frame);
        }
        Ok(())
    }

    /// Leads the wire to the station that the engine has chosen.
    fn rewire(&mut self) {
        self.is_wired_to_standby = self.engine.courier().is_at_standby();
        self.wire = open_wire(&self.agent, &self.engine, self.until);
    }

    async fn receive(&mut self, frame: &[u8]) -> Result<()> {
        self.answer_bytes = frame.len();
        self.step(|engine, now, rng| engine.receive(frame, now, rng))?;
        if let Some(body) = self.engine.command() {
            let outcome = self.agent.actuator.execute(body).await;
            if let Err(error) = &outcome {
                log::failed_command(body, error);
            }
            self.step(|engine, now, _| engine.finish_command(outcome.is_ok(), now))?;
        }
        Ok(())
    }

    fn call_ended(&mut self, answer: Result<Vec<u8>>) -> Result<()> {
        if let Err(error) = &answer {
            tracing::debug!(cause = describe(error), "the registry cannot help either");
        }
        self.step(|engine, now, rng| engine.call_ended(answer.ok(), now, rng))
    }

    fn warn_if_stuck(&mut self) {
        let is_overdue = self.engine.are_receipts_overdue();
        self.agent.condition.send_if_modified(|condition| {
            std::mem::replace(&mut condition.receipts_overdue, is_overdue) != is_overdue
        });
        if self.engine.courier().standing(self.agent.clock.raw()) == Standing::Good {
            if self.warned_at.take().is_some() {
                self.agent
                    .condition
                    .send_modify(|condition| condition.delivery_trouble = None);
                tracing::info!("the station takes data again");
            }
        } else if self
            .warned_at
            .is_none_or(|at| at.elapsed() > WARNING_INTERVAL)
        {
            self.warned_at = Some(Instant::now());
            self.agent
                .condition
                .send_modify(|condition| condition.delivery_trouble = Some(self.obstacle()));
            tracing::warn!("{}; readings stay in the outbox", self.obstacle());
        }
    }

    /// What a stop leaves undone. A profile that is still being asked for can wait for the next run.
    fn unfinished(&mut self, is_feeding: bool) -> Result<Option<String>> {
        let is_done = self.was_acknowledged
            && self.engine.courier().standing(self.agent.clock.raw()) == Standing::Good
            && self.step(|engine, _, _| engine.is_all_delivered())?;
        let rest = if is_feeding && !self.agent.condition.borrow().is_input_stored {
            "the input has not ended, so give it again"
        } else if is_feeding || !is_done {
            "the rest stay in the outbox"
        } else {
            return Ok(None);
        };
        Ok(Some(format!("{}; {rest}", self.obstacle())))
    }

    /// Why the work is not done, and what to check.
    fn obstacle(&self) -> String {
        let (station, now) = (&self.wire.address, self.agent.clock.raw());
        let certificate = self
            .engine
            .courier()
            .client()
            .profile()
            .credential
            .certificate();
        if let Some(trouble) = &self.wire.trouble {
            trouble.clone()
        } else if certificate.is_expired(self.agent.clock.now().into()) {
            "the meter's certificate has expired and is not renewed yet; check the registry, or enrol again".into()
        } else if self.engine.courier().standing(now) == Standing::Refused {
            format!(
                "the station at {station} takes no data; check with `gridseal status` that it has room and is not revoked"
            )
        } else if self.engine.courier().waiting_for(now) < ON_ITS_WAY {
            "there was not enough time".into()
        } else {
            format!(
                "the station at {station} does not answer; check that it is running and has room, and that this meter is not revoked"
            )
        }
    }
}

fn open_wire(agent: &Agent, engine: &Engine<Disk>, until: Until) -> Wire {
    let (settings, enrolment) = (&agent.settings, engine.enrolment());
    let standby = enrolment.standby_address();
    let (chosen, own) = match standby.filter(|_| engine.courier().is_at_standby()) {
        Some(standby) => (&settings.standby_address, standby),
        None => (&settings.station_address, enrolment.station_address()),
    };
    Wire::open(
        &settings.transport,
        settings.serial_baud,
        chosen.as_deref().unwrap_or(own),
        enrolment.trust(),
        until == Until::Stopped,
    )
}
