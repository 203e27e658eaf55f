//! `gridseal queue`: what becomes of the data that aggregators hold for a revoked provider.

use anyhow::{Result, ensure};
use gridseal_api::names;
use gridseal_api::v1::queue_service_client::QueueServiceClient;
use gridseal_api::v1::{DisposalAction, DisposeOfQueueRequest};
use serde_json::json;

use crate::Connection;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Give each meter's waiting data to the provider that the meter has been moved to
    #[command(after_help = "Example:\n  gridseal queue redirect old-provider")]
    Redirect {
        /// The revoked provider
        provider: String,
    },
    /// Delete for good all that stations have received for the provider until now
    #[command(after_help = "Example:\n  gridseal queue drop old-provider --yes")]
    Drop {
        /// The revoked provider
        provider: String,
        /// Confirm that the data is to go
        #[arg(long)]
        yes: bool,
    },
}

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    let (provider, action, what_follows) = match command {
        Command::Redirect { provider } => (
            provider,
            DisposalAction::Redirect,
            "goes to each meter's new provider, once the meter is moved",
        ),
        Command::Drop { provider, yes } => {
            ensure!(
                yes,
                "this deletes readings that no provider has stored; pass --yes to go ahead"
            );
            (provider, DisposalAction::Drop, "is being deleted")
        }
    };
    let request = DisposeOfQueueRequest {
        provider: provider.clone(),
        action: action.into(),
    };
    let mut registry = QueueServiceClient::new(connection.registry_channel().await?);
    registry.dispose_of_queue(request).await?;
    output.either(
        &json!({ "provider": provider, "action": names::of_variant(action) }),
        &format!("what waits for {provider} {what_follows}; `gridseal status` shows what is left"),
    )
}
