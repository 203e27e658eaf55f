//! Remembers which commands each meter has been handed, so that one whose result has not come yet
//! keeps the meter neither from its next command nor from sending that result.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use gridseal_protocol::Handle;
use parking_lot::Mutex;

/// A command without a result is offered again after this long, in case the meter has lost it.
const REPEAT_AFTER: Duration = Duration::from_secs(60);
/// A meter that has been handed nothing for this long starts afresh.
const FORGET_AFTER: Duration = Duration::from_secs(15 * 60);

struct Handed {
    numbers: Vec<u64>,
    last_at: Instant,
}

/// Handles are those of enrolled meters, so the directory bounds the map.
#[derive(Default)]
pub(super) struct Handovers(Mutex<HashMap<Handle, Handed>>);

impl Handovers {
    /// Notes that a command has reached the meter, and says whether that is news.
    pub(super) fn note(&self, meter: Handle, number: u64, now: Instant) -> bool {
        let mut all = self.0.lock();
        let handed = all.entry(meter).or_insert(Handed {
            numbers: Vec::new(),
            last_at: now,
        });
        handed.last_at = now;
        let is_news = !handed.numbers.contains(&number);
        if is_news {
            handed.numbers.push(number);
        }
        is_news
    }

    /// Which of the commands with the `waiting` numbers to offer, by its position, and whether
    /// another that the meter has not had waits behind it.
    pub(super) fn choose(
        &self,
        meter: Handle,
        waiting: &[u64],
        now: Instant,
    ) -> Option<(usize, bool)> {
        let mut all = self.0.lock();
        let Some(handed) = all.get_mut(&meter) else {
            return (!waiting.is_empty()).then_some((0, waiting.len() > 1));
        };
        handed.numbers.retain(|number| waiting.contains(number));
        let mut new = (0..waiting.len()).filter(|at| !handed.numbers.contains(&waiting[*at]));
        match new.next() {
            Some(first) => Some((first, new.next().is_some())),
            None if waiting.is_empty() || now < handed.last_at + REPEAT_AFTER => None,
            None => Some((0, false)),
        }
    }

    pub(super) fn sweep(&self, now: Instant) {
        let is_recent = |handed: &Handed| now < handed.last_at + FORGET_AFTER;
        self.0.lock().retain(|_, handed| is_recent(handed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_command_is_offered_until_handed_over_and_then_one_a_minute() {
        let (handovers, start) = (Handovers::default(), Instant::now());
        let meter = Handle::generate(&mut rand::rng());
        let choose = |now| handovers.choose(meter, &[7, 8], now);
        assert_eq!([choose(start), choose(start)], [Some((0, true)); 2]);
        assert!(handovers.note(meter, 7, start));
        assert_eq!(choose(start), Some((1, false)));
        assert!(handovers.note(meter, 8, start));
        assert_eq!(choose(start), None);

        let later = start + REPEAT_AFTER;
        assert_eq!(choose(later), Some((0, false)));
        assert!(!handovers.note(meter, 7, later));
        assert_eq!(choose(later), None);
    }
}
