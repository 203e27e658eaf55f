//! Sends the deliveries of one priority, a batch at a time, and forgets only what was accepted.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::{Batch, Delivery};
use gridseal_runtime::telemetry::TraceSpan;
use gridseal_store::{Store, Txn};
use opentelemetry::trace::SpanKind;
use prost::Message;
use tokio::time::Instant;

use super::batch_size::BatchSize;
use super::destination::Destination;
use super::progress::{Place, Progress};
use super::retry::Retry;
use crate::outbox::{Priority, Queues, SetAside};

/// A batch continues its first entry's trace, and links to this many more.
const MAX_TRACE_LINKS: usize = 32;

/// What the senders have done in one round, and what they have left to do.
#[derive(Default)]
pub(super) struct Round {
    /// How many deliveries were offered.
    pub(super) deliveries: usize,
    /// More could be sent at once.
    pub(super) has_more: bool,
    /// When set-aside data is to be offered next.
    pub(super) retry_at: Option<Instant>,
}

pub(super) struct Sender<'a> {
    store: &'a Store,
    progress: &'a Progress,
    priority: Priority,
    queues: Queues,
    retry: Retry,
    waiting_size: BatchSize,
    retry_size: BatchSize,
}

impl<'a> Sender<'a> {
    pub(super) fn new(
        store: &'a Store,
        progress: &'a Progress,
        queues: Queues,
        priority: Priority,
    ) -> Self {
        Self {
            store,
            progress,
            priority,
            queues,
            retry: Retry::default(),
            waiting_size: BatchSize::default(),
            retry_size: BatchSize::default(),
        }
    }

    /// Readies it for a new destination, of whose speed nothing is known.
    pub(super) async fn prepare(&mut self) -> Result<()> {
        (self.waiting_size, self.retry_size) = Default::default();
        self.retry.hurry();
        loop {
            let set_aside = self.queues.set_aside.clone();
            let migration = self.store.write(move |txn| set_aside.migrate_some(txn));
            if !migration.await? {
                return Ok(());
            }
        }
    }

    /// Sends a batch of what waits, and one of what is set aside if that is due.
    pub(super) async fn send(&mut self, to: &mut Destination, round: &mut Round) -> Result<()> {
        if self.store.peek(|txn| self.queues.waiting.bytes(txn))? > 0 {
            self.send_waiting(to, round).await?;
        }
        if self.store.peek(|txn| self.queues.set_aside.bytes(txn))? == 0 {
            self.retry = Retry::default();
            return Ok(());
        }
        if Instant::now() >= self.retry.due() {
            self.send_set_aside(to, round).await?;
        }
        round.retry_at = round.retry_at.into_iter().chain([self.retry.due()]).min();
        Ok(())
    }

    async fn send_waiting(&mut self, to: &mut Destination, round: &mut Round) -> Result<()> {
        let (queues, max_bytes) = (self.queues.clone(), self.waiting_size.bytes());
        let front = self.store.read(move |txn| -> gridseal_api::Result<_> {
            let (mut entries, has_more) = queues.waiting.front(txn, max_bytes)?;
            let held_back = hold_back(txn, &queues.set_aside, &mut entries)?;
            Ok((entries, held_back, has_more))
        });
        let (entries, held_back, has_more) = front.await?;
        let count = entries.len();
        let sent = send_as_one(to, entries).await?;
        self.waiting_size = sent.next_size;
        round.deliveries += sent.deliveries + held_back.len();
        round.has_more |= has_more;

        let queues = self.queues.clone();
        let kept = sent.refused.into_iter().flatten().chain(held_back);
        let forget = self.store.write(move |txn| {
            queues.waiting.pop(txn, count)?;
            queues.set_aside.push(txn, kept.collect())
        });
        forget.await?;
        self.progress.moved(Place::Waiting, self.priority);
        Ok(())
    }

