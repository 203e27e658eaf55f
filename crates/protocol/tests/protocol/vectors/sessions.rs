//! Between a meter and its station.

use std::time::Duration;

use gridseal_protocol::curve::Backend;
use gridseal_protocol::meter::Event;
use gridseal_protocol::payload::*;
use gridseal_protocol::reading::{Channel, Kind, Origin, Quality, Quantity, Reading};
use gridseal_protocol::station::{Downlink, Extras, Limits, Received};
use gridseal_protocol::{Now, Purpose, Serial, Suite};

use crate::spec::*;
use crate::spec_suites::{Notes, handshake};
use crate::world::{START, World, client};

const TIME: u32 = START as u32;
pub(super) const ONE_INTERVAL: &str = "010a00036b49d200880efd03";
pub(super) const COMMAND_RESULT: &str = "041501020304050607080000000000000009016b49d200";

pub(super) fn suite<B: Backend>(suite: Suite) -> Notes {
    let mut world = World::<B>::with(1, Limits::default());
    let profile = world.enrol(suite);
    let mut notes = handshake(&world, &profile);
    notes.put("PK", world.ca.public.to_bytes());
    let mut meter = client(&profile);
    let payload = notes.put("payload_0", hex::decode(ONE_INTERVAL).unwrap());
    meter.send(&payload).unwrap();

    let start = meter
        .poll_transmit(world.now, &mut scripted(&[&notes["e"]]))
        .unwrap();
    assert_eq!(start, notes["start"]);
    let reply = world.reply_with(&start, &notes["f"]);
    assert_eq!(reply, notes["reply"]);
    meter.receive(&reply, world.now).unwrap();

    let step = RecordKeys::new(&notes["key"]);
    notes.put("uplink_0", &step.uplink);
    notes.put("downlink_0", &step.downlink);
    let record = world.next_frame(&mut meter);
    assert_eq!(record, notes.put("record_0", step.record(&payload)));
    let ack = world.answer(&record).unwrap();
    assert_eq!(ack, notes.put("ack_0", step.ack(&[])));
    meter.receive(&ack, world.now).unwrap();

    // A poll, answered with a whole message and word of more.
    let step = RecordKeys::new(&notes.put("c_1", step.next));
    meter.send(&[]).unwrap();
    let record = world.next_frame(&mut meter);
    assert_eq!(record, notes.put("record_1", step.record(&[])));
    let downlink = Downlink {
        message: Some((0, &DownMessage::RefreshProfile)),
        more: true,
    };
    let ticket = world.open(&record).ticket;
    let ack = world
        .station
        .acknowledge(ticket, downlink, world.now)
        .unwrap();
    let payload = notes.put("ack_payload_1", [5, 3, 0x80, 0, 3, 6, 0]);
    assert_eq!(ack, notes.put("ack_1", step.ack(&payload)));
    notes
}

pub(super) fn time<B: Backend>() -> Notes {
    let mut world = World::<B>::with(1, Limits::default());
    let mut meter = world.meter(Suite::Peas);
    let (mut notes, station) = (Notes::default(), world.credential(Purpose::Time));
    notes.put("station_certificate", station.certificate().as_bytes());
    let (d_s, e) = (
        notes.put("d_s", private(station)),
        notes.put("e", sample("time e", 32)),
    );
    let q_s = notes.put("Q_s", public(&d_s));
    let (nk, es) = (
        notes.put("NK", world.neighbourhood.as_bytes()),
        notes.put("es", dh(&e, &q_s)),
    );
    let (nonce, time) = (
        notes.put("N", sample("time N", 8)),
        notes.put("time", START.to_be_bytes()),
    );
    let mut ask = [&[0x22], &x(&e)[..]].concat();
    ask.extend(mac(
        4,
        &nk,
        "time/filter",
        &[&ask, &station.certificate().serial().0],
    ));
    let key = kdf("time/answer", &[&es, &x(&e), &nonce]);
    let answer = notes.put("answer", seal(&key, &[&[0x23], &nonce[..]].concat(), &time));

    let unset = Now {
        unix: 0,
        ..world.now
    };
    meter.send(&[]).unwrap();
    assert_eq!(
        meter.poll_transmit(unset, &mut scripted(&[&e])).unwrap(),
        notes.put("ask", &ask)
    );
    let Ok(Received::Time(job)) = world.station.receive(&ask, world.now) else {
        panic!("the ask was refused");
    };
    assert_eq!(
        job.run(world.now, &mut scripted(&[&nonce])).unwrap(),
        answer
    );
    assert_eq!(
        meter.receive(&answer, unset),
        Ok(Event::TimeLearned { step: START as i64 })
    );
    notes
}

