use std::sync::{Arc, LazyLock};

use gridseal_api::time;
use gridseal_protocol::Suite;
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

pub(crate) fn gauges(meters: &Arc<Meters>, forwarders: &Arc<Forwarders>) {
    let meters = meters.clone();
    gauge(
        "gridseal.sessions",
        "Meters with a live session",
        move |gauge| gauge.observe(meters.live_sessions(), &[]),
    );

    type Values = fn(&gridseal_api::v1::OutboxStatus) -> Vec<(u64, Option<&'static str>)>;
    let per_upstream = |name, description, values: Values| {
        let forwarders = forwarders.clone();
        gauge(name, description, move |gauge| {
            for outbox in forwarders.status().unwrap_or_default() {
                for (value, state) in values(&outbox) {
                    let state = state.map(|state| KeyValue::new("state", state));
                    gauge.observe(
                        value,
                        &Vec::from_iter(
                            [KeyValue::new("upstream", outbox.upstream.clone())]
                                .into_iter()
                                .chain(state),
                        ),
                    );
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
            vec![
                (outbox.waiting_bytes, Some("waiting")),
                (outbox.refused_bytes, Some("refused")),
            ]
        },
    );
    per_upstream(
        "gridseal.outbox.age.seconds",
        "Time since the oldest waiting delivery was received",
        |outbox| {
            vec![(
                outbox.oldest.map_or(0, |oldest| {
                    time::now().saturating_sub(time::seconds(&oldest))
                }),
                None,
            )]
        },
    );
}
