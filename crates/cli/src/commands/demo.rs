//! The whole system for a few seconds: real processes, sockets, keys and disks, with made-up homes.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{
    AddMeterRequest, GetSummaryRequest, GetSummaryResponse, ListReadingsRequest, MeterSettings,
    Role, Suite,
};
use gridseal_api::{names, time};
use gridseal_meter::han::{Device, Invitation, Roster};
use gridseal_meter::{Agent, Household, Settings, Transport, Until};
use gridseal_protocol::reading::{Quantity, Reading};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

use crate::Connection;
use crate::cluster::{Cluster, with_cluster};
use crate::output::{Output, watt_hours};

const HALF_HOUR: u32 = 1800;
const DAY: u32 = 86_400;
const PATIENCE: Duration = Duration::from_secs(60);
const BAN_GATEWAY: &str = "ban-gateway";
/// It is destroyed with readings on its disk.
const DOOMED_GATEWAY: &str = "pole-gateway";
/// The home that has an appliance paired with its meter.
const SMART_HOME: &str = "house-1";
const APPLIANCE: &str = "fridge";

type Provider = ReadingServiceClient<Channel>;

struct Home {
    name: &'static str,
    suite: Suite,
    station: &'static str,
    transport: Transport,
}

/// Each suite at the tier that its paper describes.
static FLEET: [Home; 5] = [
    Home {
        name: "house-1",
        suite: Suite::Peas,
        station: "gateway",
        transport: Transport::Udp,
    },
    Home {
        name: "house-2",
        suite: Suite::Peas,
        station: "gateway",
        transport: Transport::Grpc,
    },
    Home {
        name: "house-3",
        suite: Suite::Laka,
        station: "gateway",
        transport: Transport::Udp,
    },
    Home {
        name: "farm",
        suite: Suite::Salem,
        station: "aggregator",
        transport: Transport::Grpc,
    },
    Home {
        name: "flat",
        suite: Suite::Ban,
        station: BAN_GATEWAY,
        transport: Transport::Udp,
    },
];

static COTTAGE: Home = Home {
    name: "cottage",
    suite: Suite::Peas,
    station: DOOMED_GATEWAY,
    transport: Transport::Udp,
};

pub(crate) async fn run(output: Output) -> Result<()> {
    output.table("meters", with_cluster(None, exercise).await?)?;
    eprintln!(
        "\nThe provider holds exactly what every meter and appliance sent, the cottage included. Next: gridseal dev --dir dev"
    );
    Ok(())
}

async fn exercise(cluster: &mut Cluster, dir: &Path) -> Result<Vec<Value>> {
    eprintln!(
        "Starting a CA, a registry, a provider, an aggregator, two NAN gateways and a BAN gateway"
    );
    cluster.start().await?;
    cluster.add(Role::Gateway, BAN_GATEWAY, "gateway").await?;
    cluster
        .add(Role::Gateway, DOOMED_GATEWAY, "aggregator")
        .await?;
    let connection = cluster.connect().await?;
    eprintln!(
        "Enrolling {} meters, pairing an appliance, and sending a day of sealed readings from each",
        FLEET.len()
    );
    let rows = tokio::time::timeout(PATIENCE, async {
        let homes = (0..).zip(&FLEET).map(async |(seed, home)| {
            let (agent, sent) = load_a_day(home, Household::new(seed), &connection, dir).await?;
            deliver(home, agent, &sent, &connection, dir).await
        });
        let mut rows = try_join_all(homes).await?;
        rows.push(lose_a_gateway(cluster, &connection, dir).await?);
        anyhow::Ok(rows.concat())
    });
    rows.await.context("the readings did not arrive in time")?
}

/// The gateway acknowledges a day of readings that it cannot pass on, and then its disk is gone.
async fn lose_a_gateway(
    cluster: &mut Cluster,
    connection: &Connection,
    dir: &Path,
) -> Result<Vec<Value>> {
    let (agent, sent) = load_a_day(&COTTAGE, Household::new(6), connection, dir).await?;
    cluster.signal("aggregator", Signal::TERM).await?;
    let taken = agent
        .run(Until::Delivered, CancellationToken::new())
        .await?
        .readings;
    eprintln!(
        "Destroying {DOOMED_GATEWAY}, which holds {taken} of the cottage's readings; its meter turns to its standby\n"
    );
    cluster.signal(DOOMED_GATEWAY, Signal::KILL).await?;
    std::fs::remove_dir_all(dir.join(DOOMED_GATEWAY))?;
    cluster.launch("aggregator").await?;
    deliver(&COTTAGE, open_agent(&COTTAGE, dir)?, &sent, connection, dir).await
}

fn open_agent(home: &Home, dir: &Path) -> Result<Agent> {
    let mut settings = Settings::default();
    settings.transport = home.transport.clone();
    settings.han_listen = (home.name == SMART_HOME).then_some((Ipv4Addr::LOCALHOST, 0).into());
    // On loopback, silence means something sooner than on a radio.
    settings.retry_after = Duration::from_millis(100);
    Agent::open(&dir.join(home.name), settings)
}

