//! Frames that must be refused, and must leave a live session as it was.

use gridseal_protocol::meter::{Client, Profile};
use gridseal_protocol::station::{MeterKey, Refusal, StationKeys};
use gridseal_protocol::{Entity, Error, Handle, Now, Purpose, Suite};

use crate::spec::{self, scripted};
use crate::spec_suites::filtered;
use crate::world::{Authority, World, client, damaged};

/// A meter with a live session.
struct Scene {
    world: World,
    profile: Profile,
    live: Client,
}

impl Scene {
    /// Runs `attack` against a meter of each suite, and checks that its session goes on.
    fn each(attack: impl Fn(&mut Self, Suite)) {
        for suite in Suite::ALL {
            let mut world = World::new();
            let profile = world.enrol(suite);
            let mut live = client(&profile);
            world.deliver(&mut live, b"before");
            let mut scene = Self {
                world,
                profile,
                live,
            };
            attack(&mut scene, suite);
            assert_eq!(
                scene.world.deliver(&mut scene.live, b"after").len(),
                2,
                "{suite}"
            );
        }
    }

    /// A client of `profile`, and its `start` by a clock that is `ahead` seconds fast.
    fn start(&mut self, profile: &Profile, ahead: i64) -> (Client, Vec<u8>) {
        let mut meter = client(profile);
        meter.send(b"").unwrap();
        let now = Now {
            unix: self.world.now.unix.saturating_add_signed(ahead),
            ..self.world.now
        };
        let start = meter.poll_transmit(now, &mut self.world.rng).unwrap();
        (meter, start)
    }

    fn own_start(&mut self, ahead: i64) -> (Client, Vec<u8>) {
        self.start(&self.profile.clone(), ahead)
    }

    /// Why `frame` is refused. It must leave every table as it was.
    fn refusal(&mut self, frame: &[u8]) -> Refusal {
        self.world.station.sweep(self.world.now);
        let before = self.world.station.occupancy();
        let refusal = self.world.answer(frame).unwrap_err();
        assert_eq!(self.world.station.occupancy(), before);
        refusal
    }

    /// `frame` with its filter made good again, as a neighbour could.
    fn refiltered(&self, suite: Suite, frame: &[u8]) -> Vec<u8> {
        filtered(
            suite,
            self.world.neighbourhood.as_bytes(),
            &frame[..frame.len() - 4],
        )
    }
}

#[test]
fn a_changed_bit_in_a_start_costs_no_curve_work() {
    Scene::each(|scene, _| {
        let (_, start) = scene.own_start(0);
        for frame in damaged(&start) {
            assert!(
                scene
                    .world
                    .station
                    .receive(&frame, scene.world.now)
                    .is_err()
            );
        }
        scene.world.answer(&start).unwrap();
    });
}

#[test]
fn a_changed_bit_in_a_start_is_refused_even_behind_a_good_filter() {
    Scene::each(|scene, suite| {
        let (_, start) = scene.own_start(0);
        for frame in damaged(&start) {
            let frame = scene.refiltered(suite, &frame);
            if frame != start {
                scene.refusal(&frame);
            }
        }
        scene.world.answer(&start).unwrap();
    });
}

#[test]
fn a_changed_bit_in_a_reply_is_ignored_and_the_meter_goes_on_waiting() {
    Scene::each(|scene, _| {
        let (mut meter, start) = scene.own_start(0);
        let reply = scene.world.answer(&start).unwrap();
        for frame in damaged(&reply) {
            assert!(meter.receive(&frame, scene.world.now).is_err());
        }
        meter.receive(&reply, scene.world.now).unwrap();
    });
}

#[test]
fn a_changed_bit_in_a_record_or_an_ack_changes_nothing() {
    Scene::each(|scene, _| {
        scene.live.send(b"reading").unwrap();
        let record = scene.world.next_frame(&mut scene.live);
        damaged(&record).for_each(|frame| _ = scene.refusal(&frame));
        let ack = scene.world.answer(&record).unwrap();
        damaged(&record).for_each(|frame| _ = scene.refusal(&frame));
        for frame in damaged(&ack).chain([record]) {
            assert!(scene.live.receive(&frame, scene.world.now).is_err());
        }
        scene.live.receive(&ack, scene.world.now).unwrap();
        assert_eq!(scene.world.stored, [&b"before"[..], b"reading"]);
    });
}

