//! Keeps provisional readings on disk until the station has confirmed the clock.
//!
//! They could not be delivered sooner anyway. Each is kept with the time since boot, which tells
//! its true time as soon as that of the boot is known.

use anyhow::Result;
use gridseal_engine::outbox;
use gridseal_formats::Provisional;
use gridseal_protocol::reading::{Origin, Reading};
use gridseal_store::{Error, Queue, Table, Txn};

use crate::clock::Boot;
use crate::consumption::{self, Recent};

const HELD: Table<Held> = Table::new("provisional readings");
/// About two months of a report a minute.
const MAX_BYTES: u64 = 8 << 20;

#[derive(prost::Message)]
pub(super) struct Held {
    #[prost(bytes = "vec", repeated, tag = "1")]
    payloads: Vec<Vec<u8>>,
    #[prost(string, tag = "2")]
    boot_id: String,
    #[prost(int64, tag = "3")]
    uptime: i64,
    /// By the unconfirmed clock.
    #[prost(uint32, tag = "4")]
    received: u32,
    #[prost(uint32, optional, tag = "5")]
    meter_time: Option<u32>,
    #[prost(uint32, optional, tag = "6")]
    max_clock_lag: Option<u32>,
    /// In the first entry, the time of the last reading before it.
    #[prost(uint32, tag = "7")]
    after: u32,
}

fn queue() -> Queue<Held> {
    Queue::new(HELD, "")
}

/// How many telegrams wait.
pub(crate) fn count(txn: &Txn) -> Result<u64, Error> {
    queue().count(txn)
}

/// Adds a telegram that was received by the clock of `boot`. A full queue counts as a full disk.
pub(super) fn hold(txn: &mut Txn, provisional: &Provisional, boot: &Boot) -> Result<()> {
    let bytes = queue().bytes(txn)?;
    if bytes >= MAX_BYTES {
        return Err(Error::DiskFull.into());
    }
    let held = Held {
        payloads: outbox::pack(&provisional.readings)?,
        boot_id: boot.id.clone(),
        uptime: i64::from(provisional.received) - boot.time,
        received: provisional.received,
        meter_time: provisional.meter_time,
        max_clock_lag: provisional.max_clock_lag,
        after: if bytes == 0 {
            consumption::last_time(txn)?
        } else {
            0
        },
    };
    txn.mark_routine();
    // Displays go on working meanwhile.
    Recent::of(&provisional.readings).store(txn)?;
    Ok(queue().push(txn, &held)?)
}

/// Removes all that waits. Gives its readings with their true times, by the confirmed `boot`, and
/// the time of the last reading before them.
pub(super) fn release(txn: &mut Txn, boot: &Boot) -> Result<(Vec<(Reading, Origin)>, u32)> {
    let all = queue().front(txn, usize::try_from(count(txn)?)?)?;
    queue().pop(txn, all.len())?;
    let mut readings = Vec::new();
    for (held, received) in all.iter().zip(receipts(&all, boot)) {
        let provisional = Provisional {
            readings: outbox::unpack(&held.payloads),
            received: held.received,
            meter_time: held.meter_time,
            max_clock_lag: held.max_clock_lag,
        };
        readings.extend(provisional.settle(received));
    }
    Ok((readings, all.first().map_or(0, |first| first.after)))
}

/// When each entry was received.
///
/// The time of an earlier boot can no longer be learned. It lies after the last reading before it
/// and before the next boot, and its clock is corrected as little as that takes. So registers keep
/// their order, and the energy is right in sum.
fn receipts(all: &[Held], present: &Boot) -> Vec<u32> {
    let boots: Vec<_> = all.chunk_by(|a, b| a.boot_id == b.boot_id).collect();
    let uptimes = |boot: &[Held]| (boot[0].uptime, boot[boot.len() - 1].uptime);

    let (mut times, mut next_boot) = (Vec::new(), present.time);
    for boot in boots.iter().rev() {
        let (first, last) = uptimes(boot);
        if boot[0].boot_id != present.id {
            let claimed = i64::from(boot[0].meter_time.unwrap_or(boot[0].received)) - first;
            next_boot = claimed.min(next_boot - last - 1);
        }
        times.push(next_boot);
    }

    let (mut receipts, mut previous) = (
        Vec::new(),
        all.first().map_or(0, |first| i64::from(first.after)),
    );
    for (boot, mut time) in boots.iter().zip(times.into_iter().rev()) {
        let ((first, last), is_earlier) = (uptimes(boot), boot[0].boot_id != present.id);
        // A last reading that is itself from the future is no bound.
        if is_earlier && previous + last - first < present.time {
            time = time.max(previous + 1 - first);
        }
        previous = time + last;
        receipts.extend(boot.iter().map(|held| {
            // A mere estimate does not overrule a meter.
            let own = held
                .meter_time
                .filter(|own| is_earlier && i64::from(*own) <= present.time);
            own.unwrap_or((time + held.uptime).try_into().unwrap_or(0))
        }));
    }
    receipts
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The last reading was at 10,000, and the present boot at 20,000.
    fn times(entries: &[(&str, i64, u32, Option<u32>)]) -> Vec<u32> {
        let held = |&(boot, uptime, received, meter_time): &(&str, _, _, _)| Held {
            boot_id: boot.into(),
            uptime,
            received,
            meter_time,
            after: 10_000,
            ..Held::default()
        };
        let present = Boot {
            id: "now".into(),
            time: 20_000,
        };
        receipts(&entries.iter().map(held).collect::<Vec<_>>(), &present)
    }

    #[test]
    fn the_present_boot_is_exact_whatever_its_clock_said() {
        assert_eq!(
            times(&[("now", 30, 5, None), ("now", 90, 999_999, None)]),
            [20_030, 20_090]
        );
    }

    #[test]
    fn an_earlier_boot_is_fitted_between_its_neighbours() {
        let boot = |clock| times(&[("a", 30, clock, None), ("a", 90, clock + 60, None)]);
        assert_eq!(boot(15_000), [15_000, 15_060]);
        assert_eq!(boot(7000), [10_001, 10_061]);
        assert_eq!(boot(90_000), [19_939, 19_999]);
    }

    #[test]
    fn several_boots_keep_their_order() {
        let entries = [
            ("a", 10, 90_000, None),
            ("b", 10, 5, None),
            ("b", 70, 65, None),
            ("now", 10, 5, None),
        ];
        assert_eq!(times(&entries), [10_001, 10_002, 10_062, 20_010]);
    }

    #[test]
    fn an_estimate_overrules_only_a_meter_that_must_be_wrong() {
        assert_eq!(times(&[("a", 30, 7000, Some(12_000))]), [12_000]);
        assert_eq!(times(&[("a", 30, 7000, Some(50_000))]), [19_999]);
    }
}
