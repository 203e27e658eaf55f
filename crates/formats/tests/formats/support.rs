//! Reading helpers, and builders of small inputs.

use std::io::Read;

use gridseal_formats::export::{ExportError, ExportOptions, Exported, Exporter};
use gridseal_formats::series::Sums;
use gridseal_formats::{
    Equipment, Error, Event, LiveContext, Obstacle, Problem, Provisional, ReadOptions, Reader,
    Receipt, parse_zone,
};
use gridseal_protocol::reading::{Quantity, Reading};
use serde_json::Value;

use crate::history::History;

/// The time of receipt in every test.
pub(crate) const NOW: &str = "2025-06-01T12:00:00Z";

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub(crate) readings: Vec<Reading>,
    pub(crate) sources: Vec<String>,
    pub(crate) provisional: Vec<Provisional>,
    pub(crate) versions: Vec<Option<u32>>,
    pub(crate) problems: Vec<Problem>,
    pub(crate) obstacle: Option<Obstacle>,
    pub(crate) notices: String,
    pub(crate) equipment: Equipment,
    pub(crate) summary: Value,
}

impl Outcome {
    pub(crate) fn of(&self, quantity: Quantity) -> Vec<Reading> {
        self.readings
            .iter()
            .copied()
            .filter(|r| r.channel.quantity == quantity)
            .collect()
    }

    /// In whole Wh or litres.
    pub(crate) fn values(&self, quantity: Quantity) -> Vec<u64> {
        self.of(quantity)
            .iter()
            .inspect(|r| assert_eq!(r.value % 1000, 0))
            .map(|r| r.value / 1000)
            .collect()
    }

    pub(crate) fn spans(&self) -> Vec<(u32, u32)> {
        self.of(Quantity::Import)
            .iter()
            .map(|r| (r.time, r.seconds))
            .collect()
    }

    pub(crate) fn problem_lines(&self) -> Vec<u64> {
        self.problems.iter().map(|problem| problem.line).collect()
    }
}

pub(crate) fn at(time: &str) -> u32 {
    time.parse::<jiff::Timestamp>()
        .unwrap()
        .as_second()
        .try_into()
        .unwrap()
}

/// `count` intervals of `seconds` from `start`.
pub(crate) fn steady(start: &str, seconds: u32, count: u32) -> Vec<(u32, u32)> {
    (0..count)
        .map(|n| (at(start) + n * seconds, seconds))
        .collect()
}

pub(crate) fn zone(name: &str) -> ReadOptions {
    with(|options| options.timezone = Some(parse_zone(name).unwrap()))
}

pub(crate) fn with(change: impl FnOnce(&mut ReadOptions)) -> ReadOptions {
    let mut options = ReadOptions::default();
    change(&mut options);
    options
}

pub(crate) fn context() -> LiveContext {
    LiveContext {
        clock: Box::new(|| Receipt::Confirmed(at(NOW))),
        ..LiveContext::default()
    }
}

pub(crate) fn collect(mut reader: Reader<impl Read>) -> Result<Outcome, Error> {
    let mut outcome = Outcome::default();
    for event in &mut reader {
        match event? {
            Event::Reading {
                source,
                reading,
                origin,
            } => {
                outcome.versions.push(origin.version);
                outcome.sources.push(source.to_string());
                outcome.readings.push(reading);
            }
            Event::Provisional(provisional) => outcome.provisional.push(provisional),
            Event::Problem(problem) => outcome.problems.push(problem),
            Event::Notice(notice) => outcome.notices += &notice,
            Event::Obstacle(obstacle) => outcome.obstacle = Some(obstacle),
            Event::Equipment(equipment) => outcome.equipment = equipment,
        }
    }
    outcome.summary = serde_json::to_value(reader.summary()).unwrap();
    Ok(outcome)
}

pub(crate) fn try_read(input: impl Read, options: &ReadOptions) -> Result<Outcome, Error> {
    collect(Reader::with_context(input, options, context())?)
}

#[track_caller]
pub(crate) fn read_with(input: impl AsRef<[u8]>, options: &ReadOptions) -> Outcome {
    try_read(input.as_ref(), options).unwrap()
}

#[track_caller]
pub(crate) fn read(input: impl AsRef<[u8]>) -> Outcome {
    read_with(input, &ReadOptions::default())
}

