//! Streams that never end, and that pick up where they left off after an outage.

use anyhow::{Result, ensure};
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{Member, WatchReadingsRequest};
use gridseal_process::{Backoff, describe};
use serde_json::json;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::Connection;
use crate::output::Output;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only this meter's
    meter: Option<String>,
    /// Resume after this cursor; 0 for as far back as the stream goes [default: only new readings]
    #[arg(long, value_name = "CURSOR")]
    after: Option<u64>,
    /// The provider to follow, if there are several
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
}

/// Prints a line for each reading. Only the last of those that share a cursor carries it, so
/// resuming from any cursor that was printed skips nothing.
pub(super) async fn readings(
    options: Options,
    connection: &Connection,
    output: Output,
) -> Result<()> {
    let providers = connection.providers(options.provider.as_deref()).await?;
    ensure!(
        providers.len() == 1,
        "each provider has its own stream; choose one with --provider"
    );
    let mut request = WatchReadingsRequest {
        after: options.after,
        meter: options.meter.unwrap_or_default(),
    };
    let follow = async |channel| {
        let mut news = ReadingServiceClient::new(channel)
            .watch_readings(request.clone())
            .await?
            .into_inner();
        while let Some(news) = news.message().await? {
            let mut readings = news
                .meters
                .iter()
                .flat_map(|run| run.readings.iter().map(|reading| (&run.meter, reading)))
                .peekable();
            while let Some((meter, reading)) = readings.next() {
                let mut row = super::readings::row(reading);
                (row["meter"], row["cursor"]) = (
                    json!(meter),
                    json!(readings.peek().is_none().then_some(news.cursor)),
                );
                output.event(&row)?;
            }
            request.after = Some(news.cursor);
        }
        Ok(())
    };
    keep_following(connection, &providers[0], follow).await
}

/// Calls `follow` with a new channel whenever it ends, unless it was refused or cannot print.
pub(super) async fn keep_following(
    connection: &Connection,
    provider: &Member,
    mut follow: impl AsyncFnMut(Channel) -> Result<()>,
) -> Result<()> {
    let (mut channel, mut backoff) = (
        Ok(connection.channel(provider).await?),
        Backoff::reconnect(),
    );
    loop {
        let outcome = match channel {
            Ok(channel) => {
                backoff.reset();
                follow(channel).await
            }
            Err(error) => Err(error),
        };
        if let Err(error) = outcome {
            let is_final = |status: &Status| {
                matches!(
                    status.code(),
                    Code::Unauthenticated | Code::PermissionDenied | Code::FailedPrecondition
                )
            };
            if error.downcast_ref().is_some_and(is_final) || error.is::<std::io::Error>() {
                return Err(error);
            } else if backoff.is_fresh() {
                eprintln!(
                    "lost {}, and trying again: {}",
                    provider.name,
                    describe(&error)
                );
            }
        }
        backoff.pause().await;
        // Opened anew, which renews the certificate if it is due.
        channel = async {
            Connection::open(connection.context_path())
                .await?
                .channel(provider)
                .await
        }
        .await;
    }
}
