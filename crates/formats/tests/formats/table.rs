//! Plain tables, as bulk enrolment reads them.

use gridseal_formats::TableOptions;
use gridseal_formats::table::Table;

const NAME: &[&str] = &["name", "meter name"];
const NOTE: &[&str] = &["note"];

/// Each row as `line name note`, or its problem.
fn rows(file: &[u8]) -> Vec<String> {
    let mut table = Table::open(file, TableOptions::default(), &[NAME], &[NOTE]).unwrap();
    let (name, note) = (table.column(NAME).unwrap(), table.column(NOTE));
    let rows = std::iter::from_fn(|| table.next_row().unwrap());
    rows.map(|row| match row {
        Ok(row) => format!(
            "{} {} {}",
            row.line(),
            row.cell(name),
            note.map_or("", |note| row.cell(note))
        ),
        Err(problem) => problem.to_string(),
    })
    .collect()
}

#[test]
fn the_header_is_found_below_titles_and_by_any_alias() {
    let file = b"Name;Spring batch\r\n\r\nNOTE;Meter-Name\r\ncaf\xe9; =\"007\"\r\n;\r\n\"a;\"\"b\"\"\r\nc\";x\r\n;y\r\n";
    assert_eq!(rows(file), ["4 007 café", "6 x a;\"b\"\nc", "8 y "]);
    assert_eq!(rows(b"name\nname-1"), ["2 name-1 "]);
    assert_eq!(rows(b"```csv\nname\nname-1\n```"), ["3 name-1 "]);
}

#[test]
fn a_stray_quote_or_cell_costs_one_row() {
    let found = rows(b"name,note\na,\"open\nb,fine\nc,\"quoted\"\nd,one,two\n");
    assert_eq!(
        found,
        [
            "line 2: a quote is never closed",
            "3 b fine",
            "4 c quoted",
            "line 5: 3 cells, but the header has 2"
        ]
    );
}

#[test]
fn a_missing_column_is_named() {
    let error = Table::open(&b"a,b\n"[..], TableOptions::default(), &[NAME], &[])
        .err()
        .unwrap();
    assert!(
        error
            .to_string()
            .ends_with("a column named name or meter name")
    );
}
