//! A summary for people.

use std::fmt;

use crate::{Amounts, Fixed, Format, Summary};

const MAX_METERS_SHOWN: usize = 20;

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |label: &str, text: &str| match text {
            "" => Ok(()),
            _ => writeln!(f, "{label:12}{text}"),
        };
        line(
            "Format",
            match self.format {
                Format::P1 => "P1 telegrams",
                Format::Dlms => "DLMS/COSEM push",
                Format::Sml => "SML",
                Format::Iec62056 => "IEC 62056-21",
                Format::Tic => "Linky TIC",
                Format::Modbus => "Modbus",
                Format::Nem12 => "NEM12",
                Format::Nem13 => "NEM13",
                Format::GreenButton => "Green Button",
                Format::Csv => "interval CSV",
            },
        )?;
        if let Some(telegrams) = self.telegrams {
            line("Telegrams", &telegrams.to_string())?;
            let first = self.first.as_ref().filter(|_| telegrams > 1);
            line("First", &first.map(Amounts::in_a_line).unwrap_or_default())?;
            line(
                "Meter time",
                self.amounts.timestamp_utc.as_deref().unwrap_or(""),
            )?;
        } else {
            line("Meters", &self.meters.to_string())?;
            line("From", self.first_start_utc.as_deref().unwrap_or(""))?;
            line("To", self.last_end_utc.as_deref().unwrap_or(""))?;
        }
        for (label, amount) in self.amounts.labelled() {
            line(label, &amount)?;
        }
        let other = self.readings_all_channels - self.readings;
        let qualities = self.quality.iter().map(|(name, count)| (*name, *count));
        line(
            "Readings",
            &counts(qualities.chain([("of other quantities", other)])),
        )?;
        let left_out = [
            ("empty", self.empty_values),
            ("repeated", self.duplicates),
            ("conflicting", self.conflicts),
            ("unreadable", self.bad_rows),
            ("damaged", self.dropped_telegrams),
        ];
        line("Left out", &counts(left_out))?;
        let mut label = "Per meter";
        for (id, import) in self.import_wh_per_meter.iter().take(MAX_METERS_SHOWN) {
            let text = format!("{}: {} kWh import", id.escape_debug(), Fixed::<6>(import.0));
            line(std::mem::take(&mut label), &text)?;
        }
        if self.import_wh_per_meter.len() > MAX_METERS_SHOWN {
            line("", "and more, which --json lists")?;
        }
        Ok(())
    }
}

impl Amounts {
    fn labelled(&self) -> impl Iterator<Item = (&'static str, String)> {
        [
            ("Import", self.import_wh, "kWh"),
            ("Export", self.export_wh, "kWh"),
            ("Gas", self.gas_litres, "m3"),
            ("Water", self.water_litres, "m3"),
        ]
        .into_iter()
        .filter_map(|(label, amount, unit)| {
            Some((label, format!("{} {unit}", Fixed::<6>(amount?.0))))
        })
    }

    fn in_a_line(&self) -> String {
        let amounts = self
            .labelled()
            .map(|(label, amount)| format!("{} {amount}", label.to_lowercase()));
        let parts: Vec<_> = self.timestamp_utc.iter().cloned().chain(amounts).collect();
        parts.join(", ")
    }
}

fn counts<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> String {
    let parts: Vec<_> = counts
        .into_iter()
        .filter(|(_, count)| *count > 0)
        .map(|(name, count)| format!("{count} {name}"))
        .collect();
    parts.join(", ")
}
