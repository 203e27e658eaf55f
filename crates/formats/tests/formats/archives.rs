//! ZIP archives and workbooks.

use gridseal_formats::{DecimalMark, Error, ReadOptions};
use gridseal_protocol::reading::Quantity::{Export, Import};

use crate::pack::*;
use crate::support::*;

const STYLES: &str = r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="[$-409]dd/mm/yyyy\ hh:mm"/>
    <numFmt numFmtId="165" formatCode="0.000 &quot;kWh&quot;;[Red]0"/></numFmts><cellStyleXfs><xf numFmtId="14"/></cellStyleXfs>
    <cellXfs><xf numFmtId="0"/><xf numFmtId="164"/><xf numFmtId="14"/><xf numFmtId="20"/><xf numFmtId="165"/></cellXfs></styleSheet>"#;
const TEXTS: &str = r#"<sst><si><r><t xml:space="preserve">Start </t></r><r><t>time</t></r><rPh><t>x</t></rPh></si>
    <si><t>Usage, in kWh</t></si><si><t>Date</t></si></sst>"#;
const HEADER: &str = "<row><c t='s'><v>0</v></c><c t='s'><v>1</v></c></row>";

fn day(date: u8, wh: u8) -> String {
    format!("start,Wh\n2024-01-{date:02}T00:00Z,{wh}\n2024-01-{date:02}T01:00Z,{wh}\n")
}

fn text(text: &str) -> String {
    format!("<c t='inlineStr'><is><t>{text}</t></is></c>")
}

/// A workbook of sheets, each given by its attributes and its rows.
fn workbook(properties: &str, sheets: &[(&str, &str)]) -> Vec<u8> {
    let attributes: Vec<_> = sheets.iter().map(|(attributes, _)| *attributes).collect();
    let mut files = workbook_index(properties, &attributes).to_vec();
    files.extend([
        stored("xl/styles.xml", STYLES),
        stored("xl/sharedStrings.xml", TEXTS),
    ]);
    for (n, (_, rows)) in sheets.iter().enumerate() {
        let sheet = format!("<x:worksheet><x:sheetData>{rows}</x:sheetData></x:worksheet>");
        files.push(deflated(&format!("xl/{n}.xml"), sheet.as_bytes(), b"", 0));
    }
    zip(&files)
}

/// Two half hours from noon of the day with this number.
fn noon(day: u32, values: [&str; 2]) -> String {
    format!(
        "{HEADER}<row><c s='1'><v>{day}.5</v></c>{}</row><row><c s='1'><v>{day}.520833333328</v></c>{}</row>",
        values[0], values[1]
    )
}

const VALUES: [&str; 2] = [
    "<c s='4'><v>0.68799999999999994</v></c>",
    "<c><f>1+1</f><v>1.234</v></c>",
];

#[test]
fn a_sheet_has_dates_from_either_epoch_and_numbers_whatever_their_format() {
    for (properties, day) in [("", 45366), ("date1904='1'", 43904)] {
        let found = read_with(
            workbook(properties, &[("name='A'", &noon(day, VALUES))]),
            &zone("UTC"),
        );
        assert_eq!(found.spans(), steady("2024-03-15T12:00Z", 1800, 2));
        assert_eq!(found.values(Import), [688, 1234]);
    }
}

#[test]
fn rows_keep_their_numbers_and_cells_their_columns() {
    let rows = format!(
        "<row r='2'>{}</row><row r='4'><c r='B4' t='s'><v>2</v></c><c t='s'><v>0</v></c><c r='E4' t='s'><v>1</v></c></row>
        <row r='5'><c r='B5' s='2'><v>45366</v></c><c s='3'><v>0</v></c><c r='E5'><v>1</v></c>{}</row>
        <row r='6'><c r='C6' s='3'><v>4.1666666666666664E-2</v></c></row>
        <row r='9'><c r='C9' s='3'><v>0.0833333333333333</v></c><c r='E9' t='e'><v>#REF!</v></c></row>
        <row r='10'><c r='C10' s='3'><v>0.125</v></c><c r='E10'><v>2</v></c></row>",
        text("My meter"),
        text("a note beside the table"),
    );
    let found = read_with(workbook("", &[("name='A'", &rows)]), &zone("UTC"));
    let starts = ["2024-03-15T00:00Z", "2024-03-15T03:00Z"];
    assert_eq!(found.spans(), starts.map(|start| (at(start), 3600)));
    assert_eq!(
        (found.values(Import), found.problem_lines()),
        (vec![1000, 2000], vec![9])
    );
    assert_eq!(found.summary["empty_values"], 1);
}

