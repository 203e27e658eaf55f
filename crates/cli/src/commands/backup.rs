//! `gridseal backup` and `gridseal restore`.

use std::fs::DirBuilder;
use std::io::{ErrorKind, IsTerminal, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::{CreateBackupRequest, Member};
use gridseal_process::describe;
use gridseal_runtime::audit;
use gridseal_store::backup::{self, Encryptor};
use gridseal_store::{file, passphrase};
use serde_json::{Value, json};

use crate::Connection;
use crate::output::Output;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub(crate) struct Backup {
    /// The name of a running service
    #[arg(group = "source")]
    service: Option<String>,
    /// Instead, the directory of a stopped service
    #[arg(long, group = "source", value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Instead, every service that has joined, each into NAME.backup in one directory
    #[arg(long, group = "source")]
    all: bool,
    /// The file to write, or with --all the directory; an earlier backup there is replaced. Unless it is encrypted, keep it as secret as the service's keys [default with --all: a new directory, backup-TIME]
    #[arg(long, required_unless_present = "all", value_name = "PATH")]
    output: Option<PathBuf>,
    /// Encrypt it under the passphrase in this file, such as `gridseal secrets` writes
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct Restore {
    /// A file that `gridseal backup` wrote
    backup: PathBuf,
    /// A new or empty directory
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// The file with the passphrase, if the backup is encrypted
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

/// How the audit log names whoever works on a stopped service's directory.
pub(super) fn local_user() -> String {
    format!("local/uid-{}", rustix::process::getuid().as_raw())
}

pub(crate) async fn create(
    options: Backup,
    connect: impl Future<Output = Result<Connection>>,
    output: Output,
) -> Result<()> {
    let passphrase = options
        .passphrase_file
        .as_deref()
        .map(passphrase::read)
        .transpose()?;
    let passphrase = passphrase.as_deref().map(Vec::as_slice);
    let row = |name: &str, path: &Path, written: &Result<u64>| -> Value {
        json!({
            "service": name,
            "file": written.is_ok().then(|| path.display().to_string()),
            "bytes": written.as_ref().ok(),
            "encrypted": written.is_ok().then_some(passphrase.is_some()),
            "problem": written.as_ref().err().map(describe),
        })
    };
    // Scripts rely on the backup of one service printing nothing.
    let report_one = |name: &str, path: &Path, bytes: u64| {
        if output.json {
            return output.table("backups", [row(name, path, &Ok(bytes))]);
        }
        if std::io::stderr().is_terminal() {
            eprintln!("wrote {bytes} bytes to {}", path.display());
        }
        Ok(())
    };
    if let (Some(dir), Some(path)) = (&options.dir, &options.output) {
        let store = backup::open_stopped(dir)?;
        audit::record_export(&store, local_user(), "backup.create").await?;
        let bytes = save(path, passphrase, |out| Ok(backup::write(&store, out)?))?;
        return report_one(&dir.display().to_string(), path, bytes);
    }
    let connection = connect.await?;
    if let (Some(name), Some(path)) = (&options.service, &options.output) {
        let bytes = download(
            &connection,
            &connection.service(name).await?,
            path,
            passphrase,
        )
        .await?;
        return report_one(name, path, bytes);
    }

    let services = connection.services_in_scope().await?;
    let dir = match &options.output {
        Some(dir) => file::create_dir(dir).map(|()| dir.clone())?,
        None => new_dir()?,
    };
    let (mut rows, mut failed) = (Vec::new(), Vec::new());
    // In the order in which data flows, so that what moves on meanwhile is in the later backup.
    for service in in_order_of_flow(services) {
        let path = dir.join(format!("{}.backup", service.name));
        let written = download(&connection, &service, &path, passphrase).await;
        rows.push(row(&service.name, &path, &written));
        failed.extend(written.is_err().then_some(service.name));
    }
    let has_plain_files = passphrase.is_none() && failed.len() < rows.len();
    output.table("backups", rows)?;
    if has_plain_files {
        eprintln!(
            "these files hold private keys unencrypted; keep them secret, or pass --passphrase-file"
        );
    }
    ensure!(
        failed.is_empty(),
        "there is no new backup of {}; the list above says why",
        failed.join(", ")
    );
    Ok(())
}

/// Makes a directory that is named for the time, and that holds no earlier backup.
fn new_dir() -> Result<PathBuf> {
    let name = jiff::Timestamp::now()
        .strftime("backup-%Y%m%dT%H%M%SZ")
        .to_string();
    let (mut dir, mut count) = (name.clone(), 1);
    loop {
        match DirBuilder::new().mode(0o700).create(&dir) {
            Ok(()) => return Ok(dir.into()),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => count += 1,
            Err(error) => bail!("cannot make {dir}: {error}; choose a place with --output"),
        }
        dir = format!("{name}-{count}");
    }
}

/// Gateways, the deepest first, then aggregators and providers, and last those that know them all.
fn in_order_of_flow(services: Vec<Member>) -> Vec<Member> {
    let above = |name: &str| services.iter().find(|it| it.name == name);
    let mut ordered = services.clone();
    ordered.sort_by_cached_key(|service| {
        let depth = std::iter::successors(above(&service.upstream), |it| above(&it.upstream))
            .take(services.len())
            .count();
        (
            !service.role().carries_readings(),
            service.role,
            std::cmp::Reverse(depth),
        )
    });
    ordered
}

async fn download(
    connection: &Connection,
    service: &Member,
    path: &Path,
    passphrase: Option<&[u8]>,
) -> Result<u64> {
    let mut pieces = OperationsServiceClient::new(connection.channel(service).await?)
        .create_backup(CreateBackupRequest {})
        .await?
        .into_inner();
    let runtime = tokio::runtime::Handle::current();
    tokio::task::block_in_place(|| {
        save(path, passphrase, |out| {
            while let Some(piece) = runtime.block_on(pieces.message())? {
                out.write_all(&piece.data)?;
            }
            Ok(())
        })
    })
}

/// Returns the file's size. An earlier backup at the same path is replaced only by one that is whole.
fn save(
    path: &Path,
    passphrase: Option<&[u8]>,
    fill: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<u64> {
    file::replace_with(path, |file| {
        match passphrase {
            None => fill(file)?,
            Some(passphrase) => {
                let failure = || format!("cannot write {}", path.display());
                let mut encryptor = Encryptor::new(&mut *file, passphrase).with_context(failure)?;
                fill(&mut encryptor)?;
                encryptor.finish().with_context(failure)?;
            }
        }
        Ok(file.metadata()?.len())
    })
}

pub(crate) fn restore(options: &Restore) -> Result<()> {
    let passphrase = options
        .passphrase_file
        .as_deref()
        .map(passphrase::read)
        .transpose()?;
    backup::restore(
        &options.backup,
        &options.dir,
        passphrase.as_deref().map(Vec::as_slice),
    )?;
    eprintln!(
        "restored; start the service with --dir {}",
        options.dir.display()
    );
    Ok(())
}
