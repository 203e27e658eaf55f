//! Numbers and times as people read them.

use gridseal_api::names;
use jiff::Timestamp;
use jiff::tz::TimeZone;

pub(super) fn sentence(text: &str) -> String {
    let mut letters = text.chars();
    letters
        .next()
        .into_iter()
        .flat_map(char::to_uppercase)
        .chain(letters)
        .collect()
}

/// `PowerLost` is "Power lost".
pub(super) fn words(variant: impl std::fmt::Debug) -> String {
    sentence(&names::of_variant(variant).replace('-', " "))
}

pub(super) fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

/// To the nearest watt-hour.
pub(super) fn energy(milliwatt_hours: Option<u64>) -> String {
    let Some(watt_hours) = milliwatt_hours.map(crate::output::watt_hours) else {
        return "No data".into();
    };
    format!("{}.{:03} kWh", count(watt_hours / 1000), watt_hours % 1000)
}

pub(super) fn bytes(bytes: u64) -> String {
    match bytes {
        ..1000 => format!("{bytes} B"),
        1000..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        _ => format!("{:.1} MB", bytes as f64 / 1e6),
    }
}

pub(super) fn moment(time: Option<prost_types::Timestamp>, zone: &TimeZone) -> String {
    let time = time.and_then(|time| Timestamp::from_second(time.seconds).ok());
    time.map_or("–".into(), |time| {
        zone.to_datetime(time)
            .strftime("%-d %b %Y, %H:%M")
            .to_string()
    })
}