    async fn send_set_aside(&mut self, to: &mut Destination, round: &mut Round) -> Result<()> {
        let (set_aside, max_bytes) = (self.queues.set_aside.clone(), self.retry_size.bytes());
        let mut retry = std::mem::take(&mut self.retry);
        let selection = self.store.read(move |txn| {
            let entries = retry.select(txn, &set_aside, max_bytes);
            entries.map(|entries| (retry, entries))
        });
        let entries;
        (self.retry, entries) = selection.await?;
        if entries.is_empty() {
            return Ok(());
        }
        let batches = entries.iter().map(|entry| entry.batch.clone());
        let sent = send_as_one(to, batches.collect()).await?;
        self.retry_size = sent.next_size;
        round.deliveries += sent.deliveries;
        let were_refused = sent.refused.iter().map(|refused| !refused.is_empty());
        let outcomes = entries.iter().zip(were_refused);
        self.retry.note(outcomes, sent.elapsed);
        if sent.refused.iter().map(Vec::len).sum::<usize>() == sent.deliveries {
            return Ok(());
        }

        let (set_aside, refused) = (self.queues.set_aside.clone(), sent.refused);
        let forget = self.store.write(move |txn| {
            let mut outcomes = entries.iter().zip(refused);
            outcomes.try_for_each(|(entry, refused)| set_aside.settle(txn, entry, refused))
        });
        forget.await?;
        self.progress.moved(Place::SetAside, self.priority);
        Ok(())
    }
}

/// Removes the deliveries that must not overtake a set-aside one. A provider orders a meter's
/// unsealed values by their second of receipt, and those of one second by their arrival.
fn hold_back(
    txn: &Txn,
    set_aside: &SetAside,
    entries: &mut [Batch],
) -> gridseal_api::Result<Vec<Delivery>> {
    let (mut held_back, mut looked_up) = (Vec::new(), HashMap::new());
    if set_aside.bytes(txn)? > 0 {
        for entry in entries {
            for delivery in std::mem::take(&mut entry.deliveries) {
                let must_wait =
                    match looked_up.entry((delivery.meter.clone(), delivery.received_at)) {
                        Entry::Occupied(known) => *known.get(),
                        Entry::Vacant(place) => {
                            *place.insert(set_aside.holds_second_of(txn, &delivery)?)
                        }
                    };
                if must_wait && delivery.sealed().is_none() {
                    held_back.push(delivery);
                } else {
                    entry.deliveries.push(delivery);
                }
            }
        }
    }
    Ok(held_back)
}

/// A batch that has been answered.
struct Sent {
    deliveries: usize,
    /// For each of its entries.
    refused: Vec<Vec<Delivery>>,
    elapsed: Duration,
    next_size: BatchSize,
}

async fn send_as_one(to: &mut Destination, entries: Vec<Batch>) -> Result<Sent> {
    let mut traces = entries.iter().map(|entry| entry.trace_parent.as_str());
    let first_trace = traces.next().unwrap_or_default();
    let span = TraceSpan::start("forward batch", SpanKind::Producer, first_trace);
    traces.take(MAX_TRACE_LINKS).for_each(|it| span.link(it));
    let lengths: Vec<_> = entries.iter().map(|entry| entry.deliveries.len()).collect();
    let batch = Batch {
        deliveries: entries.into_iter().flat_map(|it| it.deliveries).collect(),
        trace_parent: span.trace_parent(),
        ..Default::default()
    };

    let began = Instant::now();
    let positions: HashSet<u32> = to.send(&batch).await?.into_iter().collect();
    let elapsed = began.elapsed();
    let next_size = BatchSize::after(batch.encoded_len(), elapsed, to.round_trip());

    let deliveries = batch.deliveries.len();
    let mut numbered = (0..).zip(batch.deliveries);
    let refused_of_entry = |length| {
        let entry = numbered.by_ref().take(length);
        let refused = entry.filter(|(position, _)| positions.contains(position));
        refused.map(|(_, delivery)| delivery).collect()
    };
    Ok(Sent {
        deliveries,
        refused: lengths.into_iter().map(refused_of_entry).collect(),
        elapsed,
        next_size,
    })
}
