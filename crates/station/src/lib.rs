//! A station ends meter sessions, takes batches from the stations below it, and forwards both
//! from a durable outbox. Gateways and aggregators differ only in their [`Routing`].

mod forward;
mod intake;
mod meters;
mod metrics;
mod outbox;
mod transport;

use std::sync::Arc;

use anyhow::Result;
use gridseal_api::v1::{Delivery, MeterEntry, Role};
use gridseal_link::Mailbox;
use gridseal_runtime::directory::{Directory, Services};
use gridseal_runtime::server::{self, Listener};
use gridseal_runtime::{JoinOptions, Node, Operations, ServiceOptions};
use gridseal_store::Format;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::forward::{Failover, Forwarders};
use crate::intake::Intake;
use crate::meters::{Meters, PollBudget};
use crate::outbox::Outbox;

#[derive(Clone, clap::Args)]
#[group(id = "station")]
pub struct Options {
    /// How much may wait for each service above, and again how much that service may have refused
    #[arg(long, default_value_t = 1024, value_name = "MIB")]
    outbox_mib: u32,
    /// By how many seconds a meter's clock may differ from the station's
    #[arg(long, default_value_t = gridseal_protocol::DEFAULT_WINDOW, value_name = "SECONDS")]
    clock_window: u32,
    /// How many polls a second idle meters may send over the network. A larger fleet is told to poll less often than every 10 s
    #[arg(long, default_value = "1000", value_name = "N")]
    polls_per_second: PollBudget,
    #[command(flatten)]
    serial: transport::serial::SerialOptions,
    #[command(flatten)]
    pub service: ServiceOptions,
    #[command(flatten)]
    join: JoinOptions,
}

/// Where one kind of station sends what it gets.
pub struct Routing {
    pub role: Role,
    pub store: Format,
    /// The services that the station called `own` keeps links to.
    pub upstreams: fn(own: &str, &Services) -> Vec<String>,
    /// Whether those are an upstream and its standby. They share one outbox, which one of them is sent.
    pub fails_over: bool,
    /// The one that gets a delivery from this meter.
    pub next_hop: fn(own: &str, &Services, &MeterEntry, &Delivery) -> Option<String>,
}

/// What the parts of a station share.
struct Station {
    node: Node,
    name: String,
    routing: Routing,
    directory: Directory,
    mailbox: Mailbox,
    outbox: Outbox,
    failover: Failover,
}

impl Station {
    fn upstreams(&self) -> Vec<String> {
        (self.routing.upstreams)(&self.name, &self.directory.services())
    }
}

/// TCP and UDP on one port. One that the kernel picks is only sure to be free for TCP.
fn bind(options: &ServiceOptions, role: Role) -> Result<(Listener, transport::udp::Socket)> {
    let mut tries_left = if options.listen(role).port() == 0 {
        32
    } else {
        0
    };
    loop {
        let listener = Listener::bind(options, role)?;
        match transport::udp::bind(listener.address()) {
            Err(_) if tries_left > 0 => tries_left -= 1,
            socket => return Ok((listener, socket?)),
        }
    }
}

/// Runs a station until `shutdown`.
pub async fn run(routing: Routing, options: Options, shutdown: CancellationToken) -> Result<()> {
    let airtime = options.serial.airtime()?;
    let (listener, socket) = bind(&options.service, routing.role)?;
    let store = options.service.open_store(routing.store)?;
    let Some(node) = Node::join(store, routing.role, &options.join, "", shutdown).await? else {
        return Ok(());
    };
    gridseal_link::withdrawals::drop_unremembered(&node).await?;
    let mut station = Station {
        node: node.clone(),
        name: node.identity().name().to_owned(),
        routing,
        directory: Directory::follow(&node).await?,
        mailbox: Mailbox::open(&node),
        outbox: Outbox::new(u64::from(options.outbox_mib) << 20),
        failover: Failover::default(),
    };
    if station.routing.fails_over {
        let services = station.directory.services();
        let known = services.iter().map(|service| service.name.clone());
        let names = station
            .upstreams()
            .into_iter()
            .chain([station.name.clone()]);
        let names = names.chain(known).collect();
        station.outbox.share(node.store(), names).await?;
    }
    let station = Arc::new(station);

    let forwarders = Forwarders::start(&station);
    // A subscription holds its connection, and other meters must still get in.
    let max_subscriptions = listener.max_connections() - listener.max_connections() / 4;
    let meters = Meters::start(
        &station,
        options.clock_window,
        options.polls_per_second,
        max_subscriptions,
    )?;
    node.spawn(transport::udp::serve(socket, meters.clone()));
    options.serial.start(&node, &meters, airtime);
    let links = gridseal_link::server(
        &node,
        &station.directory,
        &station.mailbox,
        Intake(station.clone()),
    );
    let routes = Routes::new(transport::grpc::server(&node, &meters)).add_service(links);
    metrics::gauges(&meters, &forwarders);
    let counted = meters.clone();
    let operations = Operations::new(&node).with_details(move |status| {
        status.sessions = counted.live_sessions();
        status.directory_stale_seconds = station.directory.stale_seconds();
        status.outboxes = forwarders.status()?;
        Ok(())
    });
    server::serve(&node, listener, routes, operations).await?;
    meters.save_sessions()
}
