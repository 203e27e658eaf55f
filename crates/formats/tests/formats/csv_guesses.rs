//! Interval CSV: a guess holds for the whole file, or the read stops and names a flag that works.

use gridseal_formats::{DecimalMark, Edge, Label, ReadOptions, Values};
use gridseal_protocol::reading::Quantity::Import;

use crate::support::*;

/// More rows than are looked at for guesses.
const LATE: u32 = 12_000;

/// A quarter-hourly row for each of `numbers`, with `cells` after its time.
fn rows(numbers: std::ops::Range<u32>, cells: impl Fn(u32) -> String) -> String {
    let row = |n| format!("{};{}\n", at("2024-01-01T00:00Z") + n * 900, cells(n));
    numbers.map(row).collect()
}

fn same(numbers: std::ops::Range<u32>, cells: &str) -> String {
    rows(numbers, |_| cells.into())
}

fn labels(texts: &[&str]) -> Vec<Label> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

/// `file` is refused with `words`, and has these totals of import and export once `settle` is applied.
#[track_caller]
fn assert_asks(file: &str, words: &str, settle: impl FnOnce(&mut ReadOptions), totals: [u32; 2]) {
    assert_refused(file, &ReadOptions::default(), words);
    assert_totals(read_with(file, &with(settle)), totals);
}

#[track_caller]
fn assert_totals(found: Outcome, totals: [u32; 2]) {
    let total = |key| found.summary[key].as_u64().unwrap_or(0);
    assert_eq!(["import_wh", "export_wh"].map(total), totals.map(u64::from));
}

#[test]
fn known_labels_are_followed_to_the_last_row() {
    let late = same(0..4, "Gas;7") + &same(0..4, "Surplus Generation;5");
    for (header, label) in [("Type", "Elektriciteit"), ("CON/GEN", "Consumption")] {
        let early = same(0..LATE, &format!("{label};1"));
        assert_totals(read(format!("time;{header};Wh\n{early}{late}")), [LATE, 20]);
    }
}

#[test]
fn unknown_labels_need_a_map_whether_or_not_their_times_collide() {
    for (header, late, flag) in [
        ("Type", same(0..2, "b;5"), "--label TEXT="),
        ("Type", same(LATE..LATE + 2, "b;5"), "--label TEXT="),
        (
            "Code",
            same(0..2, "b;5"),
            "--label-column COLUMN and --label TEXT=",
        ),
    ] {
        let file = format!("time;{header};Wh\n{}{late}", same(0..LATE, "a;1"));
        assert_refused(&file, &ReadOptions::default(), "has \"a\", \"b\"");
        let map = |o: &mut ReadOptions| {
            (o.csv.label_column, o.csv.label) =
                (Some(header.into()), labels(&["a=import", "B=export"]));
        };
        assert_asks(&file, flag, map, [LATE, 10]);
    }
    let file = format!(
        "time;Code;Wh\n{}{}",
        same(0..LATE, "a;1"),
        same(LATE..LATE + 2, "Export;5")
    );
    let map = |o: &mut ReadOptions| o.csv.label = labels(&["a=skip"]);
    assert_asks(&file, "shows that a column holds labels", map, [0, 10]);
}

#[test]
fn circuits_and_tariffs_add_up_and_a_total_is_not_added_to_them() {
    let file = |a: &str, b: &str| {
        format!(
            "time;Type;Wh\n{}{}",
            same(0..2, &format!("{a};3")),
            same(0..2, &format!("{b};2"))
        )
    };
    assert_totals(read(file("Consumption", "Controlled Load")), [10, 0]);
    assert_totals(
        read(file("Day Peak Import", "Day Off-Peak Import")),
        [10, 0],
    );
    assert_totals(read(file("Total import", "Night import")), [6, 0]);
    let as_tariff = |o: &mut ReadOptions| o.csv.label = labels(&["Import=import:9"]);
    assert_asks(
        &file("Import", "Night import"),
        "could be the total",
        as_tariff,
        [10, 0],
    );
    let both = |o: &mut ReadOptions| o.csv.label = labels(&["x=import:1", "y=import:2"]);
    assert_asks(&file("x", "y"), "--label", both, [10, 0]);
}

