//! Takes batches from aggregators. A batch is one transaction, and taking it twice changes nothing.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{Alarm, AlarmKind, Batch, Delivery, MeterEntry, Placement};
use gridseal_api::{Result, time};
use gridseal_protocol::payload::{self, Item};
use gridseal_runtime::directory::{METERS, Services};
use gridseal_runtime::telemetry::{self, Step};
use gridseal_store::Txn;
use opentelemetry::KeyValue;
use opentelemetry::metrics::Counter;
use opentelemetry::trace::SpanKind;

use crate::readings::feed::News;
use crate::readings::{self, Stored};
use crate::{Provider, activity, alarms, commands};

static READINGS: LazyLock<Counter<u64>> =
    LazyLock::new(|| telemetry::counter("gridseal.readings", "Readings stored, by outcome"));

impl gridseal_link::Intake for Provider {
    async fn take(&self, from: &str, batch: Batch) -> Result<Vec<u32>> {
        let step = Step::start("store batch", SpanKind::Consumer, &batch.trace_parent);
        step.set("gridseal.deliveries", batch.deliveries.len() as i64);
        let ingest = Ingest {
            own: self.node.identity().name().to_owned(),
            from: from.to_owned(),
            services: self.directory.services(),
            now: time::now(),
            stream_bytes: self.stream_bytes,
        };
        let outcome = self
            .store()
            .write(move |txn| ingest.batch(txn, batch))
            .await?;
        READINGS.add(
            outcome.changed.saturating_sub(outcome.corrected),
            &[KeyValue::new("outcome", "added")],
        );
        READINGS.add(outcome.corrected, &[KeyValue::new("outcome", "corrected")]);
        Ok(outcome.refused)
    }
}

#[derive(Default)]
struct Outcome {
    refused: Vec<u32>,
    changed: u64,
    corrected: u64,
}

struct Ingest {
    own: String,
    from: String,
    services: Services,
    now: u64,
    stream_bytes: u64,
}

impl Ingest {
    fn batch(&self, txn: &mut Txn, batch: Batch) -> Result<Outcome> {
        // By meter, so that each block is rewritten once however many records add to it.
        let mut by_meter = BTreeMap::<&str, Vec<(u32, &Delivery)>>::new();
        for (position, delivery) in (0..).zip(&batch.deliveries) {
            by_meter
                .entry(&delivery.meter)
                .or_default()
                .push((position, delivery));
        }
        let (mut outcome, mut news) = (Outcome::default(), News::default());
        for (meter, deliveries) in by_meter {
            let entry = txn.get(&METERS, meter)?;
            let (mut arrived, mut heard_at) = (Vec::new(), None);
            for (position, delivery) in deliveries {
                let is_welcome = entry.as_ref().map_or(delivery.is_about_station(), |entry| {
                    self.is_customers(entry, delivery)
                });
                if !(is_welcome && self.take(txn, delivery, &mut arrived)?) {
                    outcome.refused.push(position);
                } else if matches!(delivery.content, Some(Content::Payload(_))) {
                    heard_at = heard_at.max(Some(self.received_at(delivery)));
                }
            }
            let changes = readings::insert(txn, meter, arrived)?;
            news.add(meter, &changes.changed);
            outcome.changed += changes.changed.len() as u64;
            outcome.corrected += changes.corrections;
            for time in changes.register_resets {
                alarms::raise(
                    txn,
                    Alarm::about(meter, AlarmKind::RegisterReset, time.into()),
                )?;
            }
            if let Some(heard_at) = heard_at {
                activity::note(txn, meter, heard_at, changes.corrections)?;
            }
        }
        news.publish(txn, self.stream_bytes)?;
        Ok(outcome)
    }

    /// During a move, the aggregator and the provider can be those of different placements.
    fn is_customers(&self, meter: &MeterEntry, delivery: &Delivery) -> bool {
        let came_the_right_way = |placement: &Placement| {
            placement.route.last() == Some(&self.from) && placement.was_in_use(delivery.received_at)
        };
        meter
            .placements(self.now)
            .any(|placement| placement.provider == self.own)
            && meter.placements(self.now).any(came_the_right_way)
    }

    /// A time in the future would make a value impossible to correct.
    fn received_at(&self, delivery: &Delivery) -> u64 {
        delivery.received_at.min(self.now)
    }

    /// Says whether the delivery could be taken. Its readings are added to `arrived`.
    fn take(&self, txn: &mut Txn, delivery: &Delivery, arrived: &mut Vec<Stored>) -> Result<bool> {
        let (meter, received_at) = (delivery.meter.as_str(), self.received_at(delivery));
        match &delivery.content {
            Some(Content::Payload(bytes)) => {
                let Ok(items) = payload::decode(bytes) else {
                    return Ok(false);
                };
                for item in items {
                    match item {
                        Item::Reading(reading) => arrived.push(Stored::new(reading, received_at)),
                        Item::Alarm(alarm) => alarms::raise(txn, Alarm::from_meter(meter, alarm))?,
                        Item::CommandResult(result) => commands::note_result(txn, meter, &result)?,
                        Item::Unknown(kind) => {
                            tracing::warn!(meter, kind, "skipped an item from a later release")
                        }
                    }
                }
            }
            Some(Content::CommandDelivered(number)) => {
                commands::note_delivery(txn, meter, *number, received_at)?
            }
            Some(Content::FailedAuthenticationAt(station))
                if self.services.is_at_or_below(station, &self.from) =>
            {
                alarms::raise(
                    txn,
                    Alarm {
                        station: station.clone(),
                        ..Alarm::about(meter, AlarmKind::FailedAuthentication, received_at)
                    },
                )?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}
