//! A duty cycle of 1%, on a link of 1 kbit/s that loses a fifth of its frames.

use std::time::Duration;

use gridseal_device::Settings;
use gridseal_protocol::Suite;
use gridseal_protocol::airtime::Airtime;
use gridseal_protocol::command::Body;
use gridseal_protocol::payload::Outcome;

use crate::air::{BITS_PER_SECOND, PREAMBLE};
use crate::world::{DAY, HOUR, QUARTER, World};

const ONE_PERCENT: Duration = Duration::from_secs(36);

fn lossy(suite: Suite, has_budget: bool) -> World {
    let mut settings = Settings::default();
    let airtime = Airtime::new(BITS_PER_SECOND, PREAMBLE, 10_000).unwrap();
    settings.policy.radio.airtime = has_budget.then_some(airtime);
    let mut world = World::new(suite, settings, 1);
    world.air.loss = 0.2;
    world
}

#[test]
fn a_week_with_commands_and_a_renewal_stays_within_the_duty_cycle() {
    let mut world = lossy(Suite::Peas, true);
    for quarter in 0..7 * 96 {
        assert!(world.record());
        if quarter % 96 == 40 {
            world.services.command();
        }
        world.run_for(QUARTER);
        let behind = world.accepted.len() - world.services.readings.len();
        assert!(behind <= 8, "{behind} behind at {quarter}");
    }
    world.run_until(2 * HOUR, World::is_done);

    assert_eq!(world.services.readings.len(), 672);
    assert_eq!(world.acted, Vec::from_iter((1..=7).map(Body::SetLoadLimit)));
    assert!((world.services.results.values()).eq(&[Outcome::Executed; 7]));
    assert_eq!(world.services.registry.certified.len(), 2);
    assert!(world.device.status().certificate_expires > world.unix());
    let busiest = world.air.busiest_hour();
    assert!(busiest <= ONE_PERCENT, "{busiest:?}");
}

#[test]
fn an_outage_and_the_backlog_of_a_week_stay_within_it_only_by_the_budget() {
    for has_budget in [true, false] {
        let mut world = lossy(Suite::Ban, has_budget);
        assert!((0..672).all(|_| world.record()));
        world.air.loss = 1.0;
        world.run_for(3 * HOUR);
        world.air.loss = 0.2;
        world.run_until(DAY, World::is_done);
        let busiest = world.air.busiest_hour();
        assert_eq!(busiest <= ONE_PERCENT, has_budget, "{busiest:?}");
    }
}

#[test]
fn a_board_that_keeps_resetting_stays_within_it_and_still_delivers() {
    let mut world = lossy(Suite::Peas, true);
    assert!((0..672).all(|_| world.record()));
    for _ in 0..60 {
        world.run_for(30);
        world.reset();
    }
    // No run is long enough to outlast a frame's hour by itself.
    let end = world.unix() + DAY;
    while !world.is_done() {
        assert!(world.unix() < end, "{}", world.services.readings.len());
        world.run_for(3000);
        world.reset();
    }
    let busiest = world.air.busiest_hour();
    assert!(busiest <= ONE_PERCENT, "{busiest:?}");
}

#[test]
fn readings_wait_for_the_first_receipt_for_as_long_as_the_radio_calls_for() {
    // The longest frame takes 4 seconds, so the first wait is 12, and readings are held for two.
    let mut settings = Settings::default();
    let airtime = Airtime::new(238, Duration::ZERO, 1_000_000).unwrap();
    settings.policy.radio.airtime = Some(airtime);
    let mut world = World::new(Suite::Peas, settings, 1);
    world.services.withholds_receipts = true;
    assert!(world.record());
    // The alarm for the clock goes just ahead of the ask.
    world.run_until(HOUR, |world| !world.services.alarms.is_empty());
    world.run_for(23);
    assert!(world.services.readings.is_empty());
    world.run_until(20, World::is_done);
}
