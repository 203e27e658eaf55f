//! MQTT's day: version 3.1.1 at QoS 1, with short topics and binary payloads.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use gridseal_protocol::reading::Reading;
use rumqttc::{AsyncClient, Event, EventLoop, MqttOptions, Packet, PublishOptions, QoS, Transport};

use super::broker::Broker;
use super::cost::{Costs, Part, Traffic};

/// IPv4 and TCP without options, as a small device's stack sends them. Linux adds 12 for timestamps.
const HEADER_BYTES: u64 = 20 + 20;
/// A subscriber does not learn who published, so each topic has to name the meter.
const METER: &str = "00000001";
const READINGS: &str = "r/00000001";
const COMMANDS: &str = "c/00000001";
const RESULTS: &str = "a/00000001";
/// `number(4) | action(1) | expires(4)`, and `number(4) | outcome(1) | time(4)`.
const COMMAND: [u8; 9] = [0, 0, 0, 1, 1, 0x6b, 0x49, 0xe0, 0x10];
const RESULT: [u8; 9] = [0, 0, 0, 1, 1, 0x6b, 0x49, 0xd2, 0x00];
/// Long enough that no ping comes unasked.
const KEEP_ALIVE_SECONDS: u16 = 900;

pub(super) async fn measure(dir: &Path, readings: &[Reading]) -> Result<Costs> {
    let broker = Broker::start(&dir.join("mosquitto"), METER).await?;
    let mut counted = Traffic::default();
    let mut since_last = async || {
        let total = broker.meter_traffic().await?;
        anyhow::Ok(total - std::mem::replace(&mut counted, total))
    };
    let mut provider = Client::connect(&broker, broker.for_provider, "provider").await?;
    provider.subscribe(READINGS).await?;
    provider.subscribe(RESULTS).await?;

    let mut meter = Client::connect(&broker, broker.for_meter, METER).await?;
    meter.subscribe(COMMANDS).await?;
    let connecting = since_last().await?;

    let mut reporting = Traffic::default();
    for reading in readings {
        let watt_hours = u32::try_from(reading.value / 1000)?;
        let payload = [reading.time, watt_hours].map(u32::to_be_bytes).concat();
        meter.publish(READINGS, &payload).await?;
        provider.expect(&payload).await?;
        reporting = reporting + since_last().await?;
    }

    provider.publish(COMMANDS, &COMMAND).await?;
    meter.expect(&COMMAND).await?;
    // The broker is not told, so it does not hang up on a busy machine.
    meter.events.mqtt_options.set_keep_alive(1);
    meter.publish(RESULTS, &RESULT).await?;
    provider.expect(&RESULT).await?;
    let command = since_last().await?;

    meter.until(|it| matches!(it, Packet::PingResp)).await?;
    Ok(Costs {
        protocol: "mqtt",
        header_bytes: HEADER_BYTES,
        parts: vec![
            Part::once("connecting", connecting),
            Part::once("96 readings", reporting),
            Part::once("command", command),
        ],
        idle: since_last().await?,
    })
}

/// It sends and receives only while one of its methods runs.
struct Client {
    requests: AsyncClient,
    events: EventLoop,
}

impl Client {
    async fn connect(broker: &Broker, address: SocketAddr, name: &str) -> Result<Self> {
        let mut options = MqttOptions::new(name, (address.ip().to_string(), address.port()));
        options
            .set_transport(Transport::tls_with_config(broker.tls.clone().into()))
            .set_keep_alive(KEEP_ALIVE_SECONDS)
            .set_clean_session(false);
        let (requests, mut events) = AsyncClient::builder(options).try_build()?;
        (events.network_options).set_connection_timeout(KEEP_ALIVE_SECONDS.into());
        let mut client = Self { requests, events };
        client.until(|it| matches!(it, Packet::ConnAck(_))).await?;
        Ok(client)
    }

    async fn subscribe(&mut self, topic: &str) -> Result<()> {
        self.requests.subscribe(topic, QoS::AtLeastOnce).await?;
        self.until(|it| matches!(it, Packet::SubAck(_))).await?;
        Ok(())
    }

    async fn publish(&mut self, topic: &str, payload: &[u8]) -> Result<()> {
        let options = PublishOptions::at_least_once();
        self.requests.publish(topic, payload, options).await?;
        self.until(|it| matches!(it, Packet::PubAck(_))).await?;
        Ok(())
    }

    async fn expect(&mut self, payload: &[u8]) -> Result<()> {
        let packet = self.until(|it| matches!(it, Packet::Publish(_))).await?;
        ensure!(
            matches!(packet, Packet::Publish(publish) if publish.payload == payload),
            "Mosquitto passed on something else than was published"
        );
        Ok(())
    }

    async fn until(&mut self, is_awaited: fn(&Packet) -> bool) -> Result<Packet> {
        loop {
            let event = self.events.poll().await;
            if let Event::Incoming(packet) = event.context("cannot talk to Mosquitto")?
                && is_awaited(&packet)
            {
                return Ok(packet);
            }
        }
    }
}
