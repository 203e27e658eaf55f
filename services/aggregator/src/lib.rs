//! The aggregator: a station that merges its gateways' batches and its own meters' records, and
//! gives each provider its own customers' data alone.

use gridseal_api::time;
use gridseal_api::v1::{Delivery, MeterEntry, Role};
pub use gridseal_station::Options;
use gridseal_station::Routing;
use gridseal_store::Format;
use tokio_util::sync::CancellationToken;

/// Runs the aggregator until `shutdown`.
pub async fn run(options: Options, shutdown: CancellationToken) -> anyhow::Result<()> {
    let routing = Routing {
        role: Role::Aggregator,
        store: Format {
            kind: "aggregator store",
            version: 2,
        },
        fails_over: false,
        upstreams: |_, services| {
            let providers = services
                .iter()
                .filter(|service| service.role() == Role::Provider);
            providers.map(|provider| provider.name.clone()).collect()
        },
        next_hop: |_, _, meter, delivery| provider_of(meter, delivery).map(str::to_owned),
    };
    gridseal_station::run(routing, options, shutdown).await
}

/// A sealed item goes to the only provider that can open it, and anything else by its time of receipt.
fn provider_of<'a>(meter: &'a MeterEntry, delivery: &Delivery) -> Option<&'a str> {
    let now = time::now();
    if let Some(sealed) = delivery.sealed()
        && let Some(series) = meter.series_showing(sealed.series_bits, now)
    {
        return Some(&series.provider);
    }
    meter.provider_at(delivery.received_at, now)
}