#[track_caller]
pub(crate) fn assert_refused(input: impl AsRef<[u8]>, options: &ReadOptions, words: &str) {
    let message = try_read(input.as_ref(), options).unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

pub(crate) fn export(
    options: ExportOptions,
    meters: &[(&str, &[Reading])],
) -> Result<String, ExportError> {
    Ok(export_and_count(options, meters)?.0)
}

/// Does what a provider and `readings export` do together.
pub(crate) fn export_and_count(
    options: ExportOptions,
    meters: &[(&str, &[Reading])],
) -> Result<(String, Exported), ExportError> {
    let (division, mut exporter) = (options.division(), Exporter::new(Vec::new(), options)?);
    for (meter, readings) in meters {
        let Some(division) = &division else {
            (readings.iter()).try_for_each(|reading| exporter.write(meter, *reading))?;
            continue;
        };
        let (history, always) = (History::new(readings.iter().copied()), 0..u32::MAX);
        for quantity in (0..).map_while(Quantity::from_code) {
            let pieces = history.pieces(quantity, always.clone(), 3);
            for mut sums in Sums::for_each_series(&history.channels(quantity), division, &always) {
                for sum in sums.push(&pieces).into_iter().chain(sums.finish()) {
                    exporter.write_sum(meter, sum)?;
                }
            }
        }
    }
    let (file, counts) = exporter.finish()?;
    Ok((String::from_utf8(file).unwrap(), counts))
}

/// `bytes`, which end in `!`, with their CRC. It is worked out bit by bit, apart from the crate's.
pub(crate) fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    let crc = bytes.iter().fold(0u16, |crc, byte| {
        (0..8).fold(crc ^ u16::from(*byte), |crc, _| {
            (crc >> 1) ^ ((crc & 1) * 0xa001)
        })
    });
    bytes.extend(format!("{crc:04X}\r\n").bytes());
    bytes
}

/// A telegram of the space-separated `objects`.
pub(crate) fn telegram(objects: &str) -> String {
    let lines: Vec<_> = objects.split_whitespace().collect();
    String::from_utf8(sealed(
        format!("/TST5\\METER\r\n\r\n{}\r\n!", lines.join("\r\n")).into(),
    ))
    .unwrap()
}

pub(crate) fn simple_telegram(id: &str, stamp: &str, wh: u64) -> String {
    telegram(&format!(
        "0-0:1.0.0({stamp}) 0-0:96.1.1({}) 1-0:1.8.1({wh:09}*Wh)",
        hex::encode(id)
    ))
}

/// A 300 record of `count` equal values.
pub(crate) fn nem12_day(date: &str, value: &str, count: usize, flag: &str) -> String {
    format!(
        "300,{date},{}{flag},,,20240101000000,\n",
        format!("{value},").repeat(count)
    )
}

/// The entries of one series of usage point `home`: its block, meter reading and reading type.
pub(crate) fn espi_series(number: u8, reading_type: &str, readings: &str) -> [String; 3] {
    let address = format!("/UsagePoint/home/MeterReading/{number}");
    [
        format!(
            r#"<entry><link rel="up" href="/blocks/{number}"/><content><IntervalBlock>{readings}</IntervalBlock></content></entry>"#
        ),
        format!(
            r#"<entry><link rel="self" href="{address}"/><link rel="related" href="/blocks/{number}"/>
            <link rel="related" href="/ReadingType/{number}"/><content><MeterReading/></content></entry>"#
        ),
        format!(
            r#"<entry><content><ReadingType>{reading_type}</ReadingType></content><link rel="self" href="/ReadingType/{number}"/></entry>"#
        ),
    ]
}

pub(crate) fn espi_reading(hour: u32, inside: &str) -> String {
    let start = at("2024-01-01T00:00Z") + hour * 3600;
    format!(
        "<IntervalReading><timePeriod><duration>3600</duration><start>{start}</start></timePeriod>{inside}</IntervalReading>\n"
    )
}

pub(crate) fn espi_feed(entries: &[String]) -> String {
    let point = r#"<entry><link rel="self" href="/UsagePoint/home"/><content><UsagePoint/></content></entry>"#;
    format!("<feed>{point}{}</feed>", entries.concat())
}
