//! One meter, its stations and a registry, with a virtual clock and a seeded link between them.

use std::collections::VecDeque;
use std::time::Duration;

use gridseal_delivery::{Courier, Event, Host, Policy, Priority, ProfileAnswer, Radio, Schedule};
use gridseal_protocol::airtime::{Airtime, Budget, Claim};
use gridseal_protocol::curve::Portable;
use gridseal_protocol::frame::FrameKind;
use gridseal_protocol::meter::{Client, Profile, Timing};
use gridseal_protocol::payload::{DownMessage, UpMessage};
use gridseal_protocol::station::{
    DirectoryEntry, Downlink, Extras, Limits, MeterKey, Received, Record, Station, StationKeys,
};
use gridseal_protocol::*;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

pub(crate) const START: u64 = 1_800_000_000;
pub(crate) const HOUR: u64 = 3600;
pub(crate) const DAY: u64 = 24 * HOUR;
pub(crate) const LIFETIME: u64 = 300 * DAY;

/// Item types that no release uses, so that a test's payloads are plain to see.
pub(crate) const READING: u8 = 0x70;
pub(crate) const ALARM: u8 = 0x71;
pub(crate) const RESULT: u8 = 0x72;

pub(crate) fn item(kind: u8, number: u8) -> Vec<u8> {
    vec![kind, 1, number]
}

/// The meter's side. The first byte of a request to the registry says whether it asks for a renewal.
#[derive(Default)]
pub(crate) struct Meter {
    queues: [VecDeque<Vec<u8>>; 2],
    call: Option<Vec<u8>>,
    pub(crate) executed: Vec<u8>,
    /// Bytes to add to a request, and twice as many to its answer.
    pub(crate) padding: usize,
}

impl Host for Meter {
    type Error = Error;

    fn oldest_payload(&mut self, priority: Priority) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.queues[priority as usize].front().cloned())
    }

    fn profile_request(&mut self, renew: bool) -> Result<Vec<u8>, Error> {
        Ok(vec![renew.into(); 1 + self.padding])
    }

    fn call_registry(&mut self, request: Vec<u8>) {
        self.call = Some(request);
    }
}

/// A request that reached the registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub(crate) second: u64,
    pub(crate) is_direct: bool,
    pub(crate) renews: bool,
}

/// A frame that was put on the link.
pub(crate) struct Sent {
    pub(crate) at: Duration,
    pub(crate) frame: Vec<u8>,
}

const UP: usize = 0;
const DOWN: usize = 1;

pub(crate) struct World {
    pub(crate) courier: Courier,
    pub(crate) meter: Meter,
    /// By how much the meter's clock is ahead.
    pub(crate) clock_error: i64,
    /// The share of frames that are lost, each way.
    pub(crate) loss: f64,
    /// Of the link, up and down.
    pub(crate) delays: [Duration; 2],
    /// By the meter, and by the stations.
    pub(crate) sent: [Vec<Sent>; 2],
    /// The types of item that the station does not acknowledge.
    pub(crate) refuses: Vec<u8>,
    pub(crate) standby_refuses: Vec<u8>,
    /// The first station, and the standby. Both hear every frame, as on one radio channel.
    pub(crate) is_up: [bool; 2],
    /// How many of `stored` came through the standby.
    pub(crate) stored_at_standby: usize,
    pub(crate) relays: bool,
    /// The station says in each ack that the profile is out of date.
    pub(crate) tells_of_move: bool,
    /// What the station says in each ack.
    pub(crate) poll_interval: Option<Duration>,
    pub(crate) registry_is_up: bool,
    /// By number. The station offers the first until it has the result, as its first releases do.
    pub(crate) commands: VecDeque<u8>,
    pub(crate) stored: Vec<Vec<u8>>,
    pub(crate) requests: Vec<Request>,
    pub(crate) frames: usize,
    pub(crate) renewals: usize,
    elapsed: Duration,
    stations: Vec<Station<Portable>>,
    /// With when it is dropped.
    relay_answer: Option<(Duration, Vec<u8>)>,
    /// If the meter's radio is described, the link is half duplex, and the station has one like it.
    radio: Option<(Airtime, Budget)>,
    /// When each frame arrives and which way it goes, the next first.
    under_way: VecDeque<(Duration, usize, Vec<u8>)>,
    profile: Profile,
    standby: Option<Profile>,
    ca: CaKey,
    directory: DirectoryEntry,
    rng: ChaCha8Rng,
}