/// Enrols the home's meter, and puts yesterday's readings in its outbox.
async fn load_a_day(
    home: &Home,
    household: Household,
    connection: &Connection,
    dir: &Path,
) -> Result<(Agent, Vec<Reading>)> {
    let standby = if home.station == DOOMED_GATEWAY {
        "gateway"
    } else {
        ""
    };
    let settings = MeterSettings {
        name: home.name.into(),
        suite: home.suite.into(),
        station: home.station.into(),
        standby: standby.into(),
        ..Default::default()
    };
    let added = connection
        .registry()
        .await?
        .add_meter(AddMeterRequest {
            settings: Some(settings),
            token_lifetime: None,
        })
        .await?;
    let token = added.into_inner().token.parse()?;
    gridseal_meter::enroll(&dir.join(home.name), &token, false).await?;

    let today = u32::try_from(time::now())? / DAY * DAY;
    let sent: Vec<_> = (today - DAY..today)
        .step_by(HALF_HOUR as usize)
        .flat_map(|start| household.readings(start, HALF_HOUR))
        .collect();
    let agent = open_agent(home, dir)?;
    agent.outbox().add(&sent).await?;
    Ok((agent, sent))
}

/// Runs the agent until the provider has everything, and checks its totals.
async fn deliver(
    home: &Home,
    agent: Agent,
    sent: &[Reading],
    connection: &Connection,
    dir: &Path,
) -> Result<Vec<Value>> {
    let (dir, start) = (
        dir.join(home.name),
        sent.first().map_or(0, |first| first.time),
    );
    let mut provider = ReadingServiceClient::new(connection.provider_of(home.name, None).await?);
    let (han_address, stop) = (agent.han_address(), CancellationToken::new());
    let arrival = async {
        let appliance = match han_address {
            Some(meter) => Some(Appliance::send_a_day(&dir, meter, start).await?),
            None => None,
        };
        let count = sent.len() + appliance.as_ref().map_or(0, |one| one.sent.len());
        let stored = summary_at(&mut provider, home.name, count as u64).await;
        stop.cancel();
        anyhow::Ok((appliance, count as u64, stored))
    };
    let (report, (appliance, count, stored)) =
        tokio::try_join!(agent.run(Until::Stopped, stop.clone()), arrival)?;

    // The appliance's use is part of the home's, and must not be added to it.
    let expected = (
        count,
        total(sent, Quantity::Import),
        total(sent, Quantity::Export),
    );
    let found = (
        stored.readings,
        stored.import_milliwatt_hours,
        stored.export_milliwatt_hours,
    );
    ensure!(
        found == expected,
        "{} sent {expected:?} (readings, import, export) and the provider holds {found:?}",
        home.name
    );
    let mut rows = vec![json!({
        "meter": home.name,
        "suite": names::of_variant(home.suite),
        "station": home.station,
        "transport": names::of_variant(&home.transport),
        "handshake_bytes": report.handshake_bytes,
        "readings": sent.len(),
        "sent_wh": watt_hours(expected.1),
        "stored_wh": watt_hours(stored.import_milliwatt_hours),
    })];
    if let Some(appliance) = appliance {
        rows.push(appliance.row(&mut provider, home.name).await?);
    }
    Ok(rows)
}

/// Waits until the provider holds that many readings of the meter.
async fn summary_at(provider: &mut Provider, meter: &str, readings: u64) -> GetSummaryResponse {
    loop {
        let request = GetSummaryRequest {
            meter: meter.into(),
            range: None,
        };
        match provider.get_summary(request).await {
            Ok(summary) if summary.get_ref().readings >= readings => return summary.into_inner(),
            _ => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

/// What an appliance sent to its meter.
struct Appliance {
    number: u8,
    handshake_bytes: usize,
    sent: Vec<Reading>,
}

impl Appliance {
    async fn send_a_day(meter_dir: &Path, meter: SocketAddr, start: u32) -> Result<Self> {
        let dir = meter_dir.with_file_name(APPLIANCE);
        let (id, code) = Device::create(&dir, false)?;
        let mut roster = Roster::open(meter_dir)?;
        let number = roster.pair(id, code, Invitation::default()).await?;
        let sent: Vec<_> = (0..DAY / HALF_HOUR)
            .map(|n| {
                let milliwatt_hours = 12_000 + 4000 * u64::from(n % 3);
                Reading::interval(
                    Quantity::Import,
                    start + n * HALF_HOUR,
                    HALF_HOUR,
                    milliwatt_hours,
                )
            })
            .collect();
        let mut device = Device::open(&dir, meter, PATIENCE).await?;
        device.send(&sent).await?;
        Ok(Self {
            number,
            handshake_bytes: device.handshake_bytes(),
            sent,
        })
    }

    /// Checks what the provider holds under its sub-meter number.
    async fn row(self, provider: &mut Provider, meter: &str) -> Result<Value> {
        let request = ListReadingsRequest {
            meter: meter.into(),
            page_size: 1000,
            ..Default::default()
        };
        let mut stored = provider.list_readings(request).await?.into_inner().readings;
        stored
            .retain(|reading| reading.channel.unwrap_or_default().device == u32::from(self.number));
        let values = stored.iter().map(|reading| reading.value);
        ensure!(
            values
                .clone()
                .eq(self.sent.iter().map(|reading| reading.value)),
            "the provider does not hold what the {APPLIANCE} sent"
        );
        Ok(json!({
            "meter": format!("{meter}/{APPLIANCE}"),
            "suite": "han",
            "station": meter,
            "transport": "udp",
            "handshake_bytes": self.handshake_bytes,
            "readings": stored.len(),
            "sent_wh": watt_hours(total(&self.sent, Quantity::Import)),
            "stored_wh": watt_hours(values.sum()),
        }))
    }
}

fn total(readings: &[Reading], quantity: Quantity) -> u64 {
    readings
        .iter()
        .filter(|reading| reading.channel.quantity == quantity)
        .map(|reading| reading.value)
        .sum()
}
