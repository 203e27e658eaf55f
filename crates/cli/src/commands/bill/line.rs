//! One line of a bill, and how it is printed.

use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::MeterSettings;
use gridseal_formats::Fixed;
use gridseal_tariff::{Charges, Energy, Schedule, Tariff};
use serde_json::{Value, json};

use super::stretch::{Occupant, Stretch};
use super::usage::{Figure, Figures};
use crate::sheet::Format;

/// A table is for reading, so it leaves out what its other columns and the note say.
const NOT_IN_TABLE: [&str; 7] = [
    "vacant",
    "provider",
    "estimated_import_kwh",
    "estimated_export_kwh",
    "missing_import_seconds",
    "missing_export_seconds",
    "attributes",
];

pub(super) struct Line {
    stretch: Stretch,
    days: i32,
    seconds: u64,
    import: Figure,
    export: Figure,
    /// Export that has no price changes no bill by being missing.
    is_export_priced: bool,
    charges: Charges,
}

impl Line {
    pub(super) fn new(
        stretch: Stretch,
        tariff: &Tariff,
        schedule: &Schedule,
        slots: &[Figures],
    ) -> Result<Self> {
        let energy = slots.iter().map(|[import, export]| Energy {
            import: import.energy,
            export: export.energy,
        });
        let [import, export] = [0, 1].map(|quantity| {
            slots
                .iter()
                .map(|slot| slot[quantity])
                .fold(Figure::default(), Figure::plus)
        });
        Ok(Self {
            stretch,
            days: schedule.day_count(),
            seconds: schedule.slots().map(|slot| slot.len() as u64).sum(),
            import,
            export,
            is_export_priced: tariff.prices_export(),
            charges: tariff.charge(schedule, &energy.collect::<Vec<_>>())?,
        })
    }

    pub(super) fn has_no_data(&self) -> bool {
        self.import.missing_seconds == self.seconds && self.export.energy == 0
    }

    /// What is missing that the total depends on, and from which days.
    pub(super) fn gap(&self) -> Option<String> {
        let is_short = self.import.missing_seconds > 0
            || self.is_export_priced && self.export.missing_seconds > 0;
        let days = &self.stretch.days;
        is_short.then(|| {
            format!(
                "from {} to {}, {}",
                days.start,
                days.end,
                self.notes().join(", ")
            )
        })
    }

    fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        for (what, figure) in [("import", self.import), ("export", self.export)] {
            if figure.missing_seconds > 0 {
                let time = humantime::format_duration(Duration::from_secs(figure.missing_seconds));
                notes.push(format!("{time} of {what} is missing"));
            }
            if figure.estimated_seconds > 0 {
                notes.push(format!(
                    "{} kWh of {what} is estimated",
                    kwh(figure.estimated_energy)
                ));
            }
        }
        if self.stretch.meets_other_provider {
            notes.push(format!(
                "the provider changed, and these days are with {}",
                self.stretch.provider
            ));
        }
        notes
    }

    /// Energy and money are text, so that no reader of JSON makes floats of them.
    pub(super) fn row(&self, meter: &MeterSettings, tariff: &Tariff, format: Format) -> Value {
        let (Stretch { days, occupant, .. }, charges) = (&self.stretch, &self.charges);
        let tenant = match occupant {
            Occupant::Tenant(name) => Some(name.as_str()),
            Occupant::Vacant if format == Format::Table => Some("(vacant)"),
            _ => None,
        };
        let mut row = json!({
            "meter": meter.name,
            "tenant": tenant,
            "vacant": *occupant == Occupant::Vacant,
            "provider": self.stretch.provider,
            "from": days.start.to_string(),
            "to": days.end.to_string(),
            "days": self.days,
            "import_kwh": kwh(charges.import.milliwatt_hours),
            "export_kwh": kwh(charges.export.milliwatt_hours),
            "standing_charge": charges.standing.to_string(),
            "import_charge": charges.import.amount.to_string(),
            "tax": charges.tax.to_string(),
            "export_credit": charges.export.amount.to_string(),
            "total": charges.total.to_string(),
            "currency": tariff.currency(),
            "estimated_import_kwh": kwh(self.import.estimated_energy),
            "estimated_export_kwh": kwh(self.export.estimated_energy),
            "missing_import_seconds": self.import.missing_seconds,
            "missing_export_seconds": self.export.missing_seconds,
            "note": self.notes().join("; "),
            "attributes": meter.attributes,
        });
        let bands = tariff.band_names().iter().zip(&charges.bands);
        let bands =
            bands.map(|(name, band)| (name, kwh(band.milliwatt_hours), band.amount.to_string()));
        match (format, &mut row) {
            (Format::Table, Value::Object(fields)) => {
                fields.retain(|name, _| !NOT_IN_TABLE.contains(&name.as_str()))
            }
            (Format::Csv, row) => bands.for_each(|(name, kwh, charge)| {
                row[format!("band.{name}.kwh")] = kwh.into();
                row[format!("band.{name}.charge")] = charge.into();
            }),
            (_, row) => {
                row["bands"] = bands
                    .map(
                        |(name, kwh, charge)| json!({ "name": name, "kwh": kwh, "charge": charge }),
                    )
                    .collect()
            }
        }
        row
    }
}

fn kwh(milliwatt_hours: impl Into<u128>) -> String {
    Fixed::<6>(milliwatt_hours.into()).to_string()
}
