//! A meter's follow-up against its provider's tally, a second at a time, over a way that loses items.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use gridseal_delivery::{Finding, FollowUp};
use gridseal_protocol::seal::{Head, Receipt, Tally};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::world::{DAY, HOUR};

struct Pair {
    follow_up: FollowUp,
    next: u32,
    second: u64,
    rng: ChaCha8Rng,
    /// The provider's side.
    tally: Tally,
    arrived: BTreeSet<u32>,
    /// Items and asks, each with the second at which it arrives.
    under_way: VecDeque<(u64, Head)>,
    delay: u64,
    is_lost: fn(Head, &mut ChaCha8Rng) -> bool,
    sent: u32,
    overdue_at: Vec<u64>,
}

impl Pair {
    fn new(seed: u64) -> Self {
        Self {
            follow_up: FollowUp::new(Duration::from_secs(HOUR), 0),
            next: 0,
            second: 0,
            rng: ChaCha8Rng::seed_from_u64(seed),
            tally: Tally::default(),
            arrived: BTreeSet::new(),
            under_way: VecDeque::new(),
            delay: 0,
            is_lost: |_, _| false,
            sent: 0,
            overdue_at: Vec::new(),
        }
    }

    fn send(&mut self, number: u32, asks: bool) {
        let head = Head {
            number,
            is_urgent: false,
            asks,
        };
        self.sent += 1;
        if !(self.is_lost)(head, &mut self.rng) {
            self.under_way.push_back((self.second + self.delay, head));
        }
    }

    /// With a new item every quarter of an hour if it `reports`.
    fn run(&mut self, seconds: u64, reports: bool) {
        for _ in 0..seconds {
            self.second += 1;
            let now = Duration::from_secs(self.second);
            if reports && self.second.is_multiple_of(900) {
                self.next += 1;
                self.send(self.next - 1, false);
            }
            if self.follow_up.is_ask_due(now) {
                self.send(self.next, true);
                if self.follow_up.note_ask(self.next, now) {
                    self.overdue_at.push(self.second);
                }
            }
            if self
                .under_way
                .front()
                .is_some_and(|(at, _)| *at <= self.second)
            {
                let (_, head) = self.under_way.pop_front().unwrap();
                self.arrive(head, now);
            }
        }
    }

    fn arrive(&mut self, head: Head, now: Duration) {
        self.arrived.extend((!head.asks).then_some(head.number));
        if self.tally.note(head, !head.asks).shows_gap || head.asks {
            let receipt = Receipt {
                counter: self.second,
                tally: self.tally.clone(),
            };
            let finding = self
                .follow_up
                .receive(&receipt, self.next, now, &mut self.rng);
            let Finding::Resend(gaps) = finding else {
                panic!("{finding:?}");
            };
            gaps.into_iter()
                .flatten()
                .for_each(|number| self.send(number, false));
        }
    }

    fn assert_complete(&self) {
        assert_eq!(self.arrived, (0..self.next).collect());
        assert_eq!(self.tally.complete_before(), self.next);
    }
}

#[test]
fn a_good_day_costs_about_one_ask_an_hour() {
    let mut pair = Pair::new(1);
    pair.run(DAY + 10, true);
    pair.assert_complete();
    assert!((24..=28).contains(&(pair.sent - 96)), "{}", pair.sent);
    assert_eq!(pair.overdue_at, [0; 0]);
}

#[test]
fn everything_arrives_through_heavy_loss_and_a_restore_of_the_provider() {
    for seed in 0..10 {
        let mut pair = Pair::new(seed);
        pair.is_lost = |_, rng| rng.random_bool(0.3);
        pair.run(DAY / 2, true);
        let backup = (pair.tally.clone(), pair.arrived.clone());
        pair.run(DAY / 2, true);
        (pair.tally, pair.arrived) = backup;
        pair.run(DAY / 2, false);
        pair.assert_complete();
    }
}

#[test]
fn one_withheld_item_makes_receipts_overdue_and_starts_no_storm() {
    let mut pair = Pair::new(1);
    pair.is_lost = |head, _| head.number == 2 && !head.asks;
    pair.run(DAY, true);
    // The fourth item shows the gap.
    assert!(
        (2 * HOUR..3 * HOUR).contains(&pair.overdue_at[0]),
        "{:?}",
        pair.overdue_at
    );
    // Beside each report, at most two rounds of an ask, the item and another ask.
    assert!(pair.sent < 96 * 7, "{}", pair.sent);
}

#[test]
fn a_long_queue_is_neither_overdue_nor_sent_twice() {
    let mut pair = Pair::new(1);
    pair.delay = HOUR / 2;
    pair.run(DAY, true);
    assert_eq!(pair.overdue_at, [0; 0]);
    assert_eq!(pair.tally.missing_count(), 0);
}

#[test]
fn a_replayed_receipt_is_ignored_and_a_higher_number_shows_a_rollback() {
    let (mut pair, now) = (Pair::new(1), Duration::ZERO);
    pair.run(HOUR, true);
    let receipt = Receipt {
        counter: DAY,
        tally: pair.tally,
    };
    let mut receive = || pair.follow_up.receive(&receipt, 1, now, &mut pair.rng);
    assert_eq!(
        [receive(), receive()],
        [Finding::RolledBack, Finding::Outdated]
    );
}
