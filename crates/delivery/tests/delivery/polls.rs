//! How often an idle meter polls: untold, as told, and while it is nudged.

use std::time::Duration;

use gridseal_delivery::Policy;

use crate::world::{HOUR, READING, World, policy};

/// Its own interval and the station's are in seconds. No frame has been counted yet.
fn settled(own: Option<u64>, told: Option<u64>, is_subscribed: bool) -> World {
    let policy = Policy {
        poll_interval: own.map(Duration::from_secs),
        ..policy()
    };
    let mut world = World::with(1, policy, 0).with_standby(None);
    world.poll_interval = told.map(Duration::from_secs);
    world.set_subscribed(is_subscribed);
    world.run_until(1, World::is_done);
    world.frames = 0;
    world
}

#[test]
fn the_meters_own_interval_comes_first_then_a_subscription_then_the_stations_within_bounds() {
    for (own, told, is_subscribed, polls) in [
        (None, None, false, 360),
        (None, Some(100), false, 36),
        (None, Some(0), false, 360),
        (None, Some(100 * HOUR), false, 2),
        (None, Some(100), true, 2),
        (Some(60), Some(1000), false, 60),
        (Some(60), None, true, 60),
    ] {
        let mut world = settled(own, told, is_subscribed);
        // Each poll takes a moment too.
        world.run_for(HOUR + 9);
        assert_eq!(world.frames, polls, "{own:?} {told:?} {is_subscribed}");
    }
}

#[test]
fn an_interval_holds_for_one_rest_and_a_report_takes_the_place_of_a_poll() {
    let mut world = settled(None, Some(1000), false);
    for number in 0..4 {
        world.run_for(900);
        world.queue(READING, number);
    }
    world.poll_interval = None;
    world.commands.push_back(1);
    assert_eq!(world.frames, 3);
    world.run_until(1, |world| world.meter.executed == [1] && world.is_done());
    world.commands.push_back(2);
    world.run_until(11, |world| world.meter.executed == [1, 2]);
}

#[test]
fn a_subscribed_meter_fetches_a_command_when_nudged_and_not_before() {
    let mut world = settled(None, None, true);
    world.commands.push_back(1);
    world.run_for(600);
    assert_eq!(world.frames, 0);
    world.courier.nudge(world.now());
    // Nothing else that it is told makes it forget the nudge.
    world.courier.note_repeated_command(world.now());
    world.run_until(1, |world| world.meter.executed == [1]);
    world.run_for(600);
    // The command's two parts, and the result.
    assert_eq!(world.frames, 3);
}

#[test]
fn a_nudge_during_a_record_is_followed_by_a_poll() {
    let mut world = settled(None, None, true);
    world.loss = 1.0;
    world.queue(READING, 0);
    world.run_until(1, |world| world.frames == 1);
    world.courier.nudge(world.now());
    world.loss = 0.0;
    world.run_for(600);
    assert_eq!((world.stored.len(), world.frames), (1, 3));
}

#[test]
fn a_receipt_or_an_answer_that_never_comes_costs_fewer_polls_where_they_are_dear() {
    for (told, is_subscribed, polls) in [(None, false, 5), (Some(100), false, 4), (None, true, 1)] {
        let mut world = settled(None, told, is_subscribed);
        world.courier.expect_receipt(world.now());
        world.run_for(9);
        assert_eq!(world.frames, polls, "{told:?} {is_subscribed}");
    }
    let mut world = settled(None, None, true);
    world.relays = false;
    world.courier.check_profile(world.now());
    world.run_for(4);
    assert_eq!(world.frames, 1);
}

#[test]
fn a_dead_station_is_left_soon_after_its_stream_ends_or_a_poll_is_due() {
    for (told, is_subscribed, seconds) in [
        (None, false, 26),
        (Some(100), false, 116),
        (Some(1000), true, 26),
    ] {
        let mut world = settled(None, told, is_subscribed);
        (world.is_up[0], world.registry_is_up) = (false, false);
        world.commands.push_back(1);
        world.set_subscribed(false);
        world.run_until(seconds, |world| world.meter.executed == [1]);
        assert!(world.courier.is_at_standby());
    }
}
