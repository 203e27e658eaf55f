//! The whole system for a few seconds: real processes, sockets, keys and disks, with made-up homes.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{AddMeterRequest, GetSummaryRequest, MeterSettings, Role, Suite};
use gridseal_api::{names, time};
use gridseal_meter::{Agent, Household, Settings, Transport, Until};
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_runtime::process;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::Connection;
use crate::cluster::Cluster;
use crate::output::{Output, watt_hours};

const HALF_HOUR: u32 = 1800;
const DAY: u32 = 86_400;
const PATIENCE: Duration = Duration::from_secs(60);
const BAN_GATEWAY: &str = "ban-gateway";

struct Home {
    name: &'static str,
    suite: Suite,
    station: &'static str,
    transport: Transport,
}

/// Each suite at the tier that its paper describes.
const FLEET: [Home; 5] = [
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

pub(crate) async fn run(output: Output) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let mut cluster = Cluster::plan(&std::env::current_exe()?, dir.path(), 0)?;
    let interrupted = process::shutdown_signal()?;
    let outcome = interrupted
        .run_until_cancelled(exercise(&mut cluster, dir.path()))
        .await;
    cluster.stop().await;
    output.table("meters", outcome.context("interrupted")??)?;
    eprintln!("\nThe provider holds exactly what every meter sent. Next: gridseal dev --dir dev");
    Ok(())
}

async fn exercise(cluster: &mut Cluster, dir: &Path) -> Result<Vec<Value>> {
    eprintln!(
        "Starting a CA, a registry, a provider, an aggregator, a NAN gateway and a BAN gateway"
    );
    cluster.start().await?;
    cluster.add(Role::Gateway, BAN_GATEWAY, "gateway").await?;
    let connection = cluster.connect().await?;
    eprintln!(
        "Enrolling {} meters and sending a day of readings from each\n",
        FLEET.len()
    );
    let homes = try_join_all(
        (0..)
            .zip(&FLEET)
            .map(|(seed, home)| send_a_day(home, Household::new(seed), &connection, dir)),
    );
    tokio::time::timeout(PATIENCE, homes)
        .await
        .context("the readings did not arrive in time")?
}

async fn send_a_day(
    home: &Home,
    household: Household,
    connection: &Connection,
    dir: &Path,
) -> Result<Value> {
    let settings = MeterSettings {
        name: home.name.into(),
        suite: home.suite.into(),
        station: home.station.into(),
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
    let dir = dir.join(home.name);
    gridseal_meter::enroll(&dir, &added.into_inner().token.parse()?, false).await?;

    let today = u32::try_from(time::now())? / DAY * DAY;
    let sent: Vec<_> = (today - DAY..today)
        .step_by(HALF_HOUR as usize)
        .flat_map(|start| household.readings(start, HALF_HOUR))
        .collect();
    let mut settings = Settings::default();
    settings.transport = home.transport.clone();
    let agent = Agent::open(&dir, settings)?;
    agent.outbox().add(&sent).await?;
    let report = agent
        .run(Until::Delivered, CancellationToken::new())
        .await?;

    let mut provider = ReadingServiceClient::new(connection.provider_of(home.name, None).await?);
    let stored = loop {
        match provider
            .get_summary(GetSummaryRequest {
                meter: home.name.into(),
                range: None,
            })
            .await
        {
            Ok(summary) if summary.get_ref().readings >= sent.len() as u64 => {
                break summary.into_inner();
            }
            _ => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    };
    let expected = (
        sent.len() as u64,
        total(&sent, Quantity::Import),
        total(&sent, Quantity::Export),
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
    Ok(json!({
        "meter": home.name,
        "suite": names::of_variant(home.suite),
        "station": home.station,
        "transport": names::of_variant(&home.transport),
        "handshake_bytes": report.handshake_bytes,
        "readings": stored.readings,
        "sent_wh": watt_hours(expected.1),
        "stored_wh": watt_hours(stored.import_milliwatt_hours),
    }))
}

fn total(readings: &[Reading], quantity: Quantity) -> u64 {
    readings
        .iter()
        .filter(|reading| reading.channel.quantity == quantity)
        .map(|reading| reading.value)
        .sum()
}
