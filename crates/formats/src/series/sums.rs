//! Use as the rows of an export: one series for each tariff.

use std::ops::Range;

use gridseal_protocol::reading::{Channel, Kind, Quality, Reading};

use super::{Calendar, Figure, Piece};
use crate::repeats::trust;

/// What makes a row.
#[derive(Clone, Debug)]
pub enum Division {
    /// A period.
    Periods(Calendar),
    /// A period of one of NEM12's data streams, in which the total and tariff 1 are the same.
    Streams {
        calendar: Calendar,
        /// Each interval stays a row, and the periods are only for use from registers.
        keep_intervals: bool,
    },
    /// An interval, or the time between two readings of a register, as far as it counts.
    Readings,
}

/// The use of one tariff in one row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sum {
    /// An interval that spans the row, with the worst quality of its parts.
    pub reading: Reading,
    /// How much of the row has data. Less than `reading.seconds` means that some is missing.
    pub covered_seconds: u32,
    pub estimated_value: u64,
    pub estimated_seconds: u32,
}

/// Makes the rows of one series. Time without data has no row.
#[derive(Clone, Debug)]
pub struct Sums {
    division: Division,
    range: Range<u32>,
    series: Channel,
    /// The row that may still grow, and the start of its last stretch.
    open: Option<(Sum, u32)>,
}

impl Sums {
    /// One for each series in `range` of a meter's `channels` of one quantity.
    pub fn for_each_series(
        channels: &[Channel],
        division: &Division,
        range: &Range<u32>,
    ) -> Vec<Self> {
        let mut series: Vec<_> = channels.iter().map(|c| division.series_of(*c)).collect();
        series.sort();
        series.dedup();
        let start = |series| Self {
            division: division.clone(),
            range: range.clone(),
            series,
            open: None,
        };
        series.into_iter().map(start).collect()
    }

    /// Takes the next pieces of all series, and returns the rows that they close.
    pub fn push(&mut self, pieces: &[Piece]) -> Vec<Sum> {
        let mut closed = Vec::new();
        for piece in pieces {
            if !piece.is_known() || self.division.series_of(piece.stretch.channel) != self.series {
                continue;
            }
            let mut time = piece.times.start;
            while time < piece.times.end {
                let row = self.row_at(piece, time);
                time = row.end;
                closed.extend(self.add(piece, row));
            }
        }
        closed
    }

    /// The last row.
    pub fn finish(self) -> Option<Sum> {
        self.open.map(|(sum, _)| sum)
    }

    fn row_at(&mut self, piece: &Piece, time: u32) -> Range<u32> {
        match &mut self.division {
            Division::Streams {
                keep_intervals: true,
                ..
            } if piece.kind() == Kind::Interval => piece.stretch.start..piece.stretch.end,
            Division::Periods(calendar) | Division::Streams { calendar, .. } => calendar.at(time),
            Division::Readings => match self.open {
                Some((Sum { reading, .. }, stretch))
                    if stretch == piece.stretch.start && reading.time + reading.seconds == time =>
                {
                    reading.time..piece.times.end
                }
                _ => piece.times.clone(),
            },
        }
    }

    /// Returns the row before, if this is another.
    fn add(&mut self, piece: &Piece, row: Range<u32>) -> Option<Sum> {
        let period = match self.division {
            Division::Readings => self.range.clone(),
            _ => row.start.max(self.range.start)..row.end.min(self.range.end),
        };
        let figure = Figure::of(std::slice::from_ref(piece), &period);
        let quality = match piece.stretch.quality {
            // A sum with a value in it is never "no data".
            quality if quality == Quality::Null || piece.is_split_by(&period) => Quality::Estimated,
            quality => quality,
        };
        let may_grow = matches!(self.division, Division::Readings);
        let closed = self.open.take_if(|(Sum { reading, .. }, _)| {
            reading.time != row.start || !may_grow && reading.time + reading.seconds != row.end
        });
        let empty = Sum {
            reading: Reading {
                channel: Channel {
                    kind: Kind::Interval,
                    ..self.series
                },
                ..Reading::interval(self.series.quantity, row.start, 0, 0)
            },
            covered_seconds: 0,
            estimated_value: 0,
            estimated_seconds: 0,
        };
        let (sum, stretch) = self.open.get_or_insert((empty, 0));
        *stretch = piece.stretch.start;
        sum.reading.seconds = row.end - row.start;
        sum.reading.value = sum.reading.value.saturating_add(figure.value);
        sum.reading.quality = std::cmp::min_by_key(sum.reading.quality, quality, |q| trust(*q));
        sum.covered_seconds += figure.covered_seconds as u32;
        sum.estimated_value = sum.estimated_value.saturating_add(figure.estimated_value);
        sum.estimated_seconds += figure.estimated_seconds as u32;
        closed.map(|(sum, _)| sum)
    }
}

impl Division {
    /// Rows of equal periods can hold use from intervals and registers alike.
    fn series_of(&self, channel: Channel) -> Channel {
        let (kind, tariff) = match self {
            Self::Periods(_) => (Kind::Interval, channel.tariff),
            Self::Streams {
                keep_intervals: false,
                ..
            } => (Kind::Interval, channel.tariff.max(1)),
            Self::Streams { .. } => (channel.kind, channel.tariff.max(1)),
            Self::Readings => (channel.kind, channel.tariff),
        };
        Channel {
            kind,
            tariff,
            ..channel
        }
    }
}
