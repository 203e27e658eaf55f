//! A list of dynamic prices, made from the cells of a table.

use std::collections::HashSet;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::AmbiguousOffset;

use crate::{Decimal, Dynamic, Error, Result, refuse};

/// Over 25 years of quarter-hours.
const MAX_ROWS: usize = 1_000_000;

/// The cells of one row. A column that the table lacks is `None`.
#[derive(Clone, Copy, Debug)]
pub struct PriceRow<'a> {
    pub line: u64,
    pub start: &'a str,
    pub end: Option<&'a str>,
    pub price: &'a str,
    pub export_price: Option<&'a str>,
}

/// The Unix seconds that a time can mean. They differ in the hour that a clock repeats.
#[derive(Clone, Copy)]
struct Moment {
    earlier: i64,
    later: i64,
}

struct Unplaced {
    line: u64,
    start: Moment,
    end: Option<Moment>,
    /// `None` if the price is left empty.
    prices: Option<Prices>,
}

/// For import, and for export if the list has that.
type Prices = (Decimal, Option<Decimal>);

/// A [`PriceList`] in the making.
pub struct PriceRows<'a> {
    dynamic: &'a Dynamic,
    rows: Vec<Unplaced>,
    marks: DecimalMarks,
}

/// Prices by time. None overlap, and there may be gaps.
#[derive(Debug)]
pub struct PriceList(pub(crate) Vec<Listed>);

#[derive(Debug)]
pub(crate) struct Listed {
    line: u64,
    pub(crate) start: i64,
    pub(crate) end: i64,
    pub(crate) prices: Prices,
}

impl<'a> PriceRows<'a> {
    pub fn new(dynamic: &'a Dynamic) -> Self {
        Self {
            dynamic,
            rows: Vec::new(),
            marks: DecimalMarks::default(),
        }
    }

    pub fn push(&mut self, row: PriceRow) -> Result<()> {
        if self.rows.len() == MAX_ROWS {
            refuse!("a price list can have at most {MAX_ROWS} rows");
        }
        let read = self
            .read(row)
            .map_err(|error| Error(format!("line {}: {error}", row.line)))?;
        self.rows.push(read);
        Ok(())
    }

    fn read(&mut self, row: PriceRow) -> Result<Unplaced> {
        let (start, mut end) = (
            self.moment(row.start)?,
            row.end.map(|end| self.moment(end)).transpose()?,
        );
        // A clock that skips from 01:00 to 02:00 does reach 01:00, so only an end may be such a time.
        if start.later < start.earlier {
            refuse!(
                "the clocks skip {:?}; if the times are in UTC, put timezone = \"UTC\" under [dynamic]",
                row.start
            );
        }
        // The end of the repeated hour is written the same for both of its passings.
        if let Some(end) = end
            .as_mut()
            .filter(|end| self.ends_repeated_time(end.earlier))
        {
            end.earlier -= start.later - start.earlier;
        }
        let mut prices = None;
        if !row.price.is_empty() && row.export_price != Some("") {
            let import = self.price(row.price, self.dynamic.markup, row.line)?;
            let export = row
                .export_price
                .map(|text| self.price(text, Decimal::ZERO, row.line));
            prices = Some((import, export.transpose()?));
        }
        Ok(Unplaced {
            line: row.line,
            start,
            end,
            prices,
        })
    }

    fn ends_repeated_time(&self, seconds: i64) -> bool {
        let is_repeated = |seconds| {
            Timestamp::from_second(seconds).is_ok_and(|instant| {
                let zone = &self.dynamic.zone;
                zone.to_ambiguous_timestamp(zone.to_datetime(instant))
                    .is_ambiguous()
            })
        };
        is_repeated(seconds - 1) && !is_repeated(seconds)
    }

