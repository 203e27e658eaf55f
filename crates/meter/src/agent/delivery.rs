//! The agent's loop: it gives the courier its frames, its outbox and the time, and acts on what comes back.

use std::time::Duration;

use anyhow::Result;
use gridseal_delivery::{Courier, Event, Host, Policy, Priority, Standing};
use gridseal_process::describe;
use gridseal_protocol::DEFAULT_WINDOW;
use gridseal_protocol::frame::FrameKind;
use gridseal_protocol::meter::Client;
use gridseal_protocol::payload::{Alarm, AlarmKind, DownMessage};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::outgoing::Outgoing;
use super::registry::Registry;
use super::sealer::News;
use super::{Agent, Report, Until, standby};
use crate::clock::Clock;
use crate::commands::Handled;
use crate::input::Feed;
use crate::transport::{Arrival, Transport, Wire};

/// While delivery is stuck, the log says why this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(600);
/// An ack that has been awaited for less than this is merely on its way.
const ON_ITS_WAY: Duration = Duration::from_millis(250);

/// What the courier draws on.
struct Supplies {
    outgoing: Outgoing,
    registry: Registry,
    clock: Clock,
}

impl Host for Supplies {
    type Error = anyhow::Error;

    fn oldest_payload(&mut self, priority: Priority) -> Result<Option<Vec<u8>>> {
        self.outgoing.oldest(priority, self.clock.raw().monotonic)
    }

    fn profile_request(&mut self, renew: bool) -> Result<Vec<u8>> {
        let counts = self.outgoing.sealer().map(|sealer| sealer.counts());
        self.registry
            .request(renew, counts.transpose()?.unwrap_or_default())
    }

    fn call_registry(&mut self, request: Vec<u8>) {
        self.registry.call(request);
    }
}

pub(super) struct Delivery {
    agent: Agent,
    until: Until,
    courier: Courier,
    supplies: Supplies,
    wire: Wire,
    /// Which of the two stations the wire leads to.
    is_wired_to_standby: bool,
    standby: standby::Memory,
    /// When the log last said that delivery is stuck, if it still is.
    warned_at: Option<Instant>,
    was_acknowledged: bool,
    /// The length of the frame that began the latest handshake, which may never end.
    start_bytes: usize,
    report: Report,
}