pub(crate) fn policy() -> Policy {
    Policy {
        timing: Timing::default(),
        poll_interval: None,
        profile_interval: Duration::from_secs(DAY),
        can_call_registry: true,
        radio: Radio::default(),
    }
}

fn certify(
    ca: &CaKey,
    (entity, name): (Entity, &str),
    purpose: Purpose,
    issued: u64,
    rng: &mut ChaCha8Rng,
) -> Credential {
    let secret = RequestSecret::generate(rng);
    let request = secret.request(b"token").verify(b"token").unwrap();
    let identity = Identity {
        entity,
        name,
        purpose,
        serial: Serial::generate(rng),
        issued,
        expires: issued + LIFETIME,
    };
    let issued = ca.issue(&request, &identity, rng).unwrap();
    secret.accept(&issued, &ca.public_key()).unwrap()
}

const METER: (Entity, &str) = (Entity::Meter, "meter");

/// A new station, and what the meter with `credential` and `handle` knows of it.
fn station(
    ca: &CaKey,
    name: &str,
    (credential, handle): (Credential, Handle),
    rng: &mut ChaCha8Rng,
) -> (Station<Portable>, Profile) {
    let neighbourhood = NeighbourhoodKey::generate(rng);
    let mut keys = StationKeys::new(neighbourhood.clone(), None);
    let [station, station_time] = [Purpose::Suite(Suite::Peas), Purpose::Time].map(|purpose| {
        let credential = certify(ca, (Entity::Gateway, name), purpose, START, rng);
        keys.add(&credential, u64::MAX).unwrap();
        credential.certified_key().clone()
    });
    let profile = Profile {
        credential,
        handle,
        neighbourhood,
        station,
        station_time,
        laka: None,
        grace: LIFETIME,
    };
    (Station::new(keys, Limits::default()), profile)
}

fn entry_of(credential: &Credential) -> DirectoryEntry {
    DirectoryEntry {
        suite: Suite::Peas,
        current: MeterKey::new(credential.certified_key().clone(), u64::MAX),
        previous: None,
    }
}

fn renew_at(profile: &Profile) -> u64 {
    profile.credential.certificate().issued() + LIFETIME * 2 / 3
}

impl World {
    pub(crate) fn new() -> Self {
        Self::with(1, policy(), 0)
    }

    /// The meter's certificate is `age` seconds old, and its profile has just been checked.
    pub(crate) fn with(seed: u64, policy: Policy, age: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (ca, suite) = (CaKey::generate(&mut rng), Purpose::Suite(Suite::Peas));
        let credential = certify(&ca, METER, suite, START - age, &mut rng);
        let meter = (credential, Handle::generate(&mut rng));
        let (first, profile) = station(&ca, "first", meter, &mut rng);
        let schedule = Schedule {
            renew_at: renew_at(&profile),
            profile_checked_at: START,
        };
        let now = Now {
            unix: START,
            monotonic: Duration::ZERO,
        };
        let client = Client::new(profile.clone(), policy.timing.clone()).unwrap();
        Self {
            radio: (policy.radio.airtime).map(|airtime| (airtime, Budget::new(airtime))),
            under_way: VecDeque::new(),
            delays: [Duration::ZERO, Duration::from_millis(20)],
            sent: Default::default(),
            courier: Courier::new(client, policy, schedule, now),
            meter: Meter::default(),
            clock_error: 0,
            loss: 0.0,
            refuses: Vec::new(),
            standby_refuses: Vec::new(),
            is_up: [true; 2],
            stored_at_standby: 0,
            relays: true,
            tells_of_move: false,
            poll_interval: None,
            registry_is_up: true,
            commands: VecDeque::new(),
            stored: Vec::new(),
            requests: Vec::new(),
            frames: 0,
            renewals: 0,
            elapsed: Duration::ZERO,
            stations: vec![first],
            standby: None,
            relay_answer: None,
            directory: entry_of(&profile.credential),
            profile,
            ca,
            rng,
        }
    }

    /// With `stay`, the meter begins there.
    pub(crate) fn with_standby(mut self, stay: Option<Duration>) -> Self {
        let meter = (self.profile.credential.clone(), self.profile.handle);
        let (standby, profile) = station(&self.ca, "standby", meter, &mut self.rng);
        let client = Client::new(profile.clone(), Timing::default()).unwrap();
        self.courier.set_standby(client, stay, self.now());
        self.stations.push(standby);
        self.standby = Some(profile);
        self
    }

    /// As if the meter had been moved to its standby, and had heard of it.
    pub(crate) fn promote_standby(&mut self) {
        self.profile = self.standby.take().unwrap();
        self.tell_profile(true);
    }

