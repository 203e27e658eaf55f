//! The CA and the registry of one meter.

use gridseal_protocol::credential::RENEWAL_CONTEXT;
use gridseal_protocol::curve::Portable;
use gridseal_protocol::relay::Unverified;
use gridseal_protocol::station::{DirectoryEntry, MeterKey, StationKeys};
use gridseal_protocol::*;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::world::{DAY, START};

pub(crate) const SERIES: u64 = 1;
/// Of the meter's certificates.
pub(crate) const LIFETIME: u64 = 6 * DAY;

fn varint(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    [bytes, vec![value as u8]].concat()
}

/// A field of a protobuf message.
fn number(tag: u64, value: u64) -> Vec<u8> {
    [varint(tag << 3), varint(value)].concat()
}

fn bytes(tag: u64, value: &[u8]) -> Vec<u8> {
    [&varint(tag << 3 | 2), &varint(value.len() as u64), value].concat()
}

fn message(tag: u64, fields: &[Vec<u8>]) -> Vec<u8> {
    bytes(tag, &fields.concat())
}

pub(crate) struct Registry {
    /// The meter's, oldest first.
    pub(crate) certified: Vec<CertifiedKey>,
    pub(crate) provider_key: SecretKey,
    /// The latest request and its grant, which a repeat gets again.
    granted: Option<(Vec<u8>, Vec<u8>)>,
    suite: Suite,
    ca: CaKey,
    key: SecretKey,
    handle: Handle,
    neighbourhood: NeighbourhoodKey,
    laka: LakaMaster,
    /// For the suite, and for the time.
    pub(crate) station: Vec<Credential>,
    rng: ChaCha8Rng,
}

impl Registry {
    pub(crate) fn new(suite: Suite, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut registry = Self {
            certified: Vec::new(),
            provider_key: SecretKey::generate(&mut rng),
            granted: None,
            suite,
            ca: CaKey::generate(&mut rng),
            key: SecretKey::generate(&mut rng),
            handle: Handle::generate(&mut rng),
            neighbourhood: NeighbourhoodKey::generate(&mut rng),
            laka: LakaMaster::generate(&mut rng),
            station: Vec::new(),
            rng,
        };
        let purposes = [Purpose::Suite(suite), Purpose::Time];
        registry.station = (purposes.map(|it| registry.certify(Entity::Gateway, it))).into();
        registry
    }

    /// For a service, which like the meter is called "name".
    pub(crate) fn certify(&mut self, entity: Entity, purpose: Purpose) -> Credential {
        let secret = RequestSecret::generate(&mut self.rng);
        let request = secret.request(b"").verify(b"").unwrap();
        let issued = self.issue(&request, entity, purpose, START..START + 300 * DAY);
        secret.accept(&issued, &self.ca.public_key()).unwrap()
    }

    fn issue(
        &mut self,
        request: &ProvenRequest,
        entity: Entity,
        purpose: Purpose,
        life: std::ops::Range<u64>,
    ) -> Issued {
        let identity = Identity {
            entity,
            name: "name",
            purpose,
            serial: Serial(self.rng.random()),
            issued: life.start,
            expires: life.end,
        };
        self.ca.issue(request, &identity, &mut self.rng).unwrap()
    }

    pub(crate) fn station_keys(&self) -> StationKeys<Portable> {
        let mut keys = StationKeys::new(self.neighbourhood.clone(), Some(self.laka.clone()));
        for credential in &self.station {
            keys.add(credential, u64::MAX).unwrap();
        }
        keys
    }

    pub(crate) fn directory(&self) -> DirectoryEntry {
        let mut keys = (self.certified.iter().rev()).map(|it| MeterKey::new(it.clone(), u64::MAX));
        DirectoryEntry {
            suite: self.suite,
            current: keys.next().unwrap(),
            previous: keys.next(),
        }
    }

    fn grant(&mut self, request: &[u8], context: &[u8], now: u64) -> Vec<u8> {
        if let Some((_, grant)) = self.granted.as_ref().filter(|it| it.0 == request) {
            return grant.clone();
        }
        let proven = Request::from_bytes(request).unwrap().verify(context);
        let (purpose, life) = (Purpose::Suite(self.suite), now..now + LIFETIME);
        let issued = self.issue(&proven.unwrap(), Entity::Meter, purpose, life.clone());
        let certified = (self.ca.public_key()).reconstruct(issued.certificate().clone());
        self.certified.push(certified.unwrap());
        let implicit = bytes(2, &issued.to_bytes());
        let grant = message(2, &[implicit, number(3, life.start), number(4, life.end)]);
        self.granted = Some((request.to_vec(), grant.clone()));
        grant
    }

    fn profile(&self, tag: u64) -> Vec<u8> {
        let serial = self.certified.last().unwrap().certificate().serial();
        let laka = self.laka.derive(self.handle, serial).to_bytes();
        let provider = self.provider_key.public_key().to_bytes();
        let fields = [
            bytes(2, &self.handle.0),
            bytes(3, b"name"),
            bytes(5, self.station[0].certificate().as_bytes()),
            bytes(6, self.station[1].certificate().as_bytes()),
            bytes(7, self.neighbourhood.as_bytes()),
            bytes(
                8,
                if self.suite == Suite::Laka {
                    &laka
                } else {
                    &[]
                },
            ),
            bytes(9, &self.key.public_key().to_bytes()),
            message(20, &[number(1, SERIES), bytes(2, &provider)]),
        ];
        message(tag, &fields)
    }

    /// An `EnrollResponse`.
    pub(crate) fn enrol(&mut self, request: &[u8], token_hash: &[u8]) -> Vec<u8> {
        let grant = self.grant(request, token_hash, START);
        let (root, key) = ([0x30; 450], self.ca.public_key().to_bytes());
        let trust = message(3, &[bytes(1, &root), bytes(2, &key), number(4, 300 * DAY)]);
        [grant, trust, self.profile(5)].concat()
    }

    /// The answer to a sealed `ProfileRequest`, whose revision is 0 and so left out.
    pub(crate) fn answer(&mut self, sealed: &[u8], now: u64) -> Vec<u8> {
        let request = Unverified::parse(sealed, &self.key).unwrap();
        let request = request.verify(&self.ca.public_key()).unwrap();
        let grant = match request.body() {
            [0x12, 97, rest @ ..] => self.grant(&rest[..97], RENEWAL_CONTEXT, now),
            _ => Vec::new(),
        };
        let body = [self.profile(1), grant, number(3, now)].concat();
        request.answer(&body, &mut self.rng).unwrap()
    }
}
