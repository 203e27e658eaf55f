//! A made-up household, for trying the system out.

use std::f64::consts::PI;
use std::time::Duration;

use anyhow::Result;
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_store::{Error, Table};

use super::Surroundings;
use crate::agent::Until;

const DAY: u32 = 86_400;
const DEFAULT_INTERVAL: u32 = 1800;
/// Up to when the simulation has reported.
const SIMULATED: Table<u32> = Table::new("simulated until");

/// A home with morning and evening peaks, and on every other roof solar panels. The same seed and
/// time always give the same readings.
#[derive(Clone, Copy, Debug)]
pub struct Household {
    seed: u64,
}

impl Household {
    pub fn new(seed: u64) -> Self {
        Self { seed }
    }

    /// Import and export in the interval from `start`, in whole watt-hours.
    pub fn readings(self, start: u32, seconds: u32) -> [Reading; 2] {
        self.limited(start, seconds, f64::INFINITY)
    }

    fn limited(self, start: u32, seconds: u32, limit_watts: f64) -> [Reading; 2] {
        let watts = self
            .net_watts(start + seconds / 2)
            .clamp(-limit_watts, limit_watts);
        let reading = |quantity, watts: f64| {
            Reading::interval(
                quantity,
                start,
                seconds,
                (watts.max(0.0) * f64::from(seconds) / 3600.0).round() as u64 * 1000,
            )
        };
        [
            reading(Quantity::Import, watts),
            reading(Quantity::Export, -watts),
        ]
    }

    fn net_watts(self, time: u32) -> f64 {
        let hour = f64::from(time % DAY) / 3600.0;
        let peak = |at: f64, width: f64| (-((hour - at) / width).powi(2)).exp();
        let load = (140.0 + 600.0 * peak(7.5, 1.0) + 1100.0 * peak(19.0, 2.0))
            * (0.7 + 0.6 * self.noise(0))
            * (0.6 + 0.8 * self.noise(time));
        let daylight = if (7.0..17.0).contains(&hour) {
            ((hour - 7.0) / 10.0 * PI).sin()
        } else {
            0.0
        };
        let clear_sky = 0.3 + 0.7 * self.noise(time / DAY);
        load - (self.seed % 2) as f64 * 2200.0 * daylight * clear_sky
    }

    /// In 0..1, from the SplitMix64 mixer.
    fn noise(self, index: u32) -> f64 {
        let mut bits = (self.seed << 32 ^ u64::from(index)).wrapping_add(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((bits ^ bits >> 31) >> 11) as f64 / (1u64 << 53) as f64
    }
}

/// Reports each interval as it ends, and obeys the commands that the meter has executed.
pub(super) fn simulate(
    meter_name: &str,
    surroundings: Surroundings,
    interval: Option<u32>,
    until: Until,
) -> impl Future<Output = Result<()>> + use<> {
    let Surroundings {
        outbox,
        clock,
        controls,
        ..
    } = surroundings;
    let household = Household::new(meter_name.bytes().fold(0, |seed: u64, byte| {
        seed.wrapping_mul(31).wrapping_add(byte.into())
    }));
    async move {
        clock.until_set().await;
        let day_ago = (clock.now() - DAY) / DEFAULT_INTERVAL * DEFAULT_INTERVAL;
        let mut next = outbox
            .store
            .peek(|txn| txn.get(&SIMULATED, ""))?
            .unwrap_or(day_ago);
        let mut reads_asked = controls.borrow().reads_asked;
        loop {
            let (state, now) = (*controls.borrow(), clock.now());
            let interval = state
                .report_interval
                .or(interval)
                .unwrap_or(DEFAULT_INTERVAL)
                .max(1);
            let limit = if state.disconnected {
                0.0
            } else {
                state.load_limit_watts.map_or(f64::INFINITY, f64::from)
            };
            let read_now =
                std::mem::replace(&mut reads_asked, state.reads_asked) != state.reads_asked;
            let mut readings = Vec::new();
            while next < now {
                // The past comes in half hours, however short the interval is.
                let step = if now - next > DEFAULT_INTERVAL {
                    interval.max(DEFAULT_INTERVAL)
                } else {
                    interval
                };
                let end = (next / step + 1) * step;
                if end > now && !read_now {
                    break;
                }
                readings.extend(household.limited(next, end.min(now) - next, limit));
                next = end.min(now);
            }
            if !readings.is_empty() {
                outbox.add(&readings).await?;
                let noted = outbox.store.write(move |txn| {
                    txn.put(&SIMULATED, "", &next);
                    Ok::<_, Error>(())
                });
                noted.await?;
            }
            if until == Until::Delivered {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }
}