    pub(crate) fn set_subscribed(&mut self, is_subscribed: bool) {
        self.courier
            .set_subscribed(is_subscribed, self.now(), &mut self.rng);
    }

    pub(crate) fn queue(&mut self, kind: u8, number: u8) {
        let priority = if kind == READING {
            Priority::Bulk
        } else {
            Priority::Urgent
        };
        self.queue_payload(priority, item(kind, number));
    }

    pub(crate) fn queue_payload(&mut self, priority: Priority, payload: Vec<u8>) {
        self.meter.queues[priority as usize].push_back(payload);
    }

    pub(crate) fn waiting(&self, priority: Priority) -> usize {
        self.meter.queues[priority as usize].len()
    }

    fn true_time(&self) -> Now {
        Now {
            unix: START + self.elapsed.as_secs(),
            monotonic: self.elapsed,
        }
    }

    /// By the meter's clock.
    pub(crate) fn now(&self) -> Now {
        Now {
            unix: self
                .true_time()
                .unix
                .saturating_add_signed(self.clock_error),
            monotonic: self.elapsed,
        }
    }

    pub(crate) fn run_for(&mut self, seconds: u64) {
        let end = self.elapsed + Duration::from_secs(seconds);
        while self.elapsed < end {
            self.turn();
        }
    }

    /// Fails unless `holds` comes true within `seconds`.
    #[track_caller]
    pub(crate) fn run_until(&mut self, seconds: u64, holds: impl Fn(&Self) -> bool) {
        let end = self.elapsed + Duration::from_secs(seconds);
        while !holds(self) {
            assert!(self.elapsed < end, "not within {seconds} seconds");
            self.turn();
        }
    }

    /// Also looks at the outbox, as an agent does before it asks.
    pub(crate) fn is_done(&self) -> bool {
        self.meter.queues.iter().all(VecDeque::is_empty) && self.courier.is_settled(self.now())
    }

    fn turn(&mut self) {
        let now = self.now();
        let frame = (self
            .courier
            .poll_transmit(&mut self.meter, now, &mut self.rng))
        .unwrap();
        self.frames += usize::from(frame.is_some());
        if let Some(request) = self.meter.call.take() {
            self.courier.call_ended();
            if let Some(answer) = self.ask_registry(&request, true) {
                self.open_answer(&answer);
            }
        }
        if let Some(frame) = frame {
            self.transmit(UP, frame);
        }
        let soonest = self.elapsed + Duration::from_millis(1);
        let deadline = self.courier.deadline(now).max(soonest);
        while let Some((at, way, frame)) = self.next_arrival(deadline) {
            self.elapsed = at;
            if way == DOWN {
                return self.hear(&frame);
            }
            if let Some(answer) = self.answer(&frame)
                && self.station_has_airtime(&answer)
            {
                self.transmit(DOWN, answer);
            }
        }
        self.elapsed = deadline;
    }

    fn next_arrival(&mut self, by: Duration) -> Option<(Duration, usize, Vec<u8>)> {
        self.under_way.front().filter(|next| next.0 <= by)?;
        self.under_way.pop_front()
    }

    fn station_has_airtime(&mut self, frame: &[u8]) -> bool {
        let claim = match FrameKind::of(frame) {
            Some(FrameKind::Ack) => Claim::Routine,
            _ => Claim::Opening,
        };
        (self.radio.as_mut())
            .is_none_or(|(_, budget)| budget.spend(frame.len(), claim, self.elapsed))
    }

    fn transmit(&mut self, way: usize, frame: Vec<u8>) {
        let (at, airtime) = (
            self.elapsed,
            self.radio.as_ref().map(|(airtime, _)| *airtime),
        );
        let arrival =
            at + self.delays[way] + airtime.map_or(Duration::ZERO, |it| it.of(frame.len()));
        if airtime.is_some() && !self.under_way.is_empty() {
            self.under_way.clear();
        } else if !self.rng.random_bool(self.loss) {
            let place = self.under_way.partition_point(|other| other.0 <= arrival);
            self.under_way.insert(place, (arrival, way, frame.clone()));
        }
        self.sent[way].push(Sent { at, frame });
    }

    fn hear(&mut self, answer: &[u8]) {
        if let Ok(Event::Acknowledged {
            delivered, message, ..
        }) = self.courier.receive(answer, self.now())
        {
            if let Some(priority) = delivered {
                self.meter.queues[priority as usize].pop_front().unwrap();
            }
            match message {
                Some(DownMessage::Command(command)) => self.obey(command[0]),
                Some(DownMessage::Relay(answer)) => self.open_answer(&answer),
                Some(DownMessage::RefreshProfile) | None => {}
            }
        }
    }

