//! Interval CSV: encodings, headers, numbers and repeats.

use gridseal_formats::{
    DecimalMark, Fluid, ProblemKind, ReadOptions, Reader, Values, check, parse_encoding,
};
use gridseal_protocol::reading::Quality;
use gridseal_protocol::reading::Quantity::{Export, Gas, Import};

use crate::support::*;

/// Half-hourly rows with `cells` after their time.
fn rows(header: &str, cells: &[&str]) -> String {
    let delimiter = if header.contains(';') { ';' } else { ',' };
    let row = |(n, cells): (usize, &&str)| {
        format!(
            "2024-01-01T{:02}:{:02}Z{delimiter}{cells}\n",
            n / 2,
            n % 2 * 30
        )
    };
    format!(
        "{header}\n{}",
        cells.iter().enumerate().map(row).collect::<String>()
    )
}

#[test]
fn encodings_delimiters_and_line_ends_do_not_matter() {
    let plain = rows("Start,Zähler,Énergie (kWh)", &["Süd,0.5", "Süd,1.25"]);
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{plain}");
    let forms: [Vec<u8>; 8] = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&plain, u16::to_le_bytes),
        plain.chars().map(|c| c as u8).collect(),
        plain.replace(',', "\t").replace('\n', "\r").into(),
        plain
            .replace(',', ";")
            .replace('.', ",")
            .replace('\n', "\r\n;;\r\n")
            .into(),
        format!("Energy use,by date\nFrom,2024-01-01\n\n{plain}{plain}").into(),
    ];
    for form in forms {
        let found = read(&form);
        assert_eq!(
            (
                found.values(Import),
                &*found.sources[0],
                found.problems.len()
            ),
            (vec![500, 1250], "Süd", 0)
        );
    }
    let czech = with(|o| o.table.encoding = parse_encoding("windows-1250").ok());
    let bytes: Vec<u8> = plain
        .replace("Süd", "\u{e8}")
        .chars()
        .map(|c| c as u8)
        .collect();
    assert_eq!(read_with(bytes, &czech).sources[0], "č");
}

#[test]
fn null_is_missing_repeats_are_dropped_and_conflicts_reported() {
    let found = read(
        "LCLid,stdorToU,DateTime,KWH/hh (per half hour) \n\
         M1,Std,2013-07-01 00:00:00.0000000, 0.1 \nM1,Std,2013-07-01 00:00:00.0000000, 0.1 \n\
         M1,Std,2013-07-01 00:13:37.0000000,Null\nM1,Std,2013-07-01 00:30:00.0000000, 0.2009999999 \n\
         M1,Std,2013-07-01 01:00:00.0000000,0.3\nM1,Std,2013-07-01 00:00:00.0000000,0.9\n",
    );
    assert_eq!(
        (found.values(Import), found.spans()),
        (vec![100, 201, 300], steady("2013-07-01T00:00Z", 1800, 3))
    );
    assert_eq!(
        (found.problem_lines(), found.problems[0].kind),
        (vec![7], ProblemKind::Conflict)
    );
    assert_eq!(
        (&found.summary["duplicates"], &found.summary["empty_values"]),
        (&1.into(), &1.into())
    );
    assert!(
        found
            .notices
            .contains("Low Carbon London, whose times are in UTC")
    );
}

#[test]
fn bad_rows_have_their_line_and_never_become_zero() {
    let file = rows("start,Wh", &["1", "abc", "0,5", "\"2", "-3", "1e99", "4"])
        + "2024-02-30T00:00Z,5\n2024-03-01T00:00Z\nTotal,5\n";
    let found = read(file);
    assert_eq!(
        (found.values(Import), found.problem_lines()),
        (vec![1, 4], vec![3, 4, 5, 6, 7, 9, 10, 11])
    );
}

