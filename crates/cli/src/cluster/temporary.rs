//! A system that lasts for one command.

use std::path::Path;

use anyhow::{Context, Result};

use super::Cluster;

/// Has `work` start and use five fresh services, whose directory is a temporary one in `parent`.
pub(crate) async fn with_cluster<T>(
    parent: Option<&Path>,
    work: impl AsyncFnOnce(&mut Cluster, &Path) -> Result<T>,
) -> Result<T> {
    gridseal_process::raise_file_limit();
    let dir = tempfile::tempdir_in(parent.map_or_else(std::env::temp_dir, Into::into))?;
    let mut cluster = Cluster::plan(&std::env::current_exe()?, dir.path(), 0)?;
    // One that the caller's environment names holds a real system's data.
    let no_database = ("GRIDSEAL_DATABASE_URL".to_owned(), String::new());
    cluster.environment.push(no_database);
    let outcome = gridseal_process::shutdown_signal()?
        .run_until_cancelled(work(&mut cluster, dir.path()))
        .await;
    cluster.stop().await;
    outcome.context("interrupted")?
}
