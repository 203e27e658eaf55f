//! The rules that a station keeps for every suite.

use std::time::Duration;

use gridseal_protocol::meter::{Client, Profile};
use gridseal_protocol::payload::{DownMessage, UpMessage};
use gridseal_protocol::station::{Downlink, Handshake, Limits, Occupancy, Received, Refusal};
use gridseal_protocol::{Error, Now, Purpose, Suite};

use crate::spec::RecordKeys;
use crate::spec_suites::handshake;
use crate::world::{DAY, World, client, damaged};

fn limited(limits: Limits) -> World {
    World::with(1, limits)
}

fn start(world: &mut World, profile: &Profile) -> (Client, Vec<u8>) {
    let mut meter = client(profile);
    meter.send(b"").unwrap();
    let frame = world.next_frame(&mut meter);
    (meter, frame)
}

/// The first record of a new pending session.
fn pending(world: &mut World, profile: &Profile) -> Vec<u8> {
    let mut meter = client(profile);
    meter.send(b"").unwrap();
    world.next_record(&mut meter)
}

/// A handshake whose curve work is done, and which has not been admitted.
fn worked(world: &mut World, start: &[u8]) -> Handshake {
    let Ok(Received::Handshake(job)) = world.station.receive(start, world.now) else {
        panic!("no job");
    };
    job.run(
        |handle| world.directory.get(&handle),
        world.now,
        &mut world.rng,
    )
    .unwrap()
}

#[test]
fn two_racing_copies_of_a_start_get_one_reply_and_one_session() {
    let mut world = World::new();
    let profile = world.enrol(Suite::Peas);
    let (mut meter, frame) = start(&mut world, &profile);
    let copies = [worked(&mut world, &frame), worked(&mut world, &frame)];
    let [first, second] = copies.map(|copy| world.station.admit(copy, world.now).unwrap());
    assert_eq!(first, second);
    assert_eq!(world.station.occupancy().pending_sessions, 1);
    meter.receive(&second, world.now).unwrap();
    let record = world.next_frame(&mut meter);
    assert!(world.open(&record).promoted);
}

#[test]
fn ending_a_meter_also_stops_its_handshake_under_way_and_nobody_else() {
    let mut world = World::new();
    let (revoked, other) = (world.enrol(Suite::Ban), world.enrol(Suite::Ban));
    let mut live = client(&revoked);
    world.deliver(&mut live, b"");
    live.send(b"").unwrap();
    let record = world.next_frame(&mut live);
    let open = world.open(&record);
    let [doomed, spared] = [&revoked, &other].map(|profile| {
        let (_, frame) = start(&mut world, profile);
        worked(&mut world, &frame)
    });

    assert_eq!(world.station.end_sessions(revoked.handle), 1);
    assert_eq!(
        world.station.admit(doomed, world.now),
        Err(Refusal::SessionEnded)
    );
    assert!(world.station.admit(spared, world.now).is_ok());
    let ack = world
        .station
        .acknowledge(open.ticket, Downlink::default(), world.now);
    assert_eq!(ack, Err(Refusal::SessionEnded));
    assert_eq!(world.answer(&record), Err(Refusal::UnknownSession));

    // The directory has the last word: a meter that is still in it comes back.
    assert_eq!(world.deliver(&mut client(&revoked), b"").len(), 4);
}

#[test]
fn sessions_can_be_ended_by_serial() {
    let mut world = World::new();
    let profiles = [world.enrol(Suite::Peas), world.enrol(Suite::Laka)];
    profiles
        .iter()
        .for_each(|profile| _ = world.deliver(&mut client(profile), b""));
    let (_, frame) = start(&mut world, &profiles[0]);
    let under_way = worked(&mut world, &frame);
    let serial = profiles[0].credential.certificate().serial();
    assert_eq!(
        world
            .station
            .end_sessions_where(|session| session.meter_serial == serial),
        1
    );
    assert_eq!(
        world.station.admit(under_way, world.now),
        Err(Refusal::SessionEnded)
    );
    let live = profiles.map(|profile| world.station.live_session(profile.handle).is_some());
    assert_eq!(live, [false, true]);
}

#[test]
fn a_full_replay_table_refuses_new_handshakes_and_evicts_nothing() {
    let mut world = limited(Limits {
        replay_entries: 3,
        replay_entries_per_meter: 2,
        ..Limits::default()
    });
    let (noisy, quiet) = (world.enrol(Suite::Ban), world.enrol(Suite::Ban));
    let frames =
        [&noisy, &noisy, &noisy, &quiet, &quiet].map(|profile| start(&mut world, profile).1);
    let answers = frames.clone().map(|frame| world.answer(&frame));
    let refusals = answers.clone().map(Result::err);
    assert_eq!(
        refusals,
        [None, None, Some(Refusal::Quota), None, Some(Refusal::Full)]
    );
    assert_eq!(world.answer(&frames[0]), answers[0]);
    world.advance_secs(31);
    assert_eq!(world.deliver(&mut client(&noisy), b"").len(), 4);
}

