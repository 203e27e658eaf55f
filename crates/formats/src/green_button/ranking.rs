//! A feed may give the same energy several times: by day and by hour, as net and by direction, as
//! volume and as heat. Its values are held to its end, and the best series go first.

use std::collections::{BTreeSet, HashMap, VecDeque};

use gridseal_protocol::reading::{Channel, Kind, Quantity, Reading};

use crate::sink::{Meter, Sink};

/// Values that are held, in 12 MiB. A longer feed is ranked in stretches of this many.
const MAX_HELD: usize = 220_000;

/// Lower is better: whether a value is derived from another quantity, and how coarse it is.
type Rank = (bool, u32);

pub(super) struct Candidate {
    pub(super) meter: Meter,
    pub(super) line: u32,
    pub(super) reading: Reading,
    /// For a net value, the direction in which nothing is left over.
    pub(super) opposite: Option<Quantity>,
    /// A volume of gas that was worked out from its energy.
    pub(super) is_converted: bool,
}

impl Candidate {
    fn rank(&self) -> Rank {
        // Days of 23 to 25 hours share a power of two, as do months.
        let coarseness = self.reading.seconds.checked_ilog2().unwrap_or(0);
        (self.opposite.is_some() || self.is_converted, coarseness)
    }
}

#[derive(Default)]
pub(super) struct Ranking {
    held: VecDeque<Candidate>,
    is_releasing: bool,
    best: HashMap<(u32, Channel), Rank>,
    /// The tariffs in which a meter has a series of its own for a quantity.
    directed: HashMap<(u32, Quantity), BTreeSet<u8>>,
}

impl Ranking {
    pub(super) fn push(&mut self, candidate: Candidate) {
        self.held.push_back(candidate);
    }

    /// Passes on up to `count` values if the feed has ended or there is no room, and says whether it did.
    pub(super) fn release(&mut self, count: usize, is_at_end: bool, sink: &mut Sink) -> bool {
        if !self.is_releasing && (is_at_end || self.held.len() >= MAX_HELD) {
            let order = |candidate: &Candidate| (candidate.meter.number, candidate.rank());
            self.held.make_contiguous().sort_by_key(order);
            self.is_releasing = true;
        }
        self.is_releasing &= !self.held.is_empty();
        if self.is_releasing {
            let batch: Vec<_> = self.held.drain(..count.min(self.held.len())).collect();
            batch
                .iter()
                .for_each(|candidate| self.pass_on(candidate, sink));
        }
        self.is_releasing
    }

    /// How much of the interval of `candidate` the feed's own series of `quantity` cover.
    fn directed_seconds(&self, candidate: &Candidate, quantity: Quantity, sink: &Sink) -> u64 {
        let Candidate { meter, reading, .. } = candidate;
        let covered = |tariff: &u8| {
            let channel = Channel {
                quantity,
                tariff: *tariff,
                ..reading.channel
            };
            u64::from(sink.covered_seconds(
                meter,
                &Reading {
                    channel,
                    ..*reading
                },
            ))
        };
        let tariffs = self.directed.get(&(meter.number, quantity));
        tariffs.into_iter().flatten().map(covered).sum()
    }

    fn pass_on(&mut self, candidate: &Candidate, sink: &mut Sink) {
        let Candidate { meter, reading, .. } = candidate;
        if let Some(opposite) = candidate.opposite {
            let [own, other] = [reading.channel.quantity, opposite]
                .map(|quantity| self.directed_seconds(candidate, quantity, sink));
            if own >= u64::from(reading.seconds) || reading.value == 0 && own + other > 0 {
                return sink.unread(
                    1,
                    "net energy is not read where the feed has it by direction",
                );
            } else if own + other > 0 {
                let message = "the net value has energy that the feed's series by direction lack, and cannot be added to them";
                return sink.never_stray(candidate.line.into(), message);
            }
        } else if reading.channel.kind == Kind::Interval {
            let tariffs = self
                .directed
                .entry((meter.number, reading.channel.quantity));
            tariffs.or_default().insert(reading.channel.tariff);
        }
        let rank = candidate.rank();
        let channels = [reading.channel.quantity]
            .into_iter()
            .chain(candidate.opposite);
        let is_outranked = channels.fold(false, |is_outranked, quantity| {
            let channel = Channel {
                quantity,
                ..reading.channel
            };
            let best = self.best.entry((meter.number, channel)).or_insert(rank);
            *best = rank.min(*best);
            is_outranked || *best < rank
        });
        if is_outranked && sink.covered_seconds(meter, reading) == reading.seconds {
            return sink.unread(
                1,
                "values are not read where the feed has the same in a finer series",
            );
        }
        sink.net_reading(meter, candidate.line.into(), *reading, candidate.opposite);
    }
}
