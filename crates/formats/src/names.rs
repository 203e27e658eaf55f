//! The words for the parts of a reading in exports and summaries. They never change.

use gridseal_protocol::reading::{Kind, Quality, Quantity};

pub fn quantity(quantity: Quantity) -> &'static str {
    match quantity {
        Quantity::Import => "import",
        Quantity::Export => "export",
        Quantity::Gas => "gas",
        Quantity::Water => "water",
        Quantity::ReactiveImport => "reactive_import",
        Quantity::ReactiveExport => "reactive_export",
    }
}

/// The unit of which a reading's value counts thousandths.
pub fn unit(quantity: Quantity) -> &'static str {
    match quantity {
        Quantity::Import | Quantity::Export => "Wh",
        Quantity::Gas | Quantity::Water => "L",
        Quantity::ReactiveImport | Quantity::ReactiveExport => "varh",
    }
}

pub fn kind(kind: Kind) -> &'static str {
    match kind {
        Kind::Interval => "interval",
        Kind::Register => "register",
    }
}

pub fn quality(quality: Quality) -> &'static str {
    match quality {
        Quality::Actual => "actual",
        Quality::Estimated => "estimated",
        Quality::Substituted => "substituted",
        Quality::Final => "final",
        Quality::Null => "null",
        Quality::ClockSuspect => "clock_suspect",
    }
}
