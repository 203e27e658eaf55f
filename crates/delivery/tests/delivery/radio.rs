//! Links that are slow, and radios that may send only now and then.

use std::time::Duration;

use gridseal_delivery::{Policy, Priority, Radio, Standing};
use gridseal_protocol::airtime::Airtime;
use gridseal_protocol::frame::FrameKind;

use crate::world::{ALARM, DAY, HOUR, LIFETIME, READING, START, Sent, World, item, policy};

const ONE_PERCENT: Duration = Duration::from_secs(36);

fn distant(seed: u64, policy: Policy, age: u64) -> World {
    let mut world = World::with(seed, policy, age).with_standby(None);
    world.delays = [Duration::from_secs(3); 2];
    world
}

fn kilobit() -> Airtime {
    Airtime::new(1000, Duration::from_millis(50), 10_000).unwrap()
}

fn radio_only(airtime: Option<Airtime>, longest_ack: Option<u8>) -> Policy {
    Policy {
        can_call_registry: false,
        radio: Radio {
            airtime,
            longest_ack,
        },
        ..policy()
    }
}

fn rationed(seed: u64, age: u64) -> World {
    let mut world = World::with(seed, radio_only(Some(kilobit()), None), age).with_standby(None);
    world.meter.padding = 300;
    world
}

fn busiest_hour(sent: &[Sent]) -> Duration {
    let hour_from = |first: usize| {
        let end = sent[first].at + kilobit().of(116) + Duration::from_secs(HOUR);
        let within = sent[first..].iter().take_while(|it| it.at <= end);
        within.map(|it| kilobit().of(it.frame.len())).sum()
    };
    (0..sent.len()).map(hour_from).max().unwrap()
}

fn starts(world: &World) -> usize {
    let is_start = |it: &&Sent| matches!(FrameKind::of(&it.frame), Some(FrameKind::Start(_)));
    world.sent[0].iter().filter(is_start).count()
}

#[test]
fn six_seconds_of_round_trip_are_learned_within_twenty_frames_whatever_the_clock_says() {
    for seed in 0..30 {
        let mut world = distant(seed, policy(), 0);
        world.clock_error = [0, 600, -(START as i64)][seed as usize % 3];
        // A sealed day of half-hours is two records, and two asks for a receipt with a poll each.
        (0..6).for_each(|number| world.queue(READING, number));
        world.run_until(60, World::is_done);
        assert!(world.frames <= 20, "seed {seed}: {}", world.frames);
        assert_eq!((world.stored.len(), world.stored_at_standby), (6, 0));
        let (now, client) = (world.now(), world.courier.client());
        let error = client.time(now).abs_diff(START + now.monotonic.as_secs());
        assert!(error <= 3, "seed {seed}: {error}");
    }
}

#[test]
fn every_round_trip_up_to_twelve_seconds_ends_with_one_frame_to_a_record() {
    for millis in [300, 450, 520, 900, 1250, 2000, 2900, 4500, 8000, 12_000] {
        let mut world = World::with(millis, policy(), 0);
        world.delays = [Duration::from_millis(millis / 2); 2];
        (0..25).for_each(|number| world.queue(READING, number));
        world.run_until(HOUR, |world| world.waiting(Priority::Bulk) == 20);
        world.frames = 0;
        world.run_until(HOUR, |world| world.waiting(Priority::Bulk) == 0);
        assert_eq!(world.frames, 20, "{millis} ms");
    }
}

#[test]
fn two_lost_acks_on_a_slow_link_cost_neither_a_handshake_nor_the_station() {
    for seed in 0..10 {
        let mut world = distant(seed, policy(), 0);
        world.run_until(60, World::is_done);
        let before = starts(&world);
        world.queue(READING, 0);
        for _ in 0..2 {
            let (frames, acks) = (world.frames, world.sent[1].len());
            world.run_until(60, |world| world.frames > frames);
            world.loss = 1.0;
            world.run_until(60, |world| world.sent[1].len() > acks);
            world.loss = 0.0;
        }
        world.run_until(60, World::is_done);
        assert_eq!((starts(&world), world.stored.len()), (before, 1));
        assert!(!world.courier.is_at_standby());
    }
}

#[test]
fn a_link_that_is_fast_again_is_soon_treated_as_fast() {
    let mut world = distant(1, policy(), 0);
    world.run_until(60, World::is_done);
    world.delays = [Duration::from_millis(10); 2];
    world.queue(READING, 0);
    world.run_until(1, World::is_done);
    world.is_up[0] = false;
    world.queue(READING, 1);
    world.run_until(16, |world| world.stored_at_standby == 1);
}

