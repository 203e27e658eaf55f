//! The gateway: a station that forwards everything to one upstream, or to its standby while that is
//! away. Each is an aggregator for a NAN gateway, and may be a NAN gateway for a BAN gateway.

use gridseal_api::v1::{Role, ServiceEntry};
use gridseal_runtime::directory::Services;
pub use gridseal_station::Options;
use gridseal_station::Routing;
use gridseal_store::Format;
use tokio_util::sync::CancellationToken;

/// Runs the gateway until `shutdown`.
pub async fn run(options: Options, shutdown: CancellationToken) -> anyhow::Result<()> {
    let routing = Routing {
        role: Role::Gateway,
        store: Format {
            kind: "gateway store",
            version: 2,
        },
        upstreams: |own, services| {
            let upstreams = services
                .get(own)
                .into_iter()
                .flat_map(ServiceEntry::upstreams);
            upstreams.cloned().collect()
        },
        fails_over: true,
        next_hop: |own, services, _, _| upstream(own, services),
    };
    gridseal_station::run(routing, options, shutdown).await
}

fn upstream(own: &str, services: &Services) -> Option<String> {
    services.get(own).map(|gateway| gateway.upstream.clone())
}
