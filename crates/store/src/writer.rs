//! The one thread that writes. It runs transactions in turn and syncs once for each group of them.

use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::{mpsc, watch};

use crate::disk::{Disk, Syncer};
use crate::overlay::Overlay;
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
            while self.syncer.tidy(&self.disk)? {
                let others_wait = !jobs.is_empty() && !self.syncer.is_behind();
                if others_wait || jobs.is_closed() {
                    break;
                }
            }
        }
        Ok(())
    }

    /// sled writes its log out for every batch, so a whole group goes to it as one.
    fn commit(&mut self, group: impl Iterator<Item = Job>) -> Result<(), Error> {
        let (has_room, disk) = (self.syncer.has_room(), self.disk.read());
        let (mut pending, mut replies) = (Overlay::new(&*disk), Vec::new());
        let mut is_routine = true;
        for job in group {
            match job(Txn::new(&pending)) {
                Some((changes, reply)) if changes.needs_room && !has_room => {
                    reply(Err(Error::DiskFull))
                }
                // Even one that wrote nothing waits, since it may rest on what an earlier one wrote.
                Some((changes, reply)) => {
                    is_routine &= changes.is_routine;
                    pending.writes.extend(changes.writes);
                    replies.push(reply);
                }
                None => {}
            }
        }
        let writes = pending.writes;
        drop(disk);
        if !writes.is_empty() {
            self.syncer.commit(&self.disk, writes, is_routine)?;
            self.commits.send_replace(());
        }
        replies.into_iter().for_each(|reply| reply(Ok(())));
        Ok(())
    }
}
