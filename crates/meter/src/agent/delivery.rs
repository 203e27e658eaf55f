//! The agent's loop: choose what to send, send it until it is acknowledged, act on what comes back.

use std::time::Duration;

use anyhow::Result;
use gridseal_protocol::DEFAULT_WINDOW;
use gridseal_protocol::frame::FrameKind;
use gridseal_protocol::meter::{Ack, Client, Event, Stage};
use gridseal_protocol::payload::{Alarm, AlarmKind, DownMessage, UpMessage};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::refresh::Refresh;
use super::{Agent, Report, Until};
use crate::input::Feed;
use crate::outbox::{Drain, Lane, Parcel};
use crate::transport::Wire;

/// Renewal times and timeouts are looked at this often.
const TICK: Duration = Duration::from_millis(250);
/// Without an ack for this long, the station may be gone for good, and the registry is asked.
const STALL: Duration = Duration::from_secs(5);
/// An answered poll resets the backoff, so a stalled meter polls this many times less often.
const POLLS_SKIPPED: u32 = 5;

/// What the client is delivering.
enum Flight {
    Parcel(Parcel),
    /// An empty record, or one from before a restart, whose readings are still in the outbox.
    Poll,
    Relay,
}

pub(super) struct Delivery {
    agent: Agent,
    client: Client,
    wire: Wire,
    urgent: Drain,
    readings: Drain,
    refresh: Refresh,
    flight: Option<Flight>,
    waiting_since: Option<Instant>,
    poll_at: Instant,
    /// The station has answered, and has nothing more to say.
    in_step: bool,
    /// The station takes no data, so only polls go out until it has said all that it has to say.
    listening: bool,
    warned: bool,
    report: Report,
}

impl Delivery {
    pub(super) fn new(agent: Agent, client: Client) -> Self {
        Self {
            wire: open_wire(&agent),
            urgent: Drain::new(&agent.outbox.store, Lane::Urgent),
            readings: Drain::new(&agent.outbox.store, Lane::Readings),
            refresh: Refresh::new(),
            flight: (!client.is_idle()).then_some(Flight::Poll),
            waiting_since: None,
            poll_at: Instant::now(),
            in_step: false,
            listening: false,
            warned: false,
            report: Report::default(),
            agent,
            client,
        }
    }

    pub(super) async fn run(
        &mut self,
        feed: Feed,
        until: Until,
        stop: CancellationToken,
    ) -> Result<()> {
        let store = self.agent.outbox.store.clone();
        let (mut commits, mut feeding) = (store.commits(), JoinSet::new());
        feeding.spawn(feed);
        loop {
            self.choose(until).await?;
            if until == Until::Delivered
                && feeding.is_empty()
                && self.flight.is_none()
                && self.in_step
                && !self.refresh.is_under_way()
            {
                return Ok(());
            }
            self.transmit();
            let due = self.client.deadline().map_or(self.poll_at, |due| {
                Instant::from_std(self.agent.clock.started()) + due
            });
            tokio::select! {
                frame = self.wire.receive() => self.receive(&frame).await?,
                answer = self.refresh.direct_answer() => self.take_profile(&answer)?,
                () = sleep_until(due.min(Instant::now() + TICK)) => {}
                changed = commits.changed() => if changed.is_err() { return Err(store.failed().await.into()) },
                Some(fed) = feeding.join_next() => fed??,
                () = stop.cancelled() => {
                    self.report.unfinished = Some(self.obstacle(!feeding.is_empty()));
                    return Ok(());
                }
            }
        }
    }

    pub(super) async fn finish(mut self) -> Result<(Client, Report)> {
        self.urgent.forget_delivered().await?;
        self.readings.forget_delivered().await?;
        Ok((self.client, self.report))
    }

    /// Gives the client the most pressing thing: a renewal, then alarms, then readings, then a poll.
    async fn choose(&mut self, until: Until) -> Result<()> {
        let now = self.client.time(self.agent.clock.raw());
        let is_stalled = self
            .waiting_since
            .is_some_and(|since| since.elapsed() > STALL);
        if is_stalled && !self.agent.settings.radio_only {
            self.refresh
                .ask_directly(&mut self.agent, &self.client, now)?;
        }
        if is_stalled && until == Until::Stopped && !std::mem::replace(&mut self.warned, true) {
            tracing::warn!("{}", self.obstacle(false));
        }
        // Nothing is lost by changing one's mind before a record has been sealed.
        if self.client.stage() == Some(Stage::Record) || matches!(self.flight, Some(Flight::Relay))
        {
            return Ok(());
        }
        // Commands and moves must get through a station whose outbox is full, too.
        let is_overdue =
            Instant::now() >= self.poll_at + self.agent.settings.poll_interval * POLLS_SKIPPED;
        self.listening |= is_stalled && is_overdue && self.client.has_session();
        // Past its expiry a meter may renew, and its station takes nothing else from it.
        let is_valid = !self.is_expired(now) || !self.client.has_session();
        let may_report = is_valid && !self.listening;
        if let Some(request) = self
            .refresh
            .next_request(&mut self.agent, &self.client, now)?
        {
            self.recall();
            self.client.send_message(&UpMessage::Relay(request))?;
            self.flight = Some(Flight::Relay);
        } else if !may_report && matches!(self.flight, Some(Flight::Parcel(_))) {
            self.recall();
        } else if may_report
            && !matches!(&self.flight, Some(Flight::Parcel(parcel)) if parcel.lane == Lane::Urgent)
            && let Some(parcel) = self.next_parcel().await?
        {
            self.recall();
            self.client.send(&parcel.payload)?;
            self.flight = Some(Flight::Parcel(parcel));
        } else if self.flight.is_none() && Instant::now() >= self.poll_at {
            self.client.send(&[])?;
            self.flight = Some(Flight::Poll);
        }
        self.in_step &= may_report;
        if self.flight.is_some() {
            self.waiting_since.get_or_insert_with(Instant::now);
        }
        Ok(())
    }

