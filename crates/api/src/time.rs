//! Unix seconds to and from protobuf's time types.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use prost_types::Timestamp;

use crate::{Error, Result, v1};

/// The system clock in Unix seconds.
pub fn now() -> u64 {
    since_epoch().as_secs()
}

/// The system clock in Unix microseconds.
pub fn now_micros() -> u64 {
    since_epoch().as_micros() as u64
}

/// The system clock, or zero if it is set before 1970.
pub fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub fn timestamp(seconds: impl Into<u64>) -> Option<Timestamp> {
    Some(Timestamp {
        seconds: seconds.into().try_into().ok()?,
        nanos: 0,
    })
}

/// The first whole second at or after `time`, and not before 1970.
pub fn seconds(time: &Timestamp) -> u64 {
    u64::try_from(time.seconds).map_or(0, |seconds| seconds + u64::from(time.nanos > 0))
}

/// The whole seconds of the duration in `field`, between 1 and `max`; `default` if it is not set.
pub fn duration_or(
    field: &str,
    value: Option<prost_types::Duration>,
    default: u64,
    max: u64,
) -> Result<u64> {
    let Some(value) = value else {
        return Ok(default);
    };
    let seconds = u64::try_from(value.seconds)
        .ok()
        .filter(|seconds| (1..=max).contains(seconds));
    seconds.ok_or_else(|| Error::Invalid(format!("`{field}` must be between 1 and {max} seconds")))
}

/// The seconds that `range` covers.
pub fn range(range: Option<v1::TimeRange>) -> Result<Range<u64>> {
    let range = range.unwrap_or_default();
    let (start, end) = (
        range.start.as_ref().map_or(0, seconds),
        range.end.as_ref().map_or(u64::MAX, seconds),
    );
    if start > end {
        return Err(Error::Invalid(
            "the time range ends before it starts".into(),
        ));
    }
    Ok(start..end)
}