#[test]
fn two_plausible_columns_are_a_question() {
    let file = format!("time;Consumption Wh;Import Wh\n{}", same(0..2, "5;3"));
    assert_asks(
        &file,
        "--import-column",
        |o| o.csv.import_column = vec!["3".into()],
        [6, 0],
    );
    assert_totals(read(file.replace("Import", "Restnetzbezug")), [10, 0]);

    let stamp = |n| at("2024-01-01T00:00Z") + n * 900 + if n < LATE { 0 } else { 300_000 };
    let file = format!(
        "Statement time;Time;Wh\n{}",
        rows(0..LATE + 1, |n| format!("{};1", stamp(n)))
    );
    assert_asks(
        &file,
        "--time-column",
        |o| o.csv.time_column = Some("1".into()),
        [LATE + 1, 0],
    );
}

#[test]
fn late_rows_that_contradict_a_guess_stop_the_read() {
    let file = |late: &str| {
        format!(
            "time;Wh\n{}{}",
            same(0..LATE, "1"),
            same(LATE..LATE + 2, late)
        )
    };
    assert_asks(
        &file("-4"),
        "--net-column",
        |o| o.csv.net_column = Some("Wh".into()),
        [LATE, 8],
    );
    let mixed = file("0,5").replacen(";1\n", ";1.0\n", 1);
    assert_asks(
        &mixed,
        "--decimal",
        |o| o.csv.decimal = Some(DecimalMark::Comma),
        [LATE, 0],
    );
    let from_a_quarter_past = format!("time;Wh\n{}", same(1..LATE + 7, "1"));
    assert_asks(
        &from_a_quarter_past,
        "--stamps",
        |o| o.csv.stamps = Some(Edge::Start),
        [LATE + 6, 0],
    );
    let second_table = file("1") + "time;Gas (m3)\n" + &same(LATE + 5..LATE + 7, "1");
    assert_refused(
        second_table,
        &ReadOptions::default(),
        "starts a second table",
    );
}

#[test]
fn one_stray_row_is_reported_and_more_need_consent() {
    let file = |strays| format!("time;Wh\n{}{}", same(0..8, "1"), same(0..strays, "9"));
    assert_eq!(read(file(1)).problem_lines(), [10]);
    assert_asks(
        &file(2),
        "--allow-dropped-rows",
        |o| o.allow_dropped_rows = true,
        [8, 0],
    );
    let garbled = file(0) + &same(8..19, "x");
    assert_asks(
        &garbled,
        "11 rows or values cannot be read",
        |o| o.allow_dropped_rows = true,
        [8, 0],
    );
}

#[test]
fn running_totals_are_never_summed() {
    let file = |base: u32| {
        format!(
            "time;Import Wh;Export Wh\n{}",
            rows(0..8, |n| format!("{base};{}", 40 + n / 3 * 9))
        )
    };
    assert_totals(read(file(4_812_345)), [0, 18]);
    for base in [0, 90_000] {
        assert_asks(
            &file(base),
            "--values",
            |o| o.csv.values = Some(Values::Register),
            [0, 18],
        );
    }
}

#[test]
fn a_steady_load_is_no_running_total() {
    let levels = rows(0..72, |n| (500 << (n / 24)).to_string());
    assert_totals(read(format!("time;Wh\n{levels}")), [84_000, 0]);
    let feeder = same(0..8, "50000");
    assert_totals(read(format!("start;Wh\n{feeder}")), [400_000, 0]);
}

#[test]
fn a_second_register_is_not_merged_into_a_long_first_one() {
    let mut options = with(|o| o.csv.values = Some(Values::Register));
    let first = rows(0..70_000, |n| format!("a;{}", 1000 + n));
    let file = format!(
        "time;Code;Wh\n{first}{}",
        rows(1..4, |n| format!("b;{}", 2000 + n))
    );
    assert_refused(&file, &options, "--label-column");
    options.csv.label = labels(&["a=import", "b=export"]);
    options.csv.label_column = Some("Code".into());
    assert_totals(read_with(file, &options), [69_999, 2]);
}

#[test]
fn a_table_above_the_header_may_give_the_unit_and_the_direction() {
    let file = |what| {
        format!(
            "Grandeur;Unite\n{what};W\nHorodate;Valeur\n{}",
            same(0..2, "400")
        )
    };
    assert_eq!(read(file("Consommation")).values(Import), [100, 100]);
    assert_totals(read(file("Production")), [0, 200]);
}

#[test]
fn a_row_below_the_header_may_give_the_units() {
    let found = read(format!(
        "All in kWh\ntime;Usage\n;[Wh]\n{}",
        same(0..2, "7")
    ));
    assert_eq!((found.values(Import), found.problems), (vec![7, 7], vec![]));
}

