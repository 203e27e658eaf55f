use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use tokio::sync::{mpsc, oneshot, watch};

use crate::disk::Disk;
use crate::writer::{Job, Reply, Writer};
use crate::{Error, Format, Txn};

/// Transactions that may wait for the writer; more make their callers wait.
const MAX_WAITING: usize = 4096;

/// A handle to the tables in one directory.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    dir: PathBuf,
    /// Readers share it, so that each sees whole transactions only.
    disk: Arc<RwLock<Disk>>,
    jobs: mpsc::Sender<Job>,
    commits: watch::Receiver<()>,
    failure: Arc<OnceLock<String>>,
}

impl Store {
    /// Opens the store in `dir`, or creates it.
    pub fn open(dir: &Path, format: Format, cache_bytes: u64) -> Result<Self, Error> {
        let (disk, syncer) = Disk::open(dir, format, cache_bytes)?;
        let disk = Arc::new(RwLock::new(disk));
        let (jobs, queue) = mpsc::channel(MAX_WAITING);
        let (committed, commits) = watch::channel(());
        let failure = Arc::new(OnceLock::new());
        let writer = Writer {
            disk: disk.clone(),
            syncer,
            commits: committed.clone(),
        };
        let report = failure.clone();
        std::thread::Builder::new()
            .name("store-writer".into())
            .spawn(move || {
                if let Err(Error::Failed(cause)) = writer.run(queue) {
                    let _ = report.set(cause);
                }
                drop(committed);
            })
            .map_err(Error::io(dir))?;
        Ok(Self(Arc::new(Shared {
            dir: dir.to_owned(),
            disk,
            jobs,
            commits,
            failure,
        })))
    }

    pub fn dir(&self) -> &Path {
        &self.0.dir
    }

    /// Runs `change` with no other writer beside it. If it succeeds, all its writes are on disk
    /// when this returns; if it fails, none is made.
    pub async fn write<T, E>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        let (done, outcome) = oneshot::channel();
        let job: Job = Box::new(move |mut txn| match change(&mut txn) {
            Ok(value) => {
                let reply: Reply = Box::new(move |committed| {
                    let _ = done.send(committed.map(|()| value).map_err(E::from));
                });
                Some((txn.finish(), reply))
            }
            Err(error) => {
                let _ = done.send(Err(error));
                None
            }
        });
        self.0.jobs.send(job).await.map_err(|_| self.failure())?;
        outcome.await.map_err(|_| self.failure())?
    }

    /// Runs `query` off the async threads. Writers wait for it, so it should read a bounded amount.
    pub async fn read<T, E>(
        &self,
        query: impl FnOnce(&Txn) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        let store = self.clone();
        let outcome = tokio::task::spawn_blocking(move || store.peek(query)).await;
        outcome.map_err(|error| Error::Failed(error.to_string()))?
    }

    /// Runs `query` on this thread: for looking up a key or two.
    pub fn peek<T>(&self, query: impl FnOnce(&Txn) -> T) -> T {
        self.with_disk(|disk| query(&Txn::new(disk)))
    }

    /// Is marked as changed by each commit after this call.
    pub fn commits(&self) -> watch::Receiver<()> {
        let mut commits = self.0.commits.clone();
        commits.mark_unchanged();
        commits
    }

    /// Waits until the store can no longer write. Only opening it again helps then.
    pub async fn failed(&self) -> Error {
        let mut commits = self.commits();
        while commits.changed().await.is_ok() {}
        self.failure()
    }

    pub(crate) fn with_disk<T>(&self, read: impl FnOnce(&Disk) -> T) -> T {
        read(&self.0.disk.read())
    }

    fn failure(&self) -> Error {
        Error::Failed(
            self.0
                .failure
                .get()
                .cloned()
                .unwrap_or_else(|| "its writer has stopped".into()),
        )
    }
}
