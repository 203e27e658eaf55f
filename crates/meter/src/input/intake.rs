//! Stores what an input finds: in the outbox, or aside until the clock is confirmed.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use gridseal_formats::Provisional;
use gridseal_protocol::reading::{Channel, Origin, Quality, Reading};
use gridseal_store::Error;
use tokio::sync::mpsc;

use super::equipment::Sighting;
use super::held;
use crate::clock::Clock;
use crate::consumption;
use crate::outbox::{self, Outbox};

pub(super) const MAX_PER_COMMIT: usize = 4096;
const GATHERING: Duration = Duration::from_millis(20);
const FULL_PAUSE: Duration = Duration::from_secs(1);
/// How far the last run can have moved its readings on to keep them apart.
const MAX_HEAD_START: u32 = 900;

/// What is to be stored, in this order.
pub(super) enum Found {
    /// A reading whose time is not the agent's to change.
    Reading(Reading, Origin),
    /// A reading that has just been given its time of receipt.
    Stamped(Reading, Origin),
    Provisional(Provisional),
    Equipment(Sighting),
}

pub(super) struct Intake {
    outbox: Outbox,
    clock: Clock,
    is_holding: bool,
    sequence: Sequence,
}

impl Intake {
    pub(super) fn new(outbox: Outbox, clock: Clock) -> Result<Self> {
        Ok(Self {
            is_holding: outbox.store.peek(held::count)? > 0,
            sequence: Sequence::after(outbox.store.peek(consumption::last_time)?),
            outbox,
            clock,
        })
    }

    /// Stores all that comes, until the input ends.
    pub(super) async fn store(&mut self, mut found: mpsc::Receiver<Found>) -> Result<()> {
        let mut batch = Vec::new();
        loop {
            tokio::select! {
                biased;
                _ = self.clock.until_confirmed(), if self.is_holding => self.release().await?,
                count = found.recv_many(&mut batch, MAX_PER_COMMIT) => match count {
                    0 => return Ok(()),
                    _ => {
                        // The readings of a telegram come one by one, and should share a commit.
                        if count < MAX_PER_COMMIT {
                            tokio::time::sleep(GATHERING).await;
                            batch.extend(std::iter::from_fn(|| found.try_recv().ok()).take(MAX_PER_COMMIT - count));
                        }
                        self.store_batch(std::mem::take(&mut batch)).await?;
                    }
                },
            }
        }
    }

    /// Waits until all that is held has gone to the outbox.
    pub(super) async fn release(&mut self) -> Result<()> {
        while self.is_holding {
            let boot = self.clock.until_confirmed().await;
            let released = self.outbox.store.write(move |txn| {
                let (mut readings, after) = held::release(txn, &boot)?;
                let mut sequence = Sequence::after(after);
                readings
                    .iter_mut()
                    .for_each(|(reading, _)| sequence.place(reading));
                outbox::push_readings(txn, &readings)?;
                Ok(sequence)
            });
            if let Some(sequence) = unless_full(released.await).await? {
                (self.sequence, self.is_holding) = (sequence, false);
            }
        }
        Ok(())
    }

    async fn store_batch(&mut self, batch: Vec<Found>) -> Result<()> {
        let (mut provisional, mut others) = (Vec::new(), Vec::new());
        for found in batch {
            match found {
                Found::Provisional(one) => provisional.push(one),
                other => others.push(other),
            }
        }
        self.hold(provisional).await?;
        if self.clock.is_confirmed() {
            self.release().await?;
        }

        let (mut readings, mut sighting) = (Vec::new(), None);
        for found in others {
            match found {
                Found::Reading(reading, origin) => readings.push((reading, origin)),
                Found::Stamped(mut reading, origin) => {
                    self.sequence.place(&mut reading);
                    readings.push((reading, origin));
                }
                Found::Equipment(newest) => sighting = Some(newest),
                Found::Provisional(_) => {}
            }
        }
        if !readings.is_empty() {
            self.outbox.add_with_origins(&readings).await?;
        }
        // After the readings: a crash between the two marks a swap twice, and never misses it.
        if let Some(sighting) = sighting {
            sighting.save(&self.outbox.store).await?;
        }
        Ok(())
    }

    async fn hold(&mut self, mut provisional: Vec<Provisional>) -> Result<()> {
        while !provisional.is_empty() {
            let (all, boot) = (provisional.clone(), self.clock.presumed_boot());
            let added = (self.outbox.store)
                .write(move |txn| all.iter().try_for_each(|one| held::hold(txn, one, &boot)));
            if unless_full(added.await).await?.is_some() {
                provisional.clear();
                if !std::mem::replace(&mut self.is_holding, true) {
                    tracing::info!(
                        "readings wait on disk for their time, until the station confirms the clock"
                    );
                }
            } else if self.clock.is_confirmed() {
                self.release().await?;
            }
        }
        Ok(())
    }
}

/// Nothing, after a pause, if there was no room.
async fn unless_full<T>(outcome: Result<T>) -> Result<Option<T>> {
    if let Err(error) = &outcome
        && matches!(error.downcast_ref(), Some(Error::DiskFull))
    {
        tokio::time::sleep(FULL_PAUSE).await;
        return Ok(None);
    }
    outcome.map(Some)
}

/// Gives each time of receipt a second of its own, in order, also across a lost connection or a
/// restart. Readings of one channel and time would be one reading.
struct Sequence {
    earlier_run: u32,
    last: BTreeMap<Channel, u32>,
}

impl Sequence {
    fn after(earlier_run: u32) -> Self {
        Self {
            earlier_run,
            last: BTreeMap::new(),
        }
    }

    fn place(&mut self, reading: &mut Reading) {
        if reading.quality == Quality::ClockSuspect {
            let earlier_run = Some(self.earlier_run)
                .filter(|time| time.saturating_sub(reading.time) <= MAX_HEAD_START);
            let last = self
                .last
                .get(&reading.channel)
                .copied()
                .or(earlier_run)
                .unwrap_or(0);
            reading.time = reading.time.max(last.saturating_add(1));
            self.last.insert(reading.channel, reading.time);
        }
    }
}
