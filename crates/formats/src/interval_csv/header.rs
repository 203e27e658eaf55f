//! Tells the header from the title rows above it.

use super::stamp::Stamp;
use super::values::split_unit;
use super::vocabulary::{Flow, Meaning, Role, is_missing};
use crate::CsvOptions;
use crate::table::{self, Row};

/// How well `rows[0]` serves as the header of the rows below it.
pub(super) fn header_score(rows: &[Row], options: &CsvOptions) -> Option<usize> {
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
pub(super) fn is_numbered_data(row: &Row, options: &CsvOptions) -> bool {
    let time = options
        .time_column
        .as_ref()
        .or(options.date_column.as_ref());
    let time = time.and_then(|name| find(&Row::default(), name));
    time.is_some_and(|index| Stamp::parse_range(row.cell(index)).is_some())
}

pub(super) fn may_be_value(cell: &str) -> bool {
    let number = split_unit(cell).0;
    is_missing(cell)
        || !number.contains(['/', ':'])
            && !number.contains(|c: char| c.is_alphabetic() && !"eE".contains(c))
}

/// The roles of the columns, if there are both a time and a value among them.
fn header_roles(row: &Row, options: &CsvOptions) -> Option<Vec<(usize, Role)>> {
    const MAX_COLUMNS: usize = 512;
    let mut roles: Vec<_> = (row.cells().take(MAX_COLUMNS).enumerate())
        .filter(|(_, cell)| cell.contains(char::is_alphabetic) || cell.contains(".8."))
        .filter_map(|(index, cell)| Some((index, Role::of(cell)?)))
        .collect();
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
