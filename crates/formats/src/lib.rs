//! Readers and writers for the files that meters and utilities produce.
//!
//! [`Reader`] turns what a meter's port sends, NEM12, NEM13, Green Button, interval CSV, a workbook or an archive of them into readings, and
//! [`inspect`] sums them up. [`series`] computes with stored readings and [`export`] writes them.
//! Everything streams, blocks the calling thread and keeps values exact.
//!
//! ```
//! use gridseal_formats::{Event, ReadOptions, Reader};
//!
//! let file = "start,import_kWh\n2024-03-01T00:00Z,0.25\n2024-03-01T00:30Z,0.5\n";
//! let mut milliwatt_hours = 0;
//! for event in Reader::new(file.as_bytes(), &ReadOptions::default())? {
//!     if let Event::Reading { reading, .. } = event? {
//!         milliwatt_hours += reading.value;
//!     }
//! }
//! assert_eq!(milliwatt_hours, 750_000);
//! # Ok::<(), gridseal_formats::Error>(())
//! ```

mod archive;
mod decimal;
mod error;
pub mod export;
mod files;
mod green_button;
mod interval_csv;
mod live;
mod losses;
pub mod names;
mod nem;
mod options;
mod own_csv;
#[cfg(feature = "clap")]
mod profile;
mod reader;
mod repeats;
pub mod series;
mod sink;
mod sniff;
mod summary;
mod summary_text;
pub mod table;
mod time;
mod unit;
mod xml;

pub use decimal::{Fixed, Milli};
pub use error::{Error, MeterList, Problem, ProblemKind};
pub use jiff::tz::TimeZone;
pub use live::{Equipment, LiveContext, LiveOptions, Obstacle, Provisional, Receipt, Reporting};
pub use options::{
    CsvOptions, DateOrder, DecimalMark, Edge, Fluid, Format, Label, Profile, ReadOptions, RowKind,
    TableOptions, Values, parse_encoding, parse_zone,
};
pub use reader::{Event, Reader, check, inspect, recognise};
pub use summary::{Amounts, Summary};
pub use unit::{CalorificValue, Unit};
