//! The services under load, and what the benchmark asks of them.

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{GetStatusRequest, Member, OutboxStatus, Role, SetMemberAddressRequest};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::transport::Channel;

use super::database::Database;
use super::relay::Relay;
use super::usage::{self, Used};
use crate::Connection;
use crate::cluster::{Cluster, free_address};

/// Of so many meters, the stored readings are checked.
const SAMPLE: usize = 200;
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// For how long a link may stay closed, or a queue stand still.
const GIVE_UP: Duration = Duration::from_secs(300);

pub(super) struct Site<'a> {
    pub(super) cluster: &'a mut Cluster,
    pub(super) dir: &'a Path,
    pub(super) connection: Connection,
    /// One below each aggregator.
    pub(super) gateways: Vec<String>,
    /// Each replica's name, and where it serves its metrics.
    providers: Vec<(String, SocketAddr)>,
    pub(super) postgres: Option<Postgres<'a>>,
}

pub(super) struct Postgres<'a> {
    pub(super) database: &'a Database<'a>,
    /// It has the provider's registered address.
    pub(super) balancer: Relay,
}

impl<'a> Site<'a> {
    pub(super) async fn start(
        cluster: &'a mut Cluster,
        dir: &'a Path,
        aggregators: u32,
        database: Option<&'a Database<'a>>,
    ) -> Result<Self> {
        let mut providers = Vec::new();
        for name in names("provider", database.map_or(1, Database::replicas)) {
            let monitor = free_address().context("there is no free port")?;
            let mut variables = database.map(Database::variables).unwrap_or_default();
            variables.push(("GRIDSEAL_MONITOR_LISTEN", monitor.to_string()));
            let own = |(variable, value)| (format!("{name}/{variable}"), value);
            cluster.environment.extend(variables.into_iter().map(own));
            providers.push((name, monitor));
        }
        cluster.start().await?;
        for (name, _) in &providers[1..] {
            cluster.add_replica("provider", name).await?;
        }
        let mut site = Self {
            connection: cluster.connect().await?,
            cluster,
            dir,
            gateways: names("gateway", aggregators).collect(),
            providers,
            postgres: None,
        };
        if let Some(database) = database {
            let balancer = Relay::to(site.addresses_of(database.replicas())?)?;
            let request = SetMemberAddressRequest {
                name: "provider".to_owned(),
                address: balancer.address.to_string(),
            };
            let mut registry = site.connection.registry().await?;
            registry.set_member_address(request).await?;
            site.postgres = Some(Postgres { database, balancer });
        }
        for (above, gateway) in names("aggregator", aggregators).zip(&site.gateways).skip(1) {
            site.cluster.add(Role::Aggregator, &above, "").await?;
            site.cluster.add(Role::Gateway, gateway, &above).await?;
        }
        Ok(site)
    }

    pub(super) fn database(&self) -> Option<&Database<'a>> {
        self.postgres.as_ref().map(|postgres| postgres.database)
    }

    fn addresses_of(&self, replicas: u32) -> Result<Vec<String>> {
        let replicas = self.providers.iter().take(replicas as usize);
        replicas
            .map(|(name, _)| Ok(self.cluster.address(name)?.to_string()))
            .collect()
    }

    /// Has the aggregators open their links anew, spread evenly over so many replicas.
    pub(super) async fn relink(&self, balancer: &Relay, replicas: u32) -> Result<()> {
        let began = Instant::now();
        loop {
            balancer.redirect(self.addresses_of(replicas)?);
            // Until an aggregator calls, it may not have noticed that its link is gone.
            while balancer.calls() < self.gateways.len() {
                ensure!(began.elapsed() < GIVE_UP, "an aggregator opens no link");
                tokio::time::sleep(LOOK_EVERY).await;
            }
            until_outboxes(&self.connection, Role::Aggregator, |outbox| outbox.linked).await?;
            // One that had to call twice has upset the turns.
            if balancer.calls() == self.gateways.len() {
                return Ok(());
            }
        }
    }

    /// Straight to the first replica.
    pub(super) async fn provider(&self) -> Result<ReadingServiceClient<Channel>> {
        let provider = Member {
            address: self.cluster.address("provider")?.to_string(),
            ..self.connection.service("provider").await?
        };
        let channel = self.connection.channel(&provider).await?;
        Ok(ReadingServiceClient::new(channel))
    }

    /// How many new readings each replica has committed, by its own count.
    pub(super) async fn added(&self) -> Result<Vec<u64>> {
        let mut counts = Vec::new();
        for (name, monitor) in &self.providers {
            let metrics = metrics(*monitor).await;
            let metrics = metrics.with_context(|| format!("cannot read the metrics of {name}"))?;
            let line = metrics.lines().find(|line| {
                line.starts_with("gridseal_readings_total{") && line.contains("outcome=\"added\"")
            });
            let count = line.and_then(|line| line.rsplit(' ').next()?.parse().ok());
            counts.push(count.unwrap_or(0));
        }
        Ok(counts)
    }

    pub(super) async fn stored_bytes(&self) -> Result<f64> {
        match self.database() {
            Some(database) => database.stored_bytes().await,
            None => Ok(usage::bytes_in(&self.dir.join("provider")) as f64),
        }
    }

    /// By each service.
    pub(super) fn used(&self) -> Vec<(String, Used)> {
        let used = |name: String| Some((name.clone(), Used::by(self.cluster.process_id(&name)?)));
        self.cluster.names().into_iter().filter_map(used).collect()
    }
}

/// The first is the one that every cluster has.
fn names(role: &str, count: u32) -> impl Iterator<Item = String> {
    (1..=count).map(move |number| match number {
        1 => role.to_owned(),
        _ => format!("{role}-{number}"),
    })
}

async fn metrics(monitor: SocketAddr) -> Result<String> {
    let (mut socket, mut answer) = (TcpStream::connect(monitor).await?, String::new());
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
    socket.read_to_string(&mut answer).await?;
    Ok(answer)
}

/// The numbers of some meters from all over the fleet.
pub(super) fn sample(meters: u32) -> impl Iterator<Item = u32> {
    (0..meters).step_by((meters as usize).div_ceil(SAMPLE))
}

/// A station lets go only of what is committed above, so after this all that was acknowledged can
/// be queried.
pub(crate) async fn until_drained(connection: &Connection) -> Result<()> {
    until_passed_on(connection, Role::Gateway).await?;
    until_passed_on(connection, Role::Aggregator).await
}

/// Until the stations of `role` hold nothing.
pub(super) async fn until_passed_on(connection: &Connection, role: Role) -> Result<()> {
    until_outboxes(connection, role, |outbox| outbox.oldest.is_none()).await
}

async fn until_outboxes(
    connection: &Connection,
    role: Role,
    is_ready: impl Fn(&OutboxStatus) -> bool,
) -> Result<()> {
    let services = connection.services().await?;
    for station in services.iter().filter(|service| service.role() == role) {
        let mut client = OperationsServiceClient::new(connection.channel(station).await?);
        let mut last_moved = (Instant::now(), 0);
        loop {
            let status = client.get_status(GetStatusRequest {}).await?.into_inner();
            let Some(outbox) = status.outboxes.into_iter().find(|it| !is_ready(it)) else {
                break;
            };
            let bytes = outbox.waiting_bytes + outbox.refused_bytes;
            if bytes != last_moved.1 {
                last_moved = (Instant::now(), bytes);
            } else if last_moved.0.elapsed() > GIVE_UP {
                let (name, above) = (&station.name, &outbox.upstream);
                bail!("{name} gets nothing through to {above}: {}", outbox.cause);
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }
    Ok(())
}
