//! An engine with small limits, a real station and a provider's tally, on a virtual clock.

use alloc::collections::BTreeSet;
use alloc::vec;

use gridseal_delivery::Policy;
use gridseal_protocol::command::{Command, SignedCommand};
use gridseal_protocol::curve::Portable;
use gridseal_protocol::payload::{self, DownMessage, Item, Outcome};
use gridseal_protocol::reading::Quantity;
use gridseal_protocol::seal::{Receipt, Sealed, SeriesKey, Tally};
use gridseal_protocol::station::{
    self, DirectoryEntry, Downlink, Extras, MeterKey, Received, Station, StationKeys,
};
use gridseal_protocol::{
    CaKey, Credential, Entity, Handle, Identity, Issued, NeighbourhoodKey, Purpose, RequestSecret,
    SecretKey, Serial, Suite,
};
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::*;
use crate::messages::{EnrollResponse, Grant, MeterProfile, MeterSeries, Trust};
use crate::{Limits, MemoryStorage};

const START: u64 = 1_800_000_000;
const END: u64 = START + 365 * 86_400;
const SERIES: u64 = 7;

struct World {
    engine: Engine<MemoryStorage>,
    station: Station<Portable>,
    directory: DirectoryEntry,
    signer: Credential,
    command: Option<DownMessage>,
    key: SeriesKey,
    tally: Tally,
    receipt: Option<Vec<u8>>,
    /// The station acknowledges so many more items, and loses them.
    loses: usize,
    arrived: Vec<Item>,
    elapsed: Duration,
    rng: ChaCha8Rng,
}

fn config() -> Config {
    Config {
        policy: Policy {
            timing: Default::default(),
            poll_interval: None,
            profile_interval: Duration::from_secs(86_400),
            can_call_registry: false,
            radio: Default::default(),
        },
        receipt_interval: Duration::from_secs(600),
        limits: Limits {
            journal_bytes: 2048,
            ..Limits::SMALL
        },
    }
}

fn issue(
    ca: &CaKey,
    entity: Entity,
    purpose: Purpose,
    rng: &mut ChaCha8Rng,
) -> (RequestSecret, Issued) {
    let secret = RequestSecret::generate(rng);
    let request = secret.request(b"token").verify(b"token").unwrap();
    let identity = Identity {
        entity,
        name: "one",
        purpose,
        serial: Serial::generate(rng),
        issued: START,
        expires: END,
    };
    (secret, ca.issue(&request, &identity, rng).unwrap())
}

fn at(elapsed: Duration) -> Now {
    Now {
        unix: START + elapsed.as_secs(),
        monotonic: elapsed,
    }
}

fn quarter_hour(n: u32) -> (Reading, Origin) {
    let reading = Reading::interval(Quantity::Import, 900 * n, 900, 1000 * u64::from(n));
    (reading, Origin::default())
}

impl World {
    fn new() -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let (ca, peas) = (CaKey::generate(&mut rng), Purpose::Suite(Suite::Peas));
        let [suite, time, signer] = [
            (Entity::Gateway, peas),
            (Entity::Gateway, Purpose::Time),
            (Entity::Provider, Purpose::Command),
        ]
        .map(|(entity, purpose)| {
            let (secret, issued) = issue(&ca, entity, purpose, &mut rng);
            secret.accept(&issued, &ca.public_key()).unwrap()
        });
        let neighbourhood = NeighbourhoodKey::generate(&mut rng);
        let mut keys = StationKeys::new(neighbourhood.clone(), None);
        keys.add(&suite, u64::MAX).unwrap();
        keys.add(&time, u64::MAX).unwrap();

