use std::collections::BTreeMap;

use gridseal_api::Error;
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_store::{Span, Store, Txn};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::block::{MAX_READINGS, Position};
use super::select::Selection;
use super::*;

fn in_transaction(check: impl FnOnce(&mut Txn) + Send + 'static) {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path(), crate::STORE, 1 << 20).unwrap();
    let write = store.write(|txn| {
        check(txn);
        txn.roll_back();
        Ok::<_, Error>(())
    });
    tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap()
        .block_on(write)
        .unwrap();
}

fn select(txn: &Txn, mut selection: Selection, limit: usize) -> Vec<Stored> {
    let mut all = Vec::new();
    while let page @ [.., last] = &selection.page(txn, limit).unwrap()[..] {
        selection.after = Some(Position::of(last));
        all.extend(page);
    }
    all
}

fn register(time: u32, value: u64, received_at: u64) -> Stored {
    Stored::new(
        Reading::register(Quantity::Import, time, value),
        received_at,
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn blocks_behave_like_a_map_whatever_the_order_of_arrival(
        batches in prop::collection::vec(prop::collection::vec((0..2u8, 0..1500u32, 0..3u64), 1..400), 1..12),
        range in (0..800u64, 800..1600u64),
        limit in 1..700usize,
    ) {
        in_transaction(move |txn| {
            let mut model = BTreeMap::<Position, Stored>::new();
            for (received_at, batch) in (1..).zip(batches) {
                let reading = |(quantity, time, value)| Reading::interval(Quantity::from_code(quantity).unwrap(), time, 1, value * (Reading::MAX_VALUE / 2));
                let arrived: Vec<_> = batch.into_iter().map(|row| Stored::new(reading(row), received_at)).collect();
                let mut corrections = 0;
                for new in &arrived {
                    let held = model.entry(Position::of(new)).or_insert(*new);
                    if held.reading != new.reading {
                        (*held, corrections) = (*new, corrections + 1);
                    }
                    held.confirmed_at = received_at;
                }
                insert(txn, "m10", arrived.clone()).unwrap();
                assert_eq!(insert(txn, "m1", arrived).unwrap().corrections, corrections);
            }
            let range = range.0..range.1;
            let expected: Vec<_> = model.into_values().filter(|stored| range.contains(&stored.reading.time.into())).collect();
            assert_eq!(select(txn, Selection::new("m1".into(), range), limit), expected);
            assert!(txn.scan(&BLOCKS, Span::all(), usize::MAX).unwrap().iter().all(|(_, block)| block.len() <= MAX_READINGS));
        });
    }
}

#[test]
fn a_value_that_was_held_up_on_the_way_does_not_undo_a_correction() {
    in_transaction(|txn| {
        insert(txn, "m", vec![register(1, 7, 200)]).unwrap();
        assert_eq!(
            insert(txn, "m", vec![register(1, 5, 100)]).unwrap(),
            insert::Changes::default()
        );
        assert_eq!(
            select(txn, Selection::new("m".into(), 0..9), 9),
            [register(1, 7, 200)]
        );
    });
}

#[test]
fn the_value_received_last_stands_in_every_order_of_arrival() {
    let sent = [
        register(1, 7, 100),
        register(1, 5, 200),
        register(1, 7, 300),
    ];
    for order in [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 2],
        [1, 2, 0],
        [2, 0, 1],
        [2, 1, 0],
    ] {
        in_transaction(move |txn| {
            for index in order {
                insert(txn, "m", vec![sent[index]]).unwrap();
            }
            let stored = select(txn, Selection::new("m".into(), 0..9), 9);
            assert_eq!(stored[0].reading.value, 7, "{order:?}");
        });
    }
}

#[test]
fn a_repeat_is_no_news_and_keeps_the_first_time_of_receipt() {
    in_transaction(|txn| {
        insert(txn, "m", vec![register(1, 7, 100)]).unwrap();
        let changes = insert(txn, "m", vec![register(1, 7, 300)]).unwrap();
        assert_eq!(changes, insert::Changes::default());
        let stored = select(txn, Selection::new("m".into(), 0..9), 9);
        assert_eq!(stored[0].received_at, 100);
    });
}

#[test]
fn a_register_that_falls_is_an_event_once() {
    in_transaction(|txn| {
        let arrived = vec![register(1, 900, 0), register(2, 3, 0), register(3, 8, 0)];
        assert_eq!(
            insert(txn, "m", arrived.clone()).unwrap().register_resets,
            [2]
        );
        assert_eq!(insert(txn, "m", arrived).unwrap().register_resets, [0; 0]);
    });
}

#[test]
fn the_register_that_closes_a_range_is_given_once() {
    in_transaction(|txn| {
        insert(
            txn,
            "m",
            (0..5)
                .map(|time| register(time * 10, time.into(), 0))
                .collect(),
        )
        .unwrap();
        let closing = Selection {
            closing_registers: true,
            ..Selection::new("m".into(), 10..25)
        };
        assert_eq!(
            select(txn, closing, 1)
                .iter()
                .map(|stored| stored.reading.time)
                .collect::<Vec<_>>(),
            [10, 20, 30]
        );
    });
}

#[test]
fn retention_cuts_inside_a_block() {
    in_transaction(|txn| {
        insert(
            txn,
            "m",
            (0..600)
                .map(|time| register(time, time.into(), 0))
                .collect(),
        )
        .unwrap();
        for (key, block) in txn.scan(&BLOCKS, Span::all(), 9).unwrap() {
            trim(txn, &key, block, 300).unwrap();
        }
        let kept: Vec<_> = (300..600)
            .map(|time| register(time, time.into(), 0))
            .collect();
        assert_eq!(
            select(txn, Selection::new("m".into(), 0..u64::MAX), 1000),
            kept
        );
    });
}

#[test]
fn a_regular_series_takes_little_more_than_its_values() {
    let half_hour = |n: u32| {
        let value = u64::from(n * 7919 % 900) * 1000;
        Stored::new(
            Reading::interval(Quantity::Import, 1800 * n, 1800, value),
            9,
        )
    };
    let readings: Vec<_> = (0..MAX_READINGS as u32).map(half_hour).collect();
    let block = Block::pack(&readings);
    assert_eq!(block.unpack(readings[0].reading.channel).unwrap(), readings);
    assert!(prost::Message::encoded_len(&block) < 3 * MAX_READINGS);
}
