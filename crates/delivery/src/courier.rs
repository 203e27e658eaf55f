//! The state machine.
//!
//! ```text
//!               an errand is due                  ack, and nothing more to come
//!   Resting ────────────────────────▶ Running ───────────────────────────────▶ Resting
//!   Listening ──────────────────────▶ Running ───────────────────────────────▶ Listening
//!                                                 ack with more to come, or given up
//! ```

mod airtime;
mod polls;
mod standby;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

use gridseal_protocol::airtime::{Budget, Claim};
use gridseal_protocol::meter::{self, Ack, Client, Stage};
use gridseal_protocol::payload::{DownMessage, UpMessage};
use gridseal_protocol::seal::Receipt;
use gridseal_protocol::{Error, Now};
use rand_core::CryptoRng;

use self::airtime::Held;
use self::polls::Cues;
use crate::failover::Failover;
use crate::pace::Pace;
use crate::refresh::{ProfileAnswer, Refresh, is_running_out};
use crate::{Host, Policy, Priority, Schedule};

/// Pauses and due times are looked at this often.
const TICK: Duration = Duration::from_millis(250);
/// One session can be lost to a bad link or a restart. When the next one goes the same way, although
/// the station answered its handshake, the station is refusing.
const SESSIONS_UNTIL_REFUSED: u8 = 2;

/// What the client can be given to deliver, the most pressing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Errand {
    ProfileRequest,
    Payload(Priority),
    /// An empty record, or one from before a restart, whose data is still in the outbox.
    Poll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// The station has said all that it has to say, and is asked again at `poll_at`.
    Resting { poll_at: Duration },
    /// The station may have more to say, and is asked at `poll_at`.
    Listening { poll_at: Duration },
    /// The client is delivering, and has lost this many sessions in the attempt.
    Running { errand: Errand, sessions_lost: u8 },
}

/// How the station treats the meter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It answers, and takes what it is sent.
    Good,
    /// It answers, and takes no data from at least one queue: it is full, or has been revoked.
    Refused,
    /// It has acknowledged nothing for a while.
    Unanswered,
    /// It takes no data until the meter's certificate is renewed.
    Expired,
}

/// What a frame from the station brought about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The station told the time, which moved the client's by `step` seconds.
    TimeLearned {
        /// 0 or close to it if the clock was right.
        step: i64,
    },
    /// A handshake succeeded.
    Connected,
    /// The station acknowledged a record.
    Acknowledged {
        /// The queue whose oldest payload is now durable at the station.
        delivered: Option<Priority>,
        /// A command to carry out, or the registry's answer to open.
        message: Option<DownMessage>,
        /// A provider's receipt, which is yet to be checked.
        receipt: Option<Vec<u8>>,
    },
}

/// A queue that the station refuses is tried only now and then. In between, the other queue and
/// polls get through, so that commands and moves still arrive.
struct Refusals {
    /// Since its last ack. Another errand in between must not wipe that out.
    sessions_lost: u8,
    is_refused: bool,
    pace: Pace,
}

impl Refusals {
    const NONE: Self = Self {
        sessions_lost: 0,
        is_refused: false,
        pace: Pace::new(Duration::from_secs(1), Duration::from_secs(60)),
    };
}

/// Gets a meter's outbox to its station, and keeps its profile fresh.
pub struct Courier {
    /// For the station in use.
    client: Client,
    policy: Policy,
    state: State,
    /// Since when an ack has been awaited, through however many errands.
    unanswered_since: Option<Duration>,
    /// By [`Priority`].
    refusals: [Refusals; 2],
    refresh: Refresh,
    /// If the meter has a standby.
    failover: Option<Box<Failover>>,
    /// Since when a provider's receipt has been expected.
    expects_receipt_since: Option<Duration>,
    cues: Cues,
    /// If the radio has a duty cycle.
    budget: Option<Budget>,
    held: Held,
}

