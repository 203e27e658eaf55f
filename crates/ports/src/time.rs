//! From what a meter's clock shows to Unix seconds.

use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

/// Reads the `YYMMDDhhmmss` with which `stamp` begins.
pub(crate) fn wall_clock(stamp: &str) -> Option<DateTime> {
    let digits = stamp
        .get(..12)
        .filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))?;
    DateTime::strptime("%Y%m%d%H%M%S", format!("20{digits}")).ok()
}

pub(crate) fn at_offset(wall: DateTime, offset: Offset) -> Option<u32> {
    offset.to_timestamp(wall).ok()?.as_second().try_into().ok()
}

/// A time in the hour that a change of clocks repeats or skips names no instant.
pub(crate) fn in_zone(wall: DateTime, zone: &TimeZone) -> Option<u32> {
    match zone.to_ambiguous_timestamp(wall).offset() {
        AmbiguousOffset::Unambiguous { offset } => at_offset(wall, offset),
        _ => None,
    }
}
