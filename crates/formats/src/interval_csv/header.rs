//! Tells the header from the title rows above it.

use std::io::BufRead;

use super::rows::time_columns;
use super::stamp::Stamp;
use super::time_columns::When;
use super::values::split_unit;
use super::vocabulary::{Flow, Meaning, Role, is_missing};
use crate::table::{self, Body, MAX_TITLE_LINES, Records, Row, find_row};
use crate::{CsvOptions, Error, ReadOptions};

/// Columns further to the right are read only if a flag names them.
pub(super) const MAX_COLUMNS: usize = 512;

/// What the top of an input shows.
pub(crate) enum Heading<R> {
    /// The rows below the header, and the title rows above it.
    Table(Body<R>, Vec<Row>),
    /// No header, and no rows that might be readings all the same.
    Prose,
    Unknown,
}

pub(crate) fn find_header<R: BufRead>(
    input: R,
    options: &ReadOptions,
) -> Result<Heading<R>, Error> {
    let mut records = Records::new(input);
    let score = |rows: &[Row]| match &rows[0] {
        row if time_columns(row).is_some() => Some(usize::MAX),
        row if is_numbered_data(row, &options.csv) => Some(0),
        _ => header_score(rows, &options.csv),
    };
    let Some(top) = find_row(&mut records, options.table.delimiter, score)? else {
        for delimiter in [',', ';', '\t', '|'] {
            let rows = records.preview(MAX_TITLE_LINES, delimiter)?;
            if rows.iter().filter(|row| may_be_reading(row)).count() > 1 {
                return Ok(Heading::Unknown);
            }
        }
        return Ok(Heading::Prose);
    };
    if is_numbered_data(&top, &options.csv) && time_columns(&top).is_none() {
        let body = Body::new(records, 1, Row::default());
        return Ok(Heading::Table(body, Vec::new()));
    }
    let mut titles = records.preview(MAX_TITLE_LINES, records.delimiter)?;
    titles.retain(|row| row.line() < top.line());
    let body = Body::new(records, top.line() + 1, top);
    Ok(Heading::Table(body, titles))
}

fn may_be_reading(row: &Row) -> bool {
    let is_figure = |cell: &&str| cell.starts_with(|c: char| c.is_ascii_digit());
    row.cells().filter(is_figure).count() > 1
}

/// Whether `row` is the header of another table with its times where `when` has them.
pub(super) fn is_header(row: &Row, when: When) -> bool {
    header_roles(row, &CsvOptions::default()).is_some_and(|roles| {
        let is_time = |(index, role): &(usize, Role)| {
            Some(*index) == when.date && matches!(role, Role::Time(_))
        };
        roles.iter().any(is_time)
    })
}

/// How well `rows[0]` serves as the header of the rows below it.
fn header_score(rows: &[Row], options: &CsvOptions) -> Option<usize> {
    const HAS_DATA: usize = 1 << 20;
    let roles = header_roles(&rows[0], options)?;
    let is_data = |row: &Row| {
        let is_time = |(index, role): &(usize, Role)| {
            matches!(role, Role::Time(_)) && Stamp::parse_range(row.cell(*index)).is_some()
        };
        let is_value = |(index, role): &(usize, Role)| {
            matches!(role, Role::Value(_)) && *index < row.width() && may_be_value(row.cell(*index))
        };
        roles.iter().any(is_time) && roles.iter().any(is_value)
    };
    // A title can have the right words too, but the real header stands between it and the data.
    let next = rows[1..].iter().find(|row| {
        is_data(row) || !row.same_cells(&rows[0]) && header_roles(row, options).is_some()
    });
    Some(
        roles.len()
            + if next.is_some_and(is_data) {
                HAS_DATA
            } else {
                0
            },
    )
}

/// Whether `row` is already data in a file whose columns are all given by number.
fn is_numbered_data(row: &Row, options: &CsvOptions) -> bool {
    let time = options
        .time_column
        .as_ref()
        .or(options.date_column.as_ref());
    let time = time.and_then(|name| find(&Row::default(), name));
    time.is_some_and(|index| Stamp::parse_range(row.cell(index)).is_some())
}

pub(super) fn may_be_value(cell: &str) -> bool {
    let narrowed: String = cell.chars().map(table::narrow).collect();
    let number = split_unit(&narrowed).0;
    is_missing(cell)
        || !number.contains(['/', ':'])
            && !number.contains(|c: char| c.is_alphabetic() && !"eE".contains(c))
}

/// The roles that the words in `header` give its columns.
pub(super) fn roles(header: &Row) -> Vec<(usize, Role)> {
    (header.cells().take(MAX_COLUMNS).enumerate())
        .filter(|(_, cell)| cell.contains(char::is_alphabetic) || is_obis_code(cell))
        .filter_map(|(index, cell)| Some((index, Role::of(cell)?)))
        .collect()
}

fn is_obis_code(cell: &str) -> bool {
    [".8.", ".29.", ".9.0", ".5.0"]
        .iter()
        .any(|part| cell.contains(part))
}

/// The roles of the columns, if there are both a time and a value among them.
fn header_roles(row: &Row, options: &CsvOptions) -> Option<Vec<(usize, Role)>> {
    if row.width() < 2 {
        return None;
    }
    let mut roles = roles(row);
    let times = options
        .time_column
        .iter()
        .chain(&options.date_column)
        .map(|name| (name, Role::Time(None)));
    let values = named_values(options).map(|(name, ..)| (name, Role::Value(Meaning::default())));
    for (name, role) in times.chain(values) {
        if let Some(index) = find(row, name).filter(|index| *index < row.width()) {
            roles.retain(|(other, _)| *other != index);
            roles.push((index, role));
        }
    }
    let has_time = roles.iter().any(|(_, role)| matches!(role, Role::Time(_)));
    (has_time && roles.iter().any(|(_, role)| matches!(role, Role::Value(_)))).then_some(roles)
}

pub(super) fn named_values(options: &CsvOptions) -> impl Iterator<Item = (&String, Flow, u8)> {
    let lists = [
        (options.import_column.as_slice(), Flow::Import),
        (options.export_column.as_slice(), Flow::Export),
        (options.net_column.as_slice(), Flow::Net),
    ];
    lists.into_iter().flat_map(|(names, flow)| {
        let first_tariff = u8::from(names.len() > 1);
        names
            .iter()
            .zip(first_tariff..=u8::MAX)
            .map(move |(name, tariff)| (name, flow, tariff))
    })
}

pub(super) fn find(header: &Row, name: &str) -> Option<usize> {
    table::column(header, &[name]).or_else(|| name.parse::<usize>().ok()?.checked_sub(1))
}
