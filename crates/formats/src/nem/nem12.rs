//! AEMO's NEM12: a 200 record opens a data stream, a 300 record holds a day of it, and 400
//! records give the quality of parts of that day.

use std::io::BufRead;

use gridseal_protocol::reading::{Channel, Kind, Origin, Quality, Reading};
use jiff::civil::{Date, Time};

use super::{Envelope, amount, origin, quality};
use crate::error::quoted;
use crate::reader::Progress;
use crate::sink::{Meter, Sink};
use crate::table::Row;
use crate::time::{DAY, MARKET_TIME, span, unix};
use crate::{Error, ReadOptions, Unit};

pub(crate) struct Nem12<R> {
    records: Envelope<R>,
    stream: Stream,
    /// Held until its 400 records have been read.
    day: Option<Day>,
}

/// What the last 200 record means for the days below it.
enum Stream {
    Unknown,
    Unselected,
    /// Of a quantity that no channel holds, with this many values a day.
    Unread(u32),
    Open(Series),
}

#[derive(Clone)]
struct Series {
    meter: Meter,
    channel: Channel,
    unit: Unit,
    seconds: u32,
}

struct Day {
    series: Series,
    row: Row,
    midnight: u32,
    origin: Origin,
    /// `None` until a 400 record says.
    qualities: Vec<Option<Quality>>,
}

impl<R: BufRead> Nem12<R> {
    pub(crate) fn open(input: R, options: &ReadOptions, sink: &mut Sink) -> Result<Self, Error> {
        let types = ["100", "200", "300"];
        Ok(Self {
            records: Envelope::open(input, "NEM12", &types, options, sink)?,
            stream: Stream::Unknown,
            day: None,
        })
    }

