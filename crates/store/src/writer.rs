//! The one thread that writes. It runs transactions in turn and syncs once for each group of them.

use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::{mpsc, watch};

use crate::disk::{Disk, Syncer};
use crate::txn::Changes;
use crate::{Error, Txn};

const MAX_GROUP: usize = 1024;

/// Runs a transaction. It returns what to write and whom to tell, or nothing if it has given up.
pub(crate) type Job = Box<dyn FnOnce(Txn<'_>) -> Option<(Changes, Reply)> + Send>;
pub(crate) type Reply = Box<dyn FnOnce(Result<(), Error>) + Send>;

pub(crate) struct Writer {
    pub(crate) disk: Arc<RwLock<Disk>>,
    pub(crate) syncer: Syncer,
    pub(crate) commits: watch::Sender<()>,
}

impl Writer {
    /// Stops at the first failure: after a failed sync nobody knows what is on the disk.
    pub(crate) fn run(mut self, mut jobs: mpsc::Receiver<Job>) -> Result<(), Error> {
        let mut group = Vec::new();
        while jobs.blocking_recv_many(&mut group, MAX_GROUP) > 0 {
            self.commit(group.drain(..))?;
        }
        Ok(())
    }

    fn commit(&mut self, group: impl Iterator<Item = Job>) -> Result<(), Error> {
        let has_room = self.syncer.has_room();
        let mut replies = Vec::new();
        let mut changed = false;
        for job in group {
            let Some((Changes { writes, needs_room }, reply)) = job(Txn::new(&*self.disk.read()))
            else {
                continue;
            };
            if !writes.is_empty() {
                if needs_room && !has_room {
                    reply(Err(Error::DiskFull));
                    continue;
                }
                self.disk.write().apply(writes)?;
                changed = true;
            }
            // Even one that wrote nothing waits, since it may rest on what an earlier one wrote.
            replies.push(reply);
        }
        if changed {
            self.syncer.sync()?;
            self.commits.send_replace(());
        }
        replies.into_iter().for_each(|reply| reply(Ok(())));
        Ok(())
    }
}
