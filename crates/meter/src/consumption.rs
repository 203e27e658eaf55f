//! The home's current consumption, for displays: the last readings that went into the outbox.

use std::collections::BTreeMap;

use anyhow::Result;
use gridseal_protocol::payload::{self, Item, Uplink};
use gridseal_protocol::reading::{Channel, Kind, Origin, Quality, Quantity, Reading};
use gridseal_store::{Error, Span, Table, Txn};

/// For each channel, a payload with its last two readings.
const RECENT: Table<Vec<u8>> = Table::new("recent readings");
const QUANTITIES: [Quantity; 2] = [Quantity::Import, Quantity::Export];
/// Both quantities, of both kinds, in every tariff.
const MAX_CHANNELS: usize = 2 * 2 * 256;
/// A source's clock may be a little ahead, but what starts later than this is not current.
const MAX_LEAD_SECONDS: u64 = 3600;

/// The last two of the meter's own energy readings in each channel, out of some that are being added.
#[derive(Clone)]
pub(crate) struct Recent(BTreeMap<Channel, Vec<Reading>>);

impl Recent {
    pub(crate) fn of(readings: &[(Reading, Origin)]) -> Self {
        let mut channels = BTreeMap::<_, Vec<_>>::new();
        for (reading, _) in readings {
            let channel = reading.channel;
            if channel.device == 0
                && QUANTITIES.contains(&channel.quantity)
                && reading.quality != Quality::Null
            {
                keep_last_two(channels.entry(channel).or_default(), *reading);
            }
        }
        Self(channels)
    }

    pub(crate) fn store(self, txn: &mut Txn) -> Result<(), Error> {
        for (channel, mut readings) in self.0 {
            let key = [channel.quantity as u8, channel.kind as u8, channel.tariff];
            // Later ones give way, so that one wrong date cannot freeze the display for good.
            for stored in decode(&txn.get(&RECENT, key)?.unwrap_or_default()) {
                if readings.iter().all(|added| stored.time < added.time) {
                    keep_last_two(&mut readings, stored);
                }
            }
            let mut uplink = Uplink::new();
            if uplink.push_readings(&readings).is_ok() {
                txn.put(&RECENT, key, &uplink.as_bytes().to_vec());
            }
        }
        Ok(())
    }
}

fn keep_last_two(readings: &mut Vec<Reading>, reading: Reading) {
    readings.retain(|held| held.time != reading.time);
    readings.push(reading);
    readings.sort_by_key(|held| held.time);
    readings.drain(..readings.len().saturating_sub(2));
}

/// The newest first.
fn decode(payload: &[u8]) -> impl Iterator<Item = Reading> + use<> {
    let items = payload::decode(payload).unwrap_or_default();
    items.into_iter().rev().filter_map(|item| match item {
        Item::Reading(reading) => Some(reading),
        _ => None,
    })
}

/// The latest time among the readings last added, or 0.
pub(crate) fn last_time(txn: &Txn) -> Result<u32, Error> {
    let rows = txn.scan(&RECENT, Span::all(), MAX_CHANNELS)?;
    let times = rows
        .iter()
        .flat_map(|(_, payload)| decode(payload))
        .map(|reading| reading.time);
    Ok(times.max().unwrap_or(0))
}

/// The latest interval of import and of export, as far as each is known.
pub(crate) fn latest(txn: &Txn, now: u64) -> Result<Vec<Reading>> {
    let rows = txn.scan(&RECENT, Span::all(), MAX_CHANNELS)?;
    let intervals: Vec<_> = rows
        .iter()
        .filter_map(|(_, payload)| last_interval(payload))
        .filter(|interval| u64::from(interval.time) <= now + MAX_LEAD_SECONDS)
        .collect();
    let totals = QUANTITIES.map(|quantity| total(&intervals, quantity));
    Ok(totals.into_iter().flatten().collect())
}

