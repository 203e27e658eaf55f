//! Tariffs and price lists as users write them, and bills worked out by hand.

#![allow(clippy::unwrap_used, clippy::panic)]

mod bands;
mod charges;
mod prices;

use gridseal_tariff::{Charges, Energy, Error, Schedule, Tariff};
use jiff::civil::Date;

/// In pounds and London time, with `rest` from line 3 on.
fn tariff(rest: &str) -> Result<Tariff, Error> {
    Tariff::parse(&format!(
        "currency = 'GBP'\ntimezone = 'Europe/London'\n{rest}"
    ))
}

fn days(from: &str, to: &str) -> std::ops::Range<Date> {
    from.parse().unwrap()..to.parse().unwrap()
}

/// The bill of a home that draws one kilowatt all the time.
fn at_one_kilowatt(tariff: &Tariff, schedule: &Schedule) -> Charges {
    let used = schedule.slots().map(|slot| Energy {
        import: slot.len() as u64 * 1_000_000 / 3600,
        export: 0,
    });
    tariff.charge(schedule, &used.collect::<Vec<_>>()).unwrap()
}

#[track_caller]
fn refused<T>(outcome: Result<T, Error>, expected: &str) {
    let Err(error) = outcome else {
        panic!("no error with {expected:?}")
    };
    assert!(
        error.to_string().contains(expected),
        "\"{error}\" lacks {expected:?}"
    );
}
