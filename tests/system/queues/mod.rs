//! Stations' queues move, whatever else is slow, full or dead, or else they say why not.

mod budgets;
mod meters;
mod order;
mod revoked;
mod slow_links;

use gridseal_api::time;
use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{Batch, Delivery, Role};
use gridseal_link::{Mailbox, Uplink};
use gridseal_protocol::payload;
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_runtime::directory::Directory;
use prost::Message;

use crate::support::{Backhaul, System, column, eventually, http, insider};

const READINGS_PER_DELIVERY: u64 = 12;
/// In a minute. It is large, to fill frames, and yet within what a provider believes.
const WH_PER_READING: u64 = 1_000_000;
/// The start of 2020.
const FIRST_READING: u32 = 1_577_836_800;

/// The gateway `building` in the test's hands. It gives the gateway above it, in a moment, a
/// backlog that meters would take minutes to send.
struct Building {
    link: Uplink,
    /// How many readings it has made up.
    made: u32,
}

impl Building {
    /// Adds the gateway, and below it the `meters`, each with its provider.
    async fn add(system: &mut System, meters: &[(&str, &str)]) -> Self {
        system.add(Role::Gateway, "building", "gateway").await;
        let rows = meters
            .iter()
            .map(|(name, provider)| format!("{name},building,{provider}\n"));
        let file = format!("name,station,provider\n{}", String::from_iter(rows));
        std::fs::write(system.path("meters.csv"), file).unwrap();
        let import = system.cli("meter import meters.csv --output tokens.csv");
        import.succeeds().await;
        let (last, _) = meters.last().unwrap();
        system.until_listed(Role::Gateway, last, |_| true).await;

        let node = insider(system, Role::Gateway, "building").await;
        let directory = Directory::follow(&node).await.unwrap();
        let (mailbox, above) = (Mailbox::open(&node), directory.service("gateway").unwrap());
        let link = Uplink::open(&node, &directory, &mailbox, &above).await;
        Self {
            link: link.unwrap(),
            made: 0,
        }
    }

    /// Returns how many of the deliveries the gateway has accepted.
    async fn send(&mut self, deliveries: Vec<Delivery>) -> u64 {
        let batch = Batch {
            deliveries,
            ..Default::default()
        };
        let refused = self.link.send(&batch).await.unwrap();
        (batch.deliveries.len() - refused.len()) as u64
    }

    /// Offers `bytes` of new readings of `meter`, and returns how many readings were accepted.
    async fn offer(&mut self, meter: &str, bytes: usize) -> u64 {
        let (mut deliveries, mut offered) = (Vec::new(), 0);
        while offered < bytes {
            let readings = [(); READINGS_PER_DELIVERY as usize].map(|()| {
                self.made += 1;
                // Not a round number of watt-hours, which would pack into fewer bytes.
                let value = WH_PER_READING * 1000 + u64::from(self.made % 2);
                Reading::interval(Quantity::Import, FIRST_READING + self.made * 60, 60, value)
            });
            let delivery = delivery(meter, time::now(), &readings);
            offered += delivery.encoded_len();
            deliveries.push(delivery);
        }
        self.send(deliveries).await * READINGS_PER_DELIVERY
    }
}

fn delivery(meter: &str, received_at: u64, readings: &[Reading]) -> Delivery {
    let mut payload = payload::Uplink::new();
    assert_eq!(payload.push_readings(readings).unwrap(), readings.len());
    Delivery {
        meter: meter.into(),
        received_at,
        content: Some(Content::Payload(payload.as_bytes().to_vec())),
        ..Default::default()
    }
}

async fn stored(system: &System, meter: &str) -> u64 {
    let summary = system.cli("readings summary").words(meter).try_json().await;
    summary["readings"].as_u64().unwrap_or(0)
}

async fn until_problem(system: &System, service: &str, text: &str) {
    eventually(&format!("the {service} reports {text:?}"), async || {
        let status = system.cli("status").json().await;
        let mut services = status["services"].as_array().unwrap().iter();
        services.any(|it| it["name"] == service && it["problem"].to_string().contains(text))
    })
    .await;
}

/// `flags` choose the meter and the provider.
async fn until_tamper_alarm(system: &System, flags: &str) {
    eventually("the alarm arrives", async || {
        let alarms = system.cli("alarms list").words(flags).json().await;
        column(&alarms["alarms"], "kind").contains(&"tamper".to_owned())
    })
    .await;
}

/// The value of the first metric at the plain port `monitor` whose line holds all of `parts`.
async fn metric(monitor: &str, parts: &[&str]) -> Option<f64> {
    let text = http::get(monitor, "/metrics").await.1;
    let mut lines = text.lines().filter(|line| !line.starts_with('#'));
    let line = lines.find(|line| parts.iter().all(|part| line.contains(part)))?;
    line.rsplit(' ').next()?.parse().ok()
}

/// Starts the aggregator again, with a line to the registry that the test can cut.
async fn aggregators_line_to_registry(system: &mut System) -> Backhaul {
    let line = Backhaul::to(system.cluster.address("registry").unwrap()).await;
    let issuer = (
        "aggregator/GRIDSEAL_ISSUER".into(),
        line.address.to_string(),
    );
    system.cluster.environment.push(issuer);
    system.stop("aggregator").await;
    system.launch("aggregator").await;
    line
}