#[test]
fn fluvius_is_known_in_any_case_and_language() {
    let dutch = "Van Datum;Van Tijdstip;Tot Datum;Tot Tijdstip;EAN;Meter;Metertype;Register;Volume;Eenheid;Validatiestatus";
    let english = "From (date);From (time);Until (date);Until (time);EAN code;Meter;Meter type;Register;Volume;Unit;Validation status";
    for (header, labels) in [
        (dutch, ["Afname Dag", "Injectie Nacht"]),
        (english, ["Offtake Day", "Injection Night"]),
    ] {
        let row = |label| {
            format!(
                "01/07/2024;12:00:00;01/07/2024;12:15:00;=\"0541\";S1;Digital;{label};0,125;kWh;Geschat\n"
            )
        };
        let found = read(format!("\u{feff}{header}\n{}", labels.map(row).concat()));
        let channels: Vec<_> = found
            .readings
            .iter()
            .map(|r| (r.channel.quantity, r.channel.tariff, r.value, r.quality))
            .collect();
        assert_eq!(
            channels,
            [
                (Import, 1, 125_000, Quality::Estimated),
                (Export, 2, 125_000, Quality::Estimated)
            ]
        );
        assert_eq!(
            (found.spans(), &*found.sources[0]),
            (steady("2024-07-01T10:00Z", 900, 1), "0541")
        );
    }
}

#[test]
fn a_preamble_can_give_the_unit_and_net_is_not_added() {
    let file = "Name,A Customer\nMeter Number,7\nReading Start,11/20/2022 00:00\nTotal Usage,1\nUOM,kWh\n\
        Meter Number,Date,Start Time,Duration,Consumption,Generation,Net\n\
        \"7\",\"11/20/2022\",\"12:00 AM\",\"60\",\"0.2200\",\"\",\"0.2200\"\n\
        \"7\",\"11/20/2022\",\"1:00 AM\",\"60\",\"0.1000\",\"0.3000\",\"-0.2000\"\n";
    let found = read_with(file, &zone("America/Los_Angeles"));
    assert_eq!(
        (found.values(Import), found.values(Export)),
        (vec![220, 100], vec![300])
    );
    assert_eq!(found.spans(), steady("2022-11-20T08:00Z", 3600, 2));
    assert!(found.notices.contains("\"Generation\" is taken as feed-in"));
}

#[test]
fn signed_values_split_into_import_and_export() {
    let flagged = with(|o| o.csv.net_column = Some("usage kwh".into()));
    for found in [
        read(rows("time,Net (kWh)", &["2", "-1"])),
        read_with(rows("time,Usage (kWh)", &["2", "-1"]), &flagged),
    ] {
        assert_eq!(
            (found.values(Import), found.values(Export)),
            (vec![2000, 0], vec![0, 1000])
        );
    }
}

#[test]
fn units_come_from_the_header_a_column_or_the_cell() {
    for (header, cell) in [
        ("time,energy_Wh", "1500"),
        ("time,Mean power [kW]", "3"),
        ("time,consumptionKwh,Cost (EUR/kWh)", "1.5,0.30"),
        ("time,Energy K Wh", "1.5"),
        ("time,Usage w/ solar (kW/h)", "1.5"),
        ("time,kW,kWh", "9,1.5"),
        ("time,value,unit", "0.0015,MWh"),
        ("time,value", "1.5 kWh"),
        ("time,Ｕｓａｇｅ", "１．５ ｋＷｈ"),
        ("time,id,kWh", "x,1.5"),
    ] {
        assert_eq!(
            read(rows(header, &[cell; 2])).values(Import),
            [1500; 2],
            "{header}"
        );
    }
}

