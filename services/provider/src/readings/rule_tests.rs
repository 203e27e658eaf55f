//! What may replace what, whatever the order of arrival.

use gridseal_api::time;
use gridseal_api::v1::{LeftOut, TimeRange, Void};
use gridseal_protocol::reading::{Channel, Kind, Origin, Quality, Quantity, Reading};
use gridseal_store::Txn;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::block::{Block, MAX_READINGS};
use super::tests::in_transaction;
use super::{Arrival, BLOCKS, Editor, Limit, Storage, Stored, insert};

const START: u32 = 1_704_067_200;
const HOUR: u32 = 3600;
/// Ten days on.
const NOW: u64 = START as u64 + 240 * 3600;

fn register(hour: u32, value: u64) -> Reading {
    Reading::register(Quantity::Import, START + hour * HOUR, value)
}

fn stored(txn: &Txn, meter: &str) -> Vec<Stored> {
    let channel = Channel::total(Quantity::Import, Kind::Register);
    BLOCKS
        .read(txn, meter, channel, 0..u64::MAX, usize::MAX)
        .unwrap()
}

/// What sums are made from.
fn outcome(txn: &Txn, meter: &str) -> Vec<(Reading, Option<LeftOut>)> {
    let all = stored(txn, meter).into_iter();
    all.map(|stored| (stored.reading, stored.left_out()))
        .collect()
}

fn void(txn: &mut Txn, meter: &str, hours: std::ops::Range<u32>, made_at: u64) -> u64 {
    let [start, end] = [hours.start, hours.end].map(|hour| time::timestamp(START + hour * HOUR));
    let void = Void {
        range: Some(TimeRange { start, end }),
        create_time: time::timestamp(made_at),
        ..Void::default()
    };
    Editor::new(&BLOCKS, meter).void(txn, void).unwrap().id
}

fn unsealed(enrolment: u32, received_at: u64) -> super::Source {
    super::Source {
        enrolment,
        received_at,
        ..Default::default()
    }
}

/// Numbers `sent` in its order, and gives them in the order of `arriving`, each received a second later.
fn sealed(sent: &[Arrival], arriving: &[Arrival]) -> Vec<Arrival> {
    let seal = |(second, arrival): (u64, &Arrival)| {
        let made_at = arrival.stored.received_at;
        let number = sent.partition_point(|earlier| earlier.stored.received_at < made_at) as u32;
        let stored = Stored {
            item: super::ItemId { series: 1, number },
            received_at: second,
            confirmed_at: second,
            ..arrival.stored
        };
        Arrival::from(stored)
    };
    (NOW..).zip(arriving).map(seal).collect()
}

/// Registers that often share a time, each received in a second of its own, over several blocks.
fn arrivals() -> impl Strategy<Value = Vec<Arrival>> {
    let hour = prop_oneof![0..8u32, 0..600u32];
    let origin = (0..3u8, 0..3u32, 0..2u32);
    let one = (hour, 0..3u64, 0..6u8, prop::bool::weighted(0.05), origin);
    prop::collection::vec(one, 1..900).prop_map(|all| {
        let arrival =
            |(second, (hour, value, quality, restarted, (equipment, version, enrolment)))| {
                let reading = Reading {
                    quality: Quality::from_code(quality).unwrap(),
                    restarted,
                    ..register(hour, value)
                };
                // Copies of one value all name some equipment, or none does.
                let origin = match (value, equipment) {
                    (0, _) => Origin::default(),
                    (_, id) => Origin::default().with_equipment(&format!("{id}")),
                };
                Arrival::new(
                    reading,
                    origin.with_version(version),
                    unsealed(enrolment, second),
                )
            };
        (NOW..).zip(all).map(arrival).collect()
    })
}