/// The worked examples of the documentation.
pub(super) fn payloads() -> Notes {
    let interval = |n: u32, value| {
        Item::Reading(Reading::interval(
            Quantity::Import,
            TIME + 1800 * n,
            1800,
            value,
        ))
    };
    let register = |n: u32, value| {
        let channel = Channel {
            device: 1,
            quantity: Quantity::Gas,
            kind: Kind::Register,
            tariff: 0,
        };
        let (time, quality) = (TIME + 300 * n, Quality::Estimated);
        Item::Reading(Reading {
            channel,
            time,
            seconds: 0,
            value,
            quality,
            restarted: n == 0,
        })
    };
    let alarm = Item::Alarm(Alarm {
        time: TIME,
        kind: AlarmKind::POWER_LOST,
    });
    let signer = Serial([1, 2, 3, 4, 5, 6, 7, 8]);
    let result = Item::CommandResult(CommandResult {
        signer,
        number: 9,
        outcome: Outcome::Executed,
        time: TIME,
    });
    let examples = [
        ("one_interval", ONE_INTERVAL, vec![interval(0, 509_000)]),
        (
            "three_intervals",
            "010d00036b49d200880efd03c5035a",
            vec![
                interval(0, 509_000),
                interval(1, 453_000),
                interval(2, 90_000),
            ],
        ),
        (
            "three_registers",
            "020d112b016b49d200ac02b9600e01",
            vec![
                register(0, 12_345_000),
                register(1, 12_352_000),
                register(2, 12_351_000),
            ],
        ),
        ("alarm", "03056b49d20002", vec![alarm]),
        ("command_result", COMMAND_RESULT, vec![result]),
    ];
    let mut notes = Notes::default();
    for (name, bytes, items) in examples {
        let (mut uplink, mut readings) = (Uplink::new(), Vec::new());
        for item in &items {
            match item {
                Item::Reading(reading) => readings.push(*reading),
                Item::Alarm(alarm) => assert!(uplink.push_alarm(alarm)),
                Item::CommandResult(result) => assert!(uplink.push_result(result)),
                Item::Unknown(_) => unreachable!(),
            }
        }
        uplink.push_readings(&readings).unwrap();
        assert_eq!(hex::encode(uplink.as_bytes()), bytes);
        assert_eq!(decode(&notes.put(name, uplink.as_bytes())).unwrap(), items);
    }
    let equipment = hex::encode(&hash("equipment", &[b"E0043"])[..4]);
    for (name, bytes, reading, origin) in [
        (
            "register_with_equipment",
            format!("070501{equipment}020900036b49d20000b960"),
            Reading::register(Quantity::Import, TIME, 12_345_000),
            Origin::default().with_equipment("E0043"),
        ),
        (
            "interval_with_version",
            format!("0709066b49d2006b49e010{ONE_INTERVAL}"),
            Reading::interval(Quantity::Import, TIME, 1800, 509_000),
            Origin::default()
                .with_version(TIME)
                .with_loaded(TIME + 3600),
        ),
    ] {
        let mut uplink = Uplink::new();
        uplink.push_with_origins(&[(reading, origin)]).unwrap();
        assert_eq!(hex::encode(uplink.as_bytes()), bytes);
        let read = Contents::of(&notes.put(name, uplink.as_bytes()));
        assert_eq!(read.items, [(Item::Reading(reading), origin)]);
    }
    notes.put("poll_interval", poll_interval());
    notes
}

/// An ack's payload that asks for a rest of 1,000 seconds.
fn poll_interval() -> Vec<u8> {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    meter.send(&[]).unwrap();
    let record = world.next_record(&mut meter);
    let (ticket, now) = (world.open(&record).ticket, world.now);
    let extras = Extras {
        receipt: None,
        poll_interval: Some(Duration::from_secs(1000)),
    };
    let ack = (world.station).acknowledge_with(ticket, Downlink::default(), extras, now);
    let Ok(Event::Acknowledged(ack)) = meter.receive(&ack.unwrap(), now) else {
        panic!("the ack was refused");
    };
    assert_eq!(ack.payload, item(11, &1000u16.to_be_bytes()));
    ack.payload
}

#[cfg(feature = "accelerated")]
mod accelerated {
    use gridseal_protocol::curve::Accelerated;
    use gridseal_protocol::{Error, PublicKey, Secret, SecretKey};

    use super::*;

    /// The accelerated back end with its randomness scripted. A signature is checked and then
    /// swapped for the deterministic one.
    struct Replayed;

    impl Backend for Replayed {
        type Scalar = <Accelerated as Backend>::Scalar;
        type Point = <Accelerated as Backend>::Point;
        type Signer = (<Accelerated as Backend>::Signer, SecretKey);

        fn generate(
            rng: &mut impl rand_core::CryptoRng,
        ) -> Result<(Self::Scalar, [u8; 32]), Error> {
            let (key, x) = gridseal_protocol::curve::Portable::generate(rng)?;
            Ok((Accelerated::scalar(&key)?, x))
        }

        fn scalar(key: &SecretKey) -> Result<Self::Scalar, Error> {
            Accelerated::scalar(key)
        }

        fn point(key: &PublicKey) -> Result<Self::Point, Error> {
            Accelerated::point(key)
        }

        fn signer(key: &SecretKey) -> Result<Self::Signer, Error> {
            Ok((Accelerated::signer(key)?, key.clone()))
        }

        fn agree(scalar: &Self::Scalar, point: &Self::Point) -> Result<Secret, Error> {
            Accelerated::agree(scalar, point)
        }

        fn sign((signer, key): &Self::Signer, message: &[u8]) -> Result<[u8; 64], Error> {
            key.public_key()
                .verify(message, &Accelerated::sign(signer, message)?)?;
            Ok(key.sign(message))
        }

        fn verify(key: &PublicKey, message: &[u8], signature: &[u8; 64]) -> bool {
            Accelerated::verify(key, message, signature)
        }
    }

    #[test]
    fn the_accelerated_back_end_gives_the_same_frames() {
        for each in Suite::ALL {
            suite::<Replayed>(each);
        }
        time::<Replayed>();
    }
}
