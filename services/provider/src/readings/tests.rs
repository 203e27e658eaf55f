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

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// The first steps are those of a release without tails.
    #[test]
    fn tails_behave_like_a_map_through_gaps_removals_and_retention(
        steps in prop::collection::vec((0..40u8, 0..1000u32, 1..6u32), 300),
        without_tails in 0..120usize,
        start in prop::sample::select(vec![0, u32::MAX - 1000]),
    ) {
        in_transaction(move |txn| {
            let channel = register(0, 0, 0).reading.channel;
            let (mut model, mut newest) = (BTreeMap::new(), start);
            for (step, (kind, place, count)) in steps.into_iter().enumerate() {
                let blocks = if step < without_tails { Blocks(BLOCKS.0, Ending::Plain) } else { BLOCKS };
                let earlier = newest - (newest - start) * place / 1000;
                let at = u64::from(earlier);
                match kind {
                    0 => {
                        let range = at..at + u64::from(count * count * count);
                        let is_kept = |stored: &Stored| !range.contains(&stored.reading.time.into());
                        model.retain(|_, stored| is_kept(stored));
                        blocks.edit(txn, "m", channel, range.clone(), &mut |held| held.retain(is_kept)).unwrap();
                    }
                    1 => {
                        model.retain(|time, _| *time >= earlier);
                        for (key, block) in txn.scan(&BLOCKS.0, Span::all(), usize::MAX).unwrap() {
                            blocks.trim(txn, &key, &block, at..u64::MAX).unwrap();
                        }
                    }
                    _ => {
                        let first = if kind < 6 { earlier } else { newest.saturating_add(1 + place % 2) };
                        let arrived: Vec<_> = (first..=first.saturating_add(count - 1)).map(|time| register(time, time.into(), 0)).collect();
                        model.extend(arrived.iter().map(|stored| (stored.reading.time, *stored)));
                        newest = newest.max(first.saturating_add(count - 1));
                        insert(txn, &blocks, "m", arrived).unwrap();
                    }
                }
                let from: Vec<_> = model.range(earlier..).map(|(_, stored)| *stored).take(100).collect();
                assert_eq!(BLOCKS.read(txn, "m", channel, at..u64::MAX, 100).unwrap(), from);
                let before: Vec<_> = model.range(..=earlier).rev().map(|(_, stored)| *stored).take(100).collect();
                assert_eq!(BLOCKS.read_before(txn, "m", channel, at + 1, 100).unwrap(), before);
            }
            let all: Vec<_> = model.into_values().collect();
            assert_eq!(select(txn, Selection::new(&BLOCKS, "m".into(), 0..u64::MAX), 70), all);
        });
    }
}

#[test]
fn a_trickle_rewrites_only_a_short_tail_and_a_backlog_fills_its_blocks() {
    in_transaction(|txn| {
        let blocks = |txn: &Txn, meter| txn.scan(&BLOCKS.0, Span::of(meter), 99).unwrap();
        let mut closed = Vec::new();
        for time in 0..300 {
            insert(txn, &BLOCKS, "trickle", vec![register(time, 1, 0)]).unwrap();
            let mut now = blocks(txn, "trickle");
            assert!(now.pop().unwrap().1.len() < 96);
            assert!(now.starts_with(&closed));
            closed = now;
        }
        assert!(closed.iter().all(|(_, block)| block.len() >= 32));

        for hundred in 0..6 {
            let arrived = (0..100).map(|time| register(100 * hundred + time, 1, 0));
            insert(txn, &BLOCKS, "backlog", arrived.collect()).unwrap();
        }
        let sizes = blocks(txn, "backlog").into_iter();
        let sizes: Vec<_> = sizes.map(|(_, block)| block.len()).collect();
        assert_eq!(sizes, [256, 256, 88]);
    });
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
