use anyhow::{Result, bail, ensure};
use futures_util::TryStreamExt;
use gridseal_api::v1::{ListAuditEntriesRequest, Member, Role, Standing};
use gridseal_runtime::audit::Head;
use serde_json::json;

use crate::output::{self, Output};
use crate::{Connection, pages};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List who did what, oldest first
    #[command(after_help = "Example:\n  gridseal audit list --service registry")]
    List {
        /// The registry or a provider [default: all of them]
        #[arg(long, value_name = "NAME")]
        service: Option<String>,
    },
    /// Check each log's chain of hashes here, and print where it ends
    #[command(after_help = "Example:\n  gridseal audit verify")]
    Verify {
        /// The registry or a provider [default: all of them]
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
                let mut entries = pages::audit(
                    connection.channel(&keeper).await?,
                    ListAuditEntriesRequest::default(),
                );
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
                let mut entries = pages::audit(
                    connection.channel(&keeper).await?,
                    ListAuditEntriesRequest::default(),
                );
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

async fn keepers(connection: &Connection, only: Option<String>) -> Result<Vec<Member>> {
    let mut services = connection.services().await?;
    let keeps_log = |service: &Member| {
        matches!(service.role(), Role::Registry | Role::Provider)
            && service.standing() != Standing::Invited
    };
    services.retain(|service| {
        keeps_log(service) && only.as_ref().is_none_or(|name| *name == service.name)
    });
    ensure!(
        !services.is_empty(),
        "that service keeps no audit log; name the registry or a provider"
    );
    Ok(services)
}
