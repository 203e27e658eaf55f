//! The whole device, with its power cut and its flash full.

use gridseal_device::{Device, Error, MAX_READINGS, Settings};
use gridseal_protocol::Suite;
use gridseal_protocol::command::Body;
use gridseal_protocol::payload::{AlarmKind, Outcome};
use gridseal_protocol::reading::{Quantity, Reading};
use rand::RngExt;

use crate::board::TestBoard;
use crate::flash::SimulatedFlash;
use crate::registry::LIFETIME;
use crate::world::{DAY, HOUR, START, World};

/// It polls seldom, so that days pass quickly.
fn quiet() -> Settings {
    let mut settings = Settings::default();
    settings.policy.poll_interval = Some(std::time::Duration::from_secs(600));
    settings
}

#[test]
fn cuts_lose_no_reading_and_repeat_no_command() {
    let mut interrupted = 0;
    for (seed, suite) in (1..).zip(Suite::ALL) {
        let mut world = World::new(suite, quiet(), seed);
        // The cuts fall around its renewal.
        world.skip(LIFETIME * 55 / 100);
        world.reset();
        world.air.loss = 0.1;
        for round in 0..80 {
            // The first write after a reset takes some fifty steps.
            let steps = world.rng.random_range(0..[12, 120][round % 2]);
            world.flash.chip().steps_left = Some(steps);
            if world.rng.random_bool(0.5) {
                world.services.command();
            } else {
                assert!(world.record());
            }
            world.run_for(900);
            if world.rng.random_bool(0.1) {
                world.reset();
            }
        }
        world.flash.power_on();
        world.run_until(DAY, World::is_done);

        assert!(
            world.resets > 30 && world.accepted.len() > 15,
            "{} {}",
            world.resets,
            world.accepted.len()
        );
        assert_eq!(world.services.registry.certified.len(), 2);
        assert!(world.device.status().certificate_expires > START + LIFETIME);
        for (number, outcome) in &world.services.results {
            let is_it = |body: &&Body| **body == Body::SetLoadLimit(*number as u32);
            match (outcome, world.acted.iter().filter(is_it).count()) {
                (Outcome::Executed, 1) => {}
                (Outcome::Failed, 0 | 1) => interrupted += 1,
                other => panic!("command {number}: {other:?}"),
            }
        }
    }
    assert!(interrupted > 0, "no cut fell within a command");
}

#[test]
fn a_full_flash_refuses_readings_and_still_renews_obeys_and_drains() {
    let mut world = World::new(Suite::Laka, quiet(), 1);
    world.run_for(HOUR);
    while world.record() {}
    assert!(world.accepted.len() > 7 * 96, "{}", world.accepted.len());
    assert_eq!(world.device.status().free_bytes, 0);
    let alarms = (0..).take_while(|_| world.device.raise(AlarmKind::TAMPER).is_ok());
    assert!((10..100).contains(&alarms.count()));
    assert_eq!(world.device.raise(AlarmKind::TAMPER), Err(Error::Full));

    // A station takes no data from a meter that has expired, so the renewal must come first.
    world.skip(LIFETIME);
    world.reset();
    world.services.command();
    world.run_until(DAY, |world| {
        world.device.status().certificate_expires > world.unix()
    });
    assert!(!world.record());
    world.run_until(DAY, |world| !world.acted.is_empty());
    world.run_until(DAY, World::is_done);
    assert!(world.record());
    world.reset();
    assert_eq!(world.device.status().controls.load_limit_watts, Some(1));
}