fn in_two_orders() -> impl Strategy<Value = (Vec<Arrival>, Vec<Arrival>)> {
    arrivals().prop_flat_map(|sent| {
        let with_repeats = [&sent[..], &sent[..sent.len() / 3]].concat();
        (Just(sent), Just(with_repeats).prop_shuffle())
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 50, ..ProptestConfig::default() })]

    #[test]
    fn the_order_of_arrival_and_repeats_change_nothing((sent, shuffled) in in_two_orders(), batch in 1..60usize) {
        in_transaction(move |txn| {
            insert(txn, &BLOCKS, "in order", sent).unwrap();
            for batch in shuffled.chunks(batch) {
                insert(txn, &BLOCKS, "shuffled", batch.to_vec()).unwrap();
            }
            assert_eq!(outcome(txn, "shuffled"), outcome(txn, "in order"));
        });
    }

    #[test]
    fn a_station_that_reorders_and_replays_sealed_items_changes_no_value((sent, shuffled) in in_two_orders()) {
        in_transaction(move |txn| {
            insert(txn, &BLOCKS, "honest", sealed(&sent, &sent)).unwrap();
            insert(txn, &BLOCKS, "captured", sealed(&sent, &shuffled)).unwrap();
            let values = |meter| Vec::from_iter(stored(txn, meter).iter().map(|it| (it.reading.value, it.item)));
            assert_eq!(values("captured"), values("honest"));
        });
    }

    #[test]
    fn a_void_holds_against_late_arrivals_and_its_undo_leaves_no_trace(
        (sent, shuffled) in in_two_orders(),
        hours in (0..300u32, 300..600u32),
    ) {
        in_transaction(move |txn| {
            insert(txn, &BLOCKS, "plain", sent).unwrap();
            let (early, late) = shuffled.split_at(shuffled.len() / 2);
            insert(txn, &BLOCKS, "voided", early.to_vec()).unwrap();
            let id = void(txn, "voided", hours.0..hours.1, NOW + 1000);
            insert(txn, &BLOCKS, "voided", late.to_vec()).unwrap();
            let is_voided = |stored: &Stored| (hours.0..hours.1).contains(&((stored.reading.time - START) / HOUR));
            assert!(!stored(txn, "voided").iter().any(is_voided));
            Editor::new(&BLOCKS, "voided").undo_void(txn, id, NOW + 2000).unwrap();
            assert_eq!(outcome(txn, "voided"), outcome(txn, "plain"));
        });
    }
}

#[test]
fn each_value_stands_against_all_before_it_in_this_list() {
    use Quality::*;
    let rising = [
        (ClockSuspect, 9),
        (Null, 9),
        (Estimated, 8),
        (Estimated, 9),
        (Substituted, 0),
        (Actual, 1),
        (Substituted, 2),
        (Final, 2),
        (Actual, 2),
        (Actual, 0),
    ];
    let arrival = |(quality, version), received_at| {
        let reading = Reading {
            quality,
            ..register(0, 1)
        };
        let origin = Origin::default().with_version(version);
        Arrival::new(reading, origin, unsealed(0, received_at))
    };
    for (index, higher) in rising.into_iter().enumerate() {
        for lower in &rising[..index] {
            let (higher, lower) = (arrival(higher, NOW), arrival(*lower, NOW + 1));
            assert!(
                higher.replaces(&lower.stored) && !lower.replaces(&higher.stored),
                "{higher:?} {lower:?}"
            );
        }
    }
    let (suspect, actual) = (arrival((ClockSuspect, 0), NOW), arrival((Actual, 0), NOW));
    assert!(
        actual.replaces(&actual.stored),
        "within one second, the later to arrive stands"
    );
    assert!(
        !suspect.replaces(&suspect.stored)
            && !arrival((ClockSuspect, 0), NOW + 1).replaces(&suspect.stored)
    );
}

#[test]
fn a_reading_from_the_future_gives_way_to_any_in_its_time_and_counts_if_sent_again_then() {
    in_transaction(|txn| {
        let early = [1, 2].map(|hour| Stored::new(register(240 + 5 * hour, 7), NOW));
        let changes = insert(txn, &BLOCKS, "m", early.to_vec()).unwrap();
        assert_eq!(changes.misdated_at, Some(NOW));
        let estimate = Reading {
            quality: Quality::Estimated,
            ..register(245, 3)
        };
        let in_time =
            [estimate, early[1].reading].map(|reading| Stored::new(reading, NOW + 86_400));
        let changes = insert(txn, &BLOCKS, "m", in_time.to_vec()).unwrap();
        assert_eq!((changes.corrections, changes.changed.len()), (1, 2));
        assert_eq!(
            outcome(txn, "m"),
            in_time.map(|stored| (stored.reading, None))
        );
    });
}

