//! What a handshake costs each side. Both ends run in turn on one thread with no I/O, the
//! contenders take turns so that they share whatever else the machine is doing, and each figure is
//! the median of its handshakes.

mod ours;
mod tls;

use std::time::{Duration, Instant};

use anyhow::Result;
use gridseal_protocol::Suite;

/// The radio of the LAKA paper, in microjoules per bit.
const SENDING: f64 = 0.72;
const RECEIVING: f64 = 0.81;

/// One handshake. For a link, the lower service stands in the meter's place.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub station: Duration,
    pub meter: Duration,
    pub bytes_up: usize,
    pub bytes_down: usize,
}

impl Cost {
    /// What the meter's radio spends.
    pub fn radio_microjoules(&self) -> f64 {
        8.0 * (self.bytes_up as f64 * SENDING + self.bytes_down as f64 * RECEIVING)
    }
}

/// A name, and a way to run one complete handshake.
pub type Contender = (&'static str, Box<dyn FnMut() -> Result<Cost>>);

/// The four suites, `link`, and mutual TLS 1.3.
pub fn contenders() -> Result<Vec<Contender>> {
    Suite::ALL
        .map(ours::suite)
        .into_iter()
        .chain([ours::link(), tls::mutual()])
        .collect()
}

/// Runs `rounds` handshakes of each contender.
pub fn compare(mut contenders: Vec<Contender>, rounds: usize) -> Result<Vec<(&'static str, Cost)>> {
    let mut costs = vec![Vec::new(); contenders.len()];
    for _ in 0..rounds.max(1) {
        for ((_, handshake), costs) in contenders.iter_mut().zip(&mut costs) {
            costs.push(handshake()?);
        }
    }
    let typical = |costs: Vec<Cost>| Cost {
        station: median(&costs, |cost| cost.station),
        meter: median(&costs, |cost| cost.meter),
        bytes_up: median(&costs, |cost| cost.bytes_up),
        bytes_down: median(&costs, |cost| cost.bytes_down),
    };
    Ok(contenders
        .iter()
        .map(|(name, _)| *name)
        .zip(costs.into_iter().map(typical))
        .collect())
}

/// Does `work`, and adds the time that it takes to `total`.
pub fn timed<T>(total: &mut Duration, work: impl FnOnce() -> T) -> T {
    let started = Instant::now();
    let value = work();
    *total += started.elapsed();
    value
}

fn median<T: Ord + Copy>(costs: &[Cost], field: impl Fn(&Cost) -> T) -> T {
    let mut values: Vec<_> = costs.iter().map(field).collect();
    *values.select_nth_unstable(costs.len() / 2).1
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_contender_completes_its_handshakes_with_the_bytes_of_its_frames() {
        let costs = super::compare(super::contenders().unwrap(), 40).unwrap();
        let bytes: Vec<_> = costs
            .iter()
            .map(|(name, cost)| (*name, cost.bytes_up + cost.bytes_down))
            .collect();
        assert!(
            matches!(
                bytes[..],
                [
                    ("peas", 102),
                    ("laka", 134),
                    ("salem", 222),
                    ("ban", 102),
                    ("link", 300..500),
                    ("tls13", 1000..2000)
                ]
            ),
            "{bytes:?}"
        );
    }
}