#[test]
fn the_smallest_flash_drains_when_it_is_full_of_the_longest_payloads() {
    let flash = SimulatedFlash::new(1024, 60, 8, 1);
    let mut world = World::on(flash, Suite::Laka, quiet(), 1);
    world.provision().unwrap();
    let mut time = START as u32;
    for _ in 0..2 {
        loop {
            let readings = [(); 12].map(|()| {
                time += 900;
                let value = world.rng.random_range(0..1 << 53);
                Reading::interval(Quantity::Import, time, 900, value)
            });
            if world.device.record(&readings) == Err(Error::Full) {
                break;
            }
            (world.accepted).extend(readings.map(|it| (it.time, it.value)));
        }
        world.run_until(DAY, World::is_done);
        world.run_for(2 * HOUR);
        assert!(world.device.status().free_bytes > 0);
    }
}

#[test]
fn a_flood_of_alarms_does_not_shut_readings_out() {
    let mut world = World::new(Suite::Peas, quiet(), 1);
    world.run_for(HOUR);
    world.air.loss = 1.0;
    while world.device.raise(AlarmKind::TAMPER).is_ok() {
        world.device.poll().unwrap();
    }
    world.air.loss = 0.0;
    world.run_for(3 * HOUR);
    assert!(world.record());
    world.run_until(HOUR, World::is_done);
    world.device.raise(AlarmKind::TAMPER).unwrap();
}

#[test]
fn a_commit_that_fades_takes_back_nothing_that_the_world_was_told() {
    // With a calendar clock it raises no alarm at a start, and so has no other cause to write.
    let reset = |world: &mut World| {
        world.reset();
        world.device.board().started = Some(world.unix());
    };
    let mut world = World::blank(Suite::Peas, quiet(), 1);
    world.device.board().started = Some(START);
    world.provision().unwrap();
    let weak = world.flash.chip().written_to - 1;
    reset(&mut world);
    world.provision().unwrap();
    world.flash.chip().bytes[weak] ^= 1;
    reset(&mut world);
    assert!(world.device.status().is_provisioned);

    assert!(world.record());
    let weak = world.flash.chip().written_to - 1;
    reset(&mut world);
    world.run_until(HOUR, World::is_done);
    world.flash.chip().bytes[weak] ^= 1;
    reset(&mut world);
    assert!(world.record());
    reset(&mut world);
    world.run_until(DAY, World::is_done);
}

#[test]
fn an_alarm_from_before_the_time_is_known_gets_the_time_and_arrives_once() {
    for steps in 0.. {
        let mut world = World::new(Suite::Peas, quiet(), 1);
        assert_eq!(world.device.time(), None);
        world.device.raise(AlarmKind::POWER_RESTORED).unwrap();
        world.flash.chip().steps_left = Some(steps);
        world.run_for(HOUR);
        assert!(u64::from(world.device.time().unwrap()).abs_diff(world.unix()) <= 2);
        let alarms = world.services.alarms.iter();
        let times: Vec<_> = alarms
            .filter(|it| it.0 == AlarmKind::POWER_RESTORED)
            .collect();
        assert!(matches!(times[..], [(_, time)] if u64::from(*time).abs_diff(START) < 60));
        if world.resets == 0 {
            break;
        }
    }
}

#[test]
fn bad_readings_and_a_small_flash_are_refused() {
    let good = Reading::interval(Quantity::Import, START as u32, 900, 1);
    let mut world = World::blank(Suite::Peas, quiet(), 1);
    assert_eq!(world.device.record(&[good]), Err(Error::NotProvisioned));
    world.provision().unwrap();
    let free = world.device.status().free_bytes;
    for bad in [
        vec![good, Reading { seconds: 0, ..good }],
        vec![good, Reading { time: 60, ..good }],
        vec![good; MAX_READINGS + 1],
    ] {
        assert_eq!(world.device.record(&bad), Err(Error::Invalid));
    }
    assert_eq!(world.device.status().free_bytes, free);

    let open = |pages| {
        Device::open(
            SimulatedFlash::new(4096, pages, 4, 1),
            TestBoard::new(1),
            quiet(),
        )
    };
    assert_eq!(
        [14, 16].map(|pages| open(pages).err()),
        [Some(Error::Geometry), None]
    );
}