impl Courier {
    /// `client` may have been restored in the middle of a record.
    pub fn new(client: Client, mut policy: Policy, schedule: Schedule, now: Now) -> Self {
        policy.timing = policy.radio.slowed(policy.timing);
        let mut courier = Self {
            state: State::Listening {
                poll_at: now.monotonic,
            },
            unanswered_since: None,
            refusals: [Refusals::NONE, Refusals::NONE],
            refresh: Refresh::new(&policy, schedule, now),
            failover: None,
            expects_receipt_since: None,
            cues: Cues::default(),
            budget: policy.radio.airtime.map(Budget::new),
            held: Held::default(),
            client: policy.fit(client),
            policy,
        };
        if !courier.client.is_idle() {
            courier.run(Errand::Poll, now);
        }
        courier
    }

    /// The client of the station in use, for its time and its profile.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The client, to be saved.
    pub fn into_client(self) -> Client {
        self.client
    }

    /// The frame to send now, if one is due. Call it after every other call that changes anything.
    pub fn poll_transmit<H: Host>(
        &mut self,
        host: &mut H,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<Option<Vec<u8>>, H::Error> {
        self.excuse_station(now);
        self.refresh.set_patience(self.patience());
        self.look_after_profile(host, now, rng)?;
        self.choose_station(now, rng);
        // Nothing is lost by changing one's mind before a record has been sealed.
        let was_sealed = self.client.stage() == Some(Stage::Record);
        if !was_sealed {
            self.choose_errand(host, now, rng)?;
        }
        if self.hold_frame(host, now)? {
            return Ok(None);
        }
        let frame = self.client.poll_transmit(now, rng);
        if let Some(frame) = &frame {
            self.count_frame(frame, now);
        }
        if was_sealed && self.client.stage() != Some(Stage::Record) {
            self.note_lost_session(now, rng);
        }
        Ok(frame)
    }

    /// The monotonic time by which [`Courier::poll_transmit`] must be called again.
    pub fn deadline(&self, now: Now) -> Duration {
        let next = match self.state {
            State::Resting { poll_at } | State::Listening { poll_at } => Some(poll_at),
            State::Running { .. } if self.is_frame_held() => None,
            State::Running { .. } => self.client.deadline(),
        };
        let tick = now.monotonic.saturating_add(TICK);
        next.map_or(tick, |next| next.min(tick))
    }

    /// Takes a frame from the station. An error means that it was ignored, which is normal for
    /// duplicates and for other meters' frames on a shared line.
    pub fn receive(&mut self, frame: &[u8], now: Now) -> Result<Event, Error> {
        let event = self.client.receive(frame, now)?;
        self.excuse_station(now);
        Ok(match event {
            meter::Event::TimeLearned { step } => Event::TimeLearned { step },
            meter::Event::Connected => Event::Connected,
            meter::Event::Acknowledged(ack) => {
                let event = self.acknowledged(ack, now.monotonic);
                self.note_if_served(now);
                event
            }
        })
    }

    /// Tells it that the last command was one that the meter had dealt with before. A station offers
    /// a command until it has the result, so asking again at once would only bring it again.
    pub fn note_repeated_command(&mut self, now: Now) {
        if matches!(self.state, State::Listening { .. }) {
            self.state = self.after_ack(false, now.monotonic);
        }
    }

    /// Tells it that the last payload asked for a receipt, so that it polls for that a few times.
    pub fn expect_receipt(&mut self, now: Now) {
        self.expects_receipt_since = Some(now.monotonic);
        if matches!(self.state, State::Resting { .. }) {
            self.state = self.after_ack(false, now.monotonic);
        }
    }

    /// Tells it that every receipt that was asked for has come.
    pub fn stop_expecting_receipt(&mut self, now: Now) {
        let was_expected = self.expects_receipt_since.take().is_some();
        // A poll that is due at once is for something else.
        if was_expected
            && matches!(self.state, State::Listening { poll_at } if poll_at > now.monotonic)
        {
            self.state = self.after_ack(false, now.monotonic);
        }
    }

    /// Tells it that the profile may be out of date, since the provider does not answer as it should.
    pub fn check_profile(&mut self, now: Now) {
        self.refresh.want(now.monotonic);
    }

    /// Tells it what the registry has answered, by either way.
    pub fn profile_answered(
        &mut self,
        answer: ProfileAnswer,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<(), Error> {
        self.refresh.answered(&answer, now.monotonic, rng);
        if answer.changed.is_some() || self.errand() == Some(Errand::ProfileRequest) {
            self.give_up_errand(now);
        }
        if let Some(profile) = answer.changed {
            self.set_profiles(profile, answer.standby)?;
            self.refusals = [Refusals::NONE, Refusals::NONE];
            self.unanswered_since = None;
        }
        Ok(())
    }

    /// Tells it that what [`Host::call_registry`] began has ended, with an answer or without.
    pub fn call_ended(&mut self) {
        self.refresh.call_ended();
    }

    /// How the station treats the meter at present.
    pub fn standing(&self, now: Now) -> Standing {
        if self.is_expired(now) {
            Standing::Expired
        } else if self.refusals.iter().any(|queue| queue.is_refused) {
            Standing::Refused
        } else if self.waiting_for(now) > self.patience() {
            Standing::Unanswered
        } else {
            Standing::Good
        }
    }

    /// For how long an ack has been awaited, less the time spent waiting for airtime.
    pub fn waiting_for(&self, now: Now) -> Duration {
        let since = self.unanswered_since.unwrap_or(now.monotonic);
        self.time_on_air(now).saturating_sub(since)
    }

    /// Whether, as of the last [`Courier::poll_transmit`], everything is acknowledged, the station has
    /// nothing more to say, and no answer of the registry's is awaited.
    pub fn is_settled(&self, now: Now) -> bool {
        matches!(self.state, State::Resting { .. })
            && self.standing(now) == Standing::Good
            && !self.refresh.is_under_way(now.monotonic)
            && !self.is_waiting_for_airtime()
    }

    fn patience(&self) -> Duration {
        self.policy.patience(self.client.round_trip())
    }

    fn errand(&self) -> Option<Errand> {
        match self.state {
            State::Running { errand, .. } => Some(errand),
            State::Resting { .. } | State::Listening { .. } => None,
        }
    }

    /// Only a session shows that the meter's clock is the station's.
    fn station_time(&self, now: Now) -> Option<u64> {
        self.client.has_session().then(|| self.client.time(now))
    }

    fn trusted_time(&self, now: Now) -> Option<u64> {
        self.refresh
            .trusted_time(self.station_time(now), now.monotonic)
    }

    fn is_expired(&self, now: Now) -> bool {
        let certificate = self.client.profile().credential.certificate();
        self.station_time(now)
            .is_some_and(|time| certificate.is_expired(time))
    }

    /// A station that is silent or refuses may have been replaced, which only the registry can say.
    fn look_after_profile<H: Host>(
        &mut self,
        host: &mut H,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<(), H::Error> {
        let (time, standing) = (self.trusted_time(now), self.standing(now));
        if self.refresh.is_renewal_due(time)
            || matches!(standing, Standing::Refused | Standing::Expired)
        {
            self.refresh.want(now.monotonic);
        }
        if self
            .refresh
            .begin_call(standing == Standing::Unanswered, now.monotonic, rng)
        {
            let renew = is_running_out(self.client.profile().credential.certificate(), time);
            let request = host.profile_request(renew)?;
            host.call_registry(request);
        }
        Ok(())
    }

    /// Starts the most pressing errand, unless it is running already.
    fn choose_errand<H: Host>(
        &mut self,
        host: &mut H,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<(), H::Error> {
        if self.errand() == Some(Errand::ProfileRequest) {
            return Ok(());
        }
        if self.has_airtime_for_relay(now)
            && self.client.has_session()
            && self.refresh.begin_relay(now.monotonic, rng)
        {
            self.held.is_payloads_turn = true;
            let renew = self.refresh.is_renewal_due(self.trusted_time(now));
            let request = UpMessage::Relay(host.profile_request(renew)?);
            self.client.cancel();
            self.client.send_message(&request)?;
            self.run(Errand::ProfileRequest, now);
            return Ok(());
        }
        if !self.is_expired(now) {
            for priority in Priority::ALL {
                if self.errand() == Some(Errand::Payload(priority))
                    || self.start_payload(host, priority, now)?
                {
                    return Ok(());
                }
            }
        } else if matches!(self.errand(), Some(Errand::Payload(_))) {
            self.give_up_errand(now);
        }
        if let State::Resting { poll_at } | State::Listening { poll_at } = self.state
            && now.monotonic >= poll_at
        {
            self.client.send(&[])?;
            self.run(Errand::Poll, now);
        }
        Ok(())
    }

    /// Says whether a queue had something to send now.
    fn start_payload<H: Host>(
        &mut self,
        host: &mut H,
        priority: Priority,
        now: Now,
    ) -> Result<bool, H::Error> {
        let refusals = &self.refusals[priority as usize];
        // Offering it costs the session if it is refused again, and with that a message half received.
        let is_listening =
            matches!(self.state, State::Listening { .. }) || self.errand() == Some(Errand::Poll);
        if refusals.is_refused && (is_listening || !refusals.pace.allows(now.monotonic)) {
            return Ok(false);
        }
        if !self.is_pressing(priority) && !self.has_airtime(Claim::Opening, now) {
            self.held.payload = self.held.payload || host.oldest_payload(priority)?.is_some();
            return Ok(false);
        }
        let Some(payload) = host.oldest_payload(priority)? else {
            return Ok(false);
        };
        self.client.cancel();
        self.client.send(&payload)?;
        self.run(Errand::Payload(priority), now);
        Ok(true)
    }

    fn run(&mut self, errand: Errand, now: Now) {
        self.unanswered_since.get_or_insert(now.monotonic);
        self.cues.is_nudged = false;
        self.state = State::Running {
            errand,
            sessions_lost: 0,
        };
    }

    fn give_up_errand(&mut self, now: Now) {
        self.client.cancel();
        self.state = State::Listening {
            poll_at: now.monotonic,
        };
    }

    /// A record has gone unanswered, and the client has begun a handshake.
    fn note_lost_session(&mut self, now: Now, rng: &mut impl CryptoRng) {
        let State::Running {
            errand,
            sessions_lost,
        } = &mut self.state
        else {
            return;
        };
        *sessions_lost = sessions_lost.saturating_add(1);
        let is_refused = *sessions_lost >= SESSIONS_UNTIL_REFUSED;
        match *errand {
            Errand::Payload(priority) => {
                let refusals = &mut self.refusals[priority as usize];
                refusals.sessions_lost = refusals.sessions_lost.saturating_add(1);
                refusals.is_refused |= refusals.sessions_lost >= SESSIONS_UNTIL_REFUSED;
                if refusals.is_refused {
                    refusals.pace.note_attempt(now.monotonic, rng);
                    self.give_up_errand(now);
                }
            }
            Errand::ProfileRequest if is_refused => {
                self.refresh.relay_failed();
                self.give_up_errand(now);
            }
            // A restored record may hold data that the station refuses. An empty one takes its place.
            Errand::Poll => self.give_up_errand(now),
            Errand::ProfileRequest => {}
        }
    }

    fn acknowledged(&mut self, ack: Ack, now: Duration) -> Event {
        self.unanswered_since = (!ack.complete).then_some(now);
        self.cues.interval = ack.poll_interval();
        if self.client.is_receiving() {
            self.refresh.part_came(now);
        }
        let mut delivered = None;
        if ack.complete {
            match self.errand() {
                Some(Errand::Payload(priority)) => {
                    self.refusals[priority as usize] = Refusals::NONE;
                    delivered = Some(priority);
                }
                Some(Errand::ProfileRequest) => self.refresh.relay_sent(now),
                Some(Errand::Poll) | None => {}
            }
            self.state = self.after_ack(ack.more_waiting, now);
        }
        let mut message = ack.message;
        if message
            .take_if(|message| matches!(message, DownMessage::RefreshProfile))
            .is_some()
        {
            self.refresh.told_to(now);
        }
        Event::Acknowledged {
            delivered,
            message,
            receipt: Receipt::in_downlink(&ack.payload).map(<[u8]>::to_vec),
        }
    }
}
