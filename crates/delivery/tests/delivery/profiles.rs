//! Checking the profile and renewing, whatever the station and the clocks do.

use std::time::Duration;

use gridseal_delivery::{Policy, Standing};

use crate::world::{DAY, HOUR, LIFETIME, READING, World, policy};

/// For tests that run for days.
fn seldom_polling() -> Policy {
    Policy {
        poll_interval: Some(Duration::from_secs(HOUR)),
        ..policy()
    }
}

#[test]
fn the_profile_is_checked_daily_through_the_station() {
    let mut world = World::with(1, seldom_polling(), 0);
    world.run_for(3 * DAY + HOUR);
    assert_eq!(world.requests.len(), 3);
    assert!(
        world
            .requests
            .iter()
            .all(|asked| !asked.is_direct && !asked.renews)
    );
}

#[test]
fn a_station_that_acknowledges_and_does_not_relay_is_gone_round() {
    let mut world = World::with(1, seldom_polling(), 0);
    world.relays = false;
    world.run_for(DAY + 60);
    assert_eq!(world.requests.len(), 1);
    assert!(world.requests[0].is_direct && world.requests[0].second < DAY + 10);
    assert!(world.is_done());
}

#[test]
fn a_meter_that_is_refused_asks_where_it_belongs() {
    for can_call_registry in [true, false] {
        let policy = Policy {
            can_call_registry,
            ..policy()
        };
        let mut world = World::with(1, policy, 0);
        (world.refuses, world.relays) = (vec![READING], !can_call_registry);
        world.queue(READING, 0);
        world.run_until(20, |world| !world.requests.is_empty());
        assert_eq!(world.requests[0].is_direct, can_call_registry);
    }
}

#[test]
fn a_fast_clock_asks_for_no_renewal_while_the_station_is_away() {
    let mut world = World::new();
    (world.clock_error, world.loss) = (2 * LIFETIME as i64, 1.0);
    world.run_for(HOUR);
    assert!(!world.requests.is_empty());
    assert!(world.requests.iter().all(|asked| !asked.renews));
}

#[test]
fn a_due_certificate_is_renewed_once_and_confirmed_whichever_way_the_clock_is_wrong() {
    for clock_error in [0, -(LIFETIME as i64), LIFETIME as i64] {
        let mut world = World::with(1, policy(), LIFETIME * 3 / 4);
        world.clock_error = clock_error;
        world.run_for(HOUR);
        let renews: Vec<_> = world.requests.iter().map(|asked| asked.renews).collect();
        assert_eq!((world.renewals, &renews[..]), (1, &[true, false][..]));
    }
}

#[test]
fn a_renewal_waits_for_a_station_that_is_cut_off_until_time_runs_out() {
    let mut world = World::with(1, seldom_polling(), LIFETIME * 9 / 10 - 5 * HOUR);
    world.relays = false;
    world.run_for(5 * HOUR - 10);
    assert_eq!(world.renewals, 0);
    world.run_until(HOUR + 20, |world| world.renewals == 1);
}

#[test]
fn a_registry_that_is_away_keeps_nothing_from_settling() {
    let mut world = World::with(1, policy(), LIFETIME * 3 / 4);
    world.registry_is_up = false;
    world.queue(READING, 0);
    world.run_until(1, |world| world.stored.len() == 1);
    world.run_until(6, World::is_done);

    world.run_for(DAY);
    assert!(world.requests.len() < 100, "{}", world.requests.len());
    world.registry_is_up = true;
    world.run_until(HOUR + 10, |world| world.renewals == 1);
}

#[test]
fn an_expired_meter_renews_before_it_reports() {
    let mut world = World::with(1, policy(), LIFETIME + HOUR);
    world.registry_is_up = false;
    world.queue(READING, 0);
    world.run_for(60);
    assert_eq!(world.courier.standing(world.now()), Standing::Expired);

    world.registry_is_up = true;
    world.run_until(120, World::is_done);
    assert_eq!((world.renewals, world.stored.len()), (1, 1));
}

#[test]
fn a_meter_that_has_long_asked_in_vain_still_hears_of_its_move_within_minutes() {
    let mut world = World::new();
    world.refuses = vec![READING];
    world.queue(READING, 0);
    world.run_for(5 * HOUR);
    world.requests.clear();
    world.run_until(HOUR, |world| {
        world.requests.iter().any(|asked| !asked.is_direct)
    });

    world.requests.clear();
    world.tells_of_move = true;
    world.run_until(140, |world| {
        world.requests.iter().any(|asked| !asked.is_direct)
    });
}
