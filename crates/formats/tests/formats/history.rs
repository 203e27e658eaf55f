//! Seeded histories with every fault that the calculation of use knows, and that calculation run
//! on readings in memory. The system tests use this file too.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ops::Range;

use gridseal_formats::series::{self, Figure, Periods, Piece, Source};
use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const MINUTES: u32 = 7 * 24 * 60;

/// A meter's readings, by channel and then time.
pub(crate) struct History(pub(crate) Vec<Reading>);

impl History {
    pub(crate) fn new(readings: impl IntoIterator<Item = Reading>) -> Self {
        let by_place = |reading: Reading| ((reading.channel, reading.time), reading);
        let sorted: BTreeMap<_, _> = readings.into_iter().map(by_place).collect();
        Self(sorted.into_values().collect())
    }

    /// A week of 2024 in which Europe changes its clocks and a month ends.
    pub(crate) fn times(seed: u64) -> Range<u32> {
        // 27 March and 26 October.
        let start = [1_711_497_600, 1_729_900_800][seed as usize % 2];
        start..start + MINUTES * 60
    }

    /// Some of: intervals and registers, of the total and of two tariffs, a sub-meter, and gas.
    pub(crate) fn random(seed: u64) -> Self {
        let (mut rng, start) = (StdRng::seed_from_u64(seed), Self::times(seed).start);
        let mut readings = Vec::new();
        let import = |kind, tariff| Channel {
            tariff,
            ..Channel::total(Quantity::Import, kind)
        };
        let sub_meter = Channel {
            device: 1,
            ..import(Kind::Interval, 0)
        };
        let groups = [
            vec![import(Kind::Interval, 0)],
            vec![import(Kind::Interval, 1), import(Kind::Interval, 2)],
            vec![import(Kind::Register, 0)],
            vec![import(Kind::Register, 1), import(Kind::Register, 2)],
            vec![sub_meter, Channel::total(Quantity::Gas, Kind::Register)],
        ];
        let certain = rng.random_range(0..4);
        for (index, group) in groups.into_iter().enumerate() {
            if index != certain && rng.random_bool(0.5) {
                continue;
            }
            let spacing = 60 * [5, 15, 30, 60, 60, 180, 1440][rng.random_range(0..7)];
            let first = start + rng.random_range(0..2) * rng.random_range(0..86_400);
            for channel in group {
                // Now and then one tariff begins late or stops early.
                let [late, early] = [(); 2].map(|()| 86_400 * u32::from(rng.random_bool(0.2)));
                let times = first + late..start + MINUTES * 60 - early;
                readings.extend(faulty_series(&mut rng, channel, times, spacing));
            }
        }
        Self::new(readings)
    }

    pub(crate) fn channels(&self, quantity: Quantity) -> Vec<Channel> {
        let mut channels: Vec<_> = self.0.iter().map(|reading| reading.channel).collect();
        channels.dedup();
        channels.retain(|channel| channel.device == 0 && channel.quantity == quantity);
        channels
    }

    /// Counted `window` readings at a time.
    pub(crate) fn pieces(
        &self,
        quantity: Quantity,
        mut times: Range<u32>,
        window: usize,
    ) -> Vec<Piece> {
        let (channels, mut pieces) = (self.channels(quantity), Vec::new());
        while !times.is_empty() {
            let Ok(counted) = series::count(&mut &*self, &channels, times.clone(), window);
            pieces.extend(counted.pieces);
            times.start = counted.end;
        }
        pieces
    }

    /// The figure of every period, by its start.
    pub(crate) fn figures(
        &self,
        quantity: Quantity,
        mut periods: Periods,
        window: usize,
    ) -> BTreeMap<u32, Figure> {
        let range = periods.range.clone();
        let empty = |period: Range<u32>| (period.start, Figure::default());
        let mut figures: BTreeMap<_, _> = periods.starting_at(range.start).map(empty).collect();
        let pieces = self.pieces(quantity, range, window);
        let Ok(()) = periods.share_out::<Infallible>(&pieces, |period, figure| {
            *figures.get_mut(&period.start).unwrap() += figure;
            Ok(())
        });
        figures
    }

    fn position(&self, channel: Channel, time: u64) -> usize {
        (self.0).partition_point(|r| (r.channel, u64::from(r.time)) < (channel, time))
    }
}

impl Source for &History {
    type Error = Infallible;

    fn read(
        &mut self,
        channel: Channel,
        times: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Reading>, Infallible> {
        let found = &self.0[self.position(channel, times.start)..self.position(channel, times.end)];
        Ok(found.iter().take(limit).copied().collect())
    }

    fn read_before(
        &mut self,
        channel: Channel,
        end: u64,
        limit: usize,
    ) -> Result<Vec<Reading>, Infallible> {
        let found = &self.0[self.position(channel, 0)..self.position(channel, end)];
        Ok(found.iter().rev().take(limit).copied().collect())
    }

    /// A provider's default: 1,000 kWh an hour for a register, and 100 times that for intervals.
    fn is_possible(&self, kind: Kind, amount: u64, seconds: u32) -> bool {
        let per_hour = if kind == Kind::Register {
            10u128.pow(9)
        } else {
            10u128.pow(11)
        };
        u128::from(amount) * 3600 <= per_hour * u128::from(seconds.max(300))
    }
}

fn faulty_series(
    rng: &mut StdRng,
    channel: Channel,
    times: Range<u32>,
    spacing: u32,
) -> Vec<Reading> {
    const IMPOSSIBLE: u64 = 1 << 44;
    let (mut readings, mut time, mut register) = (Vec::new(), times.start, 5_000_000);
    while time + spacing <= times.end {
        let used = rng.random_range(0..2) * rng.random_range(0..u64::from(spacing) * 300);
        let mut reading = Reading {
            channel,
            ..match channel.kind {
                Kind::Interval => Reading::interval(channel.quantity, time, spacing, used),
                Kind::Register => Reading::register(channel.quantity, time, register),
            }
        };
        // About two of each fault in a week.
        let faults = (times.len() as u32 / spacing / 2).max(14);
        match (rng.random_range(0..faults), channel.kind) {
            (0, _) => time += spacing * rng.random_range(1..40) % 150_000,
            (1, _) => reading.quality = Quality::Estimated,
            (2, _) => (reading.quality, reading.value) = (Quality::Null, 0),
            (3, _) => reading.value += IMPOSSIBLE,
            (4, Kind::Interval) => {
                reading.seconds = (spacing * rng.random_range(2..30)).min(times.end - time)
            }
            (5, Kind::Interval) => time -= spacing / 3,
            (6, Kind::Interval) => {
                (reading.quality, reading.seconds) = (Quality::Substituted, times.end - time)
            }
            (4, Kind::Register) => reading.value = 0,
            (5, Kind::Register) => register = rng.random_range(0..1000),
            (6, Kind::Register) => {
                register = rng.random_range(0..9_000_000);
                (reading.value, reading.restarted) = (register, true);
            }
            (7, Kind::Register) => {
                (reading.quality, reading.value) = (Quality::ClockSuspect, register + 2 * used)
            }
            (8, Kind::Register) => register += IMPOSSIBLE,
            _ => {}
        }
        readings.push(reading);
        (time, register) = (time + spacing, register + used);
    }
    readings
}
