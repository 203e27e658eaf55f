//! The handle through which a service reads and writes.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use crate::disk::{Disk, Syncer, Tuning};
use crate::overlay::Source;
use crate::postgres::Session;
use crate::writer::{Job, Reply, Writer};
use crate::{Claim, Error, Format, Span, Table, Txn, Written, claim};

/// Transactions that may wait for the writer; more make their callers wait.
const MAX_WAITING: usize = 4096;
/// Each is a thread, whose heap keeps the pages that it has read.
const MAX_DISK_READERS: usize = 4;
/// Writers with claims run one to a core, but at least two. Each holds a connection.
const MAX_CLAIMANTS: usize = 4;

/// A handle to one service's tables.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    dir: PathBuf,
    reader: Box<dyn Reader>,
    readers: Arc<Semaphore>,
    claimants: Arc<Semaphore>,
    jobs: mpsc::Sender<Job>,
    commits: watch::Receiver<()>,
    failure: Arc<OnceLock<String>>,
}

/// A back end's way to a consistent view.
pub(crate) trait Reader: Send + Sync {
    fn with_source(&self, read: &mut dyn FnMut(&dyn Source));
    fn is_shared(&self) -> bool;
    fn claiming(&self, _: Claim) -> Option<Session<'_>> {
        None
    }
}

/// The writer locks readers out while it applies a transaction, so each sees whole ones only.
impl Reader for Arc<RwLock<Disk>> {
    fn with_source(&self, read: &mut dyn FnMut(&dyn Source)) {
        read(&*self.read());
    }

    fn is_shared(&self) -> bool {
        false
    }
}

impl Store {
    /// Opens the store in `dir`, or creates it.
    pub fn open(dir: &Path, format: Format, cache_bytes: u64) -> Result<Self, Error> {
        Self::open_tuned(
            dir,
            format,
            Tuning {
                cache_bytes,
                rests_when_idle: false,
            },
        )
    }

    /// As [`Store::open`], for a small store on flash memory: it touches the disk only to commit.
    pub fn open_on_flash(dir: &Path, format: Format, cache_bytes: u64) -> Result<Self, Error> {
        Self::open_tuned(
            dir,
            format,
            Tuning {
                cache_bytes,
                rests_when_idle: true,
            },
        )
    }

    fn open_tuned(dir: &Path, format: Format, tuning: Tuning) -> Result<Self, Error> {
        Self::on_disk(dir, Disk::open(dir, format, tuning)?)
    }

    pub(crate) fn on_disk(dir: &Path, (disk, syncer): (Disk, Syncer)) -> Result<Self, Error> {
        let (disk, committed) = (Arc::new(RwLock::new(disk)), watch::Sender::new(()));
        let writer = Writer {
            disk: disk.clone(),
            syncer,
            commits: committed.clone(),
        };
        Self::start(dir, Box::new(disk), MAX_DISK_READERS, committed, |jobs| {
            writer.run(jobs)
        })
    }

    pub(crate) fn start(
        dir: &Path,
        reader: Box<dyn Reader>,
        max_readers: usize,
        committed: watch::Sender<()>,
        write: impl FnOnce(mpsc::Receiver<Job>) -> Result<(), Error> + Send + 'static,
    ) -> Result<Self, Error> {
        let ((jobs, queue), commits) = (mpsc::channel(MAX_WAITING), committed.subscribe());
        let failure = Arc::new(OnceLock::new());
        let report = failure.clone();
        let writer = move || {
            if let Err(Error::Failed(cause)) = write(queue) {
                let _ = report.set(cause);
            }
            drop(committed);
        };
        std::thread::Builder::new()
            .name("store-writer".into())
            .spawn(writer)
            .map_err(Error::io(dir))?;
        let readers = Arc::new(Semaphore::new(max_readers));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(Self(Arc::new(Shared {
            dir: dir.to_owned(),
            reader,
            readers,
            claimants: Arc::new(Semaphore::new(cores.clamp(2, MAX_CLAIMANTS))),
            jobs,
            commits,
            failure,
        })))
    }

