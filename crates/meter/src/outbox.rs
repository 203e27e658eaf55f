//! The inputs' way into the engine's outbox. They write to it while the engine delivers.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use gridseal_delivery::Priority;
use gridseal_engine::{Backlog, Limits, Marks, outbox};
use gridseal_protocol::payload::Alarm;
use gridseal_protocol::reading::{Origin, Reading};
use gridseal_store::{Error, Store, Txn};

use crate::consumption::Recent;
use crate::storage::{Cause, Disk, reading, writing};

const FULL_PAUSE: std::time::Duration = std::time::Duration::from_millis(200);

/// The way into a meter's outbox.
#[derive(Clone)]
pub struct Outbox {
    pub(crate) store: Store,
    pub(crate) limit_bytes: u64,
    /// The engine's latest.
    marks: Arc<Mutex<Marks>>,
}

impl Outbox {
    pub(crate) fn new(store: Store, limit_bytes: u64) -> Self {
        Self {
            store,
            limit_bytes,
            marks: Arc::default(),
        }
    }

    /// Returns once `readings` are on disk. While the outbox or the disk is full, it waits.
    pub async fn add(&self, readings: &[Reading]) -> Result<()> {
        self.add_with_origins(&without_origins(readings)).await
    }

    /// As [`Outbox::add`], for readings whose equipment, version or time of loading is known.
    pub(crate) async fn add_with_origins(&self, readings: &[(Reading, Origin)]) -> Result<()> {
        if !self.offer_with_origins(readings, self.limit_bytes).await? {
            tracing::warn!("the outbox is full; the input waits");
            while !self.offer_with_origins(readings, self.limit_bytes).await? {
                tokio::time::sleep(FULL_PAUSE).await;
            }
        }
        Ok(())
    }

    /// Puts `readings` on disk, unless that is full or `limit` bytes wait already, and says whether it did.
    pub(crate) async fn offer(&self, readings: &[Reading], limit: u64) -> Result<bool> {
        self.offer_with_origins(&without_origins(readings), limit)
            .await
    }

    async fn offer_with_origins(&self, readings: &[(Reading, Origin)], limit: u64) -> Result<bool> {
        let (payloads, recent) = (outbox::pack(readings)?, Recent::of(readings));
        let (marks, limits) = (
            self.marks.clone(),
            Limits {
                outbox_bytes: limit,
                ..Limits::LARGE
            },
        );
        let added = self.store.write(move |txn| -> Result<bool> {
            if outbox::is_routine(&payloads) {
                txn.mark_routine();
            }
            let marks = lock(&marks).clone();
            let were_added = writing(txn, |it| {
                outbox::add_readings(it, &payloads, &marks, limits)
            })?;
            if were_added {
                recent.store(txn)?;
            }
            Ok(were_added)
        });
        match added.await {
            Err(error) if matches!(error.downcast_ref(), Some(Error::DiskFull)) => Ok(false),
            added => added,
        }
    }

    pub(crate) async fn add_alarm(&self, alarm: Alarm) -> Result<()> {
        let added = self.store.write(move |txn| {
            txn.use_reserve();
            writing(txn, |tables| outbox::add_alarm(tables, &alarm))
        });
        added.await
    }

    pub(crate) fn holds_readings(&self) -> Result<bool> {
        let marks = lock(&self.marks).clone();
        let waiting = |txn: &Txn| reading(txn, |it| outbox::waiting(it, Priority::Bulk, &marks));
        Ok(self.store.peek(waiting)? > 0)
    }

    pub(crate) fn backlog(&self) -> Result<Backlog> {
        let marks = lock(&self.marks).clone();
        (self.store).peek(|txn| reading(txn, |tables| outbox::backlog(tables, &marks)))
    }

    pub(crate) fn set_marks(&self, marks: Marks) {
        *lock(&self.marks) = marks;
    }

    /// The storage for an engine that delivers it.
    pub(crate) fn disk(&self) -> Disk {
        Disk {
            store: self.store.clone(),
            cause: Cause::default(),
        }
    }
}

/// Adds `readings`, however much waits already.
pub(crate) fn push_readings(txn: &mut Txn, readings: &[(Reading, Origin)]) -> Result<()> {
    Recent::of(readings).store(txn)?;
    writing(txn, |tables| {
        outbox::push_readings(tables, &outbox::pack(readings)?)
    })
}

fn lock(marks: &Mutex<Marks>) -> MutexGuard<'_, Marks> {
    marks.lock().unwrap_or_else(PoisonError::into_inner)
}

fn without_origins(readings: &[Reading]) -> Vec<(Reading, Origin)> {
    readings
        .iter()
        .map(|reading| (*reading, Origin::default()))
        .collect()
}