#[test]
fn a_renewal_and_a_command_come_in_short_acks_over_a_slow_link() {
    let mut world = distant(1, radio_only(None, Some(32)), LIFETIME * 3 / 4);
    world.meter.padding = 300;
    world.commands.push_back(1);
    world.run_until(HOUR, |world| world.requests.len() == 2 && world.is_done());
    assert_eq!((world.renewals, &world.meter.executed[..]), (1, &[1][..]));
    let is_ack = |it: &&Sent| FrameKind::of(&it.frame) == Some(FrameKind::Ack);
    let acks = world.sent[1].iter().filter(is_ack);
    assert_eq!(acks.map(|it| it.frame.len()).max(), Some(32));
}

#[test]
fn a_week_with_commands_and_a_renewal_fits_one_percent_of_a_lossy_kilobit() {
    let mut world = rationed(1, LIFETIME * 2 / 3 - 3 * DAY);
    world.loss = 0.2;
    for quarter in 0..7 * 96 {
        world.queue_payload(
            Priority::Bulk,
            [vec![READING, 39], vec![quarter as u8; 39]].concat(),
        );
        if quarter % 96 == 50 {
            world.commands.push_back((quarter / 96) as u8);
        }
        world.run_for(900);
        assert!(world.waiting(Priority::Bulk) <= 12, "{quarter}");
    }
    world.run_until(HOUR, World::is_done);
    assert_eq!((world.renewals, world.meter.executed.len()), (1, 7));
    world.stored.retain(|payload| payload[0] == READING);
    world.stored.dedup();
    assert_eq!(world.stored.len(), 7 * 96);
    for sent in &world.sent {
        assert!(busiest_hour(sent) <= ONE_PERCENT);
    }
}

#[test]
fn a_backlog_waits_for_airtime_and_alarms_and_commands_do_not() {
    let mut world = rationed(2, 0);
    (0..200).for_each(|number| world.queue(READING, number));
    world.run_until(600, |world| world.courier.is_waiting_for_airtime());
    assert!(!world.courier.is_settled(world.now()));
    world.queue(ALARM, 0);
    world.run_until(2, |world| world.stored.contains(&item(ALARM, 0)));
    world.commands.push_back(1);
    world.run_until(400, |world| world.meter.executed == [1]);
    world.run_until(6 * HOUR, World::is_done);
    assert_eq!((world.stored.len(), starts(&world)), (202, 1));
    assert!(busiest_hour(&world.sent[0]) <= ONE_PERCENT);
}

#[test]
fn a_meter_without_airtime_does_not_blame_its_station_and_keeps_some_for_alarms() {
    let mut world = rationed(3, 0);
    world.run_until(10, World::is_done);
    let now = world.now().monotonic;
    let budget = world.courier.budget().unwrap();
    budget.count(ONE_PERCENT * 7 / 8 - budget.used(now), now);
    world.frames = 0;
    world.run_for(HOUR / 2);
    assert_eq!(world.frames, 0);
    assert_eq!(world.courier.standing(world.now()), Standing::Good);

    (0..100).for_each(|number| world.queue(ALARM, number));
    world.run_for(60);
    assert!((10..20).contains(&world.stored.len()), "{}", world.frames);
    world.run_until(3 * HOUR, World::is_done);
    assert_eq!((world.stored_at_standby, starts(&world)), (0, 1));
}

#[test]
fn an_outage_leaves_airtime_for_its_end() {
    let mut world = rationed(4, 0);
    world.is_up = [false; 2];
    world.queue(READING, 0);
    world.run_for(5 * HOUR);
    assert!(busiest_hour(&world.sent[0]) <= ONE_PERCENT);
    world.is_up[1] = true;
    world.run_until(900, World::is_done);
}

#[test]
fn neither_a_refusal_nor_a_silent_registry_takes_all_the_airtime_from_readings() {
    for registry_is_up in [true, false] {
        let mut world = rationed(5, 0);
        (world.refuses, world.standby_refuses) = (vec![READING], vec![READING]);
        world.registry_is_up = registry_is_up;
        world.queue(READING, 0);
        world.run_for(5 * HOUR);
        assert!(world.requests.len() > 1);
        world.standby_refuses.clear();
        world.run_until(6 * HOUR, |world| world.stored_at_standby == 1);
    }
}
