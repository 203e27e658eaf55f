//! `gridseal ca rotate`: replacing the CA's keys and the registry's relay key.

use anyhow::Result;
use futures_util::{TryStreamExt, future};
use gridseal_api::v1::rotation_service_client::RotationServiceClient;
use gridseal_api::v1::{
    GetTrustRequest, Lag, ListStragglersRequest, RotateRequest, RotationStage, Straggler, Trust,
};
use gridseal_api::{names, time};
use gridseal_client::tls;
use serde_json::{Value, json};
use tonic::Code;

use crate::output::{self, Output};
use crate::{Connection, pages};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Replace the root, the issuing key, the revocation key and the registry's relay key, in three steps
    #[command(subcommand)]
    Rotate(Rotate),
}

#[derive(clap::Subcommand)]
pub(crate) enum Rotate {
    /// Make new keys, and have everyone trust them beside the old
    #[command(after_help = "Example:\n  gridseal ca rotate prepare")]
    Prepare,
    /// Have everyone renew under the new keys
    #[command(after_help = "Example:\n  gridseal ca rotate activate")]
    Activate {
        /// Go ahead although some services do not know the new keys
        #[arg(long)]
        force: bool,
    },
    /// Delete the old keys, and refuse all that was made with them
    #[command(after_help = "Example:\n  gridseal ca rotate retire")]
    Retire {
        /// Go ahead although this cuts off those who are still under the old keys
        #[arg(long)]
        force: bool,
    },
    /// Show where a rotation stands, and everyone who has not kept up
    #[command(after_help = "Example:\n  gridseal ca rotate status")]
    Status,
}

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    let Command::Rotate(command) = command;
    let (stage, force) = match command {
        Rotate::Prepare => (RotationStage::Prepared, false),
        Rotate::Activate { force } => (RotationStage::Activated, force),
        Rotate::Retire { force } => (RotationStage::Steady, force),
        Rotate::Status => return show(connection, output, |_| true).await.map(drop),
    };
    let request = RotateRequest {
        stage: stage.into(),
        force,
    };
    let mut registry = RotationServiceClient::new(connection.registry_channel().await?);
    let refusal = match registry.rotate(request).await {
        Ok(_) => None,
        Err(status) if status.code() == Code::FailedPrecondition => Some(status),
        Err(status) => return Err(status.into()),
    };
    // Opening the login again takes it through the step too.
    let connection = Connection::open(connection.context_path()).await?;
    if let Some(refusal) = refusal {
        show(&connection, output, |straggler| straggler.at_risk).await?;
        return Err(refusal.into());
    }
    // Right after a step the whole fleet is behind, so only those who will stay so are listed.
    let stays_behind = |straggler: &Straggler| {
        straggler.role().carries_readings()
            || !matches!(straggler.lag(), Lag::Unaware | Lag::NotRenewed)
    };
    let next = match show(&connection, output, stays_behind).await? {
        RotationStage::Prepared => {
            "back up the CA and the registry, and then run `gridseal ca rotate activate`"
        }
        RotationStage::Activated => {
            "when `gridseal ca rotate status` lists nobody, let the stations' backlogs drain, back up every service, and run `gridseal ca rotate retire`"
        }
        _ => "back up every service, since earlier backups hold only retired keys",
    };
    eprintln!("next, {next}");
    Ok(())
}

/// Prints where the rotation stands, with the stragglers that `is_shown` selects.
async fn show(
    connection: &Connection,
    output: Output,
    is_shown: impl Fn(&Straggler) -> bool,
) -> Result<RotationStage> {
    let channel = connection.registry_channel().await?;
    let mut registry = RotationServiceClient::new(channel.clone());
    let trust = registry.get_trust(GetTrustRequest {}).await?;
    let trust = trust.into_inner().trust.unwrap_or_default();
    let stragglers: Vec<_> = pages::stragglers(channel, ListStragglersRequest::default())
        .try_filter(|straggler| future::ready(is_shown(straggler)))
        .try_collect()
        .await?;
    let (mut summary, rows) = (summary(&trust), stragglers.iter().map(row));
    if output.json {
        summary["stragglers"] = rows.collect();
        output.record(&summary)?;
    } else {
        output.record(&summary)?;
        output.table("stragglers", rows)?;
    }
    Ok(trust.stage())
}

fn summary(trust: &Trust) -> Value {
    let expiry = |root: &[u8]| output::time(tls::root_expiry(root).and_then(time::timestamp));
    json!({
        "stage": names::of_variant(trust.stage()),
        "key_set": trust.key_set,
        "root_expires": expiry(&trust.x509_root),
        "next_key_set": trust.next.as_ref().map(|next| next.number),
        "next_root_expires": trust.next.as_ref().map(|next| expiry(&next.x509_root)),
    })
}

fn row(straggler: &Straggler) -> Value {
    let remedy = match straggler.lag() {
        Lag::Unaware | Lag::NotRenewed if straggler.role().is_person() => {
            "run any command with this login"
        }
        Lag::Unaware | Lag::NotRenewed | Lag::Unspecified => "let it run and call in",
        Lag::CannotLearn => "upgrade it, and let it call in",
        Lag::NotEnrolled => "enrol it now, or replace it after `retire`",
        Lag::Unconfirmed => "let it call in, and replace it if it cannot",
        Lag::CutOff => "replace or revoke it",
    };
    json!({
        "name": straggler.name,
        "role": straggler.role().to_string(),
        "lag": names::of_variant(straggler.lag()),
        "at_risk": straggler.at_risk,
        "remedy": remedy,
    })
}
