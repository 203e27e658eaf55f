//! Picks the stretches that count at each moment, so that no use is counted twice.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use gridseal_protocol::reading::{Channel, Kind};

use super::absence::absence;
use super::stretch::{Scanner, Standing, Stretch, rank};
use super::tape::{Source, Tape};

const RANKS: usize = 4;

/// A time in which one stretch counts. Tariffs that count together have pieces with equal times.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    pub times: Range<u32>,
    pub(super) stretch: Stretch,
    /// What better stretches have left of its value.
    remainder: u64,
    /// For how many seconds the stretch counts in all, and before this piece.
    pub(super) seconds: u32,
    seconds_before: u32,
}

impl Piece {
    /// Whether it comes from intervals or a register.
    pub fn kind(&self) -> Kind {
        self.stretch.channel.kind
    }

    /// The length of its interval, or the time between its two readings of a register.
    pub fn resolution(&self) -> u32 {
        self.stretch.seconds()
    }

    /// Its interval, or the times of its two readings of a register.
    pub fn origin(&self) -> Range<u32> {
        self.stretch.start..self.stretch.end
    }

    /// False if it only marks that a tariff's use is missing.
    pub fn is_known(&self) -> bool {
        self.stretch.standing != Standing::Unknown
    }

    /// The use in `times`, which lie inside the piece.
    pub(super) fn value(&self, times: &Range<u32>) -> u64 {
        let elapsed = |time: u32| self.seconds_before + (time - self.times.start);
        share(
            self.remainder,
            elapsed(times.start)..elapsed(times.end),
            self.seconds,
        )
    }
}

/// The part of `value` that falls in `part` of `seconds`. Adjacent parts add up exactly.
fn share(value: u64, part: Range<u32>, seconds: u32) -> u64 {
    let by = |elapsed: u32| match elapsed {
        0 => 0,
        _ if elapsed == seconds => value,
        _ => (u128::from(value) * u128::from(elapsed) / u128::from(seconds)) as u64,
    };
    by(part.end) - by(part.start)
}

/// What counts in the first part of a range.
#[derive(Clone, Debug)]
pub struct Counted {
    /// In order of time. Time without a piece has no data.
    pub pieces: Vec<Piece>,
    /// Where the part ends, and the next call should start.
    pub end: u32,
}

/// Counts the use of `channels`, which are all of a meter's own channels of one quantity. It
/// begins at the start of `times`, and goes as far as about `readings` readings reach.
pub fn count<S: Source>(
    source: &mut S,
    channels: &[Channel],
    mut times: Range<u32>,
    readings: usize,
) -> Result<Counted, S::Error> {
    let mut tapes = Vec::new();
    for channel in channels {
        let mut tape = Tape::new(*channel, times.start.into());
        times.end = tape.preload(source, times.end, readings.div_ceil(channels.len()))?;
        tapes.push(tape);
    }
    let mut pieces_in = |times: &Range<u32>| {
        let mut stretches = Vec::new();
        for (index, channel) in channels.iter().enumerate() {
            let holes = Scanner::new(source, &mut tapes[index]).stretches(times, &mut stretches)?;
            for hole in holes {
                stretches.extend(absence(source, &mut tapes, *channel, hole, times)?);
            }
        }
        Ok(overlay(&stretches, times))
    };
    let mut pieces: Vec<Piece> = pieces_in(&times)?;
    // A stretch's remainder depends on all of its time, also that outside the range.
    let whole = (pieces.iter()).fold(times.clone(), |whole, Piece { stretch, .. }| {
        whole.start.min(stretch.start)..whole.end.max(stretch.end)
    });
    if whole != times {
        pieces = pieces_in(&whole)?;
        pieces.retain_mut(|piece| {
            let start = piece.times.start.max(times.start);
            piece.seconds_before += start.min(piece.times.end) - piece.times.start;
            piece.times = start..piece.times.end.min(times.end);
            !piece.times.is_empty()
        });
    }
    Ok(Counted {
        pieces,
        end: times.end,
    })
}

/// Running sums of use, each stretch shared evenly over its time.
#[derive(Clone, Copy, Default)]
struct Running {
    /// Of the best stretch of a channel at each moment.
    offered: u128,
    /// Of those that count.
    counted: u128,
}

/// One channel during the sweep.
#[derive(Default)]
struct Lane {
    rank: usize,
    /// The stretches that have begun, by index, with the best and then the earliest on top.
    open: BinaryHeap<Reverse<(Standing, usize)>>,
    best: Option<usize>,
    running: Running,
}

