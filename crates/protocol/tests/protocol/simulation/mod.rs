//! Seeded runs on a virtual clock, over a link that loses, repeats, reorders and delays frames,
//! while either side restarts at any step.

mod han;
mod meters;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

use crate::world::seeded;

/// Far more steps than any run needs, so that reaching it means a lock-out.
const PATIENCE: usize = 100_000;

/// Frames in flight to a destination `D`.
struct Air<D> {
    frames: BTreeMap<(Duration, u64), (D, Vec<u8>)>,
    sent: u64,
    rng: ChaCha8Rng,
}

impl<D: Copy> Air<D> {
    fn new(seed: u64) -> Self {
        Self {
            frames: BTreeMap::new(),
            sent: 0,
            rng: seeded(seed ^ 0xa1),
        }
    }

    fn send(&mut self, to: D, frame: &[u8], now: Duration) {
        assert!(frame.len() <= 116);
        let copies = match self.rng.random_range(0..100) {
            0..30 => 0,
            30..85 => 1,
            _ => 3,
        };
        for _ in 0..copies {
            let longest = match self.rng.random_range(0..100) {
                0..80 => 150,
                80..93 => 5_000,
                _ => 120_000,
            };
            let delay = Duration::from_millis(self.rng.random_range(1..longest));
            self.frames
                .insert((now + delay, self.sent), (to, frame.to_vec()));
            self.sent += 1;
        }
    }

    fn next_arrival(&self) -> Option<Duration> {
        self.frames.first_key_value().map(|((time, _), _)| *time)
    }

    fn arrived(&mut self, now: Duration) -> Option<(D, Vec<u8>)> {
        let first = self
            .frames
            .first_entry()
            .filter(|first| first.key().0 <= now)?;
        Some(first.remove())
    }

    fn percent(&mut self, chance: u32) -> bool {
        self.rng.random_ratio(chance, 100)
    }
}

/// Counts keys that sealed two different messages. It needs no secrets: a locator stands for its
/// uplink and downlink keys, and an ephemeral point or nonce for the key of its own frame.
#[derive(Default)]
struct KeyWatch {
    sealed: HashMap<Vec<u8>, Vec<u8>>,
    reuses: usize,
}

impl KeyWatch {
    fn note(&mut self, key: &[&[u8]], frame: &[u8]) {
        let first = self
            .sealed
            .entry(key.concat())
            .or_insert_with(|| frame.to_vec());
        self.reuses += usize::from(first != frame);
    }

    fn question(&mut self, frame: &[u8]) {
        // Past a `han` frame's ID there is always something fresh.
        self.note(&[&frame[..if frame[0] == 0x20 { 9 } else { 25 }]], frame);
    }

    fn answer(&mut self, question: &[u8], frame: &[u8]) {
        match frame[0] {
            0x21 | 0x33 => self.note(&[&frame[..1], &question[..21]], frame),
            // A resync answer seals nothing.
            0x37 => {}
            _ => self.note(&[&frame[..21]], frame),
        }
    }
}
