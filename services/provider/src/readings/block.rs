//! The stored form of up to [`MAX_READINGS`] readings of one channel, in order of time.

use gridseal_api::{Error, Result};
use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};

use super::{ItemId, Stored};

/// Keeps a block near 1 KiB: cheap to correct, and large enough to hide the cost of its key.
pub(super) const MAX_READINGS: usize = 256;
const RESTARTED: i64 = 1 << 4;
/// The meter announced the opposite of [`RESTARTED`].
const ANNOUNCED_OTHERWISE: i64 = 1 << 5;
const VOIDED: i64 = 1 << 6;

/// One column for each field, of the differences between neighbours. But for the values those are
/// mostly the same, so they are stored as runs: a difference, and how often it comes.
#[derive(PartialEq, prost::Message)]
pub(crate) struct Block {
    #[prost(sint64, repeated, tag = "1")]
    times: Vec<i64>,
    #[prost(sint64, repeated, tag = "2")]
    seconds: Vec<i64>,
    /// In multiples of `scale`, and not in runs.
    #[prost(sint64, repeated, tag = "3")]
    values: Vec<i64>,
    /// The quality's code, plus the bits above.
    #[prost(sint64, repeated, tag = "4")]
    flags: Vec<i64>,
    #[prost(sint64, repeated, tag = "5")]
    received: Vec<i64>,
    #[prost(uint64, tag = "6")]
    scale: u64,
    /// From `received` to the latest copy. From here on, a column is empty if all 0.
    #[prost(sint64, repeated, tag = "7")]
    confirmed_after: Vec<i64>,
    #[prost(sint64, repeated, tag = "8")]
    enrolments: Vec<i64>,
    #[prost(sint64, repeated, tag = "9")]
    equipment: Vec<i64>,
    #[prost(sint64, repeated, tag = "10")]
    versions: Vec<i64>,
    /// From the first enrolment to that of the value.
    #[prost(sint64, repeated, tag = "11")]
    enrolled_after: Vec<i64>,
    #[prost(sint64, repeated, tag = "12")]
    series: Vec<i64>,
    #[prost(sint64, repeated, tag = "13")]
    item_numbers: Vec<i64>,
    #[prost(sint64, repeated, tag = "14")]
    loaded: Vec<i64>,
}

impl Block {
    pub(super) fn pack(readings: &[Stored]) -> Self {
        let divides_all = |scale: &u64| {
            readings
                .iter()
                .all(|stored| stored.reading.value % scale == 0)
        };
        let scale = [10_000, 1000, 100, 10]
            .into_iter()
            .find(divides_all)
            .unwrap_or(1);
        let runs = |field: fn(&Stored) -> i64| {
            let mut runs = Vec::new();
            for step in differences(readings.iter().map(field)) {
                match &mut runs[..] {
                    [.., last, count] if *last == step => *count += 1,
                    _ => runs.extend([step, 1]),
                }
            }
            runs
        };
        let optional = |field: fn(&Stored) -> i64| {
            if readings.iter().any(|stored| field(stored) != 0) {
                runs(field)
            } else {
                Vec::new()
            }
        };
        Self {
            times: runs(|stored| stored.reading.time.into()),
            seconds: runs(|stored| stored.reading.seconds.into()),
            values: differences(
                readings
                    .iter()
                    .map(|stored| (stored.reading.value / scale) as i64),
            )
            .collect(),
            flags: runs(|stored| {
                let Reading {
                    quality, restarted, ..
                } = stored.reading;
                quality as i64
                    + RESTARTED * i64::from(restarted)
                    + ANNOUNCED_OTHERWISE * i64::from(stored.announced_restart != restarted)
                    + VOIDED * i64::from(stored.is_voided)
            }),
            received: runs(|stored| stored.received_at as i64),
            scale,
            confirmed_after: optional(|stored| (stored.confirmed_at - stored.received_at) as i64),
            enrolments: optional(|stored| stored.enrolment.into()),
            equipment: optional(|stored| stored.equipment.into()),
            enrolled_after: optional(|stored| (stored.enrolment - stored.first_enrolment).into()),
            versions: optional(|stored| stored.version.into()),
            series: optional(|stored| stored.item.series as i64),
            item_numbers: optional(|stored| stored.item.number.into()),
            loaded: optional(|stored| stored.loaded.into()),
        }
    }

