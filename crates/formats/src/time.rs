//! Between a reading's Unix seconds and the calendar.

use gridseal_protocol::reading::Kind;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

pub(crate) const HOUR: u32 = 3600;
pub(crate) const DAY: u32 = 24 * HOUR;

/// NEM12's market time, which has no summer time.
pub(crate) const MARKET_TIME: Offset = Offset::constant(10);

/// The instant of Unix `seconds`, which lie within a few centuries of today wherever this is called.
pub(crate) fn instant(seconds: impl Into<i64>) -> Timestamp {
    Timestamp::from_second(seconds.into()).unwrap_or(Timestamp::MAX)
}

/// The Unix seconds at which a clock at `offset` shows `wall`.
pub(crate) fn unix(wall: DateTime, offset: Offset) -> i64 {
    const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
    wall.duration_since(EPOCH).as_secs() - i64::from(offset.seconds())
}

/// A reading's time and length, if both of its edges lie between 1970 and 2106.
pub(crate) fn span(start: i64, end: i64) -> Result<(u32, u32), String> {
    match (u32::try_from(start), u32::try_from(end)) {
        (Ok(start), Ok(end)) if start <= end => Ok((start, end - start)),
        (Ok(_), Ok(_)) => Err("the interval ends before it starts".into()),
        _ => Err("the time is outside the years 1970 to 2105".into()),
    }
}

/// A reading that has no length is a register's.
pub(crate) fn kind_of(seconds: u32) -> Kind {
    match seconds {
        0 => Kind::Register,
        _ => Kind::Interval,
    }
}
