//! Storing and reading back, on sled.

use std::collections::BTreeMap;

use gridseal_api::Error;
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_store::{Span, Store, Txn};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::block::{Block, MAX_READINGS, Position};
use super::select::Selection;
use super::*;

pub(super) fn in_transaction(check: impl FnOnce(&mut Txn) + Send + 'static) {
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
                insert(txn, &BLOCKS, "m10", arrived.clone()).unwrap();
                assert_eq!(insert(txn, &BLOCKS, "m1", arrived).unwrap().corrections, corrections);
            }
            let range = range.0..range.1;
            let expected: Vec<_> = model.into_values().filter(|stored| range.contains(&stored.reading.time.into())).collect();
            assert_eq!(select(txn, Selection::new(&BLOCKS, "m1".into(), range), limit), expected);
            assert!(txn.scan(&BLOCKS.0, Span::all(), usize::MAX).unwrap().iter().all(|(_, block)| block.len() <= MAX_READINGS));
        });
    }
}

#[test]
fn a_value_that_was_held_up_on_the_way_does_not_undo_a_correction() {
    in_transaction(|txn| {
        insert(txn, &BLOCKS, "m", vec![register(1, 7, 200)]).unwrap();
        assert_eq!(
            insert(txn, &BLOCKS, "m", vec![register(1, 5, 100)]).unwrap(),
            insert::Changes {
                outranked: 1,
                ..Default::default()
            }
        );
        assert_eq!(
            select(txn, Selection::new(&BLOCKS, "m".into(), 0..9), 9),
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
                insert(txn, &BLOCKS, "m", vec![sent[index]]).unwrap();
            }
            let stored = select(txn, Selection::new(&BLOCKS, "m".into(), 0..9), 9);
            assert_eq!(stored[0].reading.value, 7, "{order:?}");
        });
    }
}

#[test]
fn a_repeat_is_no_news_and_keeps_the_first_time_of_receipt() {
    in_transaction(|txn| {
        insert(txn, &BLOCKS, "m", vec![register(1, 7, 100)]).unwrap();
        let changes = insert(txn, &BLOCKS, "m", vec![register(1, 7, 300)]).unwrap();
        assert_eq!(changes, insert::Changes::default());
        let stored = select(txn, Selection::new(&BLOCKS, "m".into(), 0..9), 9);
        assert_eq!(stored[0].received_at, 100);
    });
}

#[test]
fn a_register_that_falls_is_an_event_once() {
    in_transaction(|txn| {
        let now = 1_704_067_200;
        let arrived = [(1, 900), (2, 3), (3, 8)]
            .map(|(second, value)| register(now + second, value, now.into()));
        let arrived = arrived.to_vec();
        assert_eq!(
            insert(txn, &BLOCKS, "m", arrived.clone())
                .unwrap()
                .register_resets,
            [now + 2]
        );
        assert_eq!(
            insert(txn, &BLOCKS, "m", arrived).unwrap().register_resets,
            [0; 0]
        );
    });
}

#[test]
fn retention_cuts_inside_a_block() {
    in_transaction(|txn| {
        insert(
            txn,
            &BLOCKS,
            "m",
            (0..600)
                .map(|time| register(time, time.into(), 0))
                .collect(),
        )
        .unwrap();
        for (key, block) in txn.scan(&BLOCKS.0, Span::all(), 9).unwrap() {
            BLOCKS.trim(txn, &key, &block, 300..1000).unwrap();
        }
        let kept: Vec<_> = (300..600)
            .map(|time| register(time, time.into(), 0))
            .collect();
        assert_eq!(
            select(txn, Selection::new(&BLOCKS, "m".into(), 0..u64::MAX), 1000),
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

#[test]
fn retention_reaches_a_reading_from_the_future_by_its_receipt() {
    in_transaction(|txn| {
        let arrived = vec![
            register(500, 1, 500),
            register(9000, 2, 200),
            register(9001, 3, 400),
        ];
        insert(txn, &BLOCKS, "m", arrived.clone()).unwrap();
        for (key, block) in txn.scan(&BLOCKS.0, Span::all(), 9).unwrap() {
            BLOCKS.trim(txn, &key, &block, 300..1000).unwrap();
        }
        let channel = arrived[0].reading.channel;
        let newest_first = BLOCKS.read_before(txn, "m", channel, u64::MAX, 9).unwrap();
        assert_eq!(newest_first, [arrived[2], arrived[0]]);
    });
}