    fn moment(&self, text: &str) -> Result<Moment> {
        if let Ok(instant) = text.parse::<Timestamp>() {
            let seconds = instant.as_second();
            return Ok(Moment {
                earlier: seconds,
                later: seconds,
            });
        }
        let local = text.parse::<DateTime>().ok().and_then(|wall| {
            let (before, after) = match self.dynamic.zone.to_ambiguous_timestamp(wall).offset() {
                AmbiguousOffset::Unambiguous { offset } => (offset, offset),
                AmbiguousOffset::Gap { before, after }
                | AmbiguousOffset::Fold { before, after } => (before, after),
            };
            Some(Moment {
                earlier: before.to_timestamp(wall).ok()?.as_second(),
                later: after.to_timestamp(wall).ok()?.as_second(),
            })
        });
        local.ok_or_else(|| Error(format!("\"{text:.80}\" is not a time; write it as 2026-01-31T18:00, with or without an offset")))
    }

    fn price(&mut self, text: &str, markup: Decimal, line: u64) -> Result<Decimal> {
        self.marks.note(text, line);
        Decimal::parse(&text.replace(',', "."))
            .and_then(|listed| listed.times(self.dynamic.multiplier)?.plus(markup))
            .ok_or_else(|| Error(format!("\"{text:.80}\" is not a price; write a number below a million, such as -0.25, with no unit and no thousands mark")))
    }

    /// Puts the rows in order. A repeated row counts once; two prices for one time are an error.
    pub fn finish(mut self) -> Result<PriceList> {
        self.marks.check()?;
        match &self.rows[..] {
            [] | [Unplaced { end: None, .. }] => {
                refuse!("a price list needs two rows, or one with an `end`")
            }
            [first, .., last] if first.start.earlier > last.start.earlier => self.rows.reverse(),
            _ => {}
        }
        // Of a time that the clock repeats, the first row is for the first passing.
        let mut seen = HashSet::new();
        for Unplaced { start, .. } in &mut self.rows {
            if start.earlier != start.later && !seen.insert(start.earlier) {
                start.earlier = start.later;
            }
        }
        self.rows.sort_by_key(|row| row.start.earlier);
        // Without ends, a step longer than the shortest is a gap, and not a price that lasts longer.
        let steps = self
            .rows
            .windows(2)
            .map(|pair| pair[1].start.earlier - pair[0].start.earlier);
        let length = steps.filter(|step| *step > 0).min().unwrap_or(0);

        let mut list = Vec::<Listed>::new();
        for row in self.rows {
            let (line, start) = (row.line, row.start.earlier);
            let end = row.end.map_or(start + length, |end| {
                if end.earlier > start {
                    end.earlier
                } else {
                    end.later
                }
            });
            if end <= start {
                refuse!("line {line}: the price does not end after it starts");
            }
            let Some(prices) = row.prices else { continue };
            match list.last_mut() {
                Some(last) if start < last.end && last.prices == prices => {
                    last.end = last.end.max(end)
                }
                Some(last) if start < last.end => refuse!(
                    "lines {} and {line} give different prices for the same time",
                    last.line
                ),
                _ => list.push(Listed {
                    line,
                    start,
                    end,
                    prices,
                }),
            }
        }
        Ok(PriceList(list))
    }
}

/// The first line with each kind of number, so that `1,234` is never read as a thousandth of what it means.
#[derive(Default)]
struct DecimalMarks {
    point: Option<u64>,
    comma: Option<u64>,
    comma_or_thousands: Option<u64>,
}

impl DecimalMarks {
    fn note(&mut self, text: &str, line: u64) {
        let kind = match text.trim_start_matches(['-', '−', '+']).split_once(',') {
            Some((whole, rest))
                if rest.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0') =>
            {
                &mut self.comma_or_thousands
            }
            Some(_) => &mut self.comma,
            None if text.contains('.') => &mut self.point,
            None => return,
        };
        kind.get_or_insert(line);
    }

    fn check(&self) -> Result<()> {
        match (self.point, self.comma, self.comma_or_thousands) {
            (Some(point), Some(comma), _) => refuse!(
                "line {point} has a decimal point and line {comma} a decimal comma; use one of them, and no thousands mark"
            ),
            (_, None, Some(line)) => refuse!(
                "line {line}: the comma may mark thousands; write prices with a decimal point, and no thousands mark"
            ),
            _ => Ok(()),
        }
    }
}
