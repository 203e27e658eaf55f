//! Revokes one meter, or many: by their names, from a file, or by their group.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::TryStreamExt;
use gridseal_api::v1::{
    ListMetersRequest, RevokeMeterRequest, RevokeMetersRequest, RevokeMetersResponse,
};
use gridseal_api::{MAX_REVOCATIONS, names};
use gridseal_formats::TableOptions;
use gridseal_formats::table::Table;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::import_columns::NAME;
use crate::output::Output;
use crate::{Connection, pages};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("meters").required(true))]
pub(crate) struct Options {
    /// One meter, or several
    #[arg(group = "meters", value_name = "NAME")]
    names: Vec<String>,
    /// Every meter in this table's column `name`, as `meter list --format csv` writes it
    #[arg(long, group = "meters", value_name = "FILE")]
    file: Option<PathBuf>,
    /// Every meter in this group
    #[arg(long, group = "meters", value_name = "NAME")]
    group: Option<String>,
    /// Confirm, for anything but one name, that each meter will have to enrol again. Without it they are only counted
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    table: TableOptions,
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    if let [name] = &options.names[..] {
        let request = RevokeMeterRequest { name: name.clone() };
        connection.registry().await?.revoke_meter(request).await?;
        return output.either(&json!({ "revoked": name }), &format!("revoked {name}"));
    }
    let chosen = match (options.file, options.group) {
        (Some(file), _) => {
            in_file(&file, options.table).with_context(|| file.display().to_string())?
        }
        (_, Some(group)) => in_group(connection, group).await?,
        _ => options.names.into_iter().collect(),
    };
    let chosen = Vec::from_iter(chosen);

    // A name that nothing has may mean the wrong file, and a revocation cannot be taken back.
    let trial = revoke(connection, &chosen, true).await?;
    fail_on_unknown_names(&trial, "nothing was revoked")?;
    ensure!(
        options.yes,
        "this would revoke {} of these {} meters, and each would have to enrol again; add --yes to go ahead",
        trial.revoked,
        chosen.len()
    );
    let done = revoke(connection, &chosen, false).await;
    let done = done.context("the revocation was cut short, and it is safe to run it again")?;
    let (revoked, already) = (done.revoked, done.already_revoked);
    output.either(
        &json!({ "newly_revoked": revoked, "already_revoked": already }),
        &format!("{revoked} revoked, {already} already revoked"),
    )?;
    // For a scoped login, one that has just moved to another provider is gone.
    fail_on_unknown_names(&done, "the others were revoked")
}

async fn revoke(
    connection: &Connection,
    names: &[String],
    dry_run: bool,
) -> Result<RevokeMetersResponse> {
    let (mut registry, mut total) = (
        connection.registry().await?,
        RevokeMetersResponse::default(),
    );
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} meters, {eta} left")?;
    let progress = ProgressBar::new(names.len() as u64).with_style(style);
    for chunk in names.chunks(MAX_REVOCATIONS) {
        let names = chunk.to_vec();
        let request = RevokeMetersRequest { names, dry_run };
        let part = registry.revoke_meters(request).await?.into_inner();
        total.revoked += part.revoked;
        total.already_revoked += part.already_revoked;
        total.unknown.extend(part.unknown);
        progress.inc(chunk.len() as u64);
    }
    progress.finish_and_clear();
    Ok(total)
}

fn fail_on_unknown_names(outcome: &RevokeMetersResponse, consequence: &str) -> Result<()> {
    for name in &outcome.unknown {
        eprintln!("there is no meter {}", names::quote(name));
    }
    ensure!(
        outcome.unknown.is_empty(),
        "no meter has {} of the names, and {consequence}; `gridseal meter list` shows the names",
        outcome.unknown.len()
    );
    Ok(())
}

fn in_file(path: &Path, options: TableOptions) -> Result<BTreeSet<String>> {
    let file = File::open(path).map_err(|error| anyhow!("{error}; check the path"))?;
    let mut table = Table::open(file, options, &[NAME], &[])?;
    let column = table.column(NAME).context("it has no column `name`")?;
    let mut chosen = BTreeSet::new();
    while let Some(row) = table.next_row()? {
        let row = row.map_err(|problem| anyhow!("line {}: {}", problem.line, problem.message))?;
        let name = row.cell(column);
        names::check_meter(name).with_context(|| format!("line {}", row.line()))?;
        chosen.insert(name.to_owned());
    }
    ensure!(!chosen.is_empty(), "it names no meter");
    Ok(chosen)
}

async fn in_group(connection: &Connection, group: String) -> Result<BTreeSet<String>> {
    // An empty name would select every meter.
    names::check_label("group", &group)?;
    let request = ListMetersRequest {
        group: group.clone(),
        ..Default::default()
    };
    let chosen: BTreeSet<_> = pages::meters(connection.registry_channel().await?, request)
        .map_ok(|meter| meter.settings.unwrap_or_default().name)
        .try_collect()
        .await?;
    ensure!(
        !chosen.is_empty(),
        "the group {group:?} has no meter; `gridseal meter list` shows each one's groups"
    );
    Ok(chosen)
}