/// It keeps the channel of its source, so that one from registers is not added to its twin.
fn last_interval(payload: &[u8]) -> Option<Reading> {
    let mut readings = decode(payload);
    let last = readings.next()?;
    if last.channel.kind == Kind::Interval {
        return Some(last);
    }
    let before = readings.next().filter(|_| !last.restarted)?;
    Some(Reading {
        time: before.time,
        seconds: last.time.checked_sub(before.time)?,
        value: last.value.checked_sub(before.value)?,
        ..last
    })
}

/// The total that ends last, or else the sum of the tariffs that do.
fn total(intervals: &[Reading], quantity: Quantity) -> Option<Reading> {
    let own = || {
        intervals
            .iter()
            .filter(|one| one.channel.quantity == quantity)
    };
    let newest = own().max_by_key(|one| {
        let end = u64::from(one.time) + u64::from(one.seconds);
        (end, one.channel.tariff == 0)
    })?;
    let group = |one: &Reading| {
        let is_total = one.channel.tariff == 0;
        (one.time, one.seconds, one.channel.kind, is_total)
    };
    let parts = own().filter(|one| group(one) == group(newest));
    let value = parts.map(|one| one.value).sum();
    let total = Reading {
        quality: newest.quality,
        ..Reading::interval(quantity, newest.time, newest.seconds, value)
    };
    total.is_valid().then_some(total)
}

#[cfg(test)]
mod tests {
    use gridseal_store::{Format, Store};

    use super::*;
    use crate::outbox::Outbox;

    const NOW: u32 = 1_800_000_000;

    /// What a display is told after each batch: start, length and milliwatt-hours of import.
    async fn shown(batches: &[&[Reading]]) -> Vec<Option<(u32, u32, u64)>> {
        let dir = tempfile::tempdir().unwrap();
        let format = Format {
            kind: "test",
            version: 1,
        };
        let outbox = Outbox::new(Store::open(dir.path(), format, 1 << 20).unwrap(), 1 << 20);
        let mut shown = Vec::new();
        for batch in batches {
            outbox.add(batch).await.unwrap();
            let latest = outbox.store.peek(|txn| latest(txn, NOW.into())).unwrap();
            shown.push(latest.first().map(|one| (one.time, one.seconds, one.value)));
        }
        shown
    }

    fn register(tariff: u8, time: u32, value: u64) -> Reading {
        let mut reading = Reading::register(Quantity::Import, time, value);
        reading.channel.tariff = tariff;
        reading
    }

    #[tokio::test]
    async fn tariffs_add_up_and_a_total_is_not_counted_twice() {
        let tariffs = |time, low, high| [register(1, time, low), register(2, time, high)];
        let batches: [&[Reading]; 4] = [
            &tariffs(100, 5000, 9000),
            &tariffs(160, 5010, 9030),
            &[register(0, 100, 14_000), register(0, 160, 14_040)],
            &[Reading::interval(Quantity::Import, 100, 60, 40)],
        ];
        let used = Some((100, 60, 40));
        assert_eq!(shown(&batches).await, [None, used, used, used]);
    }

    #[tokio::test]
    async fn a_new_register_or_a_sub_meter_is_not_the_homes_use() {
        let (mut swapped, mut appliance) = (register(0, 160, 900_000), register(0, 280, 900_900));
        (swapped.restarted, appliance.channel.device) = (true, 32);
        let batches: [&[Reading]; 3] = [
            &[register(0, 100, 10), swapped],
            &[register(0, 220, 900_007)],
            &[appliance],
        ];
        let used = Some((160, 60, 7));
        assert_eq!(shown(&batches).await, [None, used, used]);
    }

    #[tokio::test]
    async fn a_wrong_date_does_not_stick() {
        let at = |time| [Reading::interval(Quantity::Import, time, 60, 5)];
        let shown = shown(&[&at(NOW + 86_400), &at(NOW - 60)]).await;
        assert_eq!(shown, [None, Some((NOW - 60, 60, 5))]);
    }
}