        let provider = SecretKey::generate(&mut rng);
        let (secret, issued) = issue(&ca, Entity::Meter, peas, &mut rng);
        let response = EnrollResponse {
            grant: Some(Grant {
                implicit: vec![issued.to_bytes()],
                issued_at: START,
                expires_at: END,
            }),
            trust: Some(Trust {
                issuing_key: ca.public_key().to_bytes().to_vec(),
                ..Trust::default()
            }),
            profile: Some(MeterProfile {
                handle: Handle::generate(&mut rng).0.to_vec(),
                provider: "one".into(),
                station_certificate: suite.certificate().as_bytes().to_vec(),
                time_certificate: time.certificate().as_bytes().to_vec(),
                neighbourhood_key: neighbourhood.as_bytes().to_vec(),
                series: vec![MeterSeries {
                    id: SERIES,
                    provider_key: provider.public_key().to_bytes().to_vec(),
                    ..MeterSeries::default()
                }],
                ..MeterProfile::default()
            }),
        };
        let enrolment = Enrolment::new(&secret, &protobuf::encode(&response), START, &mut rng);
        let (enrolment, mut storage) = (enrolment.unwrap(), MemoryStorage::default());
        enrolment.save(&mut storage).unwrap();
        let meter = enrolment.credential().unwrap().certified_key().clone();
        Self {
            engine: Engine::open(storage, config(), at(Duration::ZERO)).unwrap(),
            station: Station::new(keys, station::Limits::default()),
            key: SeriesKey::for_provider((&provider, &provider.public_key()), &meter, SERIES),
            directory: DirectoryEntry {
                suite: Suite::Peas,
                current: MeterKey::new(meter, u64::MAX),
                previous: None,
            },
            signer,
            command: None,
            tally: Tally::default(),
            receipt: None,
            loses: 0,
            arrived: Vec::new(),
            elapsed: Duration::ZERO,
            rng,
        }
    }

    fn cut_power(&mut self) {
        let storage = self.engine.storage().clone();
        self.engine = Engine::open(storage, config(), at(self.elapsed)).unwrap();
    }

    fn send_command(&mut self, number: u64, body: Body) {
        let command = Command {
            meter: self.engine.enrolment().serial().unwrap(),
            number,
            expires: END,
            body,
        };
        let signed = SignedCommand::sign(&self.signer, &command).unwrap();
        self.command = Some(DownMessage::Command(signed.as_bytes().to_vec()));
    }

    #[track_caller]
    fn run_until(&mut self, holds: impl Fn(&mut Self) -> bool) {
        let end = self.elapsed + Duration::from_secs(3600);
        while !holds(self) {
            assert!(self.elapsed < end, "not within an hour");
            let now = at(self.elapsed);
            let frame = self.engine.poll_transmit(now, &mut self.rng).unwrap();
            match frame.and_then(|frame| self.answer(&frame, now)) {
                Some(answer) => self.engine.receive(&answer, now, &mut self.rng).unwrap(),
                None => self.elapsed = self.engine.deadline(now).max(self.elapsed),
            }
            self.elapsed += Duration::from_millis(20);
        }
    }

    fn deliver(&mut self) {
        self.run_until(|world| world.engine.backlog().unwrap().payloads == 0);
    }

    fn confirm(&mut self) {
        self.deliver();
        self.run_until(|world| world.engine.backlog().unwrap().unconfirmed == Some(0));
    }

    fn answer(&mut self, frame: &[u8], now: Now) -> Option<Vec<u8>> {
        let record = match self.station.receive(frame, now).ok()? {
            Received::Resend(frame) => return Some(frame),
            Received::Time(job) => return job.run(now, &mut self.rng).ok(),
            Received::Handshake(job) => {
                let done = job.run(|_| Some(&self.directory), now, &mut self.rng);
                return self.station.admit(done.ok()?, now).ok();
            }
            Received::Record(record) => record,
        };
        let receipt = (self.receipt).take_if(|_| self.command.is_none() && !record.downlink_busy);
        if let Some(sealed) = Sealed::in_payload(&record.payload) {
            self.provide(&sealed);
        }
        let message = self.command.as_ref().filter(|_| !record.downlink_busy);
        let downlink = Downlink {
            message: message.map(|message| (1, message)),
            more: record.downlink_busy,
        };
        let extras = Extras {
            receipt: receipt.as_deref(),
            poll_interval: None,
        };
        (self
            .station
            .acknowledge_with(record.ticket, downlink, extras, now))
        .ok()
    }

    fn provide(&mut self, sealed: &Sealed<'_>) {
        let contents = self.key.open(sealed).unwrap();
        if self.loses > 0 && !contents.is_empty() {
            self.loses -= 1;
            return;
        }
        if !self.tally.note(sealed.head, !contents.is_empty()).is_repeat {
            let items = payload::decode(&contents).unwrap();
            if matches!(items[..], [Item::CommandResult(_)]) {
                self.command = None;
            }
            self.arrived.extend(items);
        }
        if sealed.head.asks {
            let (counter, tally) = (self.elapsed.as_millis() as u64 + 1, self.tally.clone());
            self.receipt = Some(self.key.write_receipt(&Receipt { counter, tally }));
        }
    }

    /// Which of the quarter-hours have arrived.
    fn readings(&self) -> BTreeSet<u32> {
        let number = |item: &Item| match item {
            Item::Reading(reading) => Some(reading.time / 900),
            _ => None,
        };
        self.arrived.iter().filter_map(number).collect()
    }

    fn outcomes(&self) -> Vec<(u64, Outcome)> {
        let outcome = |item: &Item| match item {
            Item::CommandResult(result) => Some((result.number, result.outcome)),
            _ => None,
        };
        self.arrived.iter().filter_map(outcome).collect()
    }
}

