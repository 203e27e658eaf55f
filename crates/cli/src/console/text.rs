//! Numbers and times as people read them.

use gridseal_api::{names, time};
use gridseal_protocol::reading::Quantity;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::output::{net_watt_hours, watt_hours};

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

/// Such as "1 meter" and "2 meters".
pub(super) fn counted(number: u64, noun: &str) -> String {
    let ending = if number == 1 { "" } else { "s" };
    format!("{} {noun}{ending}", count(number))
}

/// It is a million times the unit of readings.
pub(super) fn unit(quantity: Quantity) -> &'static str {
    match quantity {
        Quantity::Import | Quantity::Export => "kWh",
        Quantity::Gas | Quantity::Water => "m³",
        Quantity::ReactiveImport | Quantity::ReactiveExport => "kvarh",
    }
}

/// To the nearest watt-hour, or litre.
pub(super) fn amount(quantity: Quantity, value: u64) -> String {
    format!("{} {}", thousandths(watt_hours(value)), unit(quantity))
}

pub(super) fn net_energy(milliwatt_hours: Option<i128>) -> String {
    let Some(watt_hours) = milliwatt_hours.map(net_watt_hours) else {
        return "Unknown".into();
    };
    let sign = if watt_hours < 0 { "−" } else { "" };
    format!("{sign}{} kWh", thousandths(watt_hours.unsigned_abs()))
}

fn thousandths(number: u64) -> String {
    format!("{}.{:03}", count(number / 1000), number % 1000)
}

pub(super) fn ago(moment: &prost_types::Timestamp) -> String {
    match time::now().saturating_sub(time::seconds(moment)) {
        ..60 => "Just now".into(),
        seconds @ 60..3600 => format!("{} min ago", seconds / 60),
        seconds @ 3600..172_800 => format!("{} ago", counted(seconds / 3600, "hour")),
        seconds => format!("{} ago", counted(seconds / 86_400, "day")),
    }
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
