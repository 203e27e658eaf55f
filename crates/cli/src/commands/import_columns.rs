//! What each column of a table of meters means.

use anyhow::{Context, Result, bail, ensure};
use gridseal_api::details::{attribute_name, check_attributes, check_tenant};
use gridseal_api::v1::{MeterSettings, TenantChange};
use gridseal_formats::export::ATTRIBUTE_PREFIX;
use gridseal_formats::table::{Row, Table};
use jiff::civil::Date;

use super::meter::Choices;
use crate::arguments;

pub(super) const NAME: &[&str] = &["name", "meter name", "meter", "meter id", "id"];
pub(super) const OPTIONAL: [&[&str]; 8] = [
    &["suite"],
    &["station", "gateway"],
    &["standby"],
    &["provider"],
    &["groups", "group"],
    &["tenant"],
    &["moved in", "move in"],
    &["never disconnect"],
];
/// What `meter list` says of a meter that nobody chooses.
const LISTED: [&str; 7] = [
    "standing",
    "moving",
    "sealed",
    "serial",
    "expires",
    "last_seen",
    "silent",
];

pub(super) struct Columns {
    name: Option<usize>,
    optional: [Option<usize>; OPTIONAL.len()],
    /// Every other column with a header, unless it is left out.
    pub(super) attributes: Vec<(usize, String)>,
    pub(super) left_out: Vec<String>,
    unnamed: Vec<usize>,
}

impl Columns {
    pub(super) fn of(table: &Table<std::fs::File>, skip: &[String]) -> Result<Self> {
        let mut skipped = Vec::new();
        for name in skip {
            let column = table.column(&[name]);
            skipped.push(
                column.with_context(|| {
                    format!("there is no column {name:?}, given to --skip-column")
                })?,
            );
        }
        // Whoever may list meters sees their attributes, and a token is a secret.
        skipped.extend(table.column(&["token", "join token"]));
        let listed: Option<Vec<_>> = LISTED.iter().map(|name| table.column(&[name])).collect();
        skipped.extend(listed.unwrap_or_default());

        let mut columns = Self {
            name: table.column(NAME),
            optional: OPTIONAL.map(|names| {
                table
                    .column(names)
                    .filter(|column| !skipped.contains(column))
            }),
            attributes: Vec::new(),
            left_out: Vec::new(),
            unnamed: Vec::new(),
        };
        for (column, header) in table.header().cells().enumerate() {
            let name = attribute_name(header.strip_prefix(ATTRIBUTE_PREFIX).unwrap_or(header));
            if columns.name == Some(column) || columns.optional.contains(&Some(column)) {
                continue;
            } else if skipped.contains(&column) {
                columns.left_out.push(header.to_owned());
            } else if name.is_empty() {
                columns.unnamed.push(column);
            } else if columns.attributes.iter().any(|(_, other)| *other == name) {
                bail!("two columns would both be the attribute {name}; rename one");
            } else {
                columns.attributes.push((column, name));
            }
        }
        Ok(columns)
    }

    /// The first column, from 1, in which `row` has something that no header names.
    pub(super) fn unnamed_in(&self, row: &Row) -> Option<usize> {
        let filled = self
            .unnamed
            .iter()
            .find(|column| !row.cell(**column).is_empty());
        filled.map(|column| column + 1)
    }

    /// `choices` and `moved_in` fill the row's gaps.
    pub(super) fn settings(
        &self,
        row: &Row,
        choices: &Choices,
        moved_in: Option<Date>,
    ) -> Result<MeterSettings> {
        let cell = |column: Option<usize>| {
            column
                .map(|column| row.cell(column))
                .filter(|cell| !cell.is_empty())
        };
        let [
            suite,
            station,
            standby,
            provider,
            groups,
            tenant,
            date,
            never_disconnect,
        ] = self.optional.map(cell);
        let mut settings =
            choices.settings(cell(self.name).context("the name is empty")?.to_owned());
        gridseal_api::names::check_meter(&settings.name)?;
        if let Some(suite) = suite {
            settings.set_suite(
                arguments::suite(&suite.to_lowercase())
                    .with_context(|| format!("{suite:?} is not peas, laka, salem or ban"))?,
            );
        }
        // A spreadsheet capitalises words unasked, and these names have no capitals.
        settings.station = station.map_or(settings.station, str::to_lowercase);
        settings.standby = standby.map_or(settings.standby, str::to_lowercase);
        settings.provider = provider.map_or(settings.provider, str::to_lowercase);
        settings.groups.extend(
            groups
                .unwrap_or_default()
                .split([' ', ',', ';', '|'])
                .filter(|group| !group.is_empty())
                .map(str::to_lowercase),
        );

        settings.never_disconnect |= match never_disconnect.map(str::to_lowercase).as_deref() {
            Some("yes" | "y" | "true" | "1" | "x") => true,
            Some("no" | "n" | "false" | "0") | None => false,
            Some(other) => bail!("`never_disconnect` is {other:?}; write yes or no"),
        };

        for (column, name) in &self.attributes {
            if let Some(value) = cell(Some(*column)) {
                settings.attributes.insert(name.clone(), one_line(value));
            }
        }
        if let Err(error) = check_attributes(&settings.attributes) {
            bail!("{error}; --skip-column leaves a column out");
        }
        ensure!(
            tenant.is_some() || date.is_none(),
            "`moved_in` has a date, but there is no `tenant`"
        );
        if let Some(tenant) = tenant.map(one_line) {
            check_tenant(&tenant)?;
            let date = date.map(arguments::date).transpose()?.or(moved_in);
            let date =
                date.context("a tenant needs a date; give the column `moved_in`, or --moved-in")?;
            settings.tenant_changes.push(TenantChange {
                date: date.to_string(),
                tenant,
            });
        }
        Ok(settings)
    }
}

/// An address often takes several lines of its cell.
fn one_line(cell: &str) -> String {
    let lines = cell.split(['\r', '\n', '\t']).map(str::trim);
    lines
        .filter(|line| !line.is_empty())
        .collect::<Vec<_>>()
        .join(", ")
}
