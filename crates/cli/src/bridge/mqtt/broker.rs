//! The connection to the broker. Each is a clean session: the bridge itself knows what to send again.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use gridseal_process::Backoff;
use rumqttc::{
    AsyncClient, ConnectReturnCode, ConnectionError, Event, LastWill, MqttOptions, NetworkOptions,
    Packet, PublishOptions, QoS, Transport,
};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::{Options, Topics};
use crate::bridge::destination::{Destination, read_secret};
use crate::bridge::health::{Health, Side};

/// How many publications may await their acknowledgements.
const WINDOW: usize = 100;
const ACK_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT_SECONDS: u64 = 20;
const KEEP_ALIVE_SECONDS: u16 = 30;
/// A connection that ends sooner, as when two bridges have one id, does not shorten the next pause.
const STEADY: Duration = Duration::from_secs(10);

pub(in crate::bridge) struct Publication {
    pub(in crate::bridge) topic: String,
    pub(in crate::bridge) payload: String,
    pub(in crate::bridge) is_retained: bool,
}

pub(in crate::bridge) struct Broker(Arc<Link>);

struct Link {
    options: Options,
    destination: Destination,
    id: String,
    status_topic: String,
    /// Where a subscriber says `online` in order to be told the retained messages again.
    births: Option<String>,
    health: Health,
    /// That of the present connection.
    client: watch::Sender<Option<AsyncClient>>,
    greeted: Notify,
}

impl Broker {
    /// Keeps connecting from now on.
    pub(super) fn start(
        options: Options,
        id: String,
        topics: &Topics,
        births: Option<String>,
        health: Health,
    ) -> Result<Self> {
        let destination = Destination::parse(&options.url, "mqtt", options.tls.clone())?;
        ensure!(
            matches!(destination.url.path(), "" | "/"),
            "--url takes no path; use --topic-prefix"
        );
        let link = Arc::new(Link {
            options,
            destination,
            id,
            status_topic: topics.status.clone(),
            births,
            health,
            client: watch::Sender::new(None),
            greeted: Notify::new(),
        });
        // A wrong file ends the bridge only at its start.
        link.settings()?;
        tokio::spawn(link.clone().keep_up());
        Ok(Self(link))
    }

    /// Returns after a new connection or a birth, since what was retained may be gone.
    pub(in crate::bridge) async fn greeted(&self) {
        self.0.greeted.notified().await;
    }

    /// Returns once the broker has acknowledged them all.
    pub(in crate::bridge) async fn publish(&self, publications: &[Publication]) {
        let (link, mut clients) = (&self.0, self.0.client.subscribe());
        for window in publications.chunks(WINDOW) {
            loop {
                let client = clients.borrow_and_update().clone();
                let Some(client) = client else {
                    let _ = clients.changed().await;
                    continue;
                };
                let outcome = tokio::select! {
                    outcome = timeout(ACK_TIMEOUT, send(&client, window)) => outcome,
                    _ = clients.changed() => continue,
                };
                match outcome {
                    Ok(Ok(())) => break,
                    // The connection has ended, and its own error says why.
                    Ok(Err(_)) => _ = timeout(ACK_TIMEOUT, clients.changed()).await,
                    Err(_) => {
                        let error = anyhow!("the broker acknowledges nothing");
                        link.health.note_failure(Side::Sink, &error);
                    }
                }
            }
            if link.client.borrow().is_some() {
                link.health.note_success(Side::Sink);
            }
        }
    }
}

async fn send(client: &AsyncClient, window: &[Publication]) -> Result<()> {
    let mut notices = Vec::new();
    for publication in window {
        let (topic, payload) = (&publication.topic, publication.payload.clone());
        let options = PublishOptions::at_least_once().retain(publication.is_retained);
        notices.push(client.publish_tracked(topic, payload, options).await?);
    }
    for notice in notices {
        notice.wait_completion_async().await?;
    }
    Ok(())
}

impl Link {
    fn port(&self) -> u16 {
        let url = &self.destination.url;
        let usual = if url.scheme() == "mqtt" { 1883 } else { 8883 };
        url.port().unwrap_or(usual)
    }

    fn settings(&self) -> Result<MqttOptions> {
        let host = self.destination.host.as_str();
        let mut settings = MqttOptions::new(self.id.as_str(), (host, self.port()));
        let will = LastWill::new(&self.status_topic, "offline", QoS::AtLeastOnce, true);
        settings
            .set_keep_alive(KEEP_ALIVE_SECONDS)
            .set_last_will(will);
        if let Some(config) = self.destination.tls()? {
            ensure!(
                !host.starts_with('['),
                "mqtts:// takes a host's name or an IPv4 address"
            );
            settings.set_transport(Transport::tls_with_config(config.into()));
        }
        match (&self.options.username, &self.options.password_file) {
            (Some(name), Some(path)) => _ = settings.set_credentials(name, read_secret(path)?),
            (Some(name), None) => _ = settings.set_username(name),
            (None, _) => {}
        }
        Ok(settings)
    }

    async fn keep_up(self: Arc<Self>) {
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
        let broker = format!("the broker at {}:{}", self.destination.host, self.port());
        loop {
            let began = Instant::now();
            let outcome = self.connect().await;
            let was_connected = self.client.send_replace(None).is_some();
            let outcome = outcome.with_context(|| match was_connected {
                true => format!("lost {broker}"),
                false => format!("cannot connect to {broker}"),
            });
            if let Err(error) = outcome {
                self.health.note_failure(Side::Sink, &error);
            }
            if was_connected && began.elapsed() > STEADY {
                backoff.reset();
            }
            backoff.pause().await;
        }
    }

    /// Lasts as long as the connection.
    async fn connect(&self) -> Result<()> {
        let builder = AsyncClient::builder(self.settings()?).capacity(WINDOW);
        let (client, mut events) = builder.try_build()?;
        let mut network = NetworkOptions::new();
        network.set_tcp_nodelay(true);
        network.set_connection_timeout(CONNECT_TIMEOUT_SECONDS);
        events.set_network_options(network);
        loop {
            match events.poll().await.map_err(explain)? {
                Event::Incoming(Packet::ConnAck(_)) => {
                    let retained = PublishOptions::at_least_once().retained();
                    client.try_publish(&self.status_topic, "online", retained)?;
                    if let Some(topic) = &self.births {
                        client.try_subscribe(topic, QoS::AtMostOnce)?;
                    }
                    self.client.send_replace(Some(client.clone()));
                    self.health.note_success(Side::Sink);
                    self.greeted.notify_one();
                }
                Event::Incoming(Packet::Publish(birth)) if birth.payload == "online" => {
                    self.greeted.notify_one();
                }
                _ => {}
            }
        }
    }
}

fn explain(error: ConnectionError) -> anyhow::Error {
    match error {
        ConnectionError::ConnectionRefused(
            ConnectReturnCode::NotAuthorized | ConnectReturnCode::BadUserNamePassword,
        ) => anyhow!("it refuses this login; check --username and --password-file"),
        error => anyhow!(anyhow!(error).root_cause().to_string()),
    }
}