#[test]
fn a_short_column_that_only_rises_is_a_question() {
    for values in [&[5000, 9800, 14_800, 19_600][..], &[12_000, 12_300]] {
        let rows = (1..)
            .zip(values)
            .map(|(day, wh)| format!("2024-01-0{day}T00:00Z;{wh}\n"));
        let file = format!("time;import (Wh)\n{}", String::from_iter(rows));
        let used = values[values.len() - 1] - values[0];
        assert_asks(
            &file,
            "--values",
            |o| o.csv.values = Some(Values::Register),
            [used, 0],
        );
    }
}

#[test]
fn a_column_whose_values_come_late_is_not_lost() {
    let file = |text| {
        format!(
            "time;Import Wh;Export Wh\n{}{}",
            same(0..300, &format!("1;{text}")),
            same(300..302, "1;5")
        )
    };
    assert_totals(read(file("n.v.t.")), [302, 10]);
    let named = |o: &mut ReadOptions| {
        (o.csv.import_column, o.csv.export_column) = (vec!["2".into()], vec!["3".into()]);
        o.allow_dropped_rows = true;
    };
    assert_asks(
        &file("pending"),
        "has a value on line 302",
        named,
        [302, 10],
    );
}

#[test]
fn the_word_net_does_not_overrule_a_direction() {
    for header in ["Teruglevering aan het net (Wh)", "Net export (Wh)"] {
        assert_totals(read(format!("time;{header}\n{}", same(0..2, "3"))), [0, 6]);
    }
    let both = format!(
        "time;Verbruik van het net Wh;Export Wh\n{}",
        same(0..2, "1;3")
    );
    assert_totals(read(both), [2, 6]);
}

#[test]
fn feed_in_is_known_by_other_words_and_doubted_in_a_title() {
    for header in [
        "Rücklieferung",
        "Überschuss",
        "Energy sold",
        "Energia immessa",
        "Energia oddana",
        "Inmatning",
        "To grid",
        "Energy delivered to the grid",
        "-A/12345",
        "1-1:2.29.0",
    ] {
        assert_totals(
            read(format!("time;{header} (Wh)\n{}", same(0..2, "3"))),
            [0, 6],
        );
    }
    let file = format!(
        "Einspeisung Zählpunkt AT001\ntime;Wert (Wh)\n{}",
        same(0..2, "3")
    );
    assert_asks(
        &file,
        "--export-column",
        |o| o.csv.export_column = vec!["2".into()],
        [0, 6],
    );
}

#[test]
fn a_multiplier_is_refused() {
    let file = format!("time;Usage (x10 Wh)\n{}", same(0..2, "3"));
    assert_refused(file, &ReadOptions::default(), "has a multiplier");
}

#[test]
fn an_unknown_column_that_could_be_energy_is_a_question() {
    let both = |o: &mut ReadOptions| {
        o.csv.import_column = vec!["2".into(), "3".into()];
        o.csv.unit = "Wh".parse().ok();
    };
    let file = |header, cells: String| format!("time;Verbrauch HT (Wh);{header}\n{cells}");
    let late = same(0..LATE, "1;0") + &same(LATE..LATE + 1, "1;5");
    for (header, cells, total) in [
        ("NT", same(0..2, "3;1,5"), 9),
        ("NT", same(0..1, "3;40") + &same(1..2, "3;0"), 46),
        ("Energie Zweitkreis", same(0..2, "3;1,5"), 9),
        ("NT", late, LATE + 6),
    ] {
        assert_asks(
            &file(header, cells),
            "could be energy too",
            both,
            [total, 0],
        );
    }
    type Cells = fn(u32) -> String;
    let others: [(&str, Cells); 6] = [
        ("Days", |n| format!("3;{}", 27 + n * 3 % 5)),
        ("Teplota", |n| format!("3;{n},5")),
        ("Xy", |_| "3;0,75".into()),
        ("Xy", |n| format!("3;{n}")),
        ("Xy", |n| format!("3;{}", n % 2 * 8)),
        ("Xy", |n| format!("3;a{n}")),
    ];
    for (header, cells) in others {
        assert_totals(read(file(header, rows(0..8, cells))), [24, 0]);
    }
}

#[test]
fn a_column_of_units_is_known_by_its_cells_and_no_flag_overrides_it_by_accident() {
    let file = format!("time;Putere medie;UM\n{}", same(0..2, "4;kW"));
    assert_totals(read(&file), [2000, 0]);
    let kwh = with(|o| o.csv.unit = "kWh".parse().ok());
    let labelled = format!("time;Type;Value\n{}", same(0..2, "Import (kW);4"));
    for file in [&file, &labelled] {
        assert_refused(file, &kwh, "states another unit than --unit");
        let forced = with(|o| o.csv.force_unit = kwh.csv.unit);
        assert_totals(read_with(file, &forced), [8000, 0]);
    }
    let headed = read_with(format!("time;Usage (kW)\n{}", same(0..2, "4")), &kwh);
    assert!(headed.notices.contains("--unit overrides"));
    assert_totals(headed, [8000, 0]);
}