#[test]
fn a_decimal_comma_applies_to_texts_and_leaves_true_numbers_alone() {
    let mut options = zone("UTC");
    options.csv.decimal = Some(DecimalMark::Comma);
    let book = workbook("", &[("name='A'", &noon(45366, [&text("0,5"), VALUES[1]]))]);
    assert_eq!(read_with(book, &options).values(Import), [500, 1234]);
}

#[test]
fn every_visible_sheet_with_readings_is_read() {
    let (about, first, second) = (
        format!("<row>{}</row>", text("About")),
        noon(45366, VALUES),
        noon(45367, VALUES),
    );
    let book = workbook(
        "",
        &[
            ("name='About'", &about),
            ("name='Empty'", ""),
            ("name='Friday'", &first),
            ("name='Draft' state='hidden'", &noon(45368, VALUES)),
            ("name='Saturday'", &second),
        ],
    );
    let mut options = zone("UTC");
    let found = read_with(&book, &options);
    assert_eq!(found.summary["import_wh"], 2 * 1922);
    assert!(
        found.notices.contains("\"About\" has no table")
            && found.notices.contains("hidden sheet \"Draft\"")
    );
    options.part = Some("saturday".into());
    let packed = zip(&[stored("download/usage.xlsx", book)]);
    assert_eq!(
        read_with(&packed, &options).spans(),
        steady("2024-03-16T12:00Z", 1800, 2)
    );
    options.part = Some("Sunday".into());
    assert_refused(&packed, &options, "\"download/usage.xlsx/Friday\"");
}

#[test]
fn the_files_of_an_archive_are_one_input() {
    let inner = zip(&[deflated("2.csv", day(2, 20).as_bytes(), b"", 0)]);
    let found = read(zip(&[
        stored("data/", ""),
        stored("data/1.csv", day(1, 10)),
        stored("__MACOSX/data/._1.csv", [0, 5, 22, 7]),
        stored("terms.pdf", "%PDF-1.4"),
        stored("README.txt", "Thank you for your download."),
        stored("more.zip", inner),
    ]));
    assert_eq!(found.values(Import), [10, 10, 20, 20]);
}

#[test]
fn files_that_disagree_or_cannot_be_read_are_a_choice_for_the_user() {
    let unknown = day(2, 5).replace("start,Wh", "foo,bar");
    for other in [day(1, 20), unknown] {
        let archive = zip(&[stored("a.csv", day(1, 10)), stored("b.csv", other)]);
        assert_refused(&archive, &ReadOptions::default(), "--part NAME");
        let chosen = read_with(archive, &with(|o| o.part = Some("a.csv".into())));
        assert_eq!(chosen.values(Import), [10, 10]);
    }
}

#[test]
fn the_name_of_a_part_may_give_its_direction() {
    let found = read(zip(&[
        stored("Bezug.csv", day(1, 10)),
        stored("Einspeisung.csv", day(1, 3)),
    ]));
    assert_eq!(
        (found.values(Import), found.values(Export)),
        (vec![10, 10], vec![3, 3])
    );
    let doubtful = zip(&[stored("Export.csv", day(1, 3))]);
    assert_refused(
        &doubtful,
        &ReadOptions::default(),
        "--import-column or --export-column",
    );
    let found = read_with(doubtful, &with(|o| o.csv.export_column = vec!["Wh".into()]));
    assert_eq!(found.values(Export), [3, 3]);
}

#[test]
fn damage_passwords_and_other_workbooks_are_named() {
    let file = || stored("a.csv", day(1, 10));
    let changed = Packed {
        bytes: day(1, 90).into(),
        ..file()
    };
    for (archive, words) in [
        (zip(&[changed]), "checksum is wrong"),
        (zip(&[file()])[..60].to_vec(), "cut short"),
        (zip(&[Packed { flags: 1, ..file() }]), "has a password"),
        (
            zip(&[Packed {
                method: 14,
                ..file()
            }]),
            "other than deflate",
        ),
        (
            zip(&[stored("META-INF/manifest.xml", "")]),
            "save it as xlsx",
        ),
        (zip(&[stored("a.pdf", "%PDF")]), "holds no file"),
    ] {
        assert_refused(archive, &ReadOptions::default(), words);
    }
}

#[test]
fn nesting_and_the_number_of_files_have_limits() {
    let nested = (0..3).fold(zip(&[stored("a.csv", day(1, 1))]), |inner, _| {
        zip(&[stored("a.zip", inner)])
    });
    for (archive, limit) in [
        (nested, "limit of 3"),
        (zip(&vec![stored("a", ""); 4097]), "limit of 4096"),
    ] {
        let refusal = try_read(&archive[..], &ReadOptions::default()).unwrap_err();
        assert!(
            matches!(&refusal, Error::Limit(text) if text.contains(limit)),
            "{refusal}"
        );
    }
}
