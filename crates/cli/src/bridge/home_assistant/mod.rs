//! A sensor in Home Assistant for each meter and quantity, by MQTT discovery.

mod total;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use gridseal_api::v1::usage_service_client::UsageServiceClient;
use gridseal_api::v1::{Quantity, StreamUsageRequest, TimeRange, Usage};
use gridseal_api::{names, time};
use gridseal_process::describe;
use gridseal_store::Format;
use serde_json::json;
use tokio::sync::Mutex;
use tonic::transport::Channel;
use tonic::{Code, Status};

use self::total::Total;
use super::mqtt::{Broker, Publication, Topics, escape};
use super::state::Kept;

const TOTALS: Format = Format {
    kind: "bridge sensor list",
    version: 1,
};

struct Sensor {
    quantity: Quantity,
    name: &'static str,
    class: &'static str,
    /// A million of the quantity's own.
    unit: &'static str,
}

#[rustfmt::skip]
const SENSORS: [Sensor; 4] = [
    Sensor { quantity: Quantity::Import, name: "Import", class: "energy", unit: "kWh" },
    Sensor { quantity: Quantity::Export, name: "Export", class: "energy", unit: "kWh" },
    Sensor { quantity: Quantity::Gas, name: "Gas", class: "gas", unit: "m³" },
    Sensor { quantity: Quantity::Water, name: "Water", class: "water", unit: "m³" },
];

#[derive(Clone, PartialEq, prost::Message)]
struct Homes {
    #[prost(btree_map = "string, message", tag = "1")]
    by_meter: BTreeMap<String, Home>,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Home {
    #[prost(btree_map = "int32, message", tag = "1")]
    by_quantity: BTreeMap<i32, Total>,
}

impl Home {
    async fn advanced(mut self, provider: &Channel, meter: &str) -> Result<Self> {
        let quantities = SENSORS.map(|sensor| i32::from(sensor.quantity));
        for reported in usage(provider, meter, &quantities, 0..0).await? {
            let [first, last] = [reported.first_start, reported.last_end]
                .map(|at| at.as_ref().map_or(0, time::seconds));
            let used = async |times: Range<u64>| {
                let found = usage(provider, meter, &[reported.quantity], times).await?;
                anyhow::Ok(found.iter().flat_map(|usage| &usage.values).sum::<u64>())
            };
            let (total, now) = (self.by_quantity.entry(reported.quantity), time::now());
            let total = total.or_insert(Total::new(now));
            total.advance(first..last, now, used).await?;
        }
        Ok(self)
    }
}

/// The provider will not work out use that depends on millions of readings.
fn is_too_much(status: &Status) -> bool {
    status.code() == Code::ResourceExhausted
}

pub(super) struct HomeAssistant {
    discovery_prefix: String,
    topics: Topics,
    homes: Kept<Homes>,
    /// The discovery topics that the broker has. It is locked from reading a total to publishing it,
    /// so that an older total never follows a newer one.
    announced: Mutex<BTreeSet<String>>,
}

impl HomeAssistant {
    pub(super) fn open(dir: &Path, discovery_prefix: &str, topics: Topics) -> Result<Self> {
        Ok(Self {
            discovery_prefix: discovery_prefix.to_owned(),
            topics,
            homes: Kept::open(dir.join("sensors"), TOTALS)?,
            announced: Mutex::default(),
        })
    }

    /// Where Home Assistant says that it has started.
    pub(super) fn status_topic(&self) -> String {
        format!("{}/status", self.discovery_prefix)
    }

    pub(super) async fn keep_announcing(&self, broker: &Broker) -> Result<()> {
        loop {
            broker.greeted().await;
            self.announced.lock().await.clear();
            self.publish(broker, |_| true).await;
        }
    }

