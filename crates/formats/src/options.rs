//! What a user can say about an input. Error messages name these flags.

use encoding_rs::Encoding;
use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::{TimeZone, TimeZoneDatabase};
use serde::Serialize;

use crate::{CalorificValue, LiveOptions, Unit};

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
    /// A TOML file that holds any of the flags for files; a flag that is given as well wins
    #[cfg_attr(feature = "clap", arg(long, value_name = "FILE", value_parser = Profile::load))]
    pub profile: Option<Profile>,
    /// Read only this file of a ZIP archive, or this sheet of a workbook
    #[cfg_attr(feature = "clap", arg(long, value_name = "NAME", aliases = ["sheet", "member"]))]
    pub part: Option<String>,
    /// Read gas that is given in therms or kWh as a volume, with this calorific value
    #[cfg_attr(feature = "clap", arg(long, value_name = "KWH"))]
    pub gas_kwh_per_m3: Option<CalorificValue>,
    /// Read a file however many of its rows conflict, overlap or cannot be understood
    #[cfg_attr(feature = "clap", arg(long))]
    pub allow_dropped_rows: bool,
    #[cfg_attr(feature = "clap", command(flatten))]
    pub table: TableOptions,
    #[cfg_attr(feature = "clap", command(flatten))]
    pub csv: CsvOptions,
    #[cfg_attr(feature = "clap", command(flatten))]
    pub live: LiveOptions,
}

/// Options that were kept for one layout, to stand in for those that are not given.
#[derive(Clone, Debug)]
pub struct Profile(pub(crate) Box<ReadOptions>);

impl ReadOptions {
    /// These options, filled up from their profile.
    pub(crate) fn with_profile(&self) -> Self {
        let mut options = self.clone();
        let Some(Profile(kept)) = options.profile.take() else {
            return options;
        };
        macro_rules! fill {
            ($($($name:ident).+),+) => {$(
                options.$($name).+ = options.$($name).+.or(kept.$($name).+);
            )+};
        }
        fill!(select, timezone, input_format, part, gas_kwh_per_m3);
        fill!(table.encoding, table.delimiter, csv.date_order, csv.decimal);
        fill!(csv.unit, csv.fluid, csv.values, csv.interval_length);
        fill!(csv.stamps, csv.meter_column, csv.date_column);
        fill!(csv.time_column, csv.label_column, csv.force_unit);
        options.allow_dropped_rows |= kept.allow_dropped_rows;
        let (csv, given) = (&mut options.csv, &self.csv);
        let is_open = |label: &Label| given.label.iter().all(|other| other.text != label.text);
        csv.label
            .splice(..0, kept.csv.label.into_iter().filter(is_open));
        // The columns of values are one choice.
        if csv.import_column.is_empty() && csv.export_column.is_empty() && csv.net_column.is_none()
        {
            csv.import_column = kept.csv.import_column;
            csv.export_column = kept.csv.export_column;
            csv.net_column = kept.csv.net_column;
        }
        options
    }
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
    /// CSV: unit of all values, even of those whose rows state another
    #[cfg_attr(feature = "clap", arg(long, value_name = "UNIT"))]
    pub force_unit: Option<Unit>,
    /// CSV: what a volume is a volume of
    #[cfg_attr(feature = "clap", arg(long))]
    pub fluid: Option<Fluid>,
    /// CSV: whether values are the use in an interval or running totals
    #[cfg_attr(feature = "clap", arg(long, value_name = "KIND"))]
    pub values: Option<Values>,
    /// CSV: length of an interval [default: from the rows]
    #[cfg_attr(feature = "clap", arg(long, value_name = "MINUTES"))]
    pub interval_length: Option<std::num::NonZeroU16>,
    /// CSV: which edge of its interval a row's time is [default: from the header or the rows]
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
    /// CSV: column whose text says what each row measures
    #[cfg_attr(feature = "clap", arg(long, value_name = "COLUMN"))]
    pub label_column: Option<String>,
    /// CSV: what rows with this label are: import, export, net, gas, water or skip, as in Solar=export or Night=import:2; repeatable
    #[cfg_attr(
        feature = "clap",
        arg(long, value_name = "TEXT=KIND[:TARIFF]", allow_hyphen_values = true)
    )]
    pub label: Vec<Label>,
}

/// The meaning that the user gives to a row's label. Parsed from `TEXT=KIND[:TARIFF]`.
#[derive(Clone, Debug)]
pub struct Label {
    pub text: String,
    pub kind: RowKind,
    pub tariff: Option<u8>,
}

/// What a labelled row measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowKind {
    Import,
    Export,
    Net,
    Gas,
    Water,
    /// Nothing that is wanted.
    Skip,
}

impl std::str::FromStr for Label {
    type Err = String;

    fn from_str(pair: &str) -> Result<Self, String> {
        let refuse = || {
            format!(
                "{pair:?} is not TEXT=import, export, net, gas, water or skip, with or without a tariff such as :2"
            )
        };
        let (text, meaning) = pair.rsplit_once('=').ok_or_else(refuse)?;
        let (kind, tariff) = meaning.split_once(':').unzip();
        Ok(Self {
            text: text.trim().to_owned(),
            kind: match &*kind.unwrap_or(meaning).trim().to_lowercase() {
                "import" => RowKind::Import,
                "export" => RowKind::Export,
                "net" => RowKind::Net,
                "gas" => RowKind::Gas,
                "water" => RowKind::Water,
                "skip" => RowKind::Skip,
                _ => return Err(refuse()),
            },
            tariff: tariff
                .map(|number| number.trim().parse())
                .transpose()
                .map_err(|_| refuse())?,
        })
    }
}

/// A kind of input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum), value(rename_all = "lower"))]
#[serde(rename_all = "lowercase")]
pub enum Format {
    P1,
    Nem12,
    Nem13,
    GreenButton,
    Csv,
    Dlms,
    Sml,
    #[cfg_attr(feature = "clap", value(name = "iec62056-21"))]
    #[serde(rename = "iec62056-21")]
    Iec62056,
    Tic,
    Modbus,
}

impl Format {
    /// Whether this is what a meter sends on its port: telegrams that each stand alone, so that
    /// they can be reported as they come.
    pub fn is_live(self) -> bool {
        matches!(
            self,
            Self::P1 | Self::Dlms | Self::Sml | Self::Iec62056 | Self::Tic | Self::Modbus
        )
    }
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
