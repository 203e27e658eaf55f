//! What may replace what, and what an operator can put right. `docs/readings.md` states it.

mod corrections;
mod replacing;
mod schema;
mod unread;

use std::time::Duration;

use gridseal_protocol::payload::Uplink;
use gridseal_protocol::reading::Reading;

use crate::support::{Meter, PATIENCE, Radio, System, column};

/// The start of 2024.
const NEW_YEAR: u32 = 1_704_067_200;

/// Loads a file that holds `text`.
async fn load(meter: &Meter, flags: &str, text: &str) {
    let path = meter.dir.join("file");
    std::fs::write(&path, text).unwrap();
    meter.once(flags).arg("--input").arg(path).succeeds().await;
}

async fn send(radio: &mut Radio, payload: &[u8]) {
    radio.client.send(payload).unwrap();
    assert!(radio.gets_through(PATIENCE).await);
}

fn payload(readings: &[Reading]) -> Vec<u8> {
    let mut uplink = Uplink::new();
    assert_eq!(uplink.push_readings(readings).unwrap(), readings.len());
    uplink.as_bytes().to_vec()
}

/// The meter's import, once all that was sent has arrived. `meter` may be followed by flags.
async fn watt_hours(system: &System, meter: &str) -> u64 {
    system.drained().await;
    let summary = system.cli("readings summary").words(meter).json().await;
    summary["import_wh"].as_u64().unwrap()
}

/// The kinds of the meter's alarms, by name.
async fn alarms(system: &System, meter: &str) -> Vec<String> {
    let all = system.cli("alarms list").json().await;
    let (kinds, meters) = (
        column(&all["alarms"], "kind"),
        column(&all["alarms"], "meter"),
    );
    let own = kinds
        .into_iter()
        .zip(meters)
        .filter(|(_, name)| name == meter);
    let mut kinds: Vec<_> = own.map(|(kind, _)| kind).collect();
    kinds.sort();
    kinds
}

/// Times of receipt are whole seconds.
async fn next_second() {
    tokio::time::sleep(Duration::from_secs(1)).await;
}