#[test]
fn a_unit_belongs_to_the_column_beside_it() {
    for (header, cells, totals) in [
        (
            "Bezug;Einheit;Einspeisung;Einheit",
            "2;kWh;5;Wh",
            [4000, 10],
        ),
        ("Xy;Import;Xy;Export", "kWh;2;Wh;5", [4000, 10]),
        (
            "Wirkenergie;Einheit;Blindenergie Bezug;Einheit",
            "2;kWh;5;kvarh",
            [4000, 0],
        ),
        ("Usage (kWh);Demand;Demand unit", "2;9;kW", [4000, 0]),
        ("Usage (kWh);Xy", "2;W", [4000, 0]),
    ] {
        assert_totals(
            read(format!("time;{header}\n{}", same(0..2, cells))),
            totals,
        );
    }
}

#[test]
fn values_without_a_known_direction_are_consumption_only_if_their_hours_bear_that_out() {
    let export = |o: &mut ReadOptions| o.csv.export_column = vec!["2".into()];
    let sun = rows(0..96, |n| u8::from((32..64).contains(&n)).to_string());
    for header in ["Xyzzy (Wh)", "Wh"] {
        assert_asks(
            &format!("time;{header}\n{sun}"),
            "none at night",
            export,
            [0, 32],
        );
    }
    assert_totals(read(format!("time;Usage (Wh)\n{sun}")), [32, 0]);
    assert_totals(read(format!("Consumption\ntime;Wh\n{sun}")), [32, 0]);

    let by_day = same(40..42, "3");
    let unknown = format!("time;Xyzzy (Wh)\n{by_day}");
    assert_asks(&unknown, "names no known direction", export, [0, 6]);
    assert_totals(
        read(format!("time;Energy per half hour (Wh)\n{by_day}")),
        [6, 0],
    );

    let coded = format!("time;Wh;Flow\n{}", same(0..2, "3;I"));
    assert_asks(
        &coded,
        "--label",
        |o| o.csv.label = labels(&["I=export"]),
        [0, 6],
    );

    let always = same(0..96, "1");
    let found = read(format!("time;Xyzzy (Wh)\n{always}"));
    assert!(found.notices.contains("is taken as consumption"));
    assert_totals(found, [96, 0]);
    assert_asks(
        &format!("time;Lieferung (Wh)\n{always}"),
        "not to whom",
        export,
        [0, 96],
    );
}

#[test]
fn feed_in_may_have_either_sign_but_not_both() {
    let file = |first| format!("time;Export Wh\n{}{}", same(0..1, first), same(1..2, "-15"));
    assert_totals(read(file("-20")), [0, 35]);
    assert_refused(
        file("20"),
        &ReadOptions::default(),
        "both above and below zero",
    );
}

#[test]
fn a_contracted_power_is_not_the_unit_of_the_values() {
    for title in ["Contracted power: 6 kW", "Contracted power (kW);6"] {
        let file = format!("{title}\ntime;Usage\n{}", same(0..2, "1"));
        assert_asks(
            &file,
            "--unit",
            |o| o.csv.unit = "kWh".parse().ok(),
            [2000, 0],
        );
    }
}

#[cfg(feature = "clap")]
#[test]
fn a_profile_keeps_flags_and_gives_way_to_them() {
    use gridseal_formats::Profile;
    let profile = "timezone = '+01:00'\nunit = 'kWh'\nlabel_column = 2\ninterval-length = 15\n[label]\n'a=b' = 'export'\n";
    let file = "time;code;value\n2024-01-01 01:00;a=b;2\n";
    let mut options = with(|o| o.profile = Some(profile.parse().unwrap()));
    assert_eq!(
        read_with(file, &options).summary["first_start_utc"],
        "2024-01-01T00:00:00Z"
    );
    assert_totals(read_with(file, &options), [0, 2000]);
    options.csv.unit = "Wh".parse().ok();
    assert_totals(read_with(file, &options), [0, 2]);
    for (text, words) in [
        ("units = 'kWh'", "\"units\" is no setting"),
        ("profile = 'other.toml'", "is no setting"),
        ("stamps = 'middle'", "--stamps"),
        ("\nunit = ", "line 2"),
    ] {
        let refusal = text.parse::<Profile>().unwrap_err();
        assert!(
            refusal.contains(words) && !refusal.contains('\n'),
            "{refusal}"
        );
    }
}
