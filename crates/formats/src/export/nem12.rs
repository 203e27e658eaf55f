//! NEM12: whole days of market time, one data stream after another.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

use gridseal_protocol::reading::{Quality, Quantity};

use super::rows::text_cell;
use super::{Encode, ExportError, ExportOptions, Item, Revisions};
use crate::Fixed;
use crate::series::Period;
use crate::time::{DAY, MARKET_TIME, instant};

pub(super) struct Nem12 {
    created: u32,
    /// Of the meter that is being written.
    revisions: BTreeMap<Quantity, Revisions>,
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
    /// When its data last changed.
    updated: u32,
    /// All of the meter's suffixes.
    configuration: String,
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
            created: options.created,
            revisions: BTreeMap::new(),
            announced: None,
            day: None,
        })
    }

    fn close_day(&mut self, out: &mut dyn Write) -> io::Result<()> {
        let Some(Day {
            stream,
            midnight,
            updated,
            configuration,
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
                "200,{},{configuration},{suffix},{suffix},,,{unit},{},\r\n",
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
        let updated = market_time(updated, "%Y%m%d%H%M%S");
        if let [(_, flag)] = runs[..] {
            return write!(out, ",{flag},{},{updated},\r\n", reason(flag));
        }
        write!(out, ",V,,,{updated},\r\n")?;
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

/// The first letter of a suffix, and the unit.
fn letter_and_unit(quantity: Quantity) -> Option<(char, &'static str)> {
    match quantity {
        Quantity::Import => Some(('E', "kWh")),
        Quantity::Export => Some(('B', "kWh")),
        Quantity::ReactiveImport => Some(('Q', "kVArh")),
        Quantity::ReactiveExport => Some(('K', "kVArh")),
        Quantity::Gas | Quantity::Water => None,
    }
}

fn suffix(quantity: Quantity, tariff: u8) -> Option<String> {
    let (letter, _) = letter_and_unit(quantity)?;
    let element = char::from_digit(tariff.max(1).into(), 36)?;
    Some(format!("{letter}{}", element.to_ascii_uppercase()))
}

/// `own` is among them even if it is newer than the revisions.
fn configuration(revisions: &BTreeMap<Quantity, Revisions>, own: &str) -> String {
    let mut suffixes = BTreeSet::from([own.to_owned()]);
    for (quantity, Revisions { tariffs, .. }) in revisions {
        suffixes.extend((tariffs.iter()).filter_map(|tariff| suffix(*quantity, *tariff)));
    }
    suffixes.into_iter().collect()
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
        let quantity = reading.channel.quantity;
        let Some((_, unit)) = letter_and_unit(quantity) else {
            return Ok(false);
        };
        let refuse = |why: String| {
            ExportError::Unrepresentable(format!("NEM12 cannot hold a reading of {meter:?}: {why}"))
        };
        let (tariff, seconds) = (reading.channel.tariff, reading.seconds);
        let suffix = suffix(quantity, tariff)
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
        let updated = (self.revisions.get(&quantity))
            .and_then(|revisions| revisions.days.get(&midnight.try_into().ok()?));
        let day = self.day.get_or_insert_with(|| Day {
            updated: updated.copied().unwrap_or(self.created),
            configuration: configuration(&self.revisions, &stream.suffix),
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

    fn set_revisions(&mut self, revisions: BTreeMap<Quantity, Revisions>) {
        self.revisions = revisions;
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.close_day(out)?;
        write!(out, "900\r\n")
    }
}