#[test]
fn a_report_is_one_commit() {
    let mut world = World::new();
    world.confirm();
    let before = world.engine.storage().commits();
    for n in 0..100 {
        world.engine.add_readings(&[quarter_hour(n)]).unwrap();
        world.confirm();
    }
    assert_eq!(world.engine.storage().commits() - before, 100);
    assert_eq!(world.readings(), (0..100).collect());
}

#[test]
fn what_a_station_loses_is_sent_again_across_pages_and_power_cuts() {
    let mut world = World::new();
    world.loses = 3 * Limits::SMALL.page;
    for n in 0..20 {
        world.engine.add_readings(&[quarter_hour(n)]).unwrap();
        world.deliver();
    }
    assert!(!world.readings().contains(&0));
    world.run_until(|world| world.readings().contains(&5));
    world.cut_power();
    world.confirm();
    assert_eq!(world.readings(), (0..20).collect());
    assert_eq!(world.arrived.len(), 20);
}

#[test]
fn a_full_outbox_refuses_readings_and_all_that_it_took_passes_a_smaller_journal() {
    let mut world = World::new();
    let mut add = |n: &u32| world.engine.add_readings(&[quarter_hour(*n)]).is_ok();
    let taken = (0..10_000).take_while(&mut add).count() as u32;
    let refused = world.engine.add_readings(&[quarter_hour(taken)]);
    assert_eq!(refused, Err(Error::Full));
    world.cut_power();
    world.confirm();
    assert_eq!(world.readings(), (0..taken).collect());
}

#[test]
fn a_command_is_given_once_even_if_the_power_fails_before_it_is_finished() {
    let mut world = World::new();
    world.send_command(1, Body::Disconnect);
    world.run_until(|world| world.engine.command() == Some(Body::Disconnect));
    // The station offers it again meanwhile, and must not be told that it has failed.
    let later = world.elapsed + Duration::from_secs(60);
    world.run_until(|world| world.elapsed > later);
    (world.engine.finish_command(true, at(later))).unwrap();
    world.run_until(|world| world.command.is_none());

    world.send_command(2, Body::Reconnect);
    world.run_until(|world| world.engine.command() == Some(Body::Reconnect));
    world.cut_power();
    world.run_until(|world| world.command.is_none());
    assert_eq!(world.engine.command(), None);
    let outcomes = [(1, Outcome::Executed), (2, Outcome::Failed)];
    assert_eq!(world.outcomes(), outcomes);
    assert!(world.engine.controls().disconnected);
}