#[test]
fn a_full_session_table_refuses_new_handshakes() {
    let mut world = limited(Limits {
        sessions: 1,
        ..Limits::default()
    });
    let (mut first, second) = (world.meter(Suite::Ban), world.enrol(Suite::Ban));
    world.deliver(&mut first, b"");
    let (_, frame) = start(&mut world, &second);
    assert_eq!(world.answer(&frame), Err(Refusal::Full));
    assert_eq!(world.deliver(&mut first, b"").len(), 2);
}

#[test]
fn promotion_drops_the_live_session_and_older_pending_ones_only() {
    let mut world = World::new();
    let profile = world.enrol(Suite::Ban);
    let mut live = client(&profile);
    world.deliver(&mut live, b"");
    let records = [(); 5].map(|()| pending(&mut world, &profile));
    assert_eq!(world.station.occupancy().pending_sessions, 4);
    assert_eq!(world.answer(&records[0]), Err(Refusal::UnknownSession));
    assert_eq!(world.deliver(&mut live, b"").len(), 2);

    world.answer(&records[3]).unwrap();
    live.send(b"").unwrap();
    for dropped in [&world.next_frame(&mut live), &records[1], &records[2]] {
        assert_eq!(world.answer(dropped), Err(Refusal::UnknownSession));
    }
    world.answer(&records[4]).unwrap();
    let Occupancy {
        live_sessions,
        pending_sessions,
        ..
    } = world.station.occupancy();
    assert_eq!((live_sessions, pending_sessions), (1, 0));
}

#[test]
fn everything_expires_on_time() {
    let mut world = World::new();
    let profile = world.enrol(Suite::Ban);
    world.deliver(&mut client(&profile), b"");
    pending(&mut world, &profile);
    let mut after = |seconds| {
        world.advance(Duration::from_secs(seconds) - world.now.monotonic);
        world.station.sweep(world.now);
        let Occupancy {
            live_sessions,
            pending_sessions,
            replay_entries,
            stored_acks,
        } = world.station.occupancy();
        [live_sessions, pending_sessions, replay_entries, stored_acks]
    };
    assert_eq!(
        [after(29), after(30), after(31)],
        [[1, 1, 2, 1], [1, 1, 2, 0], [1, 1, 0, 0]]
    );
    assert_eq!([after(59), after(60)], [[1, 1, 0, 0], [1, 0, 0, 0]]);
    assert_eq!([after(DAY - 1), after(DAY)], [[1, 0, 0, 0], [0; 4]]);
}

#[test]
fn a_record_is_worked_on_once_at_a_time_and_can_be_abandoned() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    let message = UpMessage::Relay(vec![5; 100]);
    meter.send_message(&message).unwrap();
    for (promoted, message) in [(true, None), (false, Some(message))] {
        let frame = world.next_record(&mut meter);
        let first_try = world.open(&frame);
        assert_eq!(world.answer(&frame), Err(Refusal::InProgress));
        world.station.abandon(first_try.ticket);
        let record = world.open(&frame);
        assert_eq!((record.promoted, &record.message), (promoted, &message));
        world.acknowledge(&mut meter, record, Downlink::default());
    }
    assert!(meter.is_idle());
}

#[test]
fn an_ack_is_repeated_a_few_times_whatever_the_meter_sends_next() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    let frames = world.deliver(&mut meter, b"once");
    world.deliver(&mut meter, b"next");
    meter.reconnect();
    world.deliver(&mut meter, b"anew");
    for _ in 0..8 {
        assert_eq!(world.answer(&frames[2]).unwrap(), frames[3]);
    }
    assert_eq!(world.answer(&frames[2]), Err(Refusal::TooManyRepeats));
    assert_eq!(world.stored, [b"once", b"next", b"anew"]);
}

#[test]
fn a_busy_meter_cannot_take_the_last_of_the_ack_table() {
    let mut world = limited(Limits {
        stored_acks: 24,
        ..Limits::default()
    });
    let (mut busy, mut quiet) = (world.meter(Suite::Ban), world.meter(Suite::Ban));
    for (meter, share, refusal) in [
        (&mut busy, 18, Refusal::Quota),
        (&mut quiet, 6, Refusal::Full),
    ] {
        (0..share).for_each(|_| _ = world.deliver(meter, b""));
        meter.send(b"").unwrap();
        let record = world.next_frame(meter);
        assert_eq!(world.answer(&record), Err(refusal));
    }
}

