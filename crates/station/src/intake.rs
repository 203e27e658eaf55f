//! The way into the outbox, for this station's own meters and for the stations below it.

use std::sync::Arc;

use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{Batch, Delivery, ServiceEntry};
use gridseal_api::{Error, Result, time};
use gridseal_link::mailbox;
use gridseal_protocol::payload::{self, Item, MAX_UPLINK};
use gridseal_runtime::directory::{METERS, Services};
use gridseal_runtime::telemetry::TraceSpan;
use gridseal_store::Txn;
use opentelemetry::trace::SpanKind;

use crate::Station;

pub(crate) struct Intake(pub(crate) Arc<Station>);

impl gridseal_link::Intake for Intake {
    async fn store_batch(&self, from: &str, batch: Batch) -> Result<Vec<u32>> {
        let span = TraceSpan::start("take batch", SpanKind::Consumer, &batch.trace_parent);
        self.0
            .admit(Some(from.to_owned()), batch.deliveries, span)
            .await
    }
}

impl Station {
    /// Like `admit`, for what arises at this station. A trace begins here.
    pub(crate) async fn admit_own(self: &Arc<Self>, deliveries: Vec<Delivery>) -> Result<Vec<u32>> {
        self.admit(
            None,
            deliveries,
            TraceSpan::start("take records", SpanKind::Server, ""),
        )
        .await
    }

    /// Makes `deliveries` durable, and returns the positions, in order, of those that it refuses.
    /// They come from the station `below`, or else from this one.
    async fn admit(
        self: &Arc<Self>,
        below: Option<String>,
        deliveries: Vec<Delivery>,
        span: TraceSpan,
    ) -> Result<Vec<u32>> {
        if self.directory.is_self_revoked() {
            return Err(Error::NotReady(format!(
                "{} is revoked, and accepts no data",
                self.name
            )));
        }
        span.set("gridseal.deliveries", deliveries.len() as i64);
        let (station, trace_parent) = (self.clone(), span.trace_parent());
        let stored = self.node.store().write(move |txn| {
            let services = station.directory.services();
            station.outbox.add(txn, &trace_parent, |txn, additions| {
                let (mut refused, has_commands) = (Vec::new(), mailbox::holds_any(txn)?);
                for (position, delivery) in (0..).zip(&deliveries) {
                    let mut is_queued = false;
                    for upstream in station.route(txn, &services, below.as_deref(), delivery)? {
                        is_queued |= additions.offer(txn, &upstream, delivery)?;
                    }
                    if !is_queued {
                        refused.push(position);
                    } else if has_commands {
                        settle_commands(txn, delivery, below.is_none())?;
                    }
                }
                Ok(refused)
            })
        });
        stored.await
    }

    /// Who gets `delivery` next: nobody, if it did not come the right way or cannot be passed on whole.
    fn route(
        &self,
        txn: &Txn,
        services: &Services,
        below: Option<&str>,
        delivery: &Delivery,
    ) -> Result<Vec<String>> {
        let from = below.unwrap_or(&self.name);
        let is_acceptable = match &delivery.content {
            // What a payload says is the provider's concern, so one from a later release passes too.
            Some(Content::Payload(bytes)) => bytes.len() <= MAX_UPLINK,
            Some(Content::FailedAuthenticationAt(station)) => {
                services.is_at_or_below(station, from)
            }
            Some(Content::CommandDelivered(_)) => true,
            // Content from a later release was lost in decoding, so the station below must keep it.
            None => false,
        };
        if !is_acceptable {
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
                let mut upstreams = (self.routing.upstreams)(&self.name, services);
                upstreams.retain(|name| {
                    !services
                        .get(name)
                        .is_some_and(ServiceEntry::is_revoked_provider)
                });
                if self.routing.fails_over {
                    upstreams.truncate(1);
                }
                upstreams
            }
            _ => Vec::new(),
        })
    }
}

/// Lets go of the commands whose results pass by. Of a sealed meter only its own station believes
/// them: a gateway could forge one, to keep the command from the meter's standby.
fn settle_commands(txn: &mut Txn, delivery: &Delivery, is_own: bool) -> Result<()> {
    let Some(Content::Payload(bytes)) = &delivery.content else {
        return Ok(());
    };
    for item in payload::decode(bytes).unwrap_or_default() {
        if let Item::CommandResult(result) = item {
            let meter = txn.get(&METERS, &delivery.meter)?;
            if is_own || meter.is_some_and(|meter| meter.unsealed_before.is_none()) {
                mailbox::settle(txn, &delivery.meter, &result)?;
            }
        }
    }
    Ok(())
}