/// What happened during one stretch.
#[derive(Clone, Copy, Default)]
struct Account {
    lane: usize,
    seconds: u32,
    /// What was counted of its channel but not of itself, what was counted of other ranks, and
    /// what the other tariffs of its rank offered. Until it ends, these hold running sums.
    others: [u128; 3],
}

impl Account {
    fn remainder(&self, stretch: &Stretch) -> u64 {
        if self.seconds == stretch.seconds() {
            return stretch.value;
        }
        let ([own_channel, other_ranks, other_tariffs], value) =
            (self.others, u128::from(stretch.value));
        // Tariffs bear what other ranks have counted in proportion to their values.
        let borne = (other_ranks.saturating_mul(value)).checked_div(value + other_tariffs);
        value.saturating_sub(own_channel + borne.unwrap_or(0)) as u64
    }
}

/// The pieces in `times` of `stretches`, which are by channel, and in order of time where
/// their use is known. The value of a piece is right only if all of its stretch lies in `times`.
fn overlay(stretches: &[Stretch], times: &Range<u32>) -> Vec<Piece> {
    let (mut lanes, mut accounts, mut edges) = (Vec::<Lane>::new(), Vec::new(), Vec::new());
    for of_channel in stretches.chunk_by(|a, b| a.channel == b.channel) {
        for stretch in of_channel {
            edges.push((stretch.start.max(times.start), accounts.len()));
            edges.push((stretch.end.min(times.end), accounts.len()));
            accounts.push(Account {
                lane: lanes.len(),
                ..Account::default()
            });
        }
        lanes.push(Lane {
            rank: rank(of_channel[0].channel),
            ..Lane::default()
        });
    }
    edges.sort_by_key(|(time, _)| *time);

    let (mut ranks, mut won) = ([Running::default(); RANKS], Vec::new());
    for (&(time, index), position) in edges.iter().zip(1..) {
        let (stretch, account) = (&stretches[index], &mut accounts[index]);
        let lane = &mut lanes[account.lane];
        let (own, rank) = (lane.running, ranks[lane.rank]);
        let counted: u128 = ranks.iter().map(|rank| rank.counted).sum();
        let now = [
            own.counted,
            counted - rank.counted,
            rank.offered - own.offered,
        ];
        // At the start this notes the running sums, and at the end it leaves their growth.
        account.others = [0, 1, 2].map(|sum| now[sum] - account.others[sum]);
        if time == stretch.start.max(times.start) {
            lane.open.push(Reverse((stretch.standing, index)));
        }
        let Some(&(end, _)) = edges.get(position).filter(|(next, _)| *next > time) else {
            continue;
        };

        let winner = choose(&mut lanes, stretches, time);
        for lane in &mut lanes {
            let Some(index) = lane.best else { continue };
            let (stretch, account) = (&stretches[index], &mut accounts[index]);
            let part = time - stretch.start..end - stretch.start;
            let value = u128::from(share(stretch.value, part, stretch.seconds()));
            let counts = Some(lane.rank) == winner;
            for running in [&mut lane.running, &mut ranks[lane.rank]] {
                running.offered += value;
                running.counted += if counts { value } else { 0 };
            }
            if counts {
                won.push((time..end, index, account.seconds));
                account.seconds += end - time;
                account.others[0] += value;
            }
        }
    }
    let piece = |(times, index, seconds_before): (_, usize, _)| Piece {
        times,
        stretch: stretches[index],
        remainder: accounts[index].remainder(&stretches[index]),
        seconds: accounts[index].seconds,
        seconds_before,
    };
    won.into_iter().map(piece).collect()
}

/// Finds each lane's best stretch at `time`, and returns the rank that counts. A rank stands as
/// well as the worst of its tariffs.
fn choose(lanes: &mut [Lane], stretches: &[Stretch], time: u32) -> Option<usize> {
    let mut standings = [None; RANKS];
    for lane in lanes {
        while (lane.open.peek()).is_some_and(|Reverse((_, index))| stretches[*index].end <= time) {
            lane.open.pop();
        }
        lane.best = lane.open.peek().map(|Reverse((_, index))| *index);
        let standing = lane.best.map(|index| stretches[index].standing);
        standings[lane.rank] = standings[lane.rank].max(standing);
    }
    let ranked = (0..RANKS).filter_map(|rank| Some((standings[rank]?, rank)));
    ranked.min().map(|(_, rank)| rank)
}
