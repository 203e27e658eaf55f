//! Sealed readings reach their provider whole, whatever happens on the way.

mod captured;
mod changes;
mod forgeries;
mod losses;
mod station;

use gridseal_meter::{Agent, Settings, Until};
use gridseal_protocol::payload::{Alarm, AlarmKind, Uplink};
use gridseal_protocol::reading::{Quantity, Reading};
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use crate::support::{Meter, Program, System, column, eventually};

/// The start of a half hour, numbered as in [`Meter::send`].
fn half_hour(n: u64) -> u64 {
    1_704_067_200 + 1800 * n
}

fn reading(start: u64, watt_hours: u64) -> Reading {
    Reading::interval(Quantity::Import, start as u32, 1800, watt_hours * 1000)
}

fn unsealed(reading: Reading) -> Vec<u8> {
    let mut uplink = Uplink::new();
    uplink.push_readings(&[reading]).unwrap();
    uplink.as_bytes().to_vec()
}

fn unsealed_alarm(kind: AlarmKind) -> Vec<u8> {
    let (mut uplink, time) = (Uplink::new(), gridseal_api::time::now() as u32);
    assert!(uplink.push_alarm(&Alarm { time, kind }));
    uplink.as_bytes().to_vec()
}

/// Runs the agent on a file of half hours, each with its start and its watt-hours.
fn load(meter: &Meter, half_hours: &[(u64, u64)], flags: &str) -> Program {
    let at = |time: u64| jiff::Timestamp::from_second(time as i64).unwrap();
    let row = |&(start, used): &(u64, u64)| format!("{},{},{used}\n", at(start), at(start + 1800));
    let (rows, path) = (half_hours.iter().map(row), meter.dir.with_extension("csv"));
    let file = format!("start,end,import_Wh\n{}", String::from_iter(rows));
    std::fs::write(&path, file).unwrap();
    let run = meter.once(flags).words("--values interval --input");
    run.arg(path)
}

/// Sends one reading over UDP as firmware would, with no word on where it is from.
async fn send_bare(meter: &Meter, reading: Reading) {
    let mut settings = Settings::default();
    settings.transport = "udp".parse().unwrap();
    let agent = Agent::open(&meter.dir, settings).unwrap();
    agent.outbox().add(&[reading]).await.unwrap();
    let run = agent.run(Until::Delivered, CancellationToken::new());
    assert_eq!(run.await.unwrap().readings, 1);
}

/// The watt-hours of each stored reading. Here and below, `meter` may be followed by flags.
pub(crate) async fn values(system: &System, meter: &str) -> Vec<u64> {
    let list = system.cli("readings list").words(meter).try_json().await;
    let readings = list["readings"].as_array().into_iter().flatten();
    Vec::from_iter(readings.map(|reading| reading["value"].as_u64().unwrap() / 1000))
}

pub(crate) async fn until_values(system: &System, meter: &str, expected: &[u64]) {
    let what = format!("{meter} has {expected:?}");
    eventually(&what, async || values(system, meter).await == expected).await;
}

/// Like [`until_values`], while the agent is run with `--once` again and again, as by a timer.
pub(crate) async fn run_until_values(system: &System, name: &str, flags: &str, expected: &[u64]) {
    let meter = Meter::at(system.path("meters").join(name));
    eventually(&format!("{name} has {expected:?}"), async || {
        meter.once(flags).succeeds().await;
        values(system, name).await == expected
    })
    .await;
}

/// The kinds of a meter's alarms, sorted.
async fn alarms(system: &System, meter: &str) -> Vec<String> {
    let list = system.cli("alarms list").words(meter).json().await;
    let mut kinds = column(&list["alarms"], "kind");
    kinds.sort();
    kinds
}

async fn until_alarm(system: &System, meter: &str, kind: &str) {
    eventually(&format!("{meter} has the alarm {kind}"), async || {
        alarms(system, meter).await.contains(&kind.to_owned())
    })
    .await;
}

/// The meter's only series at its provider.
async fn series(system: &System, meter: &str) -> Value {
    let list = system.cli("readings series").words(meter).json().await;
    assert_eq!(list["series"].as_array().unwrap().len(), 1, "{list}");
    list["series"][0].clone()
}

/// Gives a stopped service new keys, and starts it.
async fn replace(system: &mut System, name: &str) {
    let token = system.cli("service replace").arg(name).succeeds().await;
    std::fs::write(system.path(&format!("{name}.token")), token).unwrap();
    system.launch(name).await;
}