    /// A parcel that is more pressing than the one in flight.
    async fn next_parcel(&mut self) -> Result<Option<Parcel>> {
        match self.urgent.next().await? {
            None if !matches!(self.flight, Some(Flight::Parcel(_))) => self.readings.next().await,
            urgent => Ok(urgent),
        }
    }

    fn recall(&mut self) {
        if self.flight.take().is_some() {
            self.client.cancel();
        }
    }

    fn transmit(&mut self) {
        if let Some(frame) = self
            .client
            .poll_transmit(self.agent.clock.raw(), &mut rand::rng())
        {
            if matches!(FrameKind::of(&frame), Some(FrameKind::Start(_))) {
                self.report.handshake_bytes = frame.len();
            }
            self.wire.send(frame);
        }
    }

    async fn receive(&mut self, frame: &[u8]) -> Result<()> {
        let clock = &self.agent.clock;
        let event = self.client.receive(frame, clock.raw());
        if matches!(event, Ok(Event::TimeLearned { .. } | Event::Connected)) {
            clock.follow(self.client.time(clock.raw()));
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
                self.report.handshakes += 1;
                self.report.handshake_bytes += frame.len();
            }
            Ok(Event::Acknowledged(ack)) => self.acknowledged(ack).await?,
        }
        Ok(())
    }

    async fn acknowledged(&mut self, ack: Ack) -> Result<()> {
        self.waiting_since = None;
        match self.flight.take_if(|_| ack.complete) {
            Some(Flight::Parcel(parcel)) => {
                if std::mem::take(&mut self.warned) {
                    tracing::info!("the station takes data again");
                }
                self.report.readings += parcel.readings as u64;
                if parcel.lane == Lane::Urgent {
                    &mut self.urgent
                } else {
                    &mut self.readings
                }
                .delivered(&parcel);
            }
            Some(Flight::Relay) => self.refresh.sent(),
            Some(Flight::Poll) | None => {}
        }
        let pause = match (ack.more_waiting, self.refresh.is_under_way()) {
            (true, _) => Duration::ZERO,
            (false, true) => self.agent.settings.retry_after / 4,
            (false, false) => self.agent.settings.poll_interval,
        };
        (self.poll_at, self.in_step) = (Instant::now() + pause, !ack.more_waiting);
        self.listening &= ack.more_waiting || self.refresh.is_under_way();
        match ack.message {
            Some(DownMessage::Command(command)) => {
                self.agent
                    .executor
                    .handle(&command, &self.agent.enrolment)
                    .await
            }
            Some(DownMessage::Relay(answer)) => self.take_profile(&answer),
            Some(DownMessage::RefreshProfile) => {
                self.refresh.want();
                Ok(())
            }
            None => Ok(()),
        }
    }

    fn take_profile(&mut self, answer: &[u8]) -> Result<()> {
        let changed = self.refresh.accept(&mut self.agent, answer)?;
        if matches!(self.flight, Some(Flight::Relay)) && !self.refresh.is_under_way() {
            self.recall();
        }
        if changed {
            self.client
                .set_profile(self.agent.enrolment.client_profile()?)?;
            self.wire = open_wire(&self.agent);
            (self.poll_at, self.in_step) = (Instant::now(), false);
        }
        Ok(())
    }

    fn is_expired(&self, now: u64) -> bool {
        let credential = &self.client.profile().credential;
        credential.certificate().is_expired(now)
    }

    /// Why the work is not done, and what to check.
    fn obstacle(&self, is_feeding: bool) -> String {
        let station = &self.wire.address;
        let expired = self.is_expired(self.agent.clock.now().into());
        let is_moving = self
            .waiting_since
            .is_none_or(|since| since.elapsed() < TICK);
        let cause = match &self.wire.trouble {
            Some(trouble) => trouble.clone(),
            None if expired => "the meter's certificate has expired and is not renewed yet; check the registry, or enrol again".into(),
            None if is_moving => "there was not enough time".into(),
            None => format!("the station at {station} does not answer; check that it is running and has room, and that this meter is not revoked"),
        };
        let rest = if is_feeding {
            "the input has not ended, so give it again"
        } else {
            "the rest stay in the outbox"
        };
        format!("{cause}; {rest}")
    }
}

fn open_wire(agent: &Agent) -> Wire {
    let address = agent
        .settings
        .station_address
        .as_ref()
        .unwrap_or(&agent.enrolment.profile.station_address);
    Wire::open(
        &agent.settings.transport,
        agent.settings.serial_baud,
        address,
        &agent.enrolment.trust.x509_root,
    )
}