#[test]
fn a_changed_bit_in_a_time_frame_is_refused() {
    let mut world = World::new();
    let (mut meter, unset) = (
        world.meter(Suite::Peas),
        Now {
            unix: 0,
            ..world.now
        },
    );
    meter.send(b"").unwrap();
    let ask = meter.poll_transmit(unset, &mut world.rng).unwrap();
    assert!(damaged(&ask).all(|frame| world.answer(&frame).is_err()));
    let answer = world.answer(&ask).unwrap();
    assert!(damaged(&answer).all(|frame| meter.receive(&frame, unset).is_err()));
    assert_eq!(meter.time(unset), 0);
    meter.receive(&answer, unset).unwrap();
}

#[test]
fn a_time_answer_that_was_held_back_is_refused() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    meter.send(b"").unwrap();
    let ask = meter
        .poll_transmit(
            Now {
                unix: 0,
                ..world.now
            },
            &mut world.rng,
        )
        .unwrap();
    let answer = world.answer(&ask).unwrap();
    world.advance_secs(16);
    let late = meter.receive(
        &answer,
        Now {
            unix: 16,
            ..world.now
        },
    );
    assert_eq!(late, Err(Error::Expired("the time answer")));
}

#[test]
fn a_start_is_taken_up_to_the_edge_of_the_window_and_no_further() {
    Scene::each(|scene, _| {
        for (ahead, refusal) in [
            (-31, Some(Refusal::Stale)),
            (-30, None),
            (30, None),
            (31, Some(Refusal::Future)),
        ] {
            let (_, start) = scene.own_start(ahead);
            assert_eq!(scene.world.answer(&start).err(), refusal);
        }
    });
}

#[test]
fn a_stale_or_future_reply_is_ignored() {
    Scene::each(|scene, _| {
        let (mut meter, start) = scene.own_start(0);
        let (reply, now) = (scene.world.answer(&start).unwrap(), scene.world.now);
        for unix in [now.unix - 31, now.unix + 31] {
            assert_eq!(
                meter.receive(&reply, Now { unix, ..now }),
                Err(Error::ClockSkew)
            );
        }
    });
}

#[test]
fn a_replayed_start_never_becomes_a_session() {
    Scene::each(|scene, suite| {
        let (_, start) = scene.own_start(30);
        let reply = scene.world.answer(&start).unwrap();
        let mut same_point = start.clone();
        same_point[36] ^= 1;
        scene.world.advance_secs(1);
        assert_eq!(
            scene.refusal(&scene.refiltered(suite, &same_point)),
            Refusal::Replay
        );

        // Dated ahead, it stays in the window for twice as long, and so in the table.
        scene.world.advance_secs(59);
        assert_eq!(scene.world.answer(&start).unwrap(), reply);
        scene.world.advance_secs(1);
        assert_eq!(scene.refusal(&start), Refusal::Stale);
        assert_eq!(scene.world.station.occupancy().replay_entries, 0);
    });
}

#[test]
fn a_whole_recorded_session_replayed_after_a_crash_delivers_nothing() {
    for suite in Suite::ALL {
        let mut world = World::new();
        let mut meter = world.meter(suite);
        let frames = world.deliver(&mut meter, b"once");
        world.crash_station();
        assert_ne!(world.answer(&frames[0]).unwrap(), frames[1]);
        assert_eq!(world.answer(&frames[2]), Err(Refusal::UnknownSession));
        assert_eq!(world.station.occupancy().live_sessions, 0);
    }
}

#[test]
fn an_old_reply_or_ack_does_not_answer_a_new_frame() {
    Scene::each(|scene, _| {
        let (_, earlier) = scene.own_start(0);
        let (mut meter, _) = scene.own_start(0);
        assert!(
            meter
                .receive(&scene.world.answer(&earlier).unwrap(), scene.world.now)
                .is_err()
        );

        let old_ack = scene.world.deliver(&mut scene.live, b"one").pop().unwrap();
        scene.live.send(b"two").unwrap();
        let record = scene.world.next_frame(&mut scene.live);
        assert!(scene.live.receive(&old_ack, scene.world.now).is_err());
        scene
            .live
            .receive(&scene.world.answer(&record).unwrap(), scene.world.now)
            .unwrap();
    });
}

