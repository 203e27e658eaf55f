//! Streaming writers for billing systems and spreadsheets.
//!
//! ```
//! use gridseal_formats::export::{ExportFormat, ExportOptions, Exporter};
//! use gridseal_protocol::reading::{Quantity, Reading};
//!
//! let options = ExportOptions::new(ExportFormat::Csv, 1_700_000_000);
//! let mut exporter = Exporter::new(Vec::new(), options)?;
//! exporter.write("flat-1", Reading::interval(Quantity::Import, 1_699_999_200, 1800, 250_500))?;
//! let (file, _) = exporter.finish()?;
//! assert!(String::from_utf8_lossy(&file).contains(",250.5,Wh,"));
//! # Ok::<(), gridseal_formats::export::ExportError>(())
//! ```

mod green_button;
mod nem12;
mod rows;

use std::collections::BTreeMap;
use std::io::{self, Write};

use gridseal_protocol::reading::{Quantity, Reading};
use jiff::tz::TimeZone;

pub(crate) use self::rows::COLUMNS;
pub use self::rows::{ATTRIBUTE_PREFIX, text_cell};
use crate::series::{Calendar, Division, Period, Sum};
use crate::time::MARKET_TIME;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum), value(rename_all = "lower"))]
pub enum ExportFormat {
    Csv,
    Jsonl,
    Nem12,
    #[cfg_attr(feature = "clap", value(alias = "green-button"))]
    GreenButton,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ExportOptions {
    pub format: ExportFormat,
    /// When the export was made, in Unix seconds.
    pub created: u32,
    /// Sum the readings by this period.
    pub period: Option<Period>,
    /// The zone of the periods, and of the times in CSV and JSON Lines. NEM12 is always UTC+10.
    pub zone: TimeZone,
    /// The sender that a NEM12 header names.
    pub from_participant: String,
    /// The recipient that a NEM12 header names.
    pub to_participant: String,
    /// The names of the meters' attributes that CSV and JSON Lines add to each row.
    pub attributes: Vec<String>,
}

impl ExportOptions {
    /// Readings as they are, in UTC.
    pub fn new(format: ExportFormat, created: u32) -> Self {
        let (from_participant, to_participant) = ("GRIDSEAL".into(), "UNKNOWN".into());
        Self {
            format,
            created,
            period: None,
            zone: TimeZone::UTC,
            from_participant,
            to_participant,
            attributes: Vec::new(),
        }
    }

    /// What makes a row of use, or `None` if the export holds readings as they are.
    pub fn division(&self) -> Option<Division> {
        Some(match (self.format, self.period) {
            (ExportFormat::Nem12, period) => Division::Streams {
                calendar: Calendar::new(
                    period.unwrap_or(Period::HalfHour),
                    TimeZone::fixed(MARKET_TIME),
                ),
                keep_intervals: period.is_none(),
            },
            (_, Some(period)) => Division::Periods(Calendar::new(period, self.zone.clone())),
            (ExportFormat::GreenButton, None) => Division::Readings,
            (ExportFormat::Csv | ExportFormat::Jsonl, None) => return None,
        })
    }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ExportError {
    #[error("cannot write the export: {0}")]
    Io(io::Error),
    /// The format has no way to say this.
    #[error("{0}")]
    Unrepresentable(String),
}

impl From<io::Error> for ExportError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// What an export holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exported {
    /// Readings or sums in the output.
    pub written: u64,
    /// Readings or sums that the format has no place for, such as gas in NEM12.
    pub left_out: u64,
}

/// What NEM12 says of one of a meter's quantities, beside the values.
#[derive(Clone, Debug, Default)]
pub struct Revisions {
    /// All that the meter has, also outside the export.
    pub tariffs: Vec<u8>,
    /// By the start of a market day, when its use last changed. Both are Unix seconds.
    pub days: BTreeMap<u32, u32>,
}

/// One format's way of writing.
trait Encode {
    /// Returns whether the format has a place for the reading.
    fn write(&mut self, out: &mut dyn Write, meter: &str, item: Item) -> Result<bool, ExportError>;

    fn set_attributes(&mut self, _attributes: BTreeMap<String, String>) {}

    fn set_revisions(&mut self, _revisions: BTreeMap<Quantity, Revisions>) {}

    fn finish(&mut self, _out: &mut dyn Write) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Item {
    reading: Reading,
    /// Given if the reading is a sum's.
    sum: Option<Sum>,
}

impl Item {
    /// Whether this is a sum that lacks data for more than a hundredth of its period.
    fn is_partial(&self) -> bool {
        let seconds = self.reading.seconds;
        self.sum
            .is_some_and(|sum| sum.covered_seconds < seconds - seconds / 100)
    }
}

/// Writes one meter after another: sums if the options have a [division](ExportOptions::division),
/// and otherwise readings. Both come by channel and then time.
pub struct Exporter<W> {
    out: W,
    encoder: Box<dyn Encode + Send>,
    counts: Exported,
}

impl<W: Write> Exporter<W> {
    /// Writes the header. Writes are small, so give a file or socket a buffer.
    pub fn new(mut out: W, options: ExportOptions) -> Result<Self, ExportError> {
        let encoder: Box<dyn Encode + Send> = match options.format {
            ExportFormat::Nem12 | ExportFormat::GreenButton if !options.attributes.is_empty() => {
                let reason = "only CSV and JSON Lines have a place for attributes";
                return Err(ExportError::Unrepresentable(reason.into()));
            }
            ExportFormat::Csv => Box::new(rows::Csv::start(&mut out, &options)?),
            ExportFormat::Jsonl => Box::new(rows::JsonLines::new(&options)),
            ExportFormat::Nem12 => Box::new(nem12::Nem12::start(&mut out, &options)?),
            ExportFormat::GreenButton => Box::new(green_button::Feed::start(&mut out, &options)?),
        };
        Ok(Self {
            out,
            encoder,
            counts: Exported::default(),
        })
    }

    /// Gives the attributes of the meter whose rows come next.
    pub fn set_attributes(&mut self, attributes: BTreeMap<String, String>) {
        self.encoder.set_attributes(attributes);
    }

    /// The same for its revisions. Without them, NEM12 dates each day by the export.
    pub fn set_revisions(&mut self, revisions: BTreeMap<Quantity, Revisions>) {
        self.encoder.set_revisions(revisions);
    }

    pub fn write(&mut self, meter: &str, reading: Reading) -> Result<(), ExportError> {
        self.write_item(meter, Item { reading, sum: None })
    }

    pub fn write_sum(&mut self, meter: &str, sum: Sum) -> Result<(), ExportError> {
        let (reading, sum) = (sum.reading, Some(sum));
        self.write_item(meter, Item { reading, sum })
    }

    /// Writes what is held back and the trailer, and flushes.
    pub fn finish(mut self) -> Result<(W, Exported), ExportError> {
        self.encoder.finish(&mut self.out)?;
        self.out.flush()?;
        Ok((self.out, self.counts))
    }

    fn write_item(&mut self, meter: &str, item: Item) -> Result<(), ExportError> {
        match self.encoder.write(&mut self.out, meter, item)? {
            true => self.counts.written += 1,
            false => self.counts.left_out += 1,
        }
        Ok(())
    }
}
