//! Time as the caller tells it, and as frames carry it.

use core::time::Duration;

/// The start of 2020. A clock that says less has not been set.
pub const EARLIEST: u64 = 1_577_836_800;

/// Δ: how many seconds a frame's time may differ from the receiver's clock, unless configured.
pub const DEFAULT_WINDOW: u32 = 30;

/// The present, on both of the caller's clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// The wall clock, in unix seconds.
    pub unix: u64,
    /// Time since any fixed moment, on a clock that never goes back.
    pub monotonic: Duration,
}

impl Now {
    pub(crate) fn millis(self) -> u64 {
        self.monotonic.as_millis() as u64
    }
}

/// The four bytes that stand for a unix time in a frame.
pub(crate) fn stamp(unix: u64) -> [u8; 4] {
    (unix as u32).to_be_bytes()
}

/// How many seconds `stamp` is ahead of `now`, modulo 2^32.
pub(crate) fn lead(stamp: &[u8; 4], now: u64) -> i64 {
    (u32::from_be_bytes(*stamp).wrapping_sub(now as u32) as i32).into()
}

/// |now − T| ≤ Δ
pub(crate) fn is_fresh(stamp: &[u8; 4], now: u64, window: u32) -> bool {
    lead(stamp, now).abs() <= window.into()
}

/// The first unix second at which a fresh `stamp` has left the window.
pub(crate) fn leaves_window(stamp: &[u8; 4], now: u64, window: u32) -> u64 {
    now.saturating_add_signed(lead(stamp, now) + i64::from(window) + 1)
}
