//! Which of a meter's channels make up its total.

use std::collections::BTreeMap;

use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};

use super::{Consumption, Step};

/// Unbroken stretches that are told apart; a further one counts as joined to a neighbour.
const MAX_STRETCHES: usize = 65_536;

/// Channels of one rank add up; a lower rank is preferred to a higher one.
fn rank(channel: Channel) -> (Kind, bool) {
    (channel.kind, channel.tariff != 0)
}

/// Those of a meter's `channels` whose use adds up to its total of `quantity`: no sub-meters,
/// intervals rather than registers, and the total rather than its tariffs.
///
/// For a meter whose channels change over time, [`Total`] applies the rule at each moment.
pub fn counted_channels(
    channels: impl IntoIterator<Item = Channel>,
    quantity: Quantity,
) -> Vec<Channel> {
    let mut own: Vec<_> = channels
        .into_iter()
        .filter(|c| c.device == 0 && c.quantity == quantity)
        .collect();
    own.sort();
    own.dedup();
    let best = own.first().copied().map(rank);
    own.retain(|channel| Some(rank(*channel)) == best);
    own
}

/// One meter's use, with nothing counted twice.
///
/// It follows the rule of [`counted_channels`], but lets a lesser channel fill the time for which
/// no better one has data, as when a year from a file is followed by a live port.
#[derive(Debug, Default)]
pub struct Total {
    consumption: Consumption,
    group: Option<(Quantity, (Kind, bool))>,
    /// The time that better channels of the quantity cover, and that the present rank does.
    taken: Stretches,
    taking: Stretches,
    sums: BTreeMap<Quantity, u128>,
}

impl Total {
    /// Takes the meter's readings, ordered by channel and then time, and returns the use that
    /// counts, as an interval.
    pub fn push(&mut self, reading: Reading) -> Option<Reading> {
        let channel = reading.channel;
        if channel.device != 0 {
            return None;
        }
        let group = (channel.quantity, rank(channel));
        match self.group.replace(group) {
            Some(last) if last == group => {}
            Some((quantity, _)) if quantity == channel.quantity => {
                for (start, end) in std::mem::take(&mut self.taking).0 {
                    self.taken.add(start, end);
                }
            }
            _ => (self.taken, self.taking) = Default::default(),
        }
        let sum = self.sums.entry(channel.quantity).or_default();
        let Step::Used(used) = self.consumption.push(reading)? else {
            return None;
        };
        let (start, end) = (used.time, used.time.saturating_add(used.seconds));
        if self.taken.overlaps(start, end) {
            return None;
        }
        if used.quality != Quality::Null || used.value > 0 {
            self.taking.add(start, end);
        }
        *sum += u128::from(used.value);
        Some(used)
    }

    /// The use of `quantity` so far, or `None` if the meter has no reading of it.
    pub fn of(&self, quantity: Quantity) -> Option<u128> {
        self.sums.get(&quantity).copied()
    }
}

/// Disjoint stretches of time: the end of each, by its start.
#[derive(Debug, Default)]
struct Stretches(BTreeMap<u32, u32>);

impl Stretches {
    fn overlaps(&self, start: u32, end: u32) -> bool {
        self.0
            .range(..end)
            .next_back()
            .is_some_and(|(_, last)| *last > start)
    }

    fn add(&mut self, mut start: u32, mut end: u32) {
        while let Some((&first, &last)) = self.0.range(..=end).next_back() {
            if last < start && self.0.len() < MAX_STRETCHES {
                break;
            }
            self.0.remove(&first);
            (start, end) = (start.min(first), end.max(last));
        }
        if self.0.len() >= MAX_STRETCHES
            && let Some((_, last)) = self.0.pop_first()
        {
            end = end.max(last);
        }
        self.0.insert(start, end);
    }
}