    pub(crate) fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        let next = self.records.next(sink)?;
        if !matches!(&next, Some(Ok(row)) if row.cell(0) == "400") {
            self.close_day(sink);
        }
        let row = match next {
            Some(Ok(row)) => row,
            Some(Err(problem)) => {
                // The lost row may have been a 200 record, and another meter's days must not be this one's.
                self.stream = Stream::Unknown;
                sink.problem(problem);
                return Ok(Progress::More);
            }
            None => return Ok(Progress::Done),
        };
        let line = row.line();
        let outcome = match row.cell(0) {
            "200" => self.open_stream(&row, sink.meter(row.cell(1))?, sink),
            "300" => self.open_day(row, sink),
            "400" => self
                .day
                .as_mut()
                .map_or(Ok(()), |day| day.set_qualities(&row)),
            "100" | "500" | "900" => Ok(()),
            other => {
                if row.width() > 8 && row.cell(4).starts_with(char::is_alphabetic) {
                    self.stream = Stream::Unknown;
                }
                Err(format!("{} is no NEM12 record type", quoted(other)))
            }
        };
        outcome.unwrap_or_else(|message| sink.bad_row(line, message));
        Ok(Progress::More)
    }

    fn open_stream(
        &mut self,
        row: &Row,
        meter: Option<Meter>,
        sink: &mut Sink,
    ) -> Result<(), String> {
        let Some(meter) = meter else {
            self.stream = Stream::Unselected;
            return Ok(());
        };
        self.stream = Stream::Unknown;
        let (suffix, unit, minutes) = (row.cell(4).to_ascii_uppercase(), row.cell(7), row.cell(8));
        let seconds = minutes
            .parse::<u16>()
            .ok()
            .map(|minutes| u32::from(minutes) * 60);
        let seconds = seconds
            .filter(|seconds| DAY.checked_rem(*seconds) == Some(0))
            .ok_or_else(|| {
                format!(
                    "the interval length {} does not divide a day",
                    quoted(minutes)
                )
            })?;
        let &[letter, element] = suffix.as_bytes() else {
            return Err(format!("{} is no NMI suffix", quoted(&suffix)));
        };
        if !b"EBQK".contains(&letter) {
            sink.notice(format!(
                "the data stream {} is not read; only E, B, Q and K are",
                quoted(&suffix)
            ));
            self.stream = Stream::Unread(DAY / seconds);
            return Ok(());
        }
        let unknown_unit = || format!("{} is no unit of electrical energy", quoted(unit));
        let unit = Unit::from_symbol(&unit.to_ascii_uppercase()).ok_or_else(unknown_unit)?;
        let quantity = unit
            .electrical(b"BK".contains(&letter))
            .ok_or_else(unknown_unit)?;
        // Each element measures its own circuit, so none of them is the total, which is tariff 0.
        let tariff = char::from(element)
            .to_digit(36)
            .ok_or_else(|| format!("{} is no NMI suffix", quoted(&suffix)))?;
        let tariff = if tariff == 0 { 36 } else { tariff as u8 };
        let channel = Channel {
            tariff,
            ..Channel::total(quantity, Kind::Interval)
        };
        self.stream = Stream::Open(Series {
            meter,
            channel,
            unit,
            seconds,
        });
        Ok(())
    }

    fn open_day(&mut self, row: Row, sink: &mut Sink) -> Result<(), String> {
        let series = match &self.stream {
            Stream::Open(series) => series.clone(),
            Stream::Unknown => return Err("the day has no valid 200 record above it".into()),
            Stream::Unselected => return Ok(()),
            Stream::Unread(values) => {
                sink.tally.other_readings += u64::from(*values);
                return Ok(());
            }
        };
        let date = Some(row.cell(1))
            .filter(|text| text.len() == 8)
            .and_then(|text| Date::strptime("%Y%m%d", text).ok());
        let date = date.or_else(|| Date::strptime("%Y-%m-%d", row.cell(1)).ok());
        let date =
            date.ok_or_else(|| format!("{} is not a date as YYYYMMDD", quoted(row.cell(1))))?;
        let start = unix(date.to_datetime(Time::midnight()), MARKET_TIME);
        let (midnight, _) = span(start, start + i64::from(DAY))?;
        let flag = row
            .cells()
            .skip(2)
            .enumerate()
            .find_map(|(count, cell)| Some((count, quality(cell)?)));
        let (count, quality) = flag.ok_or("the day has no quality flag, so it may be cut short")?;
        let expected = (DAY / series.seconds) as usize;
        if count != expected {
            let minutes = series.seconds / 60;
            return Err(format!(
                "{count} values, but a day of {minutes}-minute intervals has {expected}"
            ));
        }
        self.day = Some(Day {
            // After the values come the quality, a reason's code and text, and the time of the last change.
            origin: origin(row.cell(2 + count + 3)),
            series,
            row,
            midnight,
            qualities: vec![quality; count],
        });
        Ok(())
    }

    fn close_day(&mut self, sink: &mut Sink) {
        let Some(Day {
            series,
            row,
            midnight,
            origin,
            qualities,
        }) = self.day.take()
        else {
            return;
        };
        let (line, seconds) = (row.line(), series.seconds);
        if let Some(index) = qualities.iter().position(Option::is_none) {
            return sink.bad_row(
                line,
                format!(
                    "the quality is V, but no 400 record covers interval {}",
                    index + 1
                ),
            );
        }
        for (index, (cell, quality)) in
            (0..).zip(row.cells().skip(2).zip(qualities.into_iter().flatten()))
        {
            let time = midnight + index * seconds;
            let number = amount(cell).filter(|number| !number.is_negative());
            match number.and_then(|number| series.unit.value(number, seconds)) {
                Some(value) => {
                    let reading = Reading {
                        channel: series.channel,
                        time,
                        seconds,
                        value,
                        quality,
                        restarted: false,
                    };
                    sink.reading_from(&series.meter, line, reading, origin);
                }
                None if cell.is_empty() || cell.eq_ignore_ascii_case("null") => {
                    sink.empty(line, time, seconds)
                }
                None => sink.bad_row(
                    line,
                    format!("interval {}: {} is not an amount", index + 1, quoted(cell)),
                ),
            }
        }
    }
}

impl Day {
    fn set_qualities(&mut self, row: &Row) -> Result<(), String> {
        let quality = quality(row.cell(3))
            .flatten()
            .ok_or_else(|| format!("{} is no quality", quoted(row.cell(3))))?;
        let [first, last] = [1, 2].map(|column| row.cell(column).parse::<usize>().ok());
        let range = first.and_then(|first| first.checked_sub(1)).zip(last);
        let intervals = range.and_then(|(start, end)| self.qualities.get_mut(start..end));
        intervals
            .filter(|part| !part.is_empty())
            .ok_or("the range of intervals is not within the day")?
            .fill(Some(quality));
        Ok(())
    }
}
