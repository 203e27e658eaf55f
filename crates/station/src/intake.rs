//! The way into the outbox, for this station's own meters and for the stations below it.

use std::sync::Arc;

use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{Batch, Delivery};
use gridseal_api::{Result, time};
use gridseal_link::mailbox;
use gridseal_protocol::payload::{self, Item, MAX_UPLINK};
use gridseal_runtime::directory::{METERS, Services};
use gridseal_runtime::telemetry::Step;
use gridseal_store::Txn;
use opentelemetry::trace::SpanKind;

use crate::Station;
use crate::outbox::Lanes;

pub(crate) struct Intake(pub(crate) Arc<Station>);

impl gridseal_link::Intake for Intake {
    async fn take(&self, from: &str, batch: Batch) -> Result<Vec<u32>> {
        let step = Step::start("take batch", SpanKind::Consumer, &batch.trace_parent);
        self.0
            .take(Some(from.to_owned()), batch.deliveries, step)
            .await
    }
}

impl Station {
    /// Like `take`, for what arises at this station. A trace begins here.
    pub(crate) async fn take_own(self: &Arc<Self>, deliveries: Vec<Delivery>) -> Result<Vec<u32>> {
        self.take(
            None,
            deliveries,
            Step::start("take records", SpanKind::Server, ""),
        )
        .await
    }

    /// Makes `deliveries` durable, and returns the positions, in order, of those that it would not take.
    /// They come from the station `below`, or else from this one.
    async fn take(
        self: &Arc<Self>,
        below: Option<String>,
        deliveries: Vec<Delivery>,
        step: Step,
    ) -> Result<Vec<u32>> {
        step.set("gridseal.deliveries", deliveries.len() as i64);
        let (station, trace_parent) = (self.clone(), step.trace_parent());
        let taken = self.node.store().write(move |txn| {
            let services = station.directory.services();
            let (mut lanes, mut refused) = (Lanes::default(), Vec::new());
            for (position, delivery) in (0..).zip(deliveries) {
                let mut upstreams = station.route(txn, &services, below.as_deref(), &delivery)?;
                lanes.keep_open(txn, &station.outbox, &mut upstreams)?;
                if upstreams.is_empty() || !settle_commands(txn, &delivery) {
                    refused.push(position);
                } else {
                    lanes.add(&upstreams, delivery);
                }
            }
            lanes.push(txn, &trace_parent)?;
            Ok(refused)
        });
        taken.await
    }

    /// Who gets `delivery` next: nobody, if it did not come the right way.
    fn route(
        &self,
        txn: &Txn,
        services: &Services,
        below: Option<&str>,
        delivery: &Delivery,
    ) -> Result<Vec<String>> {
        let from = below.unwrap_or(&self.name);
        if let Some(Content::FailedAuthenticationAt(station)) = &delivery.content
            && !services.is_at_or_below(station, from)
        {
            return Ok(Vec::new());
        }
        Ok(match txn.get(&METERS, &delivery.meter)? {
            Some(meter)
                if below.is_none_or(|below| {
                    meter.placements(time::now()).any(|placement| {
                        placement.has_hop(below, &self.name)
                            && placement.was_in_use(delivery.received_at)
                    })
                }) =>
            {
                Vec::from_iter((self.routing.next_hop)(
                    &self.name, services, &meter, delivery,
                ))
            }
            None if delivery.is_about_station() && services.is_at_or_below(from, &self.name) => {
                (self.routing.upstreams)(&self.name, services)
            }
            _ => Vec::new(),
        })
    }
}

/// Lets go of the commands whose results pass by, and says whether the payload is one that a
/// provider can read. A meter that sends anything else gets no ack, and so keeps it.
fn settle_commands(txn: &mut Txn, delivery: &Delivery) -> bool {
    let Some(Content::Payload(bytes)) = &delivery.content else {
        return delivery.content.is_some();
    };
    let Some(items) = payload::decode(bytes)
        .ok()
        .filter(|_| bytes.len() <= MAX_UPLINK)
    else {
        return false;
    };
    for item in items {
        if let Item::CommandResult(result) = item {
            mailbox::settle(txn, &delivery.meter, &result);
        }
    }
    true
}
