//! When a meter repeats itself and when it falls back.

use core::time::Duration;

use rand_core::CryptoRng;

use crate::DEFAULT_WINDOW;

/// A [`Client`](super::Client)'s patience.
///
/// With the defaults, an unanswered record gives way to a handshake after about 3 seconds, and
/// a long outage costs one frame a minute. On a slow link the client learns to wait longer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timing {
    /// The wait after a frame is first sent, unless twice the link's round trip is longer. It doubles
    /// with each repeat, and with every second fallback since the last ack. Each wait is moved by up
    /// to a quarter either way.
    pub first_wait: Duration,
    /// Where the doubling stops.
    pub longest_wait: Duration,
    /// How often a frame is sent before falling back.
    pub attempts: u32,
    /// How long after first sending a time ask its answer is believed as it is, and so how far a
    /// delayed one can set the clock back. A meter takes one that is up to three times as late, and
    /// adds the excess.
    pub time_answer_within: Duration,
    /// Δ, in seconds.
    pub window: u32,
    /// How long a session is used; at most the station's limit.
    pub session_lifetime: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            first_wait: Duration::from_millis(400),
            longest_wait: Duration::from_secs(60),
            attempts: 3,
            time_answer_within: Duration::from_secs(5),
            window: DEFAULT_WINDOW,
            session_lifetime: Duration::from_secs(24 * 60 * 60),
        }
    }
}

impl Timing {
    pub(crate) fn wait(&self, repeats: u32, fallbacks: u32, rng: &mut impl CryptoRng) -> Duration {
        let factor = 2u32.saturating_pow(repeats.saturating_add(fallbacks / 2));
        let wait = self
            .first_wait
            .saturating_mul(factor)
            .min(self.longest_wait);
        (wait / 1024).saturating_mul(768 + rng.next_u32() % 512)
    }
}