impl Delivery {
    pub(super) async fn new(
        agent: Agent,
        client: Client,
        standby: Option<Client>,
        policy: Policy,
        until: Until,
    ) -> Result<Self> {
        let store = &agent.outbox.store;
        let registry = Registry::new(agent.enrolment.clone(), store.dir(), &agent.clock);
        let schedule = registry.enrolment().schedule();
        let now = agent.clock.raw();
        let mut courier = Courier::new(client, policy, schedule, now);
        let (memory, stay) = standby::Memory::load(store.dir(), now.unix);
        if let Some(standby) = standby {
            courier.set_standby(standby, stay, now);
        }
        let outgoing = Outgoing::open(&agent.outbox, &agent.enrolment, &agent.settings).await?;
        Ok(Self {
            wire: open_wire(&agent, &registry, courier.is_at_standby(), until),
            is_wired_to_standby: courier.is_at_standby(),
            standby: memory,
            courier,
            supplies: Supplies {
                outgoing,
                registry,
                clock: agent.clock.clone(),
            },
            warned_at: None,
            was_acknowledged: false,
            start_bytes: 0,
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
            self.prepare().await?;
            self.transmit()?;
            match self.until {
                Until::Delivered if feeding.is_empty() && self.courier.is_settled(clock.raw()) => {
                    match self.supplies.outgoing.sealer() {
                        Some(sealer) if !has_asked_about_the_rest => sealer.ask_about_the_rest(),
                        _ => return Ok(()),
                    }
                    has_asked_about_the_rest = true;
                    continue;
                }
                Until::Delivered => {}
                Until::Stopped => self.warn_if_stuck(),
            }
            let due = Instant::from_std(clock.started()) + self.courier.deadline(clock.raw());
            tokio::select! {
                arrival = self.wire.receive() => match arrival {
                    Arrival::Frame(frame) => self.receive(&frame).await?,
                    Arrival::Nudge => self.courier.nudge(clock.raw()),
                    Arrival::Subscription => {}
                },
                answer = self.supplies.registry.call_ended() => self.call_ended(answer)?,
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

    pub(super) async fn finish(mut self) -> Result<(Client, Report)> {
        self.supplies.outgoing.close().await?;
        if self.supplies.registry.enrolment().profile.standby.is_some()
            && self.courier.standing(self.agent.clock.raw()) != Standing::Good
        {
            self.standby
                .stopped_in_trouble(self.courier.is_at_standby());
        }
        Ok((self.courier.into_client(), self.report))
    }

    async fn prepare(&mut self) -> Result<()> {
        let (outgoing, enrolment) = (
            &mut self.supplies.outgoing,
            self.supplies.registry.enrolment(),
        );
        if !outgoing.fits(enrolment) {
            outgoing.close().await?;
            if outgoing.sealer().is_none() {
                self.agent.executor.report_again().await?;
            }
            *outgoing = Outgoing::open(&self.agent.outbox, enrolment, &self.agent.settings).await?;
        }
        outgoing.prepare().await
    }

    fn transmit(&mut self) -> Result<()> {
        let (supplies, now) = (&mut self.supplies, self.agent.clock.raw());
        self.courier
            .set_subscribed(self.wire.is_subscribed, now, &mut rand::rng());
        if let Some(frame) = self
            .courier
            .poll_transmit(supplies, now, &mut rand::rng())?
        {
            if matches!(FrameKind::of(&frame), Some(FrameKind::Start(_))) {
                self.start_bytes = frame.len();
            }
            self.follow_courier();
            self.wire.send(frame);
        }
        Ok(())
    }

    /// Leads the wire to the station that the courier has chosen. A radio reaches both.
    fn follow_courier(&mut self) {
        let at_standby = self.courier.is_at_standby();
        if std::mem::replace(&mut self.is_wired_to_standby, at_standby) != at_standby
            && !matches!(self.agent.settings.transport, Transport::Serial(_))
        {
            self.wire = open_wire(&self.agent, &self.supplies.registry, at_standby, self.until);
        }
    }

    async fn receive(&mut self, frame: &[u8]) -> Result<()> {
        let clock = &self.agent.clock;
        let event = self.courier.receive(frame, clock.raw());
        if matches!(event, Ok(Event::TimeLearned { .. } | Event::Connected)) {
            clock.follow(self.courier.client().time(clock.raw()));
        }
        match event {
            Err(error) => tracing::debug!(%error, "ignored a frame"),
            Ok(Event::TimeLearned { step }) if step.unsigned_abs() > DEFAULT_WINDOW.into() => {
                tracing::warn!(step, "took the time from the station");
                self.agent
                    .outbox
                    .add_alarm(Alarm {
                        time: clock.now(),
                        kind: AlarmKind::CLOCK_SET,
                    })
                    .await?;
            }
            Ok(Event::TimeLearned { .. }) => {}
            Ok(Event::Connected) => {
                tracing::debug!(station = self.wire.address, "connected");
                if let Some(sealer) = self.supplies.outgoing.sealer() {
                    sealer.note_new_session();
                }
                self.report.handshakes += 1;
                self.report.handshake_bytes = self.start_bytes + frame.len();
            }
            Ok(Event::Acknowledged {
                delivered,
                message,
                receipt,
            }) => {
                self.was_acknowledged = true;
                if self.courier.standing(clock.raw()) == Standing::Good {
                    (self.standby).served(self.courier.is_at_standby(), clock.raw().unix);
                }
                self.follow_up(delivered, receipt).await?;
                match message {
                    Some(DownMessage::Command(command)) => self.obey(&command).await?,
                    Some(DownMessage::Relay(answer)) => self.open_answer(&answer)?,
                    Some(DownMessage::RefreshProfile) | None => {}
                }
            }
        }
        Ok(())
    }

    /// Acts on what an ack says of the meter's own data.
    async fn follow_up(
        &mut self,
        delivered: Option<Priority>,
        receipt: Option<Vec<u8>>,
    ) -> Result<()> {
        let now = self.agent.clock.raw();
        if let Some(priority) = delivered {
            let news = self.supplies.outgoing.delivered(priority, now.monotonic);
            self.tell_courier(&news);
        }
        if let (Some(receipt), Some(sealer)) = (receipt, self.supplies.outgoing.sealer()) {
            let news = sealer.receive(&receipt, now.monotonic).await?;
            if !sealer.expects_receipt() {
                self.courier.stop_expecting_receipt(now);
            }
            self.tell_courier(&news);
        }
        Ok(())
    }

    fn tell_courier(&mut self, news: &News) {
        let now = self.agent.clock.raw();
        self.report.readings += news.readings as u64;
        if news.has_asked {
            self.courier.expect_receipt(now);
        }
        if news.doubts_profile {
            self.courier.check_profile(now);
        }
        if news.doubts_station {
            self.courier.leave_station(now);
        }
    }

    async fn obey(&mut self, command: &[u8]) -> Result<()> {
        let results_wait = !self.supplies.outgoing.is_empty(Priority::Urgent)?;
        let (executor, enrolment) = (&mut self.agent.executor, self.supplies.registry.enrolment());
        let handled = executor.handle(command, enrolment, results_wait).await?;
        if let (Handled::Unverified(refusal), Some(sealer)) =
            (handled, self.supplies.outgoing.sealer())
        {
            sealer.refuse_command(&refusal);
        }
        if handled == Handled::Before {
            self.courier.note_repeated_command(self.agent.clock.raw());
        }
        Ok(())
    }

    fn call_ended(&mut self, answer: Result<Vec<u8>>) -> Result<()> {
        self.courier.call_ended();
        match answer {
            Ok(answer) => self.open_answer(&answer)?,
            Err(error) => {
                tracing::debug!(cause = describe(&error), "the registry cannot help either")
            }
        }
        Ok(())
    }

    /// An answer that cannot be used is asked for again later. Until then, the old profile serves.
    fn open_answer(&mut self, answer: &[u8]) -> Result<()> {
        match self.supplies.registry.accept(answer) {
            Ok(Some(answer)) => {
                let (has_changed, now) = (answer.changed.is_some(), self.agent.clock.raw());
                self.courier
                    .profile_answered(answer, now, &mut rand::rng())?;
                if has_changed {
                    self.is_wired_to_standby = self.courier.is_at_standby();
                    self.wire = open_wire(
                        &self.agent,
                        &self.supplies.registry,
                        self.is_wired_to_standby,
                        self.until,
                    );
                }
            }
            Ok(None) => tracing::debug!("ignored an answer to another request"),
            Err(error) => {
                tracing::warn!(cause = describe(&error), "cannot use the registry's answer")
            }
        }
        Ok(())
    }

    fn warn_if_stuck(&mut self) {
        let is_overdue =
            (self.supplies.outgoing.sealer()).is_some_and(|sealer| sealer.is_overdue());
        self.agent.condition.send_if_modified(|condition| {
            std::mem::replace(&mut condition.receipts_overdue, is_overdue) != is_overdue
        });
        if self.courier.standing(self.agent.clock.raw()) == Standing::Good {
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
        let mut is_done = self.was_acknowledged
            && self.courier.standing(self.agent.clock.raw()) == Standing::Good;
        for priority in Priority::ALL {
            is_done &= self.supplies.outgoing.is_empty(priority)?;
        }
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
        let certificate = self.courier.client().profile().credential.certificate();
        if let Some(trouble) = &self.wire.trouble {
            trouble.clone()
        } else if certificate.is_expired(self.agent.clock.now().into()) {
            "the meter's certificate has expired and is not renewed yet; check the registry, or enrol again".into()
        } else if self.courier.standing(now) == Standing::Refused {
            format!(
                "the station at {station} takes no data; check with `gridseal status` that it has room and is not revoked"
            )
        } else if self.courier.waiting_for(now) < ON_ITS_WAY {
            "there was not enough time".into()
        } else {
            format!(
                "the station at {station} does not answer; check that it is running and has room, and that this meter is not revoked"
            )
        }
    }
}

fn open_wire(agent: &Agent, registry: &Registry, to_standby: bool, until: Until) -> Wire {
    let (settings, enrolment) = (&agent.settings, registry.enrolment());
    let (chosen, own) = match enrolment.profile.standby.as_ref().filter(|_| to_standby) {
        Some(standby) => (&settings.standby_address, &standby.station_address),
        None => (
            &settings.station_address,
            &enrolment.profile.station_address,
        ),
    };
    Wire::open(
        &settings.transport,
        settings.serial_baud,
        chosen.as_ref().unwrap_or(own),
        &enrolment.trust,
        until == Until::Stopped,
    )
}