#[test]
fn each_ambiguity_names_the_flag_that_settles_it() {
    let check = |file: String, flag: &str, settle: fn(&mut ReadOptions), key: &str, total: u64| {
        assert_refused(&file, &ReadOptions::default(), flag);
        assert_eq!(
            read_with(&file, &with(settle)).summary[key],
            total,
            "{flag}"
        );
    };
    check(
        rows("time,usage", &["1", "2"]),
        "--unit",
        |o| o.csv.unit = "kWh".parse().ok(),
        "import_wh",
        3000,
    );
    check(
        rows("time;Wh", &["1,234", "2,000"]),
        "--decimal",
        |o| o.csv.decimal = Some(DecimalMark::Point),
        "import_wh",
        3234,
    );
    check(
        rows("time,m³", &["1", "2"]),
        "--fluid",
        |o| o.csv.fluid = Some(Fluid::Water),
        "water_litres",
        3000,
    );
    check(
        rows("time,Wh", &["1"]),
        "--interval-length",
        |o| o.csv.interval_length = 5.try_into().ok(),
        "import_wh",
        1,
    );
    let tariffs = |o: &mut ReadOptions| o.csv.import_column = vec!["peak wh".into(), "3".into()];
    check(
        rows("time,Peak Wh,Off-peak Wh", &["1,2", "3,4"]),
        "--import-column",
        tariffs,
        "import_wh",
        10,
    );
    let totals = rows(
        "time,Import kWh",
        &["900", "901", "902", "903", "904", "906"],
    );
    check(
        totals,
        "--values",
        |o| o.csv.values = Some(Values::Register),
        "import_wh",
        6000,
    );
    let mixed: String = (10..30)
        .map(|n| format!("2024-01-01T00:{n}Z,a,1\n2024-01-01T00:{n}Z,b,2\n"))
        .collect();
    check(
        format!("time,flat,Wh\n{mixed}"),
        "--meter-column",
        |o| o.csv.meter_column = Some("flat".into()),
        "import_wh",
        60,
    );
    let numbered = |o: &mut ReadOptions| {
        (o.csv.time_column, o.csv.import_column) = (Some("1".into()), vec!["2".into()]);
        o.csv.unit = "Wh".parse().ok();
    };
    check(
        rows("", &["1", "2"]),
        "--time-column",
        numbered,
        "import_wh",
        3,
    );
    check(
        rows("foo,bar", &["1", "2"]),
        "--time-column",
        numbered,
        "import_wh",
        3,
    );
}

#[test]
fn gas_in_kwh_is_not_electricity() {
    let found = read(rows("time,kWh,Gas (m3),Gas (kWh)", &["1,2,22", "1,2,22"]));
    assert_eq!(
        (found.values(Import), found.values(Gas)),
        (vec![1000; 2], vec![2000; 2])
    );
    let only_gas = read(rows("time,Gas (kWh)", &["22", "22"]));
    assert!(
        only_gas.readings.is_empty() && only_gas.notices.contains("gas is read only as a volume")
    );
}

#[test]
fn several_meters_are_summed_for_inspection_and_refused_for_sending() {
    let file = rows("start,meter,Wh", &["a,1", "a,2", "b,10", "b,20"]) + "Total,all,33\n";
    assert_eq!(
        read(&file).summary["import_wh_per_meter"],
        serde_json::json!({"a": 3, "b": 30})
    );
    let refusal = check(file.as_bytes(), &ReadOptions::default()).unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "the input holds several meters (a, b); choose one with --select ID"
    );
    let select = |id: &str| with(|o| o.select = Some(id.into()));
    let selected = collect(
        Reader::new(file.as_bytes(), &select("b"))
            .unwrap()
            .one_meter(),
    );
    assert_eq!(selected.unwrap().values(Import), [10, 20]);
    assert_refused(&file, &select("c"), "which names a, b");
}

#[cfg(feature = "clap")]
#[test]
fn the_flags_that_errors_name_exist() {
    use clap::{Args, Command, FromArgMatches};
    let line = "x --select a --timezone -05:00 --ignore-crc --date-order dmy --decimal comma --unit kW --fluid gas \
        --values register --interval-length 15 --stamps end --meter-column 1 --time-column 2 --import-column 3 \
        --export-column 4 --encoding latin1 --winter-offset 2 --max-clock-lag 60 --input-format greenbutton";
    let matches = ReadOptions::augment_args(Command::new("x"))
        .try_get_matches_from(line.split(' '))
        .unwrap();
    let options = ReadOptions::from_arg_matches(&matches).unwrap();
    assert_eq!(
        (options.live.ignore_crc, options.csv.decimal),
        (true, Some(DecimalMark::Comma))
    );
}
