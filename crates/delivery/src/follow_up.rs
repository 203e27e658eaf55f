//! Makes sure that a provider has all of a series: when to ask for a receipt, and what one calls for.

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use gridseal_protocol::seal::Receipt;
use rand_core::Rng;

use crate::pace::{Pace, shortened};
use crate::span::Span;

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);

/// What a receipt calls for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// It is a replay, or a later one has overtaken it.
    Outdated,
    /// The provider knows of numbers that the meter has yet to use, so its store has gone back in time.
    RolledBack,
    /// These items are to be sent again now; usually none.
    Resend(Vec<Range<u32>>),
}

/// Asks that no receipt has satisfied yet.
#[derive(Clone, Copy)]
struct Awaited {
    /// The first ask's: a receipt satisfies it once it confirms all below this.
    number: u32,
    /// The latest ask's, until a receipt shows that the provider has seen it.
    unanswered: Option<u32>,
    asked_at: Duration,
    pause: Duration,
    /// It runs only between asks that a station has acknowledged, so an outage there does not count.
    waited: Duration,
}

/// Times are monotonic, since a station can set the meter's clock.
pub struct FollowUp {
    interval: Duration,
    ask_at: Duration,
    awaited: Option<Awaited>,
    counter: u64,
    resends: Pace,
}

impl FollowUp {
    /// It asks at once, and then every `interval`, which is also how long it waits for a receipt.
    /// `counter` is that of the last receipt that the meter remembers.
    pub fn new(interval: Duration, counter: u64) -> Self {
        let interval = interval.at_least(&SHORTEST_PAUSE);
        Self {
            interval,
            ask_at: Duration::ZERO,
            awaited: None,
            counter,
            resends: Pace::new(SHORTEST_PAUSE, interval),
        }
    }

    /// Whether to send an ask, behind whatever is being sent again.
    pub fn is_ask_due(&self, now: Duration) -> bool {
        now >= self.ask_at
    }

    /// Whether the answer to the latest ask is still to come.
    pub fn expects_receipt(&self) -> bool {
        (self.awaited).is_some_and(|awaited| awaited.unanswered.is_some())
    }

    /// For when items may have been lost: the meter has had to connect again.
    pub fn ask_now(&mut self) {
        self.ask_at = Duration::ZERO;
    }

    /// For when the journal needs a receipt in order to make room.
    pub fn ask_unless_waiting(&mut self) {
        if self.awaited.is_none() {
            self.ask_now();
        }
    }

    /// Notes that the station has acknowledged an ask, and says whether receipts are now overdue.
    /// It says so once in each interval.
    pub fn note_ask(&mut self, number: u32, now: Duration) -> bool {
        let part = |divisor: u32| (self.interval / divisor).at_least(&SHORTEST_PAUSE);
        let (first, longest) = (part(64), part(4));
        let mut awaited = self.awaited.unwrap_or(Awaited {
            number,
            unanswered: None,
            asked_at: now,
            pause: Duration::ZERO,
            waited: Duration::ZERO,
        });
        awaited.waited += now.saturating_sub(awaited.asked_at).at_most(&awaited.pause);
        awaited.pause = (awaited.pause.saturating_mul(2).at_least(&first)).at_most(&longest);
        (awaited.unanswered, awaited.asked_at) = (Some(number), now);
        let is_overdue = awaited.waited >= self.interval;
        if is_overdue {
            // A provider whose clock was once ahead may have been restored since.
            (awaited.waited, self.counter) = (Duration::ZERO, 0);
        }
        (self.ask_at, self.awaited) = (now.saturating_add(awaited.pause), Some(awaited));
        is_overdue
    }

    /// Takes a receipt whose MAC is right. `next` is the lowest number that the meter has never sent.
    pub fn receive(
        &mut self,
        receipt: &Receipt,
        next: u32,
        now: Duration,
        rng: &mut impl Rng,
    ) -> Finding {
        if receipt.counter <= self.counter {
            return Finding::Outdated;
        }
        self.counter = receipt.counter;
        let tally = &receipt.tally;
        if let Some(awaited) = &mut self.awaited {
            awaited.unanswered.take_if(|asked| tally.next() >= *asked);
            if awaited.unanswered.is_none() && tally.complete_before() >= awaited.number {
                self.awaited = None;
                self.ask_at = now.saturating_add(shortened(self.interval, 10, rng));
            } else if tally.complete_before() >= awaited.number {
                // On a long queue each receipt comes after the next ask, and is progress all the same.
                awaited.number = awaited.unanswered.unwrap_or(awaited.number);
                awaited.waited = Duration::ZERO;
            }
        }
        if tally.next() > next {
            self.ask_now();
            return Finding::RolledBack;
        }
        let gaps: Vec<_> = tally.gaps().collect();
        if gaps.is_empty() {
            self.resends.reset();
        } else if self.resends.allows(now) {
            self.resends.note_attempt(now, rng);
            self.ask_now();
            return Finding::Resend(gaps);
        } else {
            self.ask_unless_waiting();
        }
        Finding::Resend(Vec::new())
    }
}
