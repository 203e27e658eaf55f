//! How the meter's client repeats itself and falls back.

use std::time::Duration;

use gridseal_protocol::frame::FrameKind;
use gridseal_protocol::meter::{Client, Event, Profile, Timing};
use gridseal_protocol::payload::{DownMessage, MAX_MESSAGE, MAX_UPLINK, UpMessage};
use gridseal_protocol::station::{Downlink, Extras};
use gridseal_protocol::{Error, Now, Suite};

use crate::world::{START, World, client, damaged};

#[test]
fn it_falls_back_from_the_record_to_a_handshake_and_then_to_the_time() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Ban);
    world.deliver(&mut meter, b"");
    meter.send(b"unheard").unwrap();
    let frames: Vec<_> = (0..12).map(|_| world.next_frame(&mut meter)).collect();
    let kinds: Vec<_> = frames
        .iter()
        .map(|frame| FrameKind::of(frame).unwrap())
        .collect();
    let start = FrameKind::Start(Suite::Ban);
    assert_eq!(
        kinds,
        [FrameKind::Record, start, FrameKind::TimeAsk, start]
            .map(|kind| [kind; 3])
            .concat()
    );
    assert!(frames[..3].iter().all(|frame| *frame == frames[0]));
    assert!(frames[3..6].iter().all(|frame| *frame == frames[3]));
}

#[test]
fn a_long_outage_costs_a_frame_a_minute_and_ends_with_the_next_frame() {
    for frames_lost in 60..66 {
        let mut world = World::new();
        let mut meter = world.meter(Suite::Ban);
        meter.send(b"").unwrap();
        let mut waits = Vec::new();
        for _ in 0..frames_lost {
            world.next_frame(&mut meter);
            waits.push((meter.deadline().unwrap() - world.now.monotonic).as_secs());
        }
        assert!(
            waits[50..].iter().all(|wait| (44..75).contains(wait)),
            "{waits:?}"
        );
        assert!(
            waits[50..].iter().any(|wait| *wait != waits[50]),
            "no jitter"
        );

        let back = meter.deadline().unwrap();
        world.next_record(&mut meter);
        assert_eq!(world.now.monotonic, back);
    }
}

#[test]
fn a_clock_that_is_wrong_but_plausible_is_put_right_within_four_seconds() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    meter.set_time(START + 600, world.now);
    world.deliver(&mut meter, b"");
    assert!(world.now.monotonic < Duration::from_secs(4));
    assert_eq!(meter.time(world.now), world.now.unix);
}

#[test]
fn nothing_is_sent_early_or_while_idle() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    assert_eq!(
        (
            meter.deadline(),
            meter.poll_transmit(world.now, &mut world.rng)
        ),
        (None, None)
    );
    meter.send(b"").unwrap();
    world.next_frame(&mut meter);
    let early = Now {
        monotonic: meter.deadline().unwrap() - Duration::from_nanos(1),
        ..world.now
    };
    assert_eq!(meter.poll_transmit(early, &mut world.rng), None);
}

#[test]
fn it_takes_one_thing_at_a_time_and_only_what_fits() {
    let mut meter = World::new().meter(Suite::Peas);
    assert_eq!(
        meter.send(&[0; MAX_UPLINK + 1]),
        Err(Error::TooLarge("payload"))
    );
    let long = UpMessage::Relay(vec![0; MAX_MESSAGE + 1]);
    assert_eq!(meter.send_message(&long), Err(Error::TooLarge("message")));
    meter.send(b"first").unwrap();
    assert!(matches!(meter.send(b"second"), Err(Error::OutOfTurn(_))));
}

#[test]
fn a_cancelled_record_takes_its_key_with_it() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    meter.send(b"backlog").unwrap();
    let cancelled = world.next_record(&mut meter);
    meter.cancel();
    let frames = world.deliver(&mut meter, b"alarm");
    assert_eq!(frames.len(), 4);
    assert_ne!(frames[2][1..9], cancelled[1..9]);
}

#[test]
fn a_laka_profile_needs_its_secrets() {
    let profile = World::new().enrol(Suite::Laka);
    assert!(
        Client::new(
            Profile {
                laka: None,
                ..profile
            },
            Timing::default()
        )
        .is_err()
    );
}

#[test]
fn a_saved_client_forgets_its_offset_and_opens_only_whole_for_the_same_profile() {
    let mut world = World::new();
    let profile = world.enrol(Suite::Peas);
    let mut meter = client(&profile);
    world.deliver(&mut meter, b"");
    let unset = Now {
        unix: 100,
        ..world.now
    };
    meter.set_time(START, unset);
    let saved = meter.save(&mut world.rng);

    world.renew_station();
    let moved = world.profile(profile.handle, profile.credential.clone());
    for other in [moved, world.enrol(Suite::Peas)] {
        assert!(client(&other).restore(&saved, unset).is_err());
    }
    let mut meter = client(&profile);
    assert!(damaged(&saved).all(|bytes| meter.restore(&bytes, unset).is_err()));
    let later = Now {
        unix: 107,
        monotonic: Duration::ZERO,
    };
    meter.restore(&saved, later).unwrap();
    assert!(meter.has_session());
    assert_eq!(meter.time(later), 107);
}

#[test]
fn a_poll_interval_is_told_only_where_it_is_of_use_and_fits_and_is_believed_within_bounds() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    let mut tell = |seconds: Option<u64>, downlink: Downlink<'_>| {
        meter.send(&[]).unwrap();
        let record = world.next_record(&mut meter);
        let (ticket, now) = (world.open(&record).ticket, world.now);
        let extras = Extras {
            receipt: None,
            poll_interval: seconds.map(Duration::from_secs),
        };
        let frame = (world
            .station
            .acknowledge_with(ticket, downlink, extras, now))
        .unwrap();
        let Ok(Event::Acknowledged(ack)) = meter.receive(&frame, now) else {
            panic!("the ack was refused");
        };
        (frame.len(), ack.poll_interval().map(|it| it.as_secs()))
    };
    let nothing = Downlink::default();
    assert_eq!(tell(None, nothing), (13, None));
    assert_eq!(tell(Some(1000), nothing), (17, Some(1000)));
    assert_eq!(tell(Some(0), nothing), (17, Some(10)));
    assert_eq!(tell(Some(1 << 16), nothing), (17, Some(1800)));
    assert_eq!(
        tell(
            Some(1000),
            Downlink {
                more: true,
                ..nothing
            }
        ),
        (15, None)
    );
    for (length, expected) in [(94, (116, Some(1000))), (95, (113, None))] {
        let command = DownMessage::Command(vec![0; length]);
        let message = Some((1, &command));
        assert_eq!(tell(Some(1000), Downlink { message, ..nothing }), expected);
    }
}