#[test]
fn an_unknown_meter_and_another_neighbourhood_are_refused() {
    Scene::each(|scene, suite| {
        let (_, start) = scene.start(
            &Profile {
                handle: Handle([7; 8]),
                ..scene.profile.clone()
            },
            0,
        );
        assert_eq!(scene.refusal(&start), Refusal::UnknownMeter);

        let mut elsewhere: World = World::with(2, Default::default());
        let (_, start) = scene.start(&elsewhere.enrol(suite), 0);
        assert_eq!(scene.refusal(&start), Refusal::Filter);
    });
}

#[test]
fn a_certificate_from_another_ca_gets_no_session_even_from_the_directory() {
    Scene::each(|scene, suite| {
        let foreign = Authority::new(2).credential(Entity::Meter, "flat-12", Purpose::Suite(suite));
        let handle = scene.world.enrol(suite).handle;
        let mut profile = scene.world.profile(handle, foreign.clone());
        if suite == Suite::Laka {
            // laka rests on the station's master scalar, which another CA's registry lacks.
            let master = gridseal_protocol::LakaMaster::generate(&mut scene.world.rng);
            profile.laka = Some(master.derive(handle, foreign.certificate().serial()));
        }
        let (_, start) = scene.start(&profile, 0);
        assert_eq!(scene.refusal(&start), Refusal::BadProof);

        let believed = scene
            .world
            .ca
            .public
            .reconstruct(foreign.certificate().clone())
            .unwrap();
        scene.world.directory.get_mut(&handle).unwrap().current = MeterKey::new(believed, u64::MAX);
        let (mut meter, start) = scene.start(&profile, 0);
        match scene.world.answer(&start) {
            // peas's start holds no proof, so the meter is the first to notice.
            Ok(reply) if suite == Suite::Peas => {
                assert!(meter.receive(&reply, scene.world.now).is_err())
            }
            other => assert_eq!(other, Err(Refusal::BadProof)),
        }
        assert_eq!(scene.world.station.live_session(handle), None);
    });
}

#[test]
fn a_meter_cannot_be_moved_to_another_suite() {
    Scene::each(|scene, suite| {
        for other in Suite::ALL.into_iter().filter(|other| *other != suite) {
            // Not even a genuine credential for the other suite helps under this handle.
            let credential =
                scene
                    .world
                    .ca
                    .credential(Entity::Meter, "flat-12", Purpose::Suite(other));
            let (_, start) = scene.start(&scene.world.profile(scene.profile.handle, credential), 0);
            assert_eq!(scene.refusal(&start), Refusal::WrongSuite);

            let (mut meter, mut start) = scene.own_start(0);
            let mut reply = scene.world.answer(&start).unwrap();
            (start[0], reply[0]) = (0x22 + 2 * other as u8, 0x23 + 2 * other as u8);
            scene.refusal(&scene.refiltered(other, &start));
            assert!(meter.receive(&reply, scene.world.now).is_err());

            let station = scene
                .world
                .credential(Purpose::Suite(other))
                .certified_key()
                .clone();
            assert!(
                meter
                    .set_profile(Profile {
                        station,
                        ..scene.profile.clone()
                    })
                    .is_err()
            );
        }
    });
}

#[test]
fn an_x_that_is_off_the_curve_or_not_below_p_is_refused() {
    // x = 0 is on the curve, so p would pass if it were reduced first.
    let p =
        hex::decode("ffffffff00000001000000000000000000000000ffffffffffffffffffffffff").unwrap();
    let off_curve = [&[0; 31][..], &[1]].concat();
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    meter.send(b"").unwrap();
    let mut start = meter
        .poll_transmit(world.now, &mut scripted(&[&spec::sample("e", 32)]))
        .unwrap();
    for (x, refusal) in [
        (p, Refusal::Malformed),
        (off_curve, Refusal::Malformed),
        (vec![0; 32], Refusal::UnknownMeter),
    ] {
        start[1..33].copy_from_slice(&x);
        let frame = filtered(Suite::Peas, world.neighbourhood.as_bytes(), &start[..53]);
        assert_eq!(world.answer(&frame), Err(refusal));
    }
}

#[test]
fn a_suite_without_a_credential_is_not_served() {
    Scene::each(|scene, _| {
        scene
            .world
            .station
            .set_keys(StationKeys::new(scene.world.neighbourhood.clone(), None));
        let (_, start) = scene.own_start(0);
        assert_eq!(scene.refusal(&start), Refusal::SuiteNotServed);
    });
}
