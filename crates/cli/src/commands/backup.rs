use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use gridseal_api::v1::CreateBackupRequest;
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_store::{backup, file};

use crate::Connection;

#[derive(clap::Args)]
pub(crate) struct Backup {
    /// The name of a running service
    #[arg(required_unless_present = "dir")]
    service: Option<String>,
    /// Instead, the directory of a stopped service
    #[arg(long, conflicts_with = "service", value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The file to write. Keep it as secret as the service's keys
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
}

#[derive(clap::Args)]
pub(crate) struct Restore {
    /// A file that `gridseal backup` wrote
    backup: PathBuf,
    /// A new or empty directory
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
}

/// An earlier backup at the same path is replaced only by one that is whole.
pub(crate) async fn create(
    options: Backup,
    connect: impl Future<Output = Result<Connection>>,
) -> Result<()> {
    if let Some(dir) = &options.dir {
        return Ok(file::replace_with(&options.output, |out| {
            backup::write_stopped(dir, out)
        })?);
    }
    let connection = connect.await?;
    let channel = connection
        .channel(
            &connection
                .service(&options.service.unwrap_or_default())
                .await?,
        )
        .await?;
    let mut pieces = OperationsServiceClient::new(channel)
        .create_backup(CreateBackupRequest {})
        .await?
        .into_inner();
    let runtime = tokio::runtime::Handle::current();
    let download = move || {
        file::replace_with(&options.output, |out| {
            while let Some(piece) = runtime.block_on(pieces.message())? {
                out.write_all(&piece.data)?;
            }
            Ok(())
        })
    };
    tokio::task::spawn_blocking(download).await?
}

pub(crate) fn restore(options: &Restore) -> Result<()> {
    backup::restore(&options.backup, &options.dir)?;
    eprintln!(
        "restored; start the service with --dir {}",
        options.dir.display()
    );
    Ok(())
}
