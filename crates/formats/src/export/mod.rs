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

mod edges;
mod green_button;
mod nem12;
mod rows;

use std::io::{self, Write};
use std::ops::Range;

use gridseal_protocol::reading::{Channel, Kind, Reading};
use jiff::tz::TimeZone;

pub use self::edges::{LOOK_BACK, Reach};
pub(crate) use self::rows::COLUMNS;
pub use self::rows::{spreadsheet_text, text_cell};
use crate::series::{Period, Sum, Sums, Total};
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
    /// The times to export. If it [holds use](Self::holds_use), give the exporter the readings
    /// around them too, as far as [`Reach`] says.
    pub range: Range<u32>,
    /// Sum the readings by this period.
    pub period: Option<Period>,
    /// The zone of the periods, and of the times in CSV and JSON Lines. NEM12 is always UTC+10.
    pub zone: TimeZone,
    /// The sender that a NEM12 header names.
    pub from_participant: String,
    /// The recipient that a NEM12 header names.
    pub to_participant: String,
}

impl ExportOptions {
    /// Readings as they are, in UTC.
    pub fn new(format: ExportFormat, created: u32) -> Self {
        let (from_participant, to_participant) = ("GRIDSEAL".into(), "UNKNOWN".into());
        Self {
            format,
            created,
            range: 0..u32::MAX,
            period: None,
            zone: TimeZone::UTC,
            from_participant,
            to_participant,
        }
    }

    /// Whether the export holds use that can be added up, and not readings as they are.
    pub fn holds_use(&self) -> bool {
        self.period.is_some() || !matches!(self.format, ExportFormat::Csv | ExportFormat::Jsonl)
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
    #[error("the readings of {0:?} are not ordered by channel and then time")]
    Unordered(String),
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

/// One format's way of writing.
trait Encode {
    /// Returns whether the format has a place for the reading.
    fn write(&mut self, out: &mut dyn Write, meter: &str, item: Item) -> Result<bool, ExportError>;

    fn finish(&mut self, _out: &mut dyn Write) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Item {
    reading: Reading,
    /// Given for a sum.
    covered_seconds: Option<u32>,
}

impl Item {
    /// Whether this is a sum that lacks data for more than a hundredth of its period.
    fn is_partial(&self) -> bool {
        let seconds = self.reading.seconds;
        self.covered_seconds
            .is_some_and(|covered| covered < seconds - seconds / 100)
    }
}

/// Writes readings that are ordered by meter, then channel, then time.
///
/// Raw CSV and JSON Lines hold every reading as it is. Sums, NEM12 and Green Button hold use that
/// can be added up: what [`Total`] counts.
pub struct Exporter<W> {
    output: Output<W>,
    range: Range<u32>,
    is_raw: bool,
    /// Sums every reading, or for NEM12 without a period only those of registers.
    sums: Option<Sums>,
    sums_intervals: bool,
    total: Total,
    last: Option<(Channel, u32)>,
}

struct Output<W> {
    out: W,
    encoder: Box<dyn Encode + Send>,
    meter: String,
    counts: Exported,
}

impl<W: Write> Output<W> {
    fn write(&mut self, reading: Reading, covered_seconds: Option<u32>) -> Result<(), ExportError> {
        match self.encoder.write(
            &mut self.out,
            &self.meter,
            Item {
                reading,
                covered_seconds,
            },
        )? {
            true => self.counts.written += 1,
            false => self.counts.left_out += 1,
        }
        Ok(())
    }

    fn write_sum(&mut self, sum: Sum) -> Result<(), ExportError> {
        self.write(sum.reading, Some(sum.covered_seconds))
    }
}

impl<W: Write> Exporter<W> {
    /// Writes the header. Writes are small, so give a file or socket a buffer.
    pub fn new(mut out: W, options: ExportOptions) -> Result<Self, ExportError> {
        let ExportOptions { format, period, .. } = options;
        let is_raw = !options.holds_use();
        let encoder: Box<dyn Encode + Send> = match format {
            ExportFormat::Csv => Box::new(rows::Csv::start(&mut out, &options)?),
            ExportFormat::Jsonl => Box::new(rows::JsonLines(options.zone.clone())),
            ExportFormat::Nem12 => Box::new(nem12::Nem12::start(&mut out, &options)?),
            ExportFormat::GreenButton => Box::new(green_button::Feed::start(&mut out, &options)?),
        };
        let sums = match format {
            ExportFormat::Nem12 => Some(Sums::new(
                period.unwrap_or(Period::HalfHour),
                TimeZone::fixed(MARKET_TIME),
            )),
            _ => period.map(|period| Sums::new(period, options.zone)),
        };
        Ok(Self {
            output: Output {
                out,
                encoder,
                meter: String::new(),
                counts: Exported::default(),
            },
            range: options.range,
            is_raw,
            sums,
            sums_intervals: period.is_some(),
            total: Total::default(),
            last: None,
        })
    }

    pub fn write(&mut self, meter: &str, reading: Reading) -> Result<(), ExportError> {
        if meter != self.output.meter {
            self.close_sum()?;
            meter.clone_into(&mut self.output.meter);
            (self.total, self.last) = (Total::default(), None);
        }
        let is_inside = self.range.contains(&reading.time);
        if self.is_raw {
            return if is_inside {
                self.output.write(reading, None)
            } else {
                Ok(())
            };
        }
        let place = Some((reading.channel, reading.time));
        if place <= std::mem::replace(&mut self.last, place) {
            return Err(ExportError::Unordered(meter.to_owned()));
        }
        if reading.channel.device != 0 && is_inside {
            self.output.counts.left_out += 1;
        }
        let is_divisible = reading.channel.kind == Kind::Register
            || self.sums_intervals && reading.seconds <= LOOK_BACK;
        let Some(used) = self
            .total
            .push(reading)
            .and_then(|used| match is_divisible {
                true => edges::share(used, &self.range),
                false => is_inside.then_some(used),
            })
        else {
            return Ok(());
        };
        match &mut self.sums {
            Some(sums) if self.sums_intervals || reading.channel.kind == Kind::Register => {
                sums.push(used, |sum| self.output.write_sum(sum))
            }
            _ => {
                self.close_sum()?;
                self.output.write(used, None)
            }
        }
    }

    /// The writer, so that a caller who streams can take what has been written so far.
    pub fn get_mut(&mut self) -> &mut W {
        &mut self.output.out
    }

    /// Writes what is held back and the trailer, and flushes.
    pub fn finish(mut self) -> Result<(W, Exported), ExportError> {
        self.close_sum()?;
        let Output {
            mut out,
            mut encoder,
            counts,
            ..
        } = self.output;
        encoder.finish(&mut out)?;
        out.flush()?;
        Ok((out, counts))
    }

    fn close_sum(&mut self) -> Result<(), ExportError> {
        self.sums
            .as_mut()
            .and_then(Sums::finish)
            .map_or(Ok(()), |sum| self.output.write_sum(sum))
    }
}
