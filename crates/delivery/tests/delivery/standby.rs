//! A meter with a second station, and no way to the registry but through the two.

use std::time::Duration;

use gridseal_delivery::{Policy, Standing};

use crate::outages::keeps_order_over_a_bad_link;
use crate::world::{DAY, HOUR, LIFETIME, READING, World, policy};

fn radio_only(seed: u64, age: u64) -> World {
    let policy = Policy {
        can_call_registry: false,
        ..policy()
    };
    World::with(seed, policy, age)
}

/// It has a session with its first station.
fn settled(seed: u64) -> World {
    let mut world = radio_only(seed, 0).with_standby(None);
    world.run_until(1, World::is_done);
    world
}

fn is_at_standby(world: &World) -> bool {
    world.courier.is_at_standby()
}

#[test]
fn a_silent_station_is_left_after_fifteen_seconds_and_a_command_runs_once() {
    let mut world = settled(1);
    (world.is_up[0], world.registry_is_up) = (false, false);
    world.queue(READING, 0);
    world.commands.push_back(1);
    world.run_for(14);
    assert!(!is_at_standby(&world));
    world.run_until(2, World::is_done);
    assert_eq!((world.stored.len(), world.stored_at_standby), (2, 2));

    // The first station still holds the command when it returns.
    world.is_up[0] = true;
    world.commands.push_back(1);
    world.run_until(610, |world| !is_at_standby(world) && world.is_done());
    assert_eq!(world.meter.executed, [1]);
}

#[test]
fn a_station_that_refuses_is_left_and_is_tried_ever_more_seldom() {
    for is_silent in [false, true] {
        let mut world = settled(2);
        (world.refuses, world.is_up[0]) = (vec![READING], !is_silent);
        let mut tries = 0;
        for number in 0..100 {
            world.queue(READING, number);
            world.run_until(25, World::is_done);
            assert!(is_at_standby(&world));
            let end = world.now().monotonic + Duration::from_secs(120);
            world.run_until(121, |it| !is_at_standby(it) || it.now().monotonic >= end);
            tries += usize::from(!is_at_standby(&world));
        }
        assert_eq!(world.stored_at_standby, 100);
        assert!((4..=9).contains(&tries), "{tries}");
    }
}

#[test]
fn with_both_away_it_sends_little_and_finds_whichever_returns() {
    for (seed, back) in (0..4).zip([0, 1, 0, 1]) {
        let mut world = settled(seed);
        world.is_up = [false; 2];
        world.queue(READING, 0);
        world.run_for(HOUR + 13 * seed);
        world.frames = 0;
        world.run_for(HOUR);
        assert!(world.frames <= 150, "{}", world.frames);
        assert_eq!(world.courier.standing(world.now()), Standing::Unanswered);

        world.is_up[back] = true;
        world.run_until(130, World::is_done);
        assert_eq!((world.stored.len(), world.stored_at_standby), (1, back));
    }
}

#[test]
fn with_both_refusing_commands_still_run_and_either_may_relent() {
    for relents in [0, 1] {
        let mut world = settled(3);
        (world.refuses, world.standby_refuses) = (vec![READING], vec![READING]);
        world.queue(READING, 0);
        world.run_for(HOUR);
        world.frames = 0;
        world.run_for(HOUR);
        assert!(world.frames < 2000, "{}", world.frames);
        world.commands.push_back(1);
        world.run_until(20, |world| world.meter.executed == [1]);

        [&mut world.refuses, &mut world.standby_refuses][relents].clear();
        world.run_until(130, World::is_done);
    }
}

#[test]
fn a_bad_link_to_both_keeps_readings_and_commands_in_order() {
    for seed in 0..4 {
        keeps_order_over_a_bad_link(settled(seed), seed);
    }
}

#[test]
fn a_station_that_is_left_on_purpose_is_avoided_for_an_hour_unless_the_other_fails() {
    let mut world = World::new();
    world.courier.leave_station(world.now());
    assert!(!is_at_standby(&world));

    let mut world = settled(4);
    world.courier.leave_station(world.now());
    world.run_for(HOUR - 1);
    world.queue(READING, 0);
    world.run_until(1, |world| world.stored_at_standby == 1);
    world.run_until(15, |world| !is_at_standby(world));

    world.courier.leave_station(world.now());
    world.is_up[1] = false;
    world.queue(READING, 1);
    world.run_until(17, World::is_done);
    assert_eq!((world.stored.len(), world.stored_at_standby), (2, 1));
}

#[test]
fn a_renewal_keeps_it_at_the_standby_and_a_move_does_not() {
    let stay = Some(Duration::from_secs(DAY));
    let mut world = radio_only(5, LIFETIME * 3 / 4).with_standby(stay);
    world.is_up[0] = false;
    world.queue(READING, 0);
    world.run_until(3, |world| world.renewals == 1 && world.is_done());
    assert!(is_at_standby(&world) && world.stored_at_standby == 1);

    world.promote_standby();
    world.queue(READING, 1);
    world.run_until(3, World::is_done);
    assert!(!is_at_standby(&world) && world.stored_at_standby == 2);
}
