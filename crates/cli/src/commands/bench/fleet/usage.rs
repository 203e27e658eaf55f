//! What each process has used, from Linux's `/proc`.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::cluster::Cluster;

/// Linux counts CPU time in hundredths of a second on every architecture that matters here.
const TICKS_PER_SECOND: f64 = 100.0;

pub(super) fn of_cluster(cluster: &Cluster, dir: &Path) -> Vec<Value> {
    let services = cluster
        .names()
        .into_iter()
        .filter_map(|name| of_service(cluster, dir, &name, &name));
    services
        .chain([row("meters", std::process::id(), None)])
        .collect()
}

pub(super) fn of_service(cluster: &Cluster, dir: &Path, name: &str, label: &str) -> Option<Value> {
    Some(row(
        label,
        cluster.process_id(name)?,
        Some(bytes_in(&dir.join(name))),
    ))
}

fn read(process: u32, file: &str) -> String {
    fs::read_to_string(format!("/proc/{process}/{file}")).unwrap_or_default()
}

/// The most that it has had resident so far.
pub(crate) fn peak_memory_mib(process: u32) -> Option<u64> {
    let status = read(process, "status");
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(peak.split_whitespace().next()?.parse::<u64>().ok()? / 1024)
}

fn row(name: &str, process: u32, disk_bytes: Option<u64>) -> Value {
    // After the name in brackets, the 12th and 13th fields are user and system time.
    let ticks = read(process, "stat").rsplit_once(')').map(|(_, rest)| {
        rest.split_whitespace()
            .skip(11)
            .take(2)
            .flat_map(str::parse::<f64>)
            .sum::<f64>()
    });
    json!({
        "process": name,
        "peak_memory_mib": peak_memory_mib(process),
        "cpu_seconds": ticks.map(|ticks| ticks / TICKS_PER_SECOND),
        "disk_bytes": disk_bytes,
    })
}

fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}
