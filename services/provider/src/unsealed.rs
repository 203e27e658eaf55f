//! What is still taken without a seal for a meter that seals. A station could have made any of it up.

use gridseal_api::Result;
use gridseal_api::v1::{Alarm, AlarmKind};
use gridseal_protocol::DEFAULT_WINDOW;
use gridseal_protocol::payload::Item;
use gridseal_store::Txn;

use crate::alarms;
use crate::arrivals::Arrivals;
use crate::readings::{ItemId, Source};

/// For how long the stations may still hold what a meter sent before it began to seal.
const BACKLOG_SECONDS: u64 = 90 * alarms::DAY;

/// Lets readings from before the time `sealed_since` fill empty places, and drops everything else.
pub(crate) fn add_backlog(
    txn: &mut Txn,
    arrivals: &mut Arrivals,
    payload: &[u8],
    source: Source,
    (sealed_since, now): (u64, u64),
) -> Result<()> {
    let (latest, mut has_dropped) = (sealed_since + u64::from(DEFAULT_WINDOW), false);
    let source = Source {
        received_at: source.received_at.min(latest),
        item: ItemId::UNVOUCHED,
        ..source
    };
    arrivals.add(txn, payload, source, |item| {
        let is_backlog = matches!(item, Item::Reading(reading) if u64::from(reading.time) <= latest)
            && now < sealed_since + BACKLOG_SECONDS;
        // A result also travels unsealed, for the stations' sake.
        has_dropped |= !is_backlog && !matches!(item, Item::CommandResult(_));
        is_backlog
    })?;
    if has_dropped {
        let alarm = Alarm::about(arrivals.meter, AlarmKind::UnsealedData, now);
        alarms::raise_daily(txn, alarm)?;
    }
    Ok(())
}
