//! NEM12: whole days of market time, one data stream after another.

use std::io::{self, Write};

use gridseal_protocol::reading::{Quality, Quantity};

use super::rows::text_cell;
use super::{Encode, ExportError, ExportOptions, Item};
use crate::Fixed;
use crate::series::Period;
use crate::time::{DAY, MARKET_TIME, instant};

pub(super) struct Nem12 {
    updated: String,
    /// The stream of the last 200 record.
    announced: Option<Stream>,
    day: Option<Day>,
}

#[derive(Clone, PartialEq)]
struct Stream {
    meter: String,
    suffix: String,
    unit: &'static str,
    seconds: u32,
}

struct Day {
    stream: Stream,
    /// Unix seconds.
    midnight: i64,
    /// Each interval's value and quality flag.
    intervals: Vec<(u64, &'static str)>,
}

/// The format has no empty value: it marks a zero as null data.
const MISSING: (u64, &str) = (0, "N");

fn market_time(seconds: impl Into<i64>, layout: &str) -> String {
    MARKET_TIME
        .to_datetime(instant(seconds))
        .strftime(layout)
        .to_string()
}

impl Nem12 {
    pub(super) fn start(out: &mut dyn Write, options: &ExportOptions) -> Result<Self, ExportError> {
        if matches!(options.period, Some(Period::Week | Period::Month)) {
            return Err(ExportError::Unrepresentable(
                "NEM12 holds days, so it cannot be summed by week or month".into(),
            ));
        }
        let (from, to) = (
            text_cell(&options.from_participant),
            text_cell(&options.to_participant),
        );
        write!(
            out,
            "100,NEM12,{},{from},{to}\r\n",
            market_time(options.created, "%Y%m%d%H%M")
        )?;
        Ok(Self {
            updated: market_time(options.created, "%Y%m%d%H%M%S"),
            announced: None,
            day: None,
        })
    }

    fn close_day(&mut self, out: &mut dyn Write) -> io::Result<()> {
        let Some(Day {
            stream,
            midnight,
            intervals,
        }) = self.day.take()
        else {
            return Ok(());
        };
        if self.announced.as_ref() != Some(&stream) {
            let Stream {
                meter,
                suffix,
                unit,
                seconds,
            } = self.announced.insert(stream);
            write!(
                out,
                "200,{},{suffix},{suffix},{suffix},,,{unit},{},\r\n",
                text_cell(meter),
                *seconds / 60
            )?;
        }
        write!(out, "300,{}", market_time(midnight, "%Y%m%d"))?;
        for (value, _) in &intervals {
            write!(out, ",{}", Fixed::<6>((*value).into()))?;
        }
        let runs: Vec<_> = intervals
            .chunk_by(|a, b| a.1 == b.1)
            .map(|run| (run.len(), run[0].1))
            .collect();
        if let [(_, flag)] = runs[..] {
            return write!(out, ",{flag},{},{},\r\n", reason(flag), self.updated);
        }
        write!(out, ",V,,,{},\r\n", self.updated)?;
        let mut last = 0;
        for (length, flag) in runs {
            write!(
                out,
                "400,{},{},{flag},{}\r\n",
                last + 1,
                last + length,
                reason(flag)
            )?;
            last += length;
        }
        Ok(())
    }
}

/// A substitute needs a reason code and its description; 0 is the code for free text.
fn reason(flag: &str) -> &'static str {
    if flag.starts_with(['S', 'F']) {
        "0,Substituted at the source"
    } else {
        ","
    }
}

impl Encode for Nem12 {
    fn write(&mut self, out: &mut dyn Write, meter: &str, item: Item) -> Result<bool, ExportError> {
        let reading = item.reading;
        let (letter, unit) = match reading.channel.quantity {
            Quantity::Import => ('E', "kWh"),
            Quantity::Export => ('B', "kWh"),
            Quantity::ReactiveImport => ('Q', "kVArh"),
            Quantity::ReactiveExport => ('K', "kVArh"),
            Quantity::Gas | Quantity::Water => return Ok(false),
        };
        let refuse = |why: String| {
            ExportError::Unrepresentable(format!("NEM12 cannot hold a reading of {meter:?}: {why}"))
        };
        let (tariff, seconds) = (reading.channel.tariff, reading.seconds);
        let element = char::from_digit(tariff.max(1).into(), 36)
            .ok_or_else(|| refuse(format!("no suffix stands for tariff {tariff}")))?;
        let since_midnight = (i64::from(reading.time) + i64::from(MARKET_TIME.seconds()))
            .rem_euclid(DAY.into()) as u32;
        if seconds % 60 != 0
            || DAY.checked_rem(seconds) != Some(0)
            || !since_midnight.is_multiple_of(seconds)
        {
            return Err(refuse(format!(
                "the {seconds} s from {} are not one of the equal parts of a market day; sum by half hour or hour",
                instant(reading.time)
            )));
        }
        let suffix = format!("{letter}{}", element.to_ascii_uppercase());
        let stream = Stream {
            meter: meter.to_owned(),
            suffix,
            unit,
            seconds,
        };
        let midnight = i64::from(reading.time) - i64::from(since_midnight);
        if self
            .day
            .as_ref()
            .is_some_and(|day| day.stream != stream || day.midnight != midnight)
        {
            self.close_day(out)?;
        }
        let day = self.day.get_or_insert_with(|| Day {
            stream,
            midnight,
            intervals: vec![MISSING; (DAY / seconds) as usize],
        });
        let flag = match reading.quality {
            Quality::Null => "N",
            Quality::Estimated => "E",
            _ if item.is_partial() => "E",
            Quality::Substituted => "S",
            Quality::Final => "F",
            Quality::Actual | Quality::ClockSuspect => "A",
        };
        // A half hour can have one part from an interval and another from a register.
        let slot = &mut day.intervals[(since_midnight / seconds) as usize];
        *slot = (slot.0.saturating_add(reading.value), flag);
        Ok(true)
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.close_day(out)?;
        write!(out, "900\r\n")
    }
}
