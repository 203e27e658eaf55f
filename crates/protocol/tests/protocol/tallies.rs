//! A provider's [`Tally`], against a plain set of the numbers that have arrived.

use std::collections::BTreeSet;
use std::ops::Range;

use gridseal_protocol::seal::{Head, MAX_RECEIPT, Receipt, SeriesKey, Tally};
use proptest::prelude::*;

use crate::decoders::config;
use crate::sealing::plain;
use crate::spec::varints;

/// How many numbers a case plays with.
const SPAN: u32 = 48;

#[derive(Clone, Debug)]
enum Step {
    Item { at: u32, is_urgent: bool },
    Ask { at: u32 },
    Gone { at: u32, count: u32 },
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => (0..SPAN, any::<bool>()).prop_map(|(at, is_urgent)| Step::Item { at, is_urgent }),
        1 => (0..SPAN).prop_map(|at| Step::Ask { at }),
        1 => (0..SPAN, 0..6u32).prop_map(|(at, count)| Step::Gone { at, count }),
    ]
}

#[derive(Default)]
struct Model {
    first: u32,
    arrived: BTreeSet<u32>,
    next: u32,
    due: u32,
    /// It has had more ranges than a tally keeps.
    has_overflowed: bool,
}

impl Model {
    fn missing(&self, among: Range<u32>) -> BTreeSet<u32> {
        among.filter(|n| !self.arrived.contains(n)).collect()
    }

    fn note(&mut self, tally: &mut Tally, head: Head, has_contents: bool) {
        let (noted, was_due) = (tally.note(head, has_contents), self.due);
        assert_eq!(noted.is_highest, has_contents && head.number >= self.next);
        let is_repeat = has_contents && !self.arrived.insert(head.number);
        let end = head.number + u32::from(has_contents);
        self.next = self.next.max(end);
        if !head.is_urgent {
            self.due = self.due.max(end);
        }
        self.count_ranges();
        let shows_gap = !self.missing(was_due..self.due).is_empty();
        assert!(is_repeat || !noted.is_repeat);
        assert!(noted.shows_gap || !shows_gap);
        if !self.has_overflowed {
            assert_eq!((noted.is_repeat, noted.shows_gap), (is_repeat, shows_gap));
        }
    }

    fn give_up(&mut self, tally: &mut Tally, numbers: Range<u32>) {
        let awaited = self.missing(numbers.start..numbers.end.min(self.next));
        let count = tally.give_up(numbers) as usize;
        assert!(count == awaited.len() || self.has_overflowed && count > awaited.len());
        self.arrived.extend(awaited);
        self.count_ranges();
    }

    fn count_ranges(&mut self) {
        let missing = self.missing(self.first..self.next);
        let ends = missing.iter().filter(|n| !missing.contains(&(*n + 1)));
        self.has_overflowed |= ends.count() > 6;
    }

    fn check(&self, tally: &Tally) {
        assert_eq!(tally.next(), self.next);
        // After an ask, all that it awaits is due.
        let mut asked = tally.clone();
        asked.note(plain(self.next), false);
        let awaited: BTreeSet<_> = asked.gaps().flatten().collect();
        let missing = self.missing(self.first..self.next);
        assert!(awaited == missing || self.has_overflowed && awaited.is_superset(&missing));
        assert_eq!(tally.missing_count() as usize, awaited.len());
        let first_awaited = *awaited.first().unwrap_or(&self.next);
        assert_eq!(tally.complete_before(), first_awaited);
        let due = awaited.range(..self.due).copied();
        assert!(tally.gaps().flatten().eq(due));
        assert_eq!(Tally::from_bytes(&tally.to_bytes()).as_ref(), Ok(tally));
    }
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn a_tally_may_forget_that_an_item_has_arrived_and_never_that_one_has_not(
        first in prop::sample::select(vec![0, 100, u32::MAX - SPAN]),
        steps in prop::collection::vec(step(), 1..60),
    ) {
        let key = SeriesKey::from_bytes(&[7; 32], 1).unwrap();
        let mut tally = Tally::from_bytes(&varints(&[first, first])).unwrap();
        let mut model = Model { first, next: first, due: first, ..Model::default() };
        for step in steps {
            match step {
                Step::Item { at, is_urgent } => {
                    model.note(&mut tally, Head { is_urgent, ..plain(first + at) }, true);
                }
                Step::Ask { at } => model.note(&mut tally, plain(first + at), false),
                Step::Gone { at, count } => {
                    model.give_up(&mut tally, first + at..first + SPAN.min(at + count));
                }
            }
            model.check(&tally);
            let receipt = Receipt { counter: 1, tally: tally.clone() };
            prop_assert!(key.write_receipt(&receipt).len() <= MAX_RECEIPT);
        }

        // Whatever it has forgotten, one round of sending again completes it.
        tally.note(plain(model.next), false);
        for number in tally.clone().gaps().flatten() {
            tally.note(plain(number), true);
        }
        prop_assert_eq!(tally.complete_before(), model.next);
    }
}

#[test]
fn a_tally_that_contradicts_itself_is_refused() {
    let seven_ranges: Vec<_> = [20, 20].into_iter().chain(0..14).collect();
    assert!(Tally::from_bytes(&varints(&seven_ranges[..14])).is_ok());
    for numbers in [
        &seven_ranges[..],
        &[9],
        &[9, 10],
        &[9, 9, 1],
        &[9, 9, 2, 2],
        &[9, 9, 8, 10],
        &[9, 9, 1, 2, 2, 3],
        &[9, 9, 5, 6, 1, 2],
    ] {
        assert!(Tally::from_bytes(&varints(numbers)).is_err(), "{numbers:?}");
    }
}
