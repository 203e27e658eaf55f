//! Why a station stayed silent.

use core::fmt;

use crate::Error;
use crate::clock::{is_fresh, lead};

/// Why a frame got no answer. It is for metrics and logs: every refusal must look the same to the
/// sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Refusal {
    /// Not a frame that a meter sends, or its point is not on the curve.
    Malformed,
    /// It does not come from this neighbourhood.
    Filter,
    /// Its time is too far in the past.
    Stale,
    /// Its time is too far in the future.
    Future,
    /// It reuses the ephemeral point or locator of another frame.
    Replay,
    /// The station has no usable credential for the suite.
    SuiteNotServed,
    /// The directory does not have the handle.
    UnknownMeter,
    /// The meter is enrolled for another suite.
    WrongSuite,
    /// None of the meter's certificates is admissible any more.
    CertificateExpired,
    /// The suite's MAC or signature is wrong.
    BadProof,
    /// This meter holds its share of a table.
    Quota,
    /// A table is full.
    Full,
    /// The budget for time asks is spent.
    TimeBudget,
    /// No session waits for the record's locator.
    UnknownSession,
    /// The record does not open.
    BadRecord,
    /// Another copy of the record is being made durable.
    InProgress,
    /// The record's ack has been repeated often enough.
    TooManyRepeats,
    /// The meter's sessions were ended while the frame was being worked on.
    SessionEnded,
    /// The curve library failed.
    Internal,
}

impl Refusal {
    /// Refuses a time outside the window.
    pub(crate) fn check_time(stamp: &[u8; 4], now: u64, window: u32) -> Result<(), Self> {
        match lead(stamp, now) {
            _ if is_fresh(stamp, now, window) => Ok(()),
            ..0 => Err(Self::Stale),
            0.. => Err(Self::Future),
        }
    }

    /// A stable lower-case name, fit for a metric label.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Filter => "filter",
            Self::Stale => "stale",
            Self::Future => "future",
            Self::Replay => "replay",
            Self::SuiteNotServed => "suite_not_served",
            Self::UnknownMeter => "unknown_meter",
            Self::WrongSuite => "wrong_suite",
            Self::CertificateExpired => "certificate_expired",
            Self::BadProof => "bad_proof",
            Self::Quota => "quota",
            Self::Full => "full",
            Self::TimeBudget => "time_budget",
            Self::UnknownSession => "unknown_session",
            Self::BadRecord => "bad_record",
            Self::InProgress => "in_progress",
            Self::TooManyRepeats => "too_many_repeats",
            Self::SessionEnded => "session_ended",
            Self::Internal => "internal",
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl core::error::Error for Refusal {}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Backend => Self::Internal,
            Error::NotAuthentic(_) => Self::BadProof,
            _ => Self::Malformed,
        }
    }
}
