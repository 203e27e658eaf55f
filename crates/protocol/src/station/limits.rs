//! The bounds that a station keeps.

use core::time::Duration;

use crate::DEFAULT_WINDOW;

/// Every bound of a [`Station`](super::Station). Memory is taken as it is needed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Δ, in seconds.
    pub window: u32,
    /// Handshakes remembered until their time leaves the window.
    pub replay_entries: usize,
    /// How many of those one meter may hold.
    pub replay_entries_per_meter: usize,
    /// Sessions, pending and live together.
    pub sessions: usize,
    /// Pending sessions of one meter. A further one displaces the oldest.
    pub pending_per_meter: usize,
    /// How long a session may wait for its first record, unless its link is slow.
    pub pending_lifetime: Duration,
    /// How long a session lasts.
    pub session_lifetime: Duration,
    /// Acks kept for retransmitted records. Divided by `ack_lifetime`, it caps the record rate.
    /// The last quarter is for meters that hold few, so that a busy one cannot crowd them out.
    pub stored_acks: usize,
    /// How long each ack is kept, unless its session's link is slow.
    pub ack_lifetime: Duration,
    /// How often one ack is sent again.
    pub ack_repeats: u8,
    /// Time asks answered in one second.
    pub time_asks_per_second: usize,
}

/// How long to hold something for a meter whose `round_trip` is so many seconds: until its last
/// repeat has come, and for at least `least`.
pub(super) fn hold(least: Duration, round_trip: u8) -> Duration {
    least.max(Duration::from_secs((16 * u64::from(round_trip)).min(180)))
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            window: DEFAULT_WINDOW,
            replay_entries: 1_000_000,
            replay_entries_per_meter: 16,
            sessions: 2_000_000,
            pending_per_meter: 4,
            pending_lifetime: Duration::from_secs(60),
            session_lifetime: Duration::from_secs(24 * 60 * 60),
            stored_acks: 4_000_000,
            ack_lifetime: Duration::from_secs(30),
            ack_repeats: 8,
            time_asks_per_second: 1_000,
        }
    }
}
