//! Takes batches from aggregators. What a batch has of one meter is stored in one transaction, and
//! taking it twice changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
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
/// Fewer meters than this are not worth a writer of their own.
const MIN_SHARE: usize = 256;

impl gridseal_link::Intake for Provider {
    async fn store_batch(&self, from: &str, batch: Batch) -> Result<Vec<u32>> {
        let span = TraceSpan::start("store batch", SpanKind::Consumer, &batch.trace_parent);
        span.set("gridseal.deliveries", batch.deliveries.len() as i64);
        let ingest = Arc::new(Ingest {
            identity: self.node.identity(),
            requires_sealed: self.requires_sealed,
            from: from.to_owned(),
            services: self.directory.services(),
            storage: self.readings,
            now: time::now(),
            stream_bytes: self.stream_bytes,
            batch,
        });
        let meters = BTreeSet::from_iter(ingest.batch.deliveries.iter().map(|it| &it.meter));
        let meters = Vec::from_iter(meters.into_iter().cloned());
        // A lone writer and its database take turns, and so leave each other idle.
        let writers = self.store().idle_writers().max(1);
        let shares = meters.chunks(meters.len().div_ceil(writers).max(MIN_SHARE));
        // The empty batch that opens a link must fail too while the store is away.
        let shares = shares.chain(meters.is_empty().then_some(&[][..]));
        let store_share = |share: &[String]| {
            let (ingest, share) = (ingest.clone(), share.to_vec());
            let claim = Claim::Owners(share.clone());
            (self.store()).write_claiming(claim, move |txn| ingest.share(txn, &share))
        };
        let (mut refused, mut round_trips) = (Vec::new(), 0);
        for written in join_all(shares.map(store_share)).await {
            let written = written?;
            round_trips = round_trips.max(written.round_trips);
            written.value.readings.record();
            self.mailbox.receipts.send(from, written.value.receipts);
            refused.extend(written.value.refused);
        }
        tracing::debug!(meters = meters.len(), round_trips, "stored a batch");
        Ok(refused)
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
enum Fate {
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
    batch: Batch,
}

impl Ingest {
    /// Stores the batch's deliveries from `meters`, which are in order.
    fn share(&self, txn: &mut Txn, meters: &[String]) -> Result<Outcome> {
        let mut by_meter = BTreeMap::<&str, Vec<(u32, &Delivery)>>::new();
        let all = (0..).zip(&self.batch.deliveries);
        for (position, delivery) in all.filter(|(_, it)| meters.binary_search(&it.meter).is_ok()) {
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
                        || self.alarm_about_station(txn, delivery)? == Fate::Refused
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
                    Fate::Heard => {
                        heard_at = heard_at.max(Some(delivery.received_at.min(self.now)))
                    }
                    Fate::Done => {}
                    Fate::Refused => outcome.refused.push(position),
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

    fn deliver(&self, txn: &mut Txn, delivery: &Delivery, customer: &mut Customer) -> Result<Fate> {
        let is_welcome = self.is_customers(customer.entry, delivery);
        match &delivery.content {
            Some(Content::Payload(bytes)) => match Sealed::in_payload(bytes) {
                Some(_) if !is_welcome => Ok(Fate::Refused),
                Some(sealed) => self.deliver_sealed(txn, delivery, &sealed, customer),
                None => {
                    // Payloads of one second are ordered by arrival alone, so none may pass a refused one.
                    let fate = if is_welcome && customer.refused_at != Some(delivery.received_at) {
                        self.deliver_unsealed(txn, delivery, bytes, customer)?
                    } else {
                        Fate::Refused
                    };
                    if fate == Fate::Refused {
                        customer.refused_at = Some(delivery.received_at);
                    }
                    Ok(fate)
                }
            },
            _ if !is_welcome => Ok(Fate::Refused),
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
                Ok(Fate::Done)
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
    ) -> Result<Fate> {
        Ok(
            match customer.opener.open(txn, sealed, &mut customer.arrivals)? {
                Opened::Latest => Fate::Heard,
                Opened::Earlier => Fate::Done,
                Opened::NoRoom => Fate::Refused,
                Opened::Not if self.now.abs_diff(delivery.received_at) < DIRECTORY_LAG => {
                    Fate::Refused
                }
                Opened::Not => {
                    customer.opener.count_unopened(txn, sealed)?;
                    Fate::Done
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
    ) -> Result<Fate> {
        let source = Source {
            enrolment: enrolment(customer.entry, delivery),
            received_at: self.received_at(delivery),
            ..Source::default()
        };
        let arrivals = &mut customer.arrivals;
        Ok(match customer.opener.sealed_since(txn)? {
            // It may be from a new device that does not seal, of which the directory has yet to tell.
            Some(_) if source.enrolment > customer.entry.enrolment => Fate::Refused,
            Some(since) => {
                unsealed::add_backlog(txn, arrivals, payload, source, (since, self.now))?;
                Fate::Done
            }
            None if !self.requires_sealed && arrivals.add(txn, payload, source, |_| true)? => {
                Fate::Heard
            }
            None => Fate::Refused,
        })
    }

    fn alarm_about_station(&self, txn: &mut Txn, delivery: &Delivery) -> Result<Fate> {
        let Some(Content::FailedAuthenticationAt(station)) = &delivery.content else {
            return Ok(Fate::Refused);
        };
        if !self.services.is_at_or_below(station, &self.from) {
            return Ok(Fate::Refused);
        }
        let (kind, time) = (AlarmKind::FailedAuthentication, self.received_at(delivery));
        let alarm = Alarm {
            station: station.clone(),
            ..Alarm::about(&delivery.meter, kind, time)
        };
        alarms::raise(txn, alarm).map(|()| Fate::Done)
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
