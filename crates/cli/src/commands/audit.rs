//! `gridseal audit`: reading a service's audit log, and checking its chain.

use anyhow::{Context, Result, bail, ensure};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use gridseal_api::v1::{AuditEntry, ListAuditEntriesRequest, Member, Role};
use gridseal_process::describe;
use gridseal_runtime::audit::Head;
use serde_json::json;
use tonic::Status;

use super::status::{PROBE_TIMEOUT, PROBES_AT_ONCE};
use crate::output::{self, Output};
use crate::{Connection, pages};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List who did what, oldest first
    #[command(after_help = "Example:\n  gridseal audit list --service registry")]
    List {
        /// Only this service's [default: every one's]
        #[arg(long, value_name = "NAME")]
        service: Option<String>,
    },
    /// Check each log's chain of hashes here, and print where it ends
    #[command(after_help = "Example:\n  gridseal audit verify")]
    Verify {
        /// Only this service's [default: every one's]
        #[arg(long, value_name = "NAME")]
        service: Option<String>,
        /// A hash that an earlier run printed. Failing to find it shows a log that was rewritten or cut; may be repeated
        #[arg(long, value_name = "HASH")]
        expect: Vec<String>,
    },
}

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    match command {
        Command::List { service } => {
            let mut list = output.list("entries");
            for keeper in keepers(connection, service).await? {
                let mut entries = entries(connection, &keeper).await?;
                while let Some(entry) = entries.try_next().await? {
                    list.push(&json!({
                        "log": keeper.name,
                        "sequence": entry.sequence,
                        "time": output::time(entry.time),
                        "actor": entry.actor,
                        "action": entry.action,
                        "subject": entry.subject,
                        "detail": entry.detail,
                    }))?;
                }
            }
            list.finish()
        }
        Command::Verify {
            service,
            mut expect,
        } => {
            let mut heads = Vec::new();
            for keeper in keepers(connection, service).await? {
                let mut entries = entries(connection, &keeper).await?;
                let mut head = Head::default();
                while let Some(entry) = entries.try_next().await? {
                    ensure!(
                        head.follow(&entry),
                        "the log of {} has been changed after entry {}; compare it with a backup",
                        keeper.name,
                        head.sequence
                    );
                    expect.retain(|hash| !hash.eq_ignore_ascii_case(&hex::encode(&head.hash)));
                }
                heads.push(json!({ "log": keeper.name, "entries": head.sequence, "hash": hex::encode(head.hash) }));
            }
            if let Some(missing) = expect.first() {
                bail!(
                    "no log has an entry with the hash {missing}: one has been rewritten, cut or restored from an older backup"
                );
            }
            output.table("logs", heads)
        }
    }
}

async fn entries(
    connection: &Connection,
    service: &Member,
) -> Result<BoxStream<'static, Result<AuditEntry, Status>>> {
    let channel = connection.channel(service).await?;
    Ok(pages::audit(channel, ListAuditEntriesRequest::default()))
}

/// The registry and the providers, and then the other services that have logged anything. One of
/// those may well be out of reach, which gets a warning.
async fn keepers(connection: &Connection, only: Option<String>) -> Result<Vec<Member>> {
    if let Some(name) = only {
        return Ok(vec![connection.service(&name).await?]);
    }
    let services = connection.services_in_scope().await?;
    let is_central = |service: &Member| matches!(service.role(), Role::Registry | Role::Provider);
    let (mut keepers, others): (Vec<_>, Vec<_>) = services.into_iter().partition(is_central);
    let probe = |service| async move {
        let first = async { anyhow::Ok(entries(connection, &service).await?.try_next().await?) };
        let first = tokio::time::timeout(PROBE_TIMEOUT, first).await;
        (first.context("it does not answer").flatten(), service)
    };
    let mut probes = stream::iter(others).map(probe).buffered(PROBES_AT_ONCE);
    while let Some((first, service)) = probes.next().await {
        match first {
            Ok(first) => keepers.extend(first.map(|_| service)),
            Err(error) => eprintln!(
                "warning: the log of {} is left out: {}",
                service.name,
                describe(&error)
            ),
        }
    }
    Ok(keepers)
}
