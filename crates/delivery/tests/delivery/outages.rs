//! Stations that are away, full, or behind a bad link.

use gridseal_delivery::{Priority, Standing};

use crate::world::{ALARM, HOUR, READING, RESULT, World, item, policy};

#[test]
fn an_idle_meter_only_polls() {
    let mut world = World::new();
    world.run_until(1, World::is_done);
    world.frames = 0;
    world.run_for(HOUR);
    assert!((355..=360).contains(&world.frames), "{}", world.frames);
    assert_eq!(world.requests, []);
}

#[test]
fn an_alarm_overtakes_a_backlog_which_keeps_its_order() {
    let mut world = World::new();
    (0..100).for_each(|number| world.queue(READING, number));
    world.run_until(5, |world| world.stored.len() == 10);
    world.queue(ALARM, 0);
    world.run_until(5, World::is_done);

    assert_eq!(world.stored.remove(10), item(ALARM, 0));
    let readings: Vec<_> = (0..100).map(|number| item(READING, number)).collect();
    assert_eq!(world.stored, readings);
}

#[test]
fn commands_queued_during_an_outage_all_run_and_are_reported_once() {
    for outage in [10, 70, 10 * HOUR] {
        let mut world = World::new();
        world.run_for(1);
        world.loss = 1.0;
        world.queue(READING, 0);
        world.run_for(outage);
        assert_eq!(world.courier.standing(world.now()), Standing::Unanswered);

        world.commands.extend([1, 2]);
        world.queue(ALARM, 0);
        world.loss = 0.0;
        world.run_until(160, World::is_done);
        assert_eq!(world.meter.executed, [1, 2]);
        world.stored.sort();
        let expected = [(READING, 0), (ALARM, 0), (RESULT, 1), (RESULT, 2)];
        assert_eq!(
            world.stored,
            expected.map(|(kind, number)| item(kind, number))
        );
    }
}

#[test]
fn a_long_outage_costs_about_a_frame_a_minute() {
    let mut world = World::new();
    world.loss = 1.0;
    world.queue(READING, 0);
    world.run_for(HOUR);
    (world.frames, world.requests) = (0, Vec::new());
    world.run_for(10 * HOUR);
    assert!((540..=660).contains(&world.frames), "{}", world.frames);
    assert!((10..=21).contains(&world.requests.len()));
}

#[test]
fn a_refused_queue_holds_up_neither_the_other_nor_commands() {
    for (refused, taken) in [(READING, ALARM), (ALARM, READING)] {
        let mut world = World::new();
        world.refuses = vec![refused];
        world.queue(refused, 0);
        world.run_for(HOUR);
        assert_eq!(world.courier.standing(world.now()), Standing::Refused);

        world.queue(taken, 0);
        world.commands.push_back(1);
        world.run_until(20, |world| {
            world.stored.contains(&item(taken, 0)) && world.meter.executed == [1]
        });
        assert!(!world.is_done());

        world.refuses.clear();
        world.run_until(70, World::is_done);
        assert_eq!(world.stored.len(), 3);
    }
}

#[test]
fn a_command_whose_result_is_refused_is_not_fetched_without_pause() {
    let mut world = World::new();
    world.refuses = vec![READING, RESULT];
    world.queue(READING, 0);
    world.commands.push_back(1);
    world.run_for(HOUR);
    world.frames = 0;
    world.run_for(HOUR);
    assert!(world.frames < 2000, "{}", world.frames);
    assert_eq!(world.waiting(Priority::Urgent), 1);
}

#[test]
fn everything_arrives_in_order_over_a_link_that_loses_a_third_each_way() {
    for seed in 0..20 {
        keeps_order_over_a_bad_link(World::with(seed, policy(), 0), seed);
    }
}

pub(crate) fn keeps_order_over_a_bad_link(mut world: World, seed: u64) {
    world.loss = 1.0 / 3.0;
    (0..50).for_each(|number| world.queue(READING, number));
    world.commands.extend([1, 2, 3]);
    world.run_until(HOUR, |world| world.is_done() && world.commands.is_empty());

    assert_eq!(world.meter.executed, [1, 2, 3], "seed {seed}");
    world.stored.retain(|payload| payload[0] == READING);
    world.stored.dedup();
    let readings: Vec<_> = (0..50).map(|number| item(READING, number)).collect();
    assert_eq!(world.stored, readings, "seed {seed}");
}
