//! Made-up downloads in the manner of several countries' portals, read with nothing but a zone.

use crate::support::*;

const IMPORT_WH: [u32; 4] = [412, 96, 730, 255];
const EXPORT_WH: [u32; 4] = [0, 40, 310, 20];

/// A header, and the row of one hour. In it, `<` and `>` are the hours of its start and end, and
/// `@i` and `@e` its import and export in kWh, or with `#` in Wh.
const LAYOUTS: [(&str, &str); 15] = [
    (
        "Data;Strefa;Wartość kWh;Rodzaj;",
        "2025-03-14 <:00;T1;@i;pobór;\n2025-03-14 <:00;T1;@e;oddanie;",
    ),
    (
        "Datum;Profil +A [kW];Status;Datum;Profil -A [kW];Status",
        "14.03.2025 <:00:00;@i;OK;14.03.2025 <:00:00;@e;OK",
    ),
    (
        "Tunnus;Resoluutio;Yksikkötyyppi;Alkuaika;Määrä;Laatu",
        "643000000000000042;PT1H;kWh;2025-03-14T<:00:00Z;@i;OK",
    ),
    (
        "MålepunktsID;Fra_dato;Til_dato;Mængde;Måleenhed;Type",
        "571313100000000042;14-03-2025 <:00:00;14-03-2025 >:00:00;@i;KWH;Tidsserie",
    ),
    (
        "Fra;Til;Målenavn;Volum;Enhet",
        "2025-03-14T<:00:00Z;2025-03-14T>:00:00Z;KWH 60 Produksjon;@e;kWh",
    ),
    (
        "Tidpunkt;Uttag kWh;Inmatning kWh;Temperatur",
        "2025-03-14 <:00;@i;@e;3,5",
    ),
    (
        "Contador;Data;Hora;Consumo registado (kW);Injeção registada (kW)",
        "123;2025/03/14;<:00;@i;@e",
    ),
    (
        "CUPS;FECHA-HORA;INV / VER;CONSUMO Wh;GENERACION Wh;",
        "ES42;2025/03/14 <:00;0;#i;#e;",
    ),
    (
        "POD;Data;Ora;Energia prelevata (kWh);Energia immessa (kWh)",
        "IT42;14/03/2025;<:00;@i;@e",
    ),
    (
        "Interval Start Date/Time;Net Consumption (kWh);Demand (kW);Estimated Usage",
        "2025-03-14 <:00;@i;N/A;",
    ),
    (
        "Date and time;Inflow (kWh);Outflow (kWh)",
        "2025-03-14 <:00;@i;@e",
    ),
    (
        "Datum;Uhrzeit;Kennzahl;Wert;Einheit",
        "14.03.2025;<:00;1-1:2.5.0;@e;kW",
    ),
    (
        "Zeit;Wirkarbeit (kWh);Blindarbeit Bezug",
        "14.03.2025 <:00;@i;7,25",
    ),
    (
        "POD;Dátum;Változó;Érték;Mértékegység",
        "HU42;2025.03.14. <:00;+A;@i;kWh\nHU42;2025.03.14. <:00;-A;@e;kWh",
    ),
    (
        "Periood;Võrgust tarbitud (kWh);Võrku antud (kWh)",
        "14.03.2025 <:00;@i;@e",
    ),
];

#[test]
fn each_download_has_its_import_its_export_and_its_hours() {
    for (header, row) in LAYOUTS {
        let mut file = format!("{header}\n");
        for (hour, (import, export)) in (10..).zip(IMPORT_WH.into_iter().zip(EXPORT_WH)) {
            let cells = [
                ("<", hour.to_string()),
                (">", (hour + 1).to_string()),
                ("@i", format!("0,{import:03}")),
                ("@e", format!("0,{export:03}")),
                ("#i", import.to_string()),
                ("#e", export.to_string()),
            ];
            let fill = |row: String, (mark, text): &(&str, String)| row.replace(mark, text);
            file += &cells.iter().fold(format!("{row}\n"), fill);
        }
        let found = try_read(file.as_bytes(), &zone("UTC"));
        let found = found
            .unwrap_or_else(|error| panic!("{header}: {error}"))
            .summary;
        for (key, letter, values) in [("import_wh", 'i', IMPORT_WH), ("export_wh", 'e', EXPORT_WH)]
        {
            let is_written = ['@', '#']
                .iter()
                .any(|mark| row.contains(&format!("{mark}{letter}")));
            let expected: u32 = if is_written { values.iter().sum() } else { 0 };
            assert_eq!(
                found[key].as_u64().unwrap_or(0),
                u64::from(expected),
                "{header}"
            );
        }
        assert_eq!(
            [&found["first_start_utc"], &found["last_end_utc"]],
            ["2025-03-14T10:00:00Z", "2025-03-14T14:00:00Z"],
            "{header}"
        );
    }
}