#[test]
fn time_asks_have_a_budget_that_one_replayed_ask_cannot_spend() {
    let mut world = limited(Limits {
        time_asks_per_second: 6,
        ..Limits::default()
    });
    let profile = world.enrol(Suite::Peas);
    let asks = [(); 4].map(|()| {
        let mut meter = client(&profile);
        meter.send(b"").unwrap();
        meter
            .poll_transmit(
                Now {
                    unix: 0,
                    ..world.now
                },
                &mut world.rng,
            )
            .unwrap()
    });
    assert_eq!(
        (0..100).filter(|_| world.answer(&asks[0]).is_ok()).count(),
        4
    );
    let others = [1, 2, 3].map(|index| world.answer(&asks[index]).err());
    assert_eq!(others, [None, None, Some(Refusal::TimeBudget)]);
    assert_eq!(world.deliver(&mut client(&profile), b"").len(), 4);
    world.advance_secs(1);
    assert!(world.answer(&asks[3]).is_ok());
}

#[test]
fn messages_start_again_in_a_new_session_and_go_on_after_a_clean_restart() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    let body: Vec<_> = (0..=255).collect();
    let (up, down) = (UpMessage::Relay(body.clone()), DownMessage::Relay(body));
    meter.send_message(&up).unwrap();
    let mut arrivals = Vec::new();
    for round in 0..5 {
        match round {
            2 => world.crash_station(),
            3.. => world.restart_station(),
            _ => {}
        }
        let mut frame = world.next_record(&mut meter);
        while round == 2 && world.station.occupancy().pending_sessions == 0 {
            frame = world.next_record(&mut meter);
        }
        let mut record = world.open(&frame);
        assert_eq!(record.downlink_busy, !record.promoted);
        let message = record.message.take();
        let ack = world.acknowledge(
            &mut meter,
            record,
            Downlink {
                message: Some((1, &down)),
                more: false,
            },
        );
        arrivals.push((message, ack.message));
    }
    assert_eq!(arrivals.pop(), Some((Some(up), Some(down))));
    assert_eq!(arrivals, vec![(None, None); 4]);
}

#[test]
fn a_message_that_is_too_long_or_has_a_gap_is_dropped() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    let mut send = |position: u16, len: u8| {
        let part = [
            &[5, 2 + len],
            &position.to_be_bytes()[..],
            &vec![1; len.into()],
        ]
        .concat();
        meter.send(&part).unwrap();
        let frame = world.next_record(&mut meter);
        let mut record = world.open(&frame);
        let message = record.message.take();
        world.acknowledge(&mut meter, record, Downlink::default());
        message
    };
    assert_eq!(
        [send(0, 10), send(0x8000 | 11, 10), send(0x8000 | 10, 10)],
        [None, None, None]
    );
    for (last, fits) in [(69, true), (70, false)] {
        (0..22).for_each(|index| assert_eq!(send(index * 90, 90), None));
        assert_eq!(send(0x8000 | 1980, last).is_some(), fits);
    }
}

#[test]
fn a_second_payload_under_one_key_gets_no_second_ack() {
    let mut world = World::new();
    let profile = world.enrol(Suite::Peas);
    let notes = handshake(&world, &profile);
    world.reply_with(&notes["start"], &notes["f"]);
    let step = RecordKeys::new(&notes["key"]);
    world.answer(&step.record(b"one")).unwrap();
    assert_eq!(world.answer(&step.record(b"two")), Err(Refusal::Replay));
}

#[test]
fn saved_sessions_open_only_whole_for_their_owner_and_are_gone_from_the_saver() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    world.deliver(&mut meter, b"");
    let [owner, other] = [Purpose::Time, Purpose::Suite(Suite::Ban)]
        .map(|purpose| world.credential(purpose).clone());
    let saved = world.station.save(&owner, world.now, &mut world.rng);
    assert_eq!(world.station.occupancy(), Occupancy::default());
    assert!(matches!(
        world.station.restore(&saved, &owner, world.now),
        Err(Error::OutOfTurn(_))
    ));

    world.crash_station();
    assert!(world.station.restore(&saved, &other, world.now).is_err());
    assert!(damaged(&saved).all(|bytes| world.station.restore(&bytes, &owner, world.now).is_err()));
    world.advance_secs(40);
    world.station.restore(&saved, &owner, world.now).unwrap();
    assert_eq!(
        world.station.occupancy(),
        Occupancy {
            live_sessions: 1,
            ..Occupancy::default()
        }
    );
    assert_eq!(world.deliver(&mut meter, b"").len(), 2);
}
