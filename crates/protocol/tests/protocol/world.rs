//! A CA, one station and its meters, on a virtual clock and a seeded generator.

use std::collections::BTreeMap;
use std::time::Duration;

use gridseal_protocol::curve::{Backend, Portable};
use gridseal_protocol::meter::{Ack, Client, Event, Profile, Timing};
use gridseal_protocol::station::{
    DirectoryEntry, Downlink, Limits, MeterKey, Received, Record, Refusal, Station, StationKeys,
};
use gridseal_protocol::*;
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use crate::spec::scripted;

pub(crate) const START: u64 = 1_800_000_000;
pub(crate) const DAY: u64 = 24 * 60 * 60;
pub(crate) const YEAR: u64 = 365 * DAY;
pub(crate) const GRACE: u64 = 30 * DAY;

pub(crate) fn seeded(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

pub(crate) struct Authority {
    pub(crate) key: CaKey,
    pub(crate) public: CaPublicKey,
    pub(crate) rng: ChaCha8Rng,
    /// The times of the certificates issued next.
    pub(crate) issued: u64,
    pub(crate) expires: u64,
}

impl Authority {
    pub(crate) fn new(seed: u64) -> Self {
        let mut rng = seeded(seed);
        let key = CaKey::generate(&mut rng);
        Self {
            public: key.public_key(),
            key,
            rng,
            issued: START,
            expires: START + YEAR,
        }
    }

    pub(crate) fn credential(
        &mut self,
        entity: Entity,
        name: &str,
        purpose: Purpose,
    ) -> Credential {
        let secret = RequestSecret::generate(&mut self.rng);
        let request = secret.request(b"token").verify(b"token").unwrap();
        let (serial, issued, expires) =
            (Serial::generate(&mut self.rng), self.issued, self.expires);
        let identity = Identity {
            entity,
            name,
            purpose,
            serial,
            issued,
            expires,
        };
        let issued = self.key.issue(&request, &identity, &mut self.rng).unwrap();
        secret.accept(&issued, &self.public).unwrap()
    }
}

pub(crate) struct World<B: Backend = Portable> {
    pub(crate) ca: Authority,
    pub(crate) rng: ChaCha8Rng,
    pub(crate) now: Now,
    pub(crate) station: Station<B>,
    pub(crate) directory: BTreeMap<Handle, DirectoryEntry>,
    /// The station's, the latest last.
    pub(crate) credentials: Vec<Credential>,
    pub(crate) neighbourhood: NeighbourhoodKey,
    pub(crate) master: LakaMaster,
    /// The payload of every record that [`World::answer`] acknowledged.
    pub(crate) stored: Vec<Vec<u8>>,
    limits: Limits,
}

impl World {
    pub(crate) fn new() -> Self {
        Self::with(1, Limits::default())
    }
}

impl<B: Backend> World<B> {
    pub(crate) fn with(seed: u64, limits: Limits) -> Self {
        let mut rng = seeded(!seed);
        let (neighbourhood, master) = (
            NeighbourhoodKey::generate(&mut rng),
            LakaMaster::generate(&mut rng),
        );
        let mut world = Self {
            ca: Authority::new(seed),
            rng,
            now: Now {
                unix: START,
                monotonic: Duration::ZERO,
            },
            station: Station::new(
                StationKeys::new(neighbourhood.clone(), None),
                limits.clone(),
            ),
            directory: BTreeMap::new(),
            credentials: Vec::new(),
            neighbourhood,
            master,
            stored: Vec::new(),
            limits,
        };
        world.renew_station();
        world
    }

    /// Gives the station a new credential for every purpose. It keeps the old ones.
    pub(crate) fn renew_station(&mut self) {
        for purpose in Suite::ALL
            .map(Purpose::Suite)
            .into_iter()
            .chain([Purpose::Time])
        {
            self.credentials
                .push(self.ca.credential(Entity::Gateway, "north", purpose));
        }
        self.station.set_keys(self.keys());
    }

    pub(crate) fn keys(&self) -> StationKeys<B> {
        let mut keys = StationKeys::new(self.neighbourhood.clone(), Some(self.master.clone()));
        for credential in self.credentials.iter().rev() {
            keys.add(credential, credential.certificate().expires() + GRACE)
                .unwrap();
        }
        keys
    }

    pub(crate) fn credential(&self, purpose: Purpose) -> &Credential {
        let mut credentials = self.credentials.iter();
        credentials
            .rfind(|credential| credential.certificate().purpose() == purpose)
            .unwrap()
    }

    pub(crate) fn crash_station(&mut self) {
        self.station = Station::new(self.keys(), self.limits.clone());
    }

    pub(crate) fn restart_station(&mut self) {
        let owner = self.credential(Purpose::Time).clone();
        let saved = self.station.save(&owner, self.now, &mut self.rng);
        self.crash_station();
        self.station.restore(&saved, &owner, self.now).unwrap();
    }

    pub(crate) fn enrol(&mut self, suite: Suite) -> Profile {
        let handle = Handle::generate(&mut self.rng);
        self.certify(handle, suite)
    }

    /// Enrols `handle`, or renews it and keeps its last certificate in the directory.
    pub(crate) fn certify(&mut self, handle: Handle, suite: Suite) -> Profile {
        let credential = self
            .ca
            .credential(Entity::Meter, "flat-12", Purpose::Suite(suite));
        let until = credential.certificate().expires() + GRACE;
        let current = MeterKey::new(credential.certified_key().clone(), until);
        let previous = self.directory.remove(&handle).map(|entry| entry.current);
        self.directory.insert(
            handle,
            DirectoryEntry {
                suite,
                current,
                previous,
            },
        );
        self.profile(handle, credential)
    }

    pub(crate) fn profile(&self, handle: Handle, credential: Credential) -> Profile {
        let (purpose, serial) = (
            credential.certificate().purpose(),
            credential.certificate().serial(),
        );
        Profile {
            credential,
            handle,
            neighbourhood: self.neighbourhood.clone(),
            station: self.credential(purpose).certified_key().clone(),
            station_time: self.credential(Purpose::Time).certified_key().clone(),
            laka: (purpose == Purpose::Suite(Suite::Laka))
                .then(|| self.master.derive(handle, serial)),
            grace: GRACE,
        }
    }

    pub(crate) fn meter(&mut self, suite: Suite) -> Client {
        client(&self.enrol(suite))
    }

    pub(crate) fn advance(&mut self, by: Duration) {
        let before = self.now.monotonic.as_secs();
        self.now.monotonic += by;
        self.now.unix += self.now.monotonic.as_secs() - before;
    }

    pub(crate) fn advance_secs(&mut self, seconds: u64) {
        self.advance(Duration::from_secs(seconds));
    }

    /// Everything that a station does with one frame.
    pub(crate) fn answer(&mut self, frame: &[u8]) -> Result<Vec<u8>, Refusal> {
        match self.station.receive(frame, self.now)? {
            Received::Resend(frame) => Ok(frame),
            Received::Time(job) => job.run(self.now, &mut self.rng),
            Received::Handshake(job) => {
                let done = job.run(
                    |handle| self.directory.get(&handle),
                    self.now,
                    &mut self.rng,
                );
                self.station
                    .admit(done.map_err(|failure| failure.refusal)?, self.now)
            }
            Received::Record(record) => {
                self.stored.push(record.payload);
                self.station
                    .acknowledge(record.ticket, Downlink::default(), self.now)
            }
        }
    }

    /// The station's reply a second later, with `f` as its ephemeral key.
    pub(crate) fn reply_with(&mut self, start: &[u8], f: &[u8]) -> Vec<u8> {
        self.advance_secs(1);
        let Ok(Received::Handshake(job)) = self.station.receive(start, self.now) else {
            panic!("the start was refused");
        };
        let done = job.run(
            |handle| self.directory.get(&handle),
            self.now,
            &mut scripted(&[f]),
        );
        self.station.admit(done.unwrap(), self.now).unwrap()
    }

    /// The meter's next frame, waiting for it if need be.
    pub(crate) fn next_frame(&mut self, meter: &mut Client) -> Vec<u8> {
        self.advance(meter.deadline().unwrap().saturating_sub(self.now.monotonic));
        meter.poll_transmit(self.now, &mut self.rng).unwrap()
    }

    /// The meter's next record, after whatever must come before it.
    pub(crate) fn next_record(&mut self, meter: &mut Client) -> Vec<u8> {
        for _ in 0..20 {
            let frame = self.next_frame(meter);
            if frame::FrameKind::of(&frame) == Some(frame::FrameKind::Record) {
                return frame;
            }
            if let Ok(answer) = self.answer(&frame) {
                meter.receive(&answer, self.now).unwrap();
            }
        }
        panic!("the meter does not connect");
    }

    pub(crate) fn open(&mut self, frame: &[u8]) -> Record {
        match self.station.receive(frame, self.now).unwrap() {
            Received::Record(record) => record,
            _ => panic!("not a new record"),
        }
    }

    /// Acknowledges an open record, and hands the ack to the meter.
    pub(crate) fn acknowledge(
        &mut self,
        meter: &mut Client,
        record: Record,
        downlink: Downlink<'_>,
    ) -> Ack {
        let ack = self
            .station
            .acknowledge(record.ticket, downlink, self.now)
            .unwrap();
        assert!(ack.len() <= frame::MAX_FRAME);
        match meter.receive(&ack, self.now).unwrap() {
            Event::Acknowledged(ack) => ack,
            other => panic!("{other:?}"),
        }
    }

    /// Delivers a payload over a perfect link, and gives every frame that was sent.
    pub(crate) fn deliver(&mut self, meter: &mut Client, payload: &[u8]) -> Vec<Vec<u8>> {
        meter.send(payload).unwrap();
        let mut frames = Vec::new();
        while !meter.is_idle() {
            assert!(frames.len() < 40, "the payload does not arrive");
            let frame = self.next_frame(meter);
            let answer = self.answer(&frame).ok();
            if let Some(answer) = &answer {
                meter.receive(answer, self.now).unwrap();
            }
            frames.extend([frame].into_iter().chain(answer));
        }
        assert_eq!(self.stored.last().unwrap(), payload);
        frames
    }
}

pub(crate) fn client(profile: &Profile) -> Client {
    Client::new(profile.clone(), Timing::default()).unwrap()
}

/// `frame` with each single bit changed, then cut short and lengthened by a byte.
pub(crate) fn damaged(frame: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let flips = (0..frame.len() * 8).map(|bit| {
        let mut copy = frame.to_vec();
        copy[bit / 8] ^= 1 << (bit % 8);
        copy
    });
    flips.chain([frame[..frame.len() - 1].to_vec(), [frame, &[0]].concat()])
}

pub(crate) fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack
        .windows(needle.len())
        .any(|window| window == needle)
}
