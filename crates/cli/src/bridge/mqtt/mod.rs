//! Publishing to an MQTT broker.

mod broker;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use tonic::transport::Channel;

pub(super) use self::broker::{Broker, Publication};
use super::destination::TlsOptions;
use super::home_assistant::HomeAssistant;
use super::message::{Message, Subject};
use super::{Bridge, Sink};

#[derive(clap::Args)]
#[group(id = "mqtt")]
pub(crate) struct Options {
    /// The broker: mqtts://HOST:PORT, or mqtt:// without TLS
    #[arg(long, value_name = "URL")]
    url: String,
    /// Also give Home Assistant a sensor for each meter's import, export, gas and water
    #[arg(long)]
    home_assistant: bool,
    /// The name to log in to the broker with
    #[arg(long, value_name = "NAME")]
    username: Option<String>,
    /// A file that holds its password
    #[arg(long, requires = "username", value_name = "FILE")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    tls: TlsOptions,
    /// What topics begin with
    #[arg(long, default_value = "gridseal", value_parser = prefix, value_name = "TOPIC")]
    topic_prefix: String,
    /// Where Home Assistant looks for sensors
    #[arg(long, default_value = "homeassistant", value_parser = prefix, value_name = "TOPIC")]
    discovery_prefix: String,
    /// The bridge's name at the broker [default: a random one, which it keeps]
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
}

fn prefix(text: &str) -> Result<String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let is_level = |level: &str| !level.is_empty() && level.chars().all(is_plain);
    ensure!(
        text.len() <= 128 && text.split('/').all(is_level),
        "use up to 128 letters, digits, dots, hyphens and underscores, with / between levels"
    );
    Ok(text.to_owned())
}

/// The names of the bridge's topics.
#[derive(Clone)]
pub(super) struct Topics {
    pub(super) prefix: String,
    /// Says `online` or `offline`.
    pub(super) status: String,
}

impl Topics {
    pub(super) fn of_meter(&self, meter: &str, rest: &str) -> String {
        format!("{}/meters/{}/{rest}", self.prefix, level(meter))
    }

    fn of(&self, message: &Message) -> String {
        let kind = message.kind;
        match &message.subject {
            Subject::Meter(name) => self.of_meter(name, kind),
            Subject::Station(name) => format!("{}/stations/{}/{kind}", self.prefix, level(name)),
        }
    }
}

/// A name as one level of a topic, as in a URL.
fn level(name: &str) -> String {
    escape(name, b"-_.", '%')
}

/// Writes each byte but letters, digits and `plain` as `mark` and two hex digits. No two names give
/// the same text, so long as `mark` is not in `plain`.
pub(super) fn escape(name: &str, plain: &[u8], mark: char) -> String {
    let write = |byte: u8| match byte.is_ascii_alphanumeric() || plain.contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("{mark}{byte:02X}"),
    };
    name.bytes().map(write).collect()
}

struct Mqtt {
    broker: Broker,
    topics: Topics,
    home_assistant: Option<HomeAssistant>,
}

pub(super) async fn run(options: Options, bridge: &Bridge) -> Result<()> {
    let own_id = || format!("gridseal-{}", bridge.state.cursor.get().id);
    let id = options.client_id.clone().unwrap_or_else(own_id);
    let topics = Topics {
        prefix: options.topic_prefix.clone(),
        status: format!("{}/bridges/{}/status", options.topic_prefix, level(&id)),
    };
    let discovery = options.home_assistant.then_some(&options.discovery_prefix);
    let open = |prefix: &String| HomeAssistant::open(&bridge.options.dir, prefix, topics.clone());
    let home_assistant = discovery.map(open).transpose()?;
    let births = home_assistant.as_ref().map(HomeAssistant::status_topic);
    let mqtt = Mqtt {
        broker: Broker::start(options, id, &topics, births, bridge.health.clone())?,
        topics,
        home_assistant,
    };
    match &mqtt.home_assistant {
        None => bridge.feed(&mqtt).await,
        Some(home_assistant) => tokio::select! {
            outcome = bridge.feed(&mqtt) => outcome,
            outcome = home_assistant.keep_announcing(&mqtt.broker) => outcome,
        },
    }
}

impl Sink for Mqtt {
    async fn deliver(&self, messages: &[Message]) {
        let publication = |message: &Message| Publication {
            topic: self.topics.of(message),
            payload: message.json.to_string(),
            is_retained: false,
        };
        let publications: Vec<_> = messages.iter().map(publication).collect();
        self.broker.publish(&publications).await;
    }

    async fn note_use(&self, provider: &Channel, meters: BTreeSet<&str>) -> Result<()> {
        match &self.home_assistant {
            Some(home_assistant) => home_assistant.update(&self.broker, provider, meters).await,
            None => Ok(()),
        }
    }
}
