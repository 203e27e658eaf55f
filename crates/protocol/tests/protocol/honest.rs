//! Runs in which nobody misbehaves.

use std::time::Duration;

use gridseal_protocol::Suite;
use gridseal_protocol::curve::{Backend, Portable};
use gridseal_protocol::meter::Event;
use gridseal_protocol::payload::{DownMessage, MAX_MESSAGE, MAX_UPLINK, UpMessage};
use gridseal_protocol::station::{Downlink, Limits};
use gridseal_protocol::{Entity, Now, Purpose, SecretKey, link, relay};

use crate::world::{Authority, START, World, client, seeded};

fn every_suite_delivers<B: Backend>() {
    let sizes = [[57, 45], [77, 57], [113, 109], [57, 45]];
    for (suite, [start, reply]) in Suite::ALL.into_iter().zip(sizes) {
        let mut world = World::<B>::with(1, Limits::default());
        let mut meter = world.meter(suite);
        let lengths = |frames: Vec<Vec<u8>>| frames.iter().map(Vec::len).collect::<Vec<_>>();
        assert_eq!(
            lengths(world.deliver(&mut meter, b"")),
            [start, reply, 21, 13]
        );
        assert_eq!(
            lengths(world.deliver(&mut meter, &[9; MAX_UPLINK])),
            [116, 13]
        );
    }
}

#[test]
fn every_suite_delivers_in_frames_of_the_stated_sizes() {
    every_suite_delivers::<Portable>();
}

#[cfg(feature = "accelerated")]
#[test]
fn an_accelerated_station_serves_portable_meters() {
    every_suite_delivers::<gridseal_protocol::curve::Accelerated>();
}

#[test]
fn a_meter_whose_clock_says_1970_asks_the_time_first() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    let unset = Now {
        unix: 12,
        ..world.now
    };
    meter.send(b"reading").unwrap();
    let mut exchanges = Vec::new();
    while let Some(frame) = meter.poll_transmit(unset, &mut world.rng) {
        let answer = world.answer(&frame).unwrap();
        exchanges.push((
            frame.len(),
            answer.len(),
            meter.receive(&answer, unset).unwrap(),
        ));
    }
    assert_eq!(
        exchanges[0],
        (
            37,
            29,
            Event::TimeLearned {
                step: START as i64 - 12
            }
        )
    );
    assert_eq!(exchanges[1], (57, 45, Event::Connected));
    assert_eq!(world.stored, [b"reading"]);
    assert_eq!(meter.time(unset), START);
    assert_eq!(
        meter.time(world.now),
        START,
        "setting the wall clock later must not add up"
    );
}

#[test]
fn a_meter_is_back_within_four_seconds_of_a_station_crash() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    world.deliver(&mut meter, b"before");
    world.crash_station();
    world.deliver(&mut meter, b"after");
    assert!(world.now.monotonic < Duration::from_secs(4));
}

#[test]
fn a_clean_restart_of_both_sides_needs_no_handshake() {
    let mut world = World::new();
    let profile = world.enrol(Suite::Salem);
    let mut meter = client(&profile);
    meter.send(b"in flight").unwrap();
    let record = world.next_record(&mut meter);
    let lost_ack = world.answer(&record).unwrap();

    world.restart_station();
    let saved = meter.save(&mut world.rng);
    let mut meter = client(&profile);
    meter.restore(&saved, world.now).unwrap();

    assert_eq!(meter.payload_in_flight(), Some(&b"in flight"[..]));
    assert_eq!(world.next_frame(&mut meter), record);
    assert_eq!(world.answer(&record).unwrap(), lost_ack);
    meter.receive(&lost_ack, world.now).unwrap();
    assert_eq!(
        world.deliver(&mut meter, b"next").len(),
        4,
        "the time, and the record"
    );
}

#[test]
fn the_longest_messages_cross_in_both_directions_at_once() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Ban);
    let body: Vec<_> = (0..MAX_MESSAGE).map(|index| (index % 251) as u8).collect();
    let (up, down) = (UpMessage::Relay(body.clone()), DownMessage::Command(body));
    meter.send_message(&up).unwrap();
    let (mut at_station, mut at_meter, mut delivered) = (Vec::new(), Vec::new(), Vec::new());
    while !meter.is_idle() {
        let frame = world.next_record(&mut meter);
        let mut record = world.open(&frame);
        assert!(!record.carries_data());
        at_station.extend(record.message.take());
        delivered.extend(record.delivered);
        let message = record.promoted.then_some((7, &down));
        let ack = world.acknowledge(
            &mut meter,
            record,
            Downlink {
                message,
                more: false,
            },
        );
        at_meter.extend(ack.message);
        assert_eq!(ack.more_waiting, at_meter.is_empty());
        assert_eq!(ack.complete, !at_station.is_empty());
    }
    assert_eq!(
        (at_station, at_meter, delivered),
        (vec![up], vec![down], vec![7])
    );
}

#[test]
fn a_link_carries_messages_both_ways() {
    let (mut ca, rng) = (Authority::new(1), &mut seeded(2));
    let gateway = ca.credential(Entity::Gateway, "north", Purpose::Link);
    let aggregator = ca.credential(Entity::Aggregator, "city", Purpose::Link);

    let initiator = link::Initiator::new(&gateway, "city", START, rng).unwrap();
    let hello = link::Hello::parse(initiator.hello()).unwrap();
    assert_eq!(hello.certificate(), gateway.certificate());
    let (pending, welcome) = hello.accept(&aggregator, &ca.public, START, rng).unwrap();
    let welcome = link::Welcome::parse(&welcome).unwrap();
    let (mut up, mut from_above) = initiator.finish(welcome, &ca.public, START).unwrap();

    let (mut down, mut from_below, first) = pending.confirm(&up.seal(b"batch").unwrap()).unwrap();
    assert_eq!(first, b"batch");
    assert_eq!(
        from_above.open(&down.seal(b"ack").unwrap()).unwrap(),
        b"ack"
    );
    assert_eq!(from_below.open(&up.seal(b"").unwrap()).unwrap(), b"");
}

#[test]
fn a_relay_carries_the_longest_request_and_answer() {
    let (mut ca, rng) = (Authority::new(1), &mut seeded(2));
    let meter = ca.credential(Entity::Meter, "flat-12", Purpose::Suite(Suite::Peas));
    let registry = SecretKey::generate(rng);
    let (question, answer) = ([1; relay::MAX_REQUEST_BODY], [2; relay::MAX_ANSWER_BODY]);

    let asking = relay::Asking::new(&meter, &registry.public_key(), &question, rng).unwrap();
    let request = relay::Unverified::parse(asking.request(), &registry).unwrap();
    assert_eq!(request.certificate(), meter.certificate());
    let request = request.verify(&ca.public).unwrap();
    assert_eq!(request.body(), question);
    let sealed = request.answer(&answer, rng).unwrap();
    assert_eq!(*asking.open(&sealed).unwrap(), answer);
    assert_eq!([asking.request().len(), sealed.len()], [MAX_MESSAGE; 2]);
}

#[test]
fn a_meter_replaces_a_day_old_session_without_waiting_for_a_timeout() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    world.deliver(&mut meter, b"");
    world.advance_secs(crate::world::DAY - 1);
    assert_eq!(world.deliver(&mut meter, b"").len(), 2);
    world.advance_secs(1);
    assert_eq!(world.deliver(&mut meter, b"").len(), 4);
}