    /// A total is saved before it is published, so that it does not fall after a crash.
    pub(super) async fn update(
        &self,
        broker: &Broker,
        provider: &Channel,
        meters: BTreeSet<&str>,
    ) -> Result<()> {
        let mut homes = self.homes.get();
        for meter in &meters {
            let home = homes.by_meter.get(*meter).cloned().unwrap_or_default();
            match home.advanced(provider, meter).await {
                Ok(home) if home.by_quantity.is_empty() => {}
                Ok(home) => _ = homes.by_meter.insert(meter.to_string(), home),
                // One meter must not hold up all others. Its next reading brings another try.
                Err(error) if error.downcast_ref().is_some_and(is_too_much) => {
                    let meter = names::quote(meter);
                    tracing::warn!("the sensors of {meter} stand still: {}", describe(&error));
                }
                Err(error) => return Err(error),
            }
        }
        self.homes.set(homes)?;
        self.publish(broker, |meter| meters.contains(meter)).await;
        Ok(())
    }

    async fn publish(&self, broker: &Broker, is_wanted: impl Fn(&str) -> bool) {
        let mut announced = self.announced.lock().await;
        let (mut publications, mut new) = (Vec::new(), Vec::new());
        let homes = self.homes.get().by_meter;
        for (meter, home) in homes.iter().filter(|(meter, _)| is_wanted(meter)) {
            for sensor in &SENSORS {
                let Some(total) = home.by_quantity.get(&i32::from(sensor.quantity)) else {
                    continue;
                };
                let [discovery, state] = self.describe(meter, sensor, total.shown);
                if !announced.contains(&discovery.topic) {
                    new.push(discovery.topic.clone());
                    publications.push(discovery);
                }
                publications.push(state);
            }
        }
        broker.publish(&publications).await;
        announced.extend(new);
    }

    /// The sensor's discovery message, and its state.
    fn describe(&self, meter: &str, sensor: &Sensor, total: u64) -> [Publication; 2] {
        // An escaped name never has two underscores in a row, nor one at its end.
        let [prefix, name] = [&self.topics.prefix[..], meter].map(|it| escape(it, b"-", '_'));
        let (device, quantity) = (
            format!("{prefix}__{name}"),
            names::of_variant(sensor.quantity),
        );
        let state_topic = self.topics.of_meter(meter, &format!("total/{quantity}"));
        let discovery_topic = format!(
            "{}/sensor/{device}/{quantity}/config",
            self.discovery_prefix
        );
        let discovery = json!({
            "name": sensor.name,
            "unique_id": format!("{device}__{quantity}"),
            "state_topic": state_topic,
            "value_template": "{{ value_json.total }}",
            "device_class": sensor.class,
            "state_class": "total_increasing",
            "unit_of_measurement": sensor.unit,
            "suggested_display_precision": 3,
            "availability_topic": self.topics.status,
            "qos": 1,
            "device": { "identifiers": [device], "name": meter },
            "origin": { "name": "Gridseal", "sw_version": env!("CARGO_PKG_VERSION") },
        });
        let state = json!({
            "type": "total",
            "meter": meter,
            "quantity": quantity,
            "total": total as f64 / 1e6,
            "unit": sensor.unit,
        });
        [(discovery_topic, discovery), (state_topic, state)].map(|(topic, json)| Publication {
            topic,
            payload: json.to_string(),
            is_retained: true,
        })
    }
}

/// One figure for each of `quantities` that the meter has reported.
async fn usage(
    provider: &Channel,
    meter: &str,
    quantities: &[i32],
    times: Range<u64>,
) -> Result<Vec<Usage>> {
    let request = StreamUsageRequest {
        meters: vec![meter.to_owned()],
        quantities: quantities.to_vec(),
        range: Some(TimeRange {
            start: time::timestamp(times.start),
            end: time::timestamp(times.end),
        }),
        allow_unknown: true,
        ..Default::default()
    };
    let mut client = UsageServiceClient::new(provider.clone());
    let mut answers = client.stream_usage(request).await?.into_inner();
    let mut usage = Vec::new();
    while let Some(answer) = answers.message().await? {
        usage.extend(answer.usage);
    }
    Ok(usage)
}
