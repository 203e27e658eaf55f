//! One half-duplex channel of 1 kbit/s. Frames that overlap are both lost.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::ChaCha8Rng;

pub(crate) const BITS_PER_SECOND: u32 = 1000;
pub(crate) const PREAMBLE: Duration = Duration::from_millis(64);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    Meter,
    Station,
}

struct Transmission {
    from: Side,
    start: Duration,
    end: Duration,
    frame: Vec<u8>,
    is_lost: bool,
}

#[derive(Default)]
pub(crate) struct Air {
    /// The share of frames that are lost, each way.
    pub(crate) loss: f64,
    under_way: Vec<Transmission>,
    /// When each of the meter's frames began and ended.
    meters: Vec<(Duration, Duration)>,
}

impl Air {
    /// A modem sends a frame as a serial line has it, after whatever it is sending already.
    pub(crate) fn send(&mut self, from: Side, frame: Vec<u8>, now: Duration, rng: &mut ChaCha8Rng) {
        let own = self.under_way.iter().filter(|other| other.from == from);
        let start = own.map(|other| other.end).fold(now, Duration::max);
        let bits = 8 * gridseal_device::framing::encode(&frame).len() as u64;
        let end = start + PREAMBLE + Duration::from_secs(bits) / BITS_PER_SECOND;
        let mut is_lost = rng.random_bool(self.loss);
        for other in &mut self.under_way {
            if other.start < end && start < other.end {
                (other.is_lost, is_lost) = (true, true);
            }
        }
        if from == Side::Meter {
            self.meters.push((start, end));
        }
        self.under_way.push(Transmission {
            from,
            start,
            end,
            frame,
            is_lost,
        });
    }

    pub(crate) fn next_end(&self) -> Option<Duration> {
        self.under_way.iter().map(|it| it.end).min()
    }

    /// The frames that have got through by `now`, and who sent them.
    pub(crate) fn arrivals(&mut self, now: Duration) -> Vec<(Side, Vec<u8>)> {
        let ended = self.under_way.extract_if(.., |it| it.end <= now);
        let whole = ended.filter(|it| !it.is_lost);
        whole.map(|it| (it.from, it.frame)).collect()
    }

    /// The meter's airtime in its busiest hour, wherever that begins. One such hour begins with a frame.
    pub(crate) fn busiest_hour(&self) -> Duration {
        let hour_from = |first: usize| {
            let limit = self.meters[first].0 + Duration::from_secs(3600);
            let within = self.meters[first..].iter().take_while(|it| it.0 < limit);
            within.map(|(start, end)| limit.min(*end) - *start).sum()
        };
        (0..self.meters.len()).map(hour_from).max().unwrap()
    }
}
