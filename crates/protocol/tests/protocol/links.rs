//! What `link` and `relay` must refuse.

use gridseal_protocol::link::{Hello, Initiator, Pending, Welcome};
use gridseal_protocol::relay::{Asking, Unverified};
use gridseal_protocol::{Credential, Entity, Error, Purpose, SecretKey, Suite};

use crate::world::{Authority, DAY, START, YEAR, contains, damaged, seeded};

pub(crate) struct Pair {
    pub(crate) ca: Authority,
    pub(crate) gateway: Credential,
    pub(crate) aggregator: Credential,
}

impl Pair {
    pub(crate) fn new(seed: u64) -> Self {
        let mut ca = Authority::new(seed);
        let gateway = ca.credential(Entity::Gateway, "north", Purpose::Link);
        let aggregator = ca.credential(Entity::Aggregator, "city", Purpose::Link);
        Self {
            ca,
            gateway,
            aggregator,
        }
    }

    /// The same `run` always says the same hello.
    pub(crate) fn initiator(&self, run: u64) -> Initiator {
        Initiator::new(&self.gateway, "city", START, &mut seeded(run)).unwrap()
    }

    pub(crate) fn accept(&mut self, hello: &[u8], now: u64) -> Result<(Pending, Vec<u8>), Error> {
        Hello::parse(hello)?.accept(&self.aggregator, &self.ca.public, now, &mut self.ca.rng)
    }

    /// The first message of the link.
    pub(crate) fn finish(&self, run: u64, welcome: &[u8], now: u64) -> Result<Vec<u8>, Error> {
        let welcome = Welcome::parse(welcome)?;
        self.initiator(run)
            .finish(welcome, &self.ca.public, now)?
            .0
            .seal(b"batch")
    }
}

#[test]
fn a_changed_bit_in_a_hello_or_a_welcome_is_refused() {
    let mut pair = Pair::new(1);
    let hello = pair.initiator(1).hello().to_vec();
    assert!(damaged(&hello).all(|frame| pair.accept(&frame, START).is_err()));
    let (_, welcome) = pair.accept(&hello, START).unwrap();
    assert!(damaged(&welcome).all(|frame| pair.finish(1, &frame, START).is_err()));
    assert!(pair.finish(1, &welcome, START).is_ok());
}

#[test]
fn a_link_message_opens_only_untouched_in_order_once_and_in_its_direction() {
    let mut pair = Pair::new(1);
    let initiator = pair.initiator(1);
    let (pending, welcome) = pair.accept(initiator.hello(), START).unwrap();
    let (mut up, mut own) = initiator
        .finish(Welcome::parse(&welcome).unwrap(), &pair.ca.public, START)
        .unwrap();
    let [first, second, third] = [b"1", b"2", b"3"].map(|message| up.seal(message).unwrap());
    assert!(own.open(&first).is_err());
    let (sealer, mut opener, _) = pending.confirm(&first).unwrap();
    assert!(
        damaged(&second)
            .chain([first, third])
            .all(|sealed| opener.open(&sealed).is_err())
    );
    assert_eq!(opener.open(&second).unwrap(), b"2");
    assert_eq!(sealer.renew_at(), START + DAY);
}

#[test]
fn a_replayed_hello_never_gets_past_pending() {
    let mut pair = Pair::new(1);
    let hello = pair.initiator(1).hello().to_vec();
    let (_, welcome) = pair.accept(&hello, START).unwrap();
    let first = pair.finish(1, &welcome, START).unwrap();
    let (replayed, _) = pair.accept(&hello, START + 30).unwrap();
    assert!(replayed.confirm(&first).is_err());
    for now in [START - 31, START + 31] {
        assert_eq!(pair.accept(&hello, now).err(), Some(Error::ClockSkew));
        assert_eq!(pair.finish(1, &welcome, now), Err(Error::ClockSkew));
    }
}

#[test]
fn a_link_needs_the_named_peer_and_current_link_certificates_of_one_ca() {
    let (mut pair, mut foreign) = (Pair::new(1), Pair::new(2));
    let rng = &mut seeded(3);
    assert_eq!(
        pair.accept(foreign.initiator(1).hello(), START).err(),
        Some(Error::NotAuthentic("link hello"))
    );
    let hello = Hello::parse(pair.initiator(1).hello()).unwrap();
    let (_, welcome) = hello
        .accept(
            &foreign.aggregator,
            &pair.ca.public,
            START,
            &mut foreign.ca.rng,
        )
        .unwrap();
    assert_eq!(
        pair.finish(1, &welcome, START),
        Err(Error::NotAuthentic("link welcome"))
    );

    let elsewhere = Initiator::new(&pair.gateway, "village", START, rng).unwrap();
    assert!(pair.accept(elsewhere.hello(), START).is_err());
    for (entity, purpose) in [
        (Entity::Meter, Purpose::Link),
        (Entity::Gateway, Purpose::Time),
    ] {
        assert!(
            Initiator::new(
                &pair.ca.credential(entity, "north", purpose),
                "city",
                START,
                rng
            )
            .is_err()
        );
    }
    let late = Initiator::new(&pair.gateway, "city", START + YEAR - 1, rng).unwrap();
    assert!(matches!(
        pair.accept(late.hello(), START + YEAR),
        Err(Error::Expired(_))
    ));
}

#[test]
fn a_relaying_station_can_neither_read_alter_nor_swap() {
    let (mut ca, rng) = (Authority::new(1), &mut seeded(2));
    let meter = ca.credential(Entity::Meter, "flat-12", Purpose::Suite(Suite::Peas));
    let registry = SecretKey::generate(rng);
    let public = registry.public_key();
    let [asking, other] = [(); 2].map(|()| Asking::new(&meter, &public, b"renew me", rng).unwrap());
    let verify = |request: &[u8]| Unverified::parse(request, &registry)?.verify(&ca.public);
    let answer = verify(asking.request())
        .unwrap()
        .answer(b"new profile", rng)
        .unwrap();

    let wire = [asking.request(), &answer].concat();
    let hidden: [&[u8]; 4] = [
        b"flat-12",
        &meter.certificate().serial().0,
        b"renew me",
        b"new profile",
    ];
    assert!(hidden.iter().all(|text| !contains(&wire, text)));
    assert!(damaged(asking.request()).all(|request| verify(&request).is_err()));
    assert!(damaged(&answer).all(|answer| asking.open(&answer).is_err()));
    assert!(other.open(&answer).is_err());
    assert_eq!(*asking.open(&answer).unwrap(), b"new profile");
}

#[test]
fn a_relay_request_needs_a_meter_of_this_ca() {
    let (mut ca, rng) = (Authority::new(1), &mut seeded(2));
    let registry = SecretKey::generate(rng);
    let peas = Purpose::Suite(Suite::Peas);
    for sender in [
        Authority::new(2).credential(Entity::Meter, "flat-12", peas),
        ca.credential(Entity::Gateway, "north", peas),
    ] {
        let asking = Asking::new(&sender, &registry.public_key(), b"", rng).unwrap();
        assert!(
            Unverified::parse(asking.request(), &registry)
                .unwrap()
                .verify(&ca.public)
                .is_err()
        );
    }
}
