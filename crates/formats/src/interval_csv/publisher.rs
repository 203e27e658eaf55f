//! Layouts that are known by their header, and what their publishers are known to do.

use crate::DateOrder;
use crate::table::{Row, column};

pub(super) struct Publisher {
    pub(super) name: &'static str,
    pub(super) zone: &'static str,
    pub(super) date_order: Option<DateOrder>,
    /// In seconds, for a file too short to show it.
    pub(super) interval: Option<i64>,
    /// The columns that the header must have, each by any of its names.
    columns: &'static [&'static [&'static str]],
}

const PUBLISHERS: &[Publisher] = &[
    Publisher {
        name: "Low Carbon London",
        zone: "UTC",
        date_order: None,
        interval: Some(1800),
        columns: &[&["LCLid"], &["tstp", "DateTime"]],
    },
    Publisher {
        name: "Fluvius",
        zone: "Europe/Brussels",
        date_order: Some(DateOrder::Dmy),
        interval: None,
        columns: &[
            &["EAN", "EAN code", "Code EAN"],
            &["Metertype", "Type de compteur"],
            &["Register", "Registre"],
            &["Volume"],
            &[
                "Validatiestatus",
                "Validation status",
                "Statut de validation",
            ],
        ],
    },
];

pub(super) fn recognise(header: &Row) -> Option<&'static Publisher> {
    PUBLISHERS.iter().find(|known| {
        known
            .columns
            .iter()
            .all(|names| column(header, names).is_some())
    })
}