    pub fn dir(&self) -> &Path {
        &self.0.dir
    }

    /// Whether other processes write to it too.
    pub fn is_shared(&self) -> bool {
        self.0.reader.is_shared()
    }

    /// Whether it takes new data. A database's disk is the database's concern.
    pub fn has_room(&self) -> bool {
        self.is_shared() || crate::disk::has_room(self.dir())
    }

    /// Deletes its files if it is on disk and has no row. The process must end without using it again.
    pub fn remove_if_empty(&self) -> Result<(), Error> {
        if self.is_shared() || !self.peek(|txn| txn.is_empty())? {
            return Ok(());
        }
        crate::disk::remove(self.dir())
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

    /// As [`Store::write`], but it may write the rows of `claim` in claimed tables. On PostgreSQL it
    /// runs beside other writers, with the same outcome as if they had taken turns.
    pub async fn write_claiming<T, E>(
        &self,
        claim: Claim,
        change: impl FnOnce(&mut Txn) -> Result<T, E> + Send + 'static,
    ) -> Result<Written<T>, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        if !self.is_shared() {
            let (value, round_trips) = (self.write(change).await?, 0);
            return Ok(Written { value, round_trips });
        }
        let (store, place) = (self.clone(), self.0.claimants.clone().acquire_owned().await);
        let outcome = tokio::task::spawn_blocking(move || -> Result<_, E> {
            let _place = place;
            let session = store.0.reader.claiming(claim);
            claim::run(session.ok_or_else(|| store.failure())?, change)
        });
        outcome
            .await
            .map_err(|error| Error::Failed(error.to_string()))?
    }

    /// How many calls of [`Store::write_claiming`] would run side by side if they were made now.
    pub fn idle_writers(&self) -> usize {
        match self.is_shared() {
            true => self.0.claimants.available_permits(),
            false => 1,
        }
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
        let (store, turn) = (self.clone(), self.0.readers.clone().acquire_owned().await);
        let outcome = tokio::task::spawn_blocking(move || (store.peek(query), turn).0).await;
        outcome.map_err(|error| Error::Failed(error.to_string()))?
    }

    /// Calls `visit` with each key and value of `table`. It reads a page at a time, so that writers
    /// are not held up, and may therefore see some of their changes and not others.
    pub async fn for_each<V>(
        &self,
        table: Table<V>,
        mut visit: impl FnMut(Vec<u8>, V),
    ) -> Result<(), Error>
    where
        V: prost::Message + Default + 'static,
    {
        let mut rest = Some(Span::all());
        while let Some(span) = rest {
            let page = self.read(move |txn| txn.scan(&table, span, 4096)).await?;
            rest = page.last().map(|(key, _)| Span::all().after(key));
            page.into_iter().for_each(|(key, value)| visit(key, value));
        }
        Ok(())
    }

    /// Runs `query` on this thread: for start-up, and for looking up a key or two on the local disk.
    pub fn peek<T>(&self, query: impl FnOnce(&Txn) -> T) -> T {
        let (mut query, mut outcome) = (Some(query), None);
        self.0.reader.with_source(&mut |source| {
            outcome = query.take().map(|query| query(&Txn::new(source)))
        });
        outcome.expect("a back end runs the query once")
    }

    /// Is marked as changed by each commit after this call.
    pub fn commits(&self) -> watch::Receiver<()> {
        let mut commits = self.0.commits.clone();
        commits.mark_unchanged();
        commits
    }

    /// Waits until the store can no longer write. Only opening it again helps then.
    pub async fn failed(&self) -> Error {
        self.0.jobs.closed().await;
        // The cause is noted just after the queue closes.
        let _ = tokio::time::timeout(
            std::time::Duration::from_secs(1),
            self.commits().wait_for(|()| false),
        )
        .await;
        self.failure()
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
