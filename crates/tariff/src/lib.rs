//! Tariffs, and the arithmetic of a bill. It does no I/O and uses no floats.
//!
//! A [`Tariff`] gives the [`Schedule`] of some days: the slots of time in which a price holds. With
//! the energy of each slot, it gives the [`Charges`].
//!
//! ```
//! use gridseal_tariff::{Energy, Tariff};
//! use jiff::civil::date;
//!
//! let tariff = Tariff::parse("currency = 'EUR'\ntimezone = 'Europe/Paris'\nprice = 0.25")?;
//! let schedule = tariff.schedule(date(2026, 1, 1)..date(2026, 2, 1), None)?;
//! let used = Energy { import: 10_500_000, export: 0 };
//! assert_eq!(tariff.charge(&schedule, &[used])?.total.to_string(), "2.63");
//! # Ok::<(), gridseal_tariff::Error>(())
//! ```

mod bands;
mod charges;
mod decimal;
mod file;
mod prices;
mod schedule;

use jiff::tz::TimeZone;

pub use crate::charges::{Charges, Energy, Item};
use crate::decimal::Decimal;
pub use crate::decimal::Money;
pub use crate::prices::{PriceList, PriceRow, PriceRows};
pub use crate::schedule::Schedule;

/// What is wrong with a tariff, a price list or the days asked for, in one line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

type Result<T> = std::result::Result<T, Error>;

/// Returns an [`Error`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::Error(format!($($message)*)))
    };
}
use refuse;

/// What electricity costs at each moment. Every moment has exactly one price.
#[derive(Debug)]
pub struct Tariff {
    currency: String,
    /// How many decimals an amount of money has.
    decimals: u32,
    zone: TimeZone,
    standing_charge_per_day: Decimal,
    tax_percent: Decimal,
    /// The names under which imported energy is billed. A [`Rate`] points into it.
    band_names: Vec<String>,
    export_price: Option<Decimal>,
    pricing: Pricing,
}

#[derive(Debug)]
enum Pricing {
    Bands(bands::Bands),
    Dynamic(Dynamic),
}

/// Where a tariff's prices are listed, and how to read them.
#[derive(Debug)]
pub struct Dynamic {
    /// The list's path, from the tariff file's directory.
    pub file: String,
    /// The header of its prices.
    pub column: String,
    /// The header of its export prices, if it has any.
    pub export_column: Option<String>,
    /// Of its times without an offset.
    zone: TimeZone,
    multiplier: Decimal,
    markup: Decimal,
}

/// The prices of a kilowatt-hour at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Rate {
    band: usize,
    import: Decimal,
    export: Decimal,
}

impl Tariff {
    pub fn currency(&self) -> &str {
        &self.currency
    }

    /// The zone of its bands, and of the days of a bill.
    pub fn zone(&self) -> &TimeZone {
        &self.zone
    }

    /// In the order of [`Charges::bands`].
    pub fn band_names(&self) -> &[String] {
        &self.band_names
    }

    /// The price list that it needs, if any.
    pub fn dynamic(&self) -> Option<&Dynamic> {
        match &self.pricing {
            Pricing::Dynamic(dynamic) => Some(dynamic),
            Pricing::Bands(_) => None,
        }
    }

    /// Whether exported energy has a price, so that a gap in it changes a bill.
    pub fn prices_export(&self) -> bool {
        self.export_price.is_some()
            || self
                .dynamic()
                .is_some_and(|list| list.export_column.is_some())
    }
}
