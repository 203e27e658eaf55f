//! The stored form of up to [`MAX_READINGS`] readings of one channel, in order of time.

use gridseal_api::{Error, Result};
use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};

use super::Stored;

/// Keeps a block near 2 KiB: cheap to rewrite, and large enough to hide the cost of its key.
pub(super) const MAX_READINGS: usize = 256;
const RESTARTED: i64 = 1 << 4;

/// One column for each field, holding the differences between neighbours, which are small.
#[derive(prost::Message)]
pub(crate) struct Block {
    #[prost(sint64, repeated, tag = "1")]
    times: Vec<i64>,
    #[prost(sint64, repeated, tag = "2")]
    seconds: Vec<i64>,
    #[prost(sint64, repeated, tag = "3")]
    values: Vec<i64>,
    /// The quality's code, plus [`RESTARTED`].
    #[prost(sint64, repeated, tag = "4")]
    flags: Vec<i64>,
    #[prost(sint64, repeated, tag = "5")]
    received: Vec<i64>,
}

impl Block {
    pub(super) fn pack(readings: &[Stored]) -> Self {
        let column = |field: fn(&Stored) -> i64| {
            readings
                .iter()
                .map(field)
                .scan(0, |last, next| Some(next - std::mem::replace(last, next)))
                .collect()
        };
        Self {
            times: column(|stored| stored.reading.time.into()),
            seconds: column(|stored| stored.reading.seconds.into()),
            values: column(|stored| stored.reading.value as i64),
            flags: column(|stored| {
                stored.reading.quality as i64 + RESTARTED * i64::from(stored.reading.restarted)
            }),
            received: column(|stored| stored.received_at as i64),
        }
    }

    pub(super) fn unpack(&self, channel: Channel) -> Result<Vec<Stored>> {
        let columns = [
            &self.times,
            &self.seconds,
            &self.values,
            &self.flags,
            &self.received,
        ];
        let mut sums = [0i64; 5];
        let row = |index: usize| {
            for (sum, column) in sums.iter_mut().zip(columns) {
                *sum = sum.checked_add(*column.get(index)?)?;
            }
            let [time, seconds, value, flags, received] = sums;
            let reading = Reading {
                channel,
                time: time.try_into().ok()?,
                seconds: seconds.try_into().ok()?,
                value: value.try_into().ok()?,
                quality: Quality::from_code((flags % RESTARTED).try_into().ok()?)?,
                restarted: flags & RESTARTED != 0,
            };
            Some(Stored {
                reading,
                received_at: received.try_into().ok()?,
            })
        };
        (0..self.times.len())
            .map(row)
            .collect::<Option<_>>()
            .ok_or_else(damaged)
    }

    pub(super) fn len(&self) -> usize {
        self.times.len()
    }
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
