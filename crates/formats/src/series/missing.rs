//! The gaps of a whole meter, whose channels may take turns.

use std::collections::BTreeMap;

use gridseal_protocol::reading::{Channel, Kind, Quantity, Reading};

use super::{Gap, Gaps};
use crate::Error;

const MAX_GAPS: usize = 1_000_000;

/// A gap, and the length of the interval next to it.
type Hole = (u32, u32, Option<u32>);

/// Finds the time in which no channel of a quantity has data. Sub-meters do not count.
#[derive(Debug)]
pub struct Missing {
    from: Option<u32>,
    to: Option<u32>,
    register_spacing: u32,
    open: Option<Open>,
    quantities: BTreeMap<Quantity, Known>,
}

/// The channel that is being read.
#[derive(Debug)]
struct Open {
    channel: Channel,
    gaps: Gaps,
    holes: Vec<Hole>,
    interval: Option<u32>,
    first: u32,
    last: u32,
}

/// What the channels so far have in common.
#[derive(Debug)]
struct Known {
    holes: Vec<Hole>,
    first: u32,
    last: u32,
}

impl Missing {
    /// As [`Gaps::new`]; an open end is the quantity's first or last reading.
    pub fn new(from: Option<u32>, to: Option<u32>, register_spacing: u32) -> Self {
        Self {
            from,
            to,
            register_spacing,
            open: None,
            quantities: BTreeMap::new(),
        }
    }

    /// Takes the meter's readings, ordered by channel and then time.
    pub fn push(&mut self, reading: Reading) -> Result<(), Error> {
        let channel = reading.channel;
        if channel.device != 0 {
            return Ok(());
        }
        if self.open.as_ref().is_some_and(|o| o.channel != channel) {
            self.close();
        }
        let (from, to) = (self.from.or(Some(0)), self.to.or(Some(u32::MAX)));
        let open = self.open.get_or_insert_with(|| Open {
            channel,
            gaps: Gaps::new(from, to, self.register_spacing),
            holes: Vec::new(),
            interval: None,
            first: reading.time,
            last: 0,
        });
        open.interval = Some(reading.seconds).filter(|_| channel.kind == Kind::Interval);
        open.last = open.last.max(reading.time.saturating_add(reading.seconds));
        if let Some(gap) = open.gaps.push(reading) {
            open.holes.push((gap.start, gap.end, open.interval));
        }
        if open.holes.len() > MAX_GAPS {
            return Err(Error::Limit(format!(
                "a channel has more than the limit of {MAX_GAPS} gaps; ask for a shorter range"
            )));
        }
        Ok(())
    }

    /// The gaps by quantity and then time, or `None` if there was no reading at all.
    pub fn finish(mut self) -> Option<impl Iterator<Item = (Quantity, Gap)>> {
        self.close();
        self.quantities.first_key_value()?;
        let (from, to) = (self.from, self.to);
        Some(
            self.quantities
                .into_iter()
                .flat_map(move |(quantity, known)| {
                    let (from, to) = (from.unwrap_or(known.first), to.unwrap_or(known.last));
                    known
                        .holes
                        .into_iter()
                        .filter_map(move |(start, end, interval)| {
                            let (start, end) = (start.max(from), end.min(to));
                            let seconds = end.checked_sub(start).filter(|seconds| *seconds > 0)?;
                            let intervals = interval.map(|length| seconds.div_ceil(length.max(1)));
                            Some((
                                quantity,
                                Gap {
                                    start,
                                    end,
                                    intervals,
                                },
                            ))
                        })
                }),
        )
    }

    fn close(&mut self) {
        let Some(Open {
            channel,
            gaps,
            mut holes,
            interval,
            mut first,
            mut last,
        }) = self.open.take()
        else {
            return;
        };
        holes.extend(gaps.finish().map(|gap| (gap.start, gap.end, interval)));
        if let Some(known) = self.quantities.remove(&channel.quantity) {
            holes = common(&known.holes, &holes);
            (first, last) = (first.min(known.first), last.max(known.last));
        }
        self.quantities
            .insert(channel.quantity, Known { holes, first, last });
    }
}

/// The time that is in both ordered lists.
fn common(mut left: &[Hole], mut right: &[Hole]) -> Vec<Hole> {
    let mut both = Vec::new();
    while let ([a, after_a @ ..], [b, after_b @ ..]) = (left, right) {
        let (start, end) = (a.0.max(b.0), a.1.min(b.1));
        if start < end {
            // The shorter gap lies between readings of its own channel, and knows their length.
            let nearer = if a.1 - a.0 <= b.1 - b.0 { a } else { b };
            both.push((start, end, nearer.2));
        }
        if a.1 <= b.1 {
            left = after_a;
        } else {
            right = after_b;
        }
    }
    both
}
