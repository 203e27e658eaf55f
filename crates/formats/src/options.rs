//! What a user can say about an input. Error messages name these flags.

use encoding_rs::Encoding;
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::{TimeZone, TimeZoneDatabase};
use serde::Serialize;

use crate::Unit;

/// How to read an input. The default leaves everything to the input's content.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "clap", derive(clap::Args), command(about = None, long_about = None))]
pub struct ReadOptions {
    /// Read only the meter with this id
    #[cfg_attr(feature = "clap", arg(long, value_name = "ID"))]
    pub select: Option<String>,
    /// Zone of times that carry no offset: a name such as Europe/London, UTC, or +10:00
    #[cfg_attr(feature = "clap", arg(long, value_name = "ZONE", value_parser = parse_zone, allow_hyphen_values = true))]
    pub timezone: Option<TimeZone>,
    /// Format of the input [default: recognised by content]
    #[cfg_attr(feature = "clap", arg(long, value_name = "FORMAT"))]
    pub input_format: Option<Format>,
    #[cfg_attr(feature = "clap", command(flatten))]
    pub table: TableOptions,
    #[cfg_attr(feature = "clap", command(flatten))]
    pub csv: CsvOptions,
    #[cfg_attr(feature = "clap", command(flatten))]
    pub p1: P1Options,
}

/// How the text of a table is written.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(feature = "clap", derive(clap::Args), command(about = None, long_about = None))]
pub struct TableOptions {
    /// Text encoding, such as windows-1250 [default: UTF-8, UTF-16 or Windows-1252, by content]
    #[cfg_attr(feature = "clap", arg(long, value_name = "NAME", value_parser = parse_encoding))]
    pub encoding: Option<&'static Encoding>,
    /// Character between cells [default: comma, semicolon, tab or |, by content]
    #[cfg_attr(feature = "clap", arg(long, value_name = "CHAR"))]
    pub delimiter: Option<char>,
}

/// What the cells of an interval CSV mean. A column is named by its header or its number from 1.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "clap", derive(clap::Args), command(about = None, long_about = None))]
pub struct CsvOptions {
    /// CSV: order of day, month and year in dates such as 01/02/2024
    #[cfg_attr(feature = "clap", arg(long, value_name = "ORDER"))]
    pub date_order: Option<DateOrder>,
    /// CSV: decimal mark in numbers such as 1,234
    #[cfg_attr(feature = "clap", arg(long, value_name = "MARK"))]
    pub decimal: Option<DecimalMark>,
    /// CSV: unit of the values: Wh, kWh, MWh, W or kW (mean power), varh, kvarh, m3, L, ...
    #[cfg_attr(feature = "clap", arg(long))]
    pub unit: Option<Unit>,
    /// CSV: what a volume is a volume of
    #[cfg_attr(feature = "clap", arg(long))]
    pub fluid: Option<Fluid>,
    /// CSV: whether values are the use in an interval or running totals
    #[cfg_attr(feature = "clap", arg(long, value_name = "KIND"))]
    pub values: Option<Values>,
    /// CSV: length of an interval [default: from the rows]
    #[cfg_attr(feature = "clap", arg(long, value_name = "MINUTES"))]
    pub interval_length: Option<std::num::NonZeroU16>,
    /// CSV: which edge of its interval a row's time is [default: from the header, else start]
    #[cfg_attr(feature = "clap", arg(long, value_name = "EDGE"))]
    pub stamps: Option<Edge>,
    /// CSV: column of the meter's id, by header or by number from 1
    #[cfg_attr(feature = "clap", arg(long, value_name = "COLUMN"))]
    pub meter_column: Option<String>,
    /// CSV: column of the date, where the time of day has its own
    #[cfg_attr(feature = "clap", arg(long, value_name = "COLUMN"))]
    pub date_column: Option<String>,
    /// CSV: column of the date and time, or of the time of day
    #[cfg_attr(feature = "clap", arg(long, value_name = "COLUMN"))]
    pub time_column: Option<String>,
    /// CSV: column of consumption; repeat it for tariffs 1, 2, ...
    #[cfg_attr(feature = "clap", arg(long, value_name = "COLUMN"))]
    pub import_column: Vec<String>,
    /// CSV: column of feed-in; repeat it for tariffs 1, 2, ...
    #[cfg_attr(feature = "clap", arg(long, value_name = "COLUMN"))]
    pub export_column: Vec<String>,
    /// CSV: column of signed values, consumption above zero and feed-in below
    #[cfg_attr(feature = "clap", arg(long, value_name = "COLUMN", conflicts_with_all = ["import_column", "export_column"]))]
    pub net_column: Option<String>,
}

/// How to treat P1 telegrams.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "clap", derive(clap::Args), command(about = None, long_about = None))]
pub struct P1Options {
    /// P1: accept telegrams whose CRC is wrong or missing
    #[cfg_attr(feature = "clap", arg(long))]
    pub ignore_crc: bool,
    /// P1: report one telegram in this many seconds; 0 reports all [default: 60]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SECS"))]
    pub report_interval: Option<u32>,
    /// P1: distrust a meter clock that is further behind than this [default: a day on a serial port, else no limit]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SECS"))]
    pub max_clock_lag: Option<u32>,
    /// P1: hours that the meter's winter time is ahead of UTC; 2 in Finland [default: 1]
    #[cfg_attr(feature = "clap", arg(long, value_name = "HOURS", allow_negative_numbers = true, value_parser = clap::value_parser!(i8).range(-12..=14)))]
    pub winter_offset: Option<i8>,
}

/// A kind of input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum), value(rename_all = "lower"))]
#[serde(rename_all = "lowercase")]
pub enum Format {
    P1,
    Nem12,
    GreenButton,
    Csv,
}

/// The order of a date's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

/// What stands before a number's fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum DecimalMark {
    Point,
    Comma,
}

/// What is measured by volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Fluid {
    Gas,
    Water,
}

/// How a column's values relate to their times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Values {
    Interval,
    Register,
}

/// One side of an interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Edge {
    Start,
    End,
}

/// The zone with an IANA name or a fixed offset. The system's rules come first, since they may be
/// newer than the built-in ones.
pub fn parse_zone(name: &str) -> Result<TimeZone, String> {
    DateTimeParser::new()
        .parse_time_zone(name)
        .or_else(|_| TimeZoneDatabase::bundled().get(name))
        .map_err(|_| {
            format!("{name:?} is no time zone; give a name such as Europe/London, UTC, or +10:00")
        })
}

/// The encoding with a WHATWG label.
pub fn parse_encoding(label: &str) -> Result<&'static Encoding, String> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        format!("{label:?} is no encoding; give a name such as utf-8, utf-16le or windows-1252")
    })
}
