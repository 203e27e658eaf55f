//! Gridseal's day: the real agent over UDP, against real services.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use gridseal_api::v1::command_service_client::CommandServiceClient;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::send_command_request::Target;
use gridseal_api::v1::{
    Action, AddMeterRequest, CommandState, GetSummaryRequest, ListCommandsRequest, MeterSettings,
    SendCommandRequest, Suite,
};
use gridseal_meter::{Agent, Outbox, Settings, Transport, Until};
use gridseal_protocol::reading::Reading;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;

use super::DAY;
use super::cost::{Costs, Part, Traffic};
use super::tap::{Frame, Tap, traffic};
use crate::Connection;
use crate::cluster::Cluster;
use crate::commands::bench::fleet::site;

/// IPv4 and UDP.
const HEADER_BYTES: u64 = 20 + 8;
const METER: &str = "meter";
/// What the interval of the part that is being measured is cut down to.
const SOON: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(10);

pub(super) async fn measure(
    cluster: &mut Cluster,
    dir: &Path,
    readings: &[Reading],
) -> Result<Costs> {
    cluster.start().await?;
    let (connection, gateway) = (cluster.connect().await?, cluster.address("gateway")?);
    // Frames do not show what they are for, so each timer gets a meter of its own. The first to enrol
    // runs last, when every service has heard of it.
    let enrol = async |name| Meter::enrol(name, &connection, dir, gateway).await;
    let (mut meter, mut asker, mut checker) = (
        enrol(METER).await?,
        enrol("asker").await?,
        enrol("checker").await?,
    );
    let receipts = Part {
        name: "receipt",
        times: times_a_day(std::mem::replace(
            &mut asker.settings.receipt_interval,
            SOON,
        )),
        each: asker.recurring(3).await?,
    };
    let profile = Part {
        name: "profile check",
        times: times_a_day(std::mem::replace(
            &mut checker.settings.profile_interval,
            SOON,
        )),
        each: checker.recurring(1).await?,
    };

    meter.settings.poll_interval = Some(SOON);
    let provider = connection.provider_of(METER, None).await?;
    let day = async |tap: &Tap, outbox: Outbox| {
        let connecting = traffic(&tap.take_conversation().await);
        let parts = vec![
            Part::once("connecting", connecting),
            Part::once("96 readings", report(tap, &outbox, readings).await?),
            Part::once("command", command(tap, provider.clone()).await?),
            receipts,
            profile,
        ];
        Ok(Costs {
            protocol: "gridseal",
            header_bytes: HEADER_BYTES,
            parts,
            idle: traffic(&tap.take_after(|frame| frame.is_up).await),
        })
    };
    let costs = meter.run(day).await?;
    site::until_drained(&connection).await?;
    check_stored(provider, readings).await?;
    Ok(costs)
}

/// A meter cuts each interval short by up to a tenth, so that a fleet does not keep in step.
fn times_a_day(interval: Duration) -> u32 {
    (f64::from(DAY) / (0.95 * interval.as_secs_f64())).round() as u32
}

struct Meter {
    dir: PathBuf,
    gateway: SocketAddr,
    settings: Settings,
}

impl Meter {
    async fn enrol(
        name: &str,
        connection: &Connection,
        dir: &Path,
        gateway: SocketAddr,
    ) -> Result<Self> {
        let request = AddMeterRequest {
            settings: Some(MeterSettings {
                name: name.to_owned(),
                suite: Suite::Peas.into(),
                station: "gateway".to_owned(),
                ..Default::default()
            }),
            token_lifetime: None,
        };
        let added = connection.registry().await?.add_meter(request).await?;
        let dir = dir.join(name);
        gridseal_meter::enroll(&dir, &added.into_inner().token.parse()?, false).await?;
        let mut settings = Settings::default();
        settings.transport = Transport::Udp;
        // A call to the registry would go round the tap.
        settings.radio_only = true;
        Ok(Self {
            dir,
            gateway,
            settings,
        })
    }

    /// Runs the agent behind a tap for as long as `script` takes.
    async fn run<T>(mut self, script: impl AsyncFnOnce(&Tap, Outbox) -> Result<T>) -> Result<T> {
        let tap = Tap::to(self.gateway).await?;
        self.settings.station_address = Some(tap.address()?.to_string());
        let agent = Agent::open(&self.dir, self.settings)?;
        let (outbox, stop) = (agent.outbox(), CancellationToken::new());
        let scripted = async {
            let _stops_the_agent = stop.clone().drop_guard();
            tokio::select! {
                outcome = script(&tap, outbox) => outcome,
                Err(error) = tap.carry() => Err(error),
            }
        };
        let (_, outcome) = tokio::try_join!(agent.run(Until::Stopped, stop.clone()), scripted)?;
        Ok(outcome)
    }

    /// The median of what it does by itself, once it has connected.
    async fn recurring(self, samples: usize) -> Result<Traffic> {
        let script = async |tap: &Tap, _: Outbox| {
            tap.take_conversation().await;
            let mut seen = Vec::new();
            for _ in 0..samples {
                seen.push(traffic(&tap.take_conversation().await));
            }
            seen.sort_by_key(|each| each.bytes());
            Ok(seen[samples / 2])
        };
        self.run(script).await
    }
}

/// Each reading is acknowledged before the next exists, so none shares a frame.
async fn report(tap: &Tap, outbox: &Outbox, readings: &[Reading]) -> Result<Traffic> {
    let mut frames = Vec::new();
    for reading in readings {
        outbox.add(&[*reading]).await?;
        frames.extend(tap.take_after(|it| it.is_up && it.has_payload).await);
    }
    Ok(traffic(&frames))
}

/// From the poll that finds a command to the ack of its result.
async fn command(tap: &Tap, provider: Channel) -> Result<Traffic> {
    let mut provider = CommandServiceClient::new(provider);
    let request = SendCommandRequest {
        target: Some(Target::Meter(METER.to_owned())),
        action: Action::Disconnect.into(),
        ..Default::default()
    };
    let listing = ListCommandsRequest {
        meter: METER.to_owned(),
        number: provider.send_command(request).await?.into_inner().number,
        ..Default::default()
    };
    loop {
        let listed = provider.list_commands(listing.clone()).await?.into_inner();
        if let Some(command) = listed.commands.iter().find(|command| !command.is_open()) {
            let is_executed = command.state() == CommandState::Executed;
            ensure!(is_executed, "the command failed: {}", command.failure);
            break;
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
    let frames = tap.take_conversation().await;
    let is_empty = |frame: &&Frame| !frame.has_payload;
    let finding_poll = frames.iter().take_while(is_empty).count().saturating_sub(1);
    Ok(traffic(&frames[finding_poll..]))
}

async fn check_stored(provider: Channel, readings: &[Reading]) -> Result<()> {
    let request = GetSummaryRequest {
        meter: METER.to_owned(),
        range: None,
    };
    let mut provider = ReadingServiceClient::new(provider);
    let stored = provider.get_summary(request).await?.into_inner();
    let sum: u64 = readings.iter().map(|reading| reading.value).sum();
    ensure!(
        (stored.readings, stored.import_milliwatt_hours) == (readings.len() as u64, sum),
        "the provider does not hold what the meter sent"
    );
    Ok(())
}
