//! First frames of real handshakes. A station answers a repeated frame from its replay table, so a
//! load generator needs a different one for every call.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::{StreamExt, TryStreamExt, stream};
use gridseal_api::v1::meter_service_client::MeterServiceClient;
use gridseal_api::v1::{AddMetersRequest, ExchangeRequest, MeterSettings, Suite};
use gridseal_api::{names, time};
use gridseal_client::keep_trying;
use gridseal_protocol::Now;
use gridseal_protocol::meter::{Client, Timing};
use gridseal_store::file;
use serde_json::json;
use tonic::transport::Channel;

use crate::{Connection, arguments};

/// A station remembers 16 fresh handshakes of a meter, and one goes on checking the meter.
const FRAMES_PER_METER: usize = 15;
const METERS_AT_ONCE: usize = 8;
/// For how long a station may take to hear of a new meter.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Where to keep the meters' keys; they are enrolled on the first run
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// The file to write
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// How many meters to use; each gives 15 frames
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=1000), value_name = "N")]
    meters: u16,
    /// Their authentication scheme: peas, laka, salem or ban
    #[arg(long, default_value = "peas", value_parser = arguments::suite)]
    suite: Suite,
    /// The gateway or aggregator that the frames are for
    #[arg(long, default_value = "gateway", value_name = "NAME")]
    station: String,
    /// The provider of the meters [default: the only one]
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
}

pub(super) async fn run(options: Options, connection: &Connection) -> Result<()> {
    let station = connection.service(&options.station).await?;
    let channel = connection.channel(&station).await?;
    let mut clients: Vec<_> = stream::iter(invite(&options, connection).await?)
        .map(|(name, token)| {
            let (dir, channel) = (options.dir.join(&name), channel.clone());
            async move {
                prepare(dir, &token, connection, channel)
                    .await
                    .with_context(|| format!("cannot use the meter {name}"))
            }
        })
        .buffered(METERS_AT_ONCE)
        .try_collect()
        .await?;

    let mut requests = Vec::new();
    for _ in 0..FRAMES_PER_METER {
        for client in &mut clients {
            requests.push(json!({ "frame": BASE64_STANDARD.encode(start(client)?) }));
        }
    }
    file::replace(&options.output, &serde_json::to_vec(&requests)?)?;
    eprintln!(
        "wrote {} frames for {}; each is good for one handshake within {} seconds",
        requests.len(),
        station.address,
        gridseal_protocol::DEFAULT_WINDOW
    );
    Ok(())
}

/// The name of each meter, and its token unless it has enrolled.
async fn invite(options: &Options, connection: &Connection) -> Result<Vec<(String, String)>> {
    let suite = names::of_variant(options.suite);
    let meters: Vec<_> = (1..=options.meters)
        .map(|number| MeterSettings {
            name: format!("bench-{}-{suite}-{number}", options.station),
            suite: options.suite.into(),
            station: options.station.clone(),
            provider: options.provider.clone().unwrap_or_default(),
            ..Default::default()
        })
        .collect();
    let request = AddMetersRequest {
        meters: meters.clone(),
        ..Default::default()
    };
    let added = connection.registry().await?.add_meters(request).await?;
    std::iter::zip(meters, added.into_inner().results)
        .map(|(meter, result)| {
            ensure!(result.error.is_empty(), "{}", result.error);
            Ok((meter.name, result.token))
        })
        .collect()
}

/// Enrols the meter if need be, and waits until its station completes a handshake with it.
async fn prepare(
    dir: PathBuf,
    token: &str,
    connection: &Connection,
    station: Channel,
) -> Result<Client> {
    if !token.is_empty() {
        let mut token: gridseal_api::v1::JoinToken = token.parse()?;
        token.address = connection.registry_address().to_owned();
        gridseal_meter::enroll(&dir, &token, true).await?;
    }
    let profile = gridseal_meter::profile(&dir)
        .context("it has enrolled before; pass the --dir of that run")?;
    let shake_hands = || async {
        let mut client = Client::new(profile.clone(), Timing::default())?;
        client.send(&[])?;
        let request = ExchangeRequest {
            frame: start(&mut client)?,
        };
        let exchanged = MeterServiceClient::new(station.clone())
            .exchange(request)
            .await;
        let Ok(answer) = exchanged else {
            bail!("its station does not answer its handshake; check the clock here");
        };
        client.receive(&answer.get_ref().frame, now())?;
        Ok(client)
    };
    keep_trying(PATIENCE, shake_hands).await
}

fn start(client: &mut Client) -> Result<Vec<u8>> {
    client.reconnect();
    client
        .poll_transmit(now(), &mut rand::rng())
        .context("the meter has no handshake to offer")
}

fn now() -> Now {
    Now {
        unix: time::now(),
        monotonic: Duration::ZERO,
    }
}