    fn obey(&mut self, command: u8) {
        if self.meter.executed.contains(&command) {
            self.courier.note_repeated_command(self.now());
        } else {
            self.meter.executed.push(command);
            self.queue(RESULT, command);
        }
    }

    /// The answer's first byte says whether the meter was renewed.
    fn ask_registry(&mut self, request: &[u8], is_direct: bool) -> Option<Vec<u8>> {
        let renews = request[0] == 1;
        self.requests.push(Request {
            second: self.elapsed.as_secs(),
            is_direct,
            renews,
        });
        let is_due = self.true_time().unix >= renew_at(&self.profile);
        let answer = vec![(renews && is_due).into(); 1 + 2 * self.meter.padding];
        self.registry_is_up.then_some(answer)
    }

    fn open_answer(&mut self, answer: &[u8]) {
        let (is_renewed, time) = (answer[0] == 1, self.true_time().unix);
        if is_renewed {
            let suite = Purpose::Suite(Suite::Peas);
            self.profile.credential = certify(&self.ca, METER, suite, time, &mut self.rng);
            self.directory = entry_of(&self.profile.credential);
            if let Some(standby) = &mut self.standby {
                standby.credential = self.profile.credential.clone();
            }
            self.renewals += 1;
        }
        self.tell_profile(is_renewed);
    }

    fn tell_profile(&mut self, has_changed: bool) {
        let answer = ProfileAnswer {
            registry_time: Some(self.true_time().unix),
            renew_at: renew_at(&self.profile),
            changed: has_changed.then(|| self.profile.clone()),
            standby: self.standby.clone(),
            needs_confirming: has_changed,
        };
        (self
            .courier
            .profile_answered(answer, self.now(), &mut self.rng))
        .unwrap();
    }

    fn answer(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let is_up = self.is_up;
        let up = (0..self.stations.len()).filter(|at| is_up[*at]);
        let mut answers: Vec<_> = up.filter_map(|at| self.answer_at(at, frame)).collect();
        assert!(answers.len() < 2, "both stations answered one frame");
        answers.pop()
    }

    /// Everything that a station does with one frame.
    fn answer_at(&mut self, at: usize, frame: &[u8]) -> Option<Vec<u8>> {
        let now = self.true_time();
        match self.stations[at].receive(frame, now).ok()? {
            Received::Resend(frame) => Some(frame),
            Received::Time(job) => job.run(now, &mut self.rng).ok(),
            Received::Handshake(job) => {
                let done = job.run(|_| Some(&self.directory), now, &mut self.rng);
                self.stations[at].admit(done.ok()?, now).ok()
            }
            Received::Record(record) => self.acknowledge(at, record),
        }
    }

    fn acknowledge(&mut self, at: usize, record: Record) -> Option<Vec<u8>> {
        if record.carries_data() {
            let refuses = [&self.refuses, &self.standby_refuses][at];
            if record.session.in_grace || refuses.contains(&record.payload[0]) {
                self.stations[at].abandon(record.ticket);
                return None;
            }
            self.commands
                .retain(|command| record.payload != item(RESULT, *command));
            self.stored.push(record.payload.clone());
            self.stored_at_standby += at;
        }
        self.relay_answer
            .take_if(|(until, _)| *until <= self.elapsed);
        let message = match (record.downlink_busy, self.commands.front()) {
            (true, _) => None,
            // As long as a real one, so that it takes two acks.
            (false, command) => (self.relay_answer.take())
                .map(|(_, answer)| DownMessage::Relay(answer))
                .or(command.map(|command| DownMessage::Command(vec![*command; 180])))
                .or(self.tells_of_move.then_some(DownMessage::RefreshProfile)),
        };
        if let (Some(UpMessage::Relay(request)), true) = (&record.message, self.relays) {
            let until = self.elapsed + record.patience(Duration::from_secs(20));
            self.relay_answer = (self.ask_registry(request, false)).map(|answer| (until, answer));
        }
        let downlink = Downlink {
            message: message.as_ref().map(|message| (1, message)),
            more: record.downlink_busy || self.commands.len() > 1,
        };
        let now = self.true_time();
        let extras = Extras {
            receipt: None,
            poll_interval: self.poll_interval,
        };
        self.stations[at]
            .acknowledge_with(record.ticket, downlink, extras, now)
            .ok()
    }
}
