//! Takes batches from aggregators. A batch is one transaction, and taking it twice changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{
    Alarm, AlarmKind, Batch, Delivery, MeterEntry, MeterReceipt, Placement, Withdrawal,
};
use gridseal_api::{Result, time};
use gridseal_link::withdrawals;
use gridseal_protocol::payload::Contents;
use gridseal_protocol::seal::Sealed;
use gridseal_runtime::directory::{METERS, Services};
use gridseal_runtime::identity::Identity;
use gridseal_runtime::telemetry::TraceSpan;
use gridseal_store::{Claim, Txn};
use opentelemetry::trace::SpanKind;

use crate::arrivals::{Arrivals, Counts};
use crate::readings::feed::News;
use crate::readings::{Source, Storage};
use crate::series::{Keys, Opened, Opener};
use crate::unread::UNREAD;
use crate::{Provider, activity, alarms, claims, commands, unsealed};

/// For so many seconds, an item that does not open may be ahead of the directory, and waits for it.
const DIRECTORY_LAG: u64 = 20;

impl gridseal_link::Intake for Provider {
    async fn store_batch(&self, from: &str, batch: Batch) -> Result<Vec<u32>> {
        let span = TraceSpan::start("store batch", SpanKind::Consumer, &batch.trace_parent);
        span.set("gridseal.deliveries", batch.deliveries.len() as i64);
        let ingest = Ingest {
            identity: self.node.identity(),
            requires_sealed: self.requires_sealed,
            from: from.to_owned(),
            services: self.directory.services(),
            storage: self.readings,
            now: time::now(),
            stream_bytes: self.stream_bytes,
        };
        let meters = BTreeSet::from_iter(batch.deliveries.iter().map(|it| &it.meter));
        let (count, claim) = (meters.len(), meters.into_iter().cloned().collect());
        let written = self
            .store()
            .write_claiming(Claim::Owners(claim), move |txn| ingest.batch(txn, batch))
            .await?;
        let (outcome, round_trips) = (written.value, written.round_trips);
        tracing::debug!(meters = count, round_trips, "stored a batch");
        outcome.readings.record();
        self.mailbox.receipts.send(from, outcome.receipts);
        Ok(outcome.refused)
    }

    fn note_verdict(
        txn: &mut Txn,
        command: &Withdrawal,
        verdict: withdrawals::Verdict,
    ) -> Result<()> {
        commands::note_verdict(txn, command, verdict)
    }
}

#[derive(Default)]
struct Outcome {
    refused: Vec<u32>,
    readings: Counts,
    receipts: Vec<MeterReceipt>,
}

/// What became of a delivery.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// It is taken, and shows that the meter is alive.
    Heard,
    Done,
    /// It stays with the aggregator.
    Refused,
}

/// What one meter's deliveries add to.
struct Customer<'a, 'batch> {
    entry: &'a MeterEntry,
    arrivals: Arrivals<'batch>,
    opener: Opener<'a>,
    /// The time of receipt of the last unsealed payload that was refused.
    refused_at: Option<u64>,
}

struct Ingest {
    identity: Arc<Identity>,
    requires_sealed: bool,
    from: String,
    services: Services,
    storage: &'static dyn Storage,
    now: u64,
    stream_bytes: u64,
}

impl Ingest {
    fn batch(&self, txn: &mut Txn, batch: Batch) -> Result<Outcome> {
        let mut by_meter = BTreeMap::<&str, Vec<(u32, &Delivery)>>::new();
        for (position, delivery) in (0..).zip(&batch.deliveries) {
            by_meter
                .entry(&delivery.meter)
                .or_default()
                .push((position, delivery));
        }
        let (mut outcome, mut news) = (Outcome::default(), News::default());
        for meter in by_meter.keys() {
            claims::expect_state(txn, meter);
        }
        let (mut arrivals, mut heard, mut strangers) = (Vec::new(), Vec::new(), Vec::new());
        let keys = Keys::load(txn, self.identity.clone())?;
        for (meter, deliveries) in by_meter {
            let Some(entry) = txn.get(&METERS, meter)? else {
                strangers.push(meter.to_owned());
                for (position, delivery) in deliveries {
                    if !delivery.is_about_station()
                        || self.alarm_about_station(txn, delivery)? == Verdict::Refused
                    {
                        outcome.refused.push(position);
                    }
                }
                continue;
            };
            let mut customer = Customer {
                entry: &entry,
                arrivals: Arrivals::new(meter),
                opener: Opener::new(&entry, &keys, self.now),
                refused_at: None,
            };
            let mut heard_at = None;
            for (position, delivery) in deliveries {
                match self.deliver(txn, delivery, &mut customer)? {
                    Verdict::Heard => {
                        heard_at = heard_at.max(Some(delivery.received_at.min(self.now)))
                    }
                    Verdict::Done => {}
                    Verdict::Refused => outcome.refused.push(position),
                }
            }
            customer.opener.finish(txn, &mut outcome.receipts)?;
            arrivals.push(customer.arrivals);
            heard.push((meter, heard_at));
        }
        txn.forget_owners(&strangers);
        let counts = Arrivals::store(arrivals, txn, self.storage, &mut news)?;
        for ((meter, heard_at), counts) in heard.into_iter().zip(counts) {
            outcome.readings.add(counts);
            if heard_at.is_some() || counts.corrected > 0 {
                activity::note(txn, meter, heard_at.unwrap_or(0), counts.corrected)?;
            }
        }
        news.publish(txn, self.stream_bytes)?;
        Ok(outcome)
    }

