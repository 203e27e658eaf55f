//! The counters and gauges of a station.

use std::sync::{Arc, LazyLock};

use gridseal_api::time;
use gridseal_api::v1::{Obstacle, OutboxStatus};
use gridseal_protocol::Suite;
use gridseal_protocol::meter::DEFAULT_POLL_INTERVAL;
use gridseal_runtime::telemetry::{counter, gauge};
use opentelemetry::KeyValue;
use opentelemetry::metrics::Counter;

use crate::forward::Forwarders;
use crate::meters::Meters;

static HANDSHAKES: LazyLock<Counter<u64>> = LazyLock::new(|| {
    counter(
        "gridseal.handshakes",
        "Handshakes that passed the filter, by suite and outcome",
    )
});
static REFUSALS: LazyLock<Counter<u64>> =
    LazyLock::new(|| counter("gridseal.refusals", "Frames that got no answer, by reason"));
static RECORDS: LazyLock<Counter<u64>> =
    LazyLock::new(|| counter("gridseal.records", "Records acknowledged, polls included"));
static DISPOSED: LazyLock<Counter<u64>> = LazyLock::new(|| {
    counter(
        "gridseal.outbox.disposed",
        "Deliveries cleared from a revoked provider's queue, by action",
    )
});

/// A handshake is first `answered` or `refused`, and `authenticated` by its first record.
pub(crate) fn handshake(suite: Suite, outcome: &'static str) {
    HANDSHAKES.add(
        1,
        &[
            KeyValue::new("suite", suite.name()),
            KeyValue::new("outcome", outcome),
        ],
    );
}

/// Every refusal looks the same to the sender; only here is the reason known.
pub(crate) fn refused(reason: &'static str) {
    tracing::debug!(reason, "refused a frame");
    REFUSALS.add(1, &[KeyValue::new("reason", reason)]);
}

pub(crate) fn record() {
    RECORDS.add(1, &[]);
}

pub(crate) fn disposed(action: String, deliveries: usize) {
    DISPOSED.add(deliveries as u64, &[KeyValue::new("action", action)]);
}

pub(crate) fn gauges(meters: &Arc<Meters>, forwarders: &Arc<Forwarders>) {
    let of_meters = |name, description, value: fn(&Meters) -> u64| {
        let meters = meters.clone();
        gauge(name, description, move |gauge| {
            gauge.observe(value(&meters), &[])
        });
    };
    of_meters(
        "gridseal.sessions",
        "Meters with a live session",
        Meters::live_sessions,
    );
    of_meters(
        "gridseal.subscriptions",
        "Meters that are nudged over gRPC, and so do not poll",
        |meters| meters.subscriptions() as u64,
    );
    of_meters(
        "gridseal.poll.interval.seconds",
        "How often the other meters on the network are to poll",
        |meters| {
            meters
                .poll_interval()
                .unwrap_or(DEFAULT_POLL_INTERVAL)
                .as_secs()
        },
    );

    /// Each value, with its label if it has one beside the upstream.
    type Values = fn(&OutboxStatus) -> Vec<(u64, Option<KeyValue>)>;
    let per_upstream = |name, description, values: Values| {
        let forwarders = forwarders.clone();
        gauge(name, description, move |gauge| {
            for outbox in forwarders.status().unwrap_or_default() {
                for (value, label) in values(&outbox) {
                    let mut labels = vec![KeyValue::new("upstream", outbox.upstream.clone())];
                    labels.extend(label);
                    gauge.observe(value, &labels);
                }
            }
        });
    };
    per_upstream("gridseal.link.up", "1 while the link is open", |outbox| {
        vec![(outbox.linked.into(), None)]
    });
    per_upstream(
        "gridseal.outbox.bytes",
        "What waits for the service above",
        |outbox| {
            let state = |state| Some(KeyValue::new("state", state));
            vec![
                (outbox.waiting_bytes, state("waiting")),
                (outbox.refused_bytes, state("refused")),
            ]
        },
    );
    per_upstream(
        "gridseal.outbox.age.seconds",
        "Time since the oldest waiting delivery was received",
        |outbox| {
            let age = |oldest| time::now().saturating_sub(time::seconds(&oldest));
            vec![(outbox.oldest.map_or(0, age), None)]
        },
    );
    per_upstream(
        "gridseal.outbox.stalled.seconds",
        "Time for which a queue has held data without moving, by reason",
        |outbox| {
            let reason = match outbox.obstacle() {
                Obstacle::Unspecified => "none",
                Obstacle::NoLink => "no_link",
                Obstacle::Revoked => "revoked",
                Obstacle::NoReceipt => "no_receipt",
                Obstacle::Refused => "refused",
            };
            vec![(
                outbox.stalled_seconds,
                Some(KeyValue::new("reason", reason)),
            )]
        },
    );
}