    pub(super) fn unpack(&self, channel: Channel) -> Result<Vec<Stored>> {
        let mut columns = [
            &self.times,
            &self.seconds,
            &self.flags,
            &self.received,
            &self.confirmed_after,
            &self.enrolments,
            &self.equipment,
            &self.versions,
            &self.enrolled_after,
            &self.series,
            &self.item_numbers,
            &self.loaded,
        ]
        .map(|runs| {
            sums(
                runs.chunks_exact(2)
                    .flat_map(|run| std::iter::repeat_n(run[0], run[1] as usize)),
            )
        });
        let row = |value: i64| {
            let [
                time,
                seconds,
                flags,
                received,
                confirmed_after,
                enrolment,
                equipment,
                version,
                enrolled_after,
                series,
                item_number,
                loaded,
            ] = columns.each_mut().map(Iterator::next);
            let reading = Reading {
                channel,
                time: time?.try_into().ok()?,
                seconds: seconds?.try_into().ok()?,
                value: u64::try_from(value).ok()?.checked_mul(self.scale)?,
                quality: Quality::from_code((flags? % RESTARTED).try_into().ok()?)?,
                restarted: flags? & RESTARTED != 0,
            };
            let received_at: u64 = received?.try_into().ok()?;
            Some(Stored {
                reading,
                received_at,
                confirmed_at: received_at
                    .checked_add(confirmed_after.unwrap_or(0).try_into().ok()?)?,
                enrolment: enrolment.unwrap_or(0).try_into().ok()?,
                first_enrolment: enrolment
                    .unwrap_or(0)
                    .checked_sub(enrolled_after.unwrap_or(0))?
                    .try_into()
                    .ok()?,
                equipment: equipment.unwrap_or(0).try_into().ok()?,
                version: version.unwrap_or(0).try_into().ok()?,
                announced_restart: reading.restarted != (flags? & ANNOUNCED_OTHERWISE != 0),
                item: ItemId {
                    series: series.unwrap_or(0).try_into().ok()?,
                    number: item_number.unwrap_or(0).try_into().ok()?,
                },
                loaded: loaded.unwrap_or(0).try_into().ok()?,
                is_voided: flags? & VOIDED != 0,
            })
        };
        // With room for the reading that is usually added next.
        let mut readings = Vec::with_capacity(self.len() + 1);
        for stored in sums(self.values.iter().copied()).map(row) {
            readings.push(stored.ok_or_else(damaged)?);
        }
        Ok(readings)
    }

    pub(super) fn len(&self) -> usize {
        self.values.len()
    }

    /// The time of its oldest reading.
    pub(super) fn first_time(&self) -> u64 {
        self.times.first().map_or(0, |time| *time as u64)
    }

    /// The time of its newest reading.
    pub(super) fn last_time(&self) -> u64 {
        let runs = self.times.chunks_exact(2);
        sums(runs.map(|run| run[0].wrapping_mul(run[1])))
            .last()
            .unwrap_or(0) as u64
    }
}

fn differences(values: impl Iterator<Item = i64>) -> impl Iterator<Item = i64> {
    values.scan(0, |last, next| Some(next - std::mem::replace(last, next)))
}

fn sums(differences: impl Iterator<Item = i64>) -> impl Iterator<Item = i64> {
    differences.scan(0i64, |sum, difference| {
        *sum = sum.wrapping_add(difference);
        Some(*sum)
    })
}

/// A channel and a time, which sort as their bytes do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(super) channel: Channel,
    pub(super) time: u32,
}

impl Position {
    pub(crate) fn of(stored: &Stored) -> Self {
        Self {
            channel: stored.reading.channel,
            time: stored.reading.time,
        }
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let Channel {
            device,
            quantity,
            kind,
            tariff,
        } = self.channel;
        [
            [device, quantity as u8, kind as u8, tariff],
            self.time.to_be_bytes(),
        ]
        .concat()
    }

    /// Reads the position at the end of `bytes`.
    pub(crate) fn ending(bytes: &[u8]) -> Option<Self> {
        let [device, quantity, kind, tariff, time @ ..] = *bytes.last_chunk::<8>()?;
        let kind = *[Kind::Interval, Kind::Register].get(usize::from(kind))?;
        Some(Self {
            channel: Channel {
                device,
                quantity: Quantity::from_code(quantity)?,
                kind,
                tariff,
            },
            time: u32::from_be_bytes(time),
        })
    }
}

pub(super) fn damaged() -> Error {
    gridseal_store::Error::Damaged("a block of readings".into()).into()
}