    /// During a move, the aggregator and the provider can be those of different placements.
    fn is_customers(&self, meter: &MeterEntry, delivery: &Delivery) -> bool {
        let came_the_right_way = |placement: &Placement| {
            placement.ends_at(&self.from) && placement.was_in_use(delivery.received_at)
        };
        meter
            .placements(self.now)
            .any(|placement| placement.provider == self.identity.name())
            && meter.placements(self.now).any(came_the_right_way)
    }

    /// A time far in the future would make a value impossible to correct. A station whose clock is
    /// only a little fast keeps its own times, and with them the order of its deliveries.
    fn received_at(&self, delivery: &Delivery) -> u64 {
        delivery
            .received_at
            .min(self.now + u64::from(gridseal_protocol::DEFAULT_WINDOW))
    }

    fn deliver(
        &self,
        txn: &mut Txn,
        delivery: &Delivery,
        customer: &mut Customer,
    ) -> Result<Verdict> {
        let is_welcome = self.is_customers(customer.entry, delivery);
        match &delivery.content {
            Some(Content::Payload(bytes)) => match Sealed::in_payload(bytes) {
                Some(_) if !is_welcome => Ok(Verdict::Refused),
                Some(sealed) => self.deliver_sealed(txn, delivery, &sealed, customer),
                None => {
                    // Payloads of one second are ordered by arrival alone, so none may pass a refused one.
                    let verdict = if is_welcome && customer.refused_at != Some(delivery.received_at)
                    {
                        self.deliver_unsealed(txn, delivery, bytes, customer)?
                    } else {
                        Verdict::Refused
                    };
                    if verdict == Verdict::Refused {
                        customer.refused_at = Some(delivery.received_at);
                    }
                    Ok(verdict)
                }
            },
            _ if !is_welcome => Ok(Verdict::Refused),
            Some(Content::CommandDelivered(number)) => {
                // It is only the station's word.
                if customer.opener.sealed_since(txn)?.is_none() {
                    commands::note_delivery(
                        txn,
                        &delivery.meter,
                        *number,
                        self.received_at(delivery),
                    )?;
                }
                Ok(Verdict::Done)
            }
            _ => self.alarm_about_station(txn, delivery),
        }
    }

    fn deliver_sealed(
        &self,
        txn: &mut Txn,
        delivery: &Delivery,
        sealed: &Sealed,
        customer: &mut Customer,
    ) -> Result<Verdict> {
        Ok(
            match customer.opener.open(txn, sealed, &mut customer.arrivals)? {
                Opened::Latest => Verdict::Heard,
                Opened::Earlier => Verdict::Done,
                Opened::NoRoom => Verdict::Refused,
                Opened::Not if self.now.abs_diff(delivery.received_at) < DIRECTORY_LAG => {
                    Verdict::Refused
                }
                Opened::Not => {
                    customer.opener.count_unopened(txn, sealed)?;
                    Verdict::Done
                }
            },
        )
    }

    fn deliver_unsealed(
        &self,
        txn: &mut Txn,
        delivery: &Delivery,
        payload: &[u8],
        customer: &mut Customer,
    ) -> Result<Verdict> {
        let source = Source {
            enrolment: enrolment(customer.entry, delivery),
            received_at: self.received_at(delivery),
            ..Source::default()
        };
        let arrivals = &mut customer.arrivals;
        Ok(match customer.opener.sealed_since(txn)? {
            // It may be from a new device that does not seal, of which the directory has yet to tell.
            Some(_) if source.enrolment > customer.entry.enrolment => Verdict::Refused,
            Some(since) => {
                unsealed::add_backlog(txn, arrivals, payload, source, (since, self.now))?;
                Verdict::Done
            }
            None if !self.requires_sealed && arrivals.add(txn, payload, source, |_| true)? => {
                Verdict::Heard
            }
            None => Verdict::Refused,
        })
    }

    fn alarm_about_station(&self, txn: &mut Txn, delivery: &Delivery) -> Result<Verdict> {
        let Some(Content::FailedAuthenticationAt(station)) = &delivery.content else {
            return Ok(Verdict::Refused);
        };
        if !self.services.is_at_or_below(station, &self.from) {
            return Ok(Verdict::Refused);
        }
        let (kind, time) = (AlarmKind::FailedAuthentication, self.received_at(delivery));
        let alarm = Alarm {
            station: station.clone(),
            ..Alarm::about(&delivery.meter, kind, time)
        };
        alarms::raise(txn, alarm).map(|()| Verdict::Done)
    }
}

/// A station of the first release does not say, and then the time of receipt must do.
fn enrolment(meter: &MeterEntry, delivery: &Delivery) -> u32 {
    let is_present = delivery.received_at > u64::from(meter.enrolment);
    let by_time = if is_present { meter.enrolment } else { 0 };
    delivery.enrolment.unwrap_or(by_time)
}

/// Takes in what an earlier release kept and this one can read, as received when it was. It looks
/// again daily, since a replica of that release may still be running.
pub(crate) fn retry_unread(provider: &Provider) {
    let (storage, stream_bytes) = (provider.readings, provider.stream_bytes);
    let daily = Duration::from_secs(alarms::DAY);
    claims::sweep(&provider.node, daily, UNREAD, move |txn, _, kept| {
        if Contents::of(&kept.payload).unread == kept.payload {
            return Ok(());
        }
        // This makes room for whatever is still unread.
        kept.delete(txn)?;
        let (mut arrivals, mut news) = (Arrivals::new(&kept.meter), News::default());
        arrivals.add(txn, &kept.payload, kept.source(), |_| true)?;
        for counts in Arrivals::store(vec![arrivals], txn, storage, &mut news)? {
            activity::note(txn, &kept.meter, kept.received_at, counts.corrected)?;
        }
        news.publish(txn, stream_bytes)
    });
}