#[test]
fn a_restart_outlives_the_voided_reading_that_announced_it() {
    in_transaction(|txn| {
        let swap = Reading {
            restarted: true,
            ..register(1, 9000)
        };
        insert(
            txn,
            &BLOCKS,
            "m",
            vec![Stored::new(register(0, 5), NOW), Stored::new(swap, NOW)],
        )
        .unwrap();
        void(txn, "m", 1..2, NOW);
        insert(
            txn,
            &BLOCKS,
            "m",
            vec![Stored::new(register(2, 9001), NOW + 1)],
        )
        .unwrap();
        assert!(stored(txn, "m")[1].reading.restarted);
    });
}

#[test]
fn an_erasure_holds_against_what_was_on_its_way_and_no_more() {
    in_transaction(|txn| {
        let range = 0..u64::from(START + HOUR);
        Editor::new(&BLOCKS, "m")
            .begin_erasure(txn, range, NOW)
            .unwrap();
        let late = [0, 1].map(|hour| Stored::new(register(hour, 5), NOW));
        assert_eq!(
            insert(txn, &BLOCKS, "m", late.to_vec()).unwrap().withheld,
            1
        );
        assert_eq!(stored(txn, "m"), late[1..]);
        let again = vec![Stored::new(register(0, 5), NOW + 1)];
        assert_eq!(insert(txn, &BLOCKS, "m", again).unwrap().added, 1);
    });
}

#[test]
fn a_register_may_rise_by_a_megawatt_and_an_interval_hold_a_hundred() {
    let (limit, megawatt_hour) = (Limit::default(), 1_000_000_000);
    for (kind, most, seconds) in [
        (Kind::Register, megawatt_hour, HOUR),
        (Kind::Register, megawatt_hour / 12, 1),
        (Kind::Interval, 50 * megawatt_hour, HOUR / 2),
    ] {
        assert!(limit.allows(kind, most, seconds) && !limit.allows(kind, most + 1, seconds));
    }
}

#[test]
fn equipment_and_enrolment_cost_a_block_a_few_bytes() {
    let size = |origin, enrolment| {
        let each = |hour| {
            Arrival::new(
                register(hour, hour.into()),
                origin,
                unsealed(enrolment, NOW),
            )
            .stored
        };
        let readings: Vec<_> = (0..MAX_READINGS as u32).map(each).collect();
        let block = Block::pack(&readings);
        assert_eq!(block.unpack(readings[0].reading.channel).unwrap(), readings);
        prost::Message::encoded_len(&block)
    };
    let origin = Origin::default()
        .with_equipment("E0043")
        .with_version(START);
    assert!(size(origin, START) <= size(Origin::default(), 0) + 36);
}

#[test]
fn a_repeat_that_names_no_equipment_keeps_the_known_one() {
    let of = |name, reading| {
        Arrival::new(
            reading,
            Origin::default().with_equipment(name),
            unsealed(0, NOW),
        )
    };
    let (old, new) = (register(0, 5), register(1, 9000));
    let named = [of("old", old), of("new", new)];
    let bare = [old, new].map(|reading| Arrival::from(Stored::new(reading, NOW + 1)));
    for order in [[named, bare], [bare, named]] {
        in_transaction(move |txn| {
            insert(txn, &BLOCKS, "m", order.concat()).unwrap();
            assert!(stored(txn, "m")[1].reading.restarted);
        });
    }
}

#[test]
fn delay_does_not_favour_a_sealed_value_and_a_forged_version_does_not_outrank_one() {
    let arrival = |item, origin, received_at| {
        let source = super::Source {
            item,
            ..unsealed(0, received_at)
        };
        Arrival::new(register(0, 1), origin, source)
    };
    let (item, plain) = (
        |number| super::ItemId { series: 9, number },
        Origin::default(),
    );
    let held_up = arrival(item(5), plain.with_loaded(START + 10), NOW + 99);
    let revised = arrival(item(6), plain.with_version(START + 20), NOW);
    let outdated = arrival(item(7), plain.with_version(START + 5), NOW + 100);
    assert!(revised.replaces(&held_up.stored) && !held_up.replaces(&revised.stored));
    assert!(held_up.replaces(&outdated.stored) && !outdated.replaces(&held_up.stored));

    let forged = arrival(super::ItemId::UNVOUCHED, plain.with_version(u32::MAX), NOW);
    assert!(outdated.replaces(&forged.stored) && !forged.may_replace(&outdated.stored));
    assert!(!forged.may_replace(&Stored::new(register(0, 1), NOW)));
}
