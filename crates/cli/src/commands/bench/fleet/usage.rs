//! What each process has used, from Linux's `/proc`.

use std::fs;
use std::ops::{Add, Range};
use std::path::Path;

use serde_json::{Value, json};

use crate::cluster::Cluster;

/// Linux counts CPU time in hundredths of a second on every architecture that matters here.
const TICKS_PER_SECOND: f64 = 100.0;
/// Positions in [`stat`]. Each time is that in user mode and that in the kernel.
const PARENT: usize = 1;
const OWN_TIME: Range<usize> = 11..13;
const CHILDRENS_TIME: Range<usize> = 13..15;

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

/// The numbers in `stat` that follow the name, from the state on.
fn stat(process: u32) -> Vec<u64> {
    let stat = read(process, "stat");
    let fields = stat.rsplit_once(')').unwrap_or_default().1;
    let number = |field: &str| field.parse().unwrap_or(0);
    fields.split_whitespace().map(number).collect()
}

fn cpu_seconds(process: u32, fields: Range<usize>) -> Option<f64> {
    Some(stat(process).get(fields)?.iter().sum::<u64>() as f64 / TICKS_PER_SECOND)
}

/// What a process has used so far, as far as we may know.
#[derive(Clone, Copy)]
pub(super) struct Used {
    pub(super) cpu_seconds: Option<f64>,
    /// What it has caused to be written to a disk, in whole pages.
    pub(super) written_bytes: Option<f64>,
    pub(super) peak_memory_mib: Option<u64>,
}

impl Used {
    pub(super) fn by(process: u32) -> Self {
        let io = read(process, "io");
        let written = io.lines().find_map(|it| it.strip_prefix("write_bytes:"));
        Self {
            cpu_seconds: cpu_seconds(process, OWN_TIME),
            written_bytes: written.and_then(|bytes| bytes.trim().parse().ok()),
            peak_memory_mib: peak_memory_mib(process),
        }
    }

    /// By a PostgreSQL server with these processes, and by those of its that have ended, if it is
    /// on this machine.
    pub(super) fn by_postgres(processes: &[u32]) -> Option<Self> {
        let is_here = |process: &u32| read(*process, "comm").trim() == "postgres";
        let children: Vec<_> = processes.iter().copied().filter(is_here).collect();
        let server = u32::try_from(*stat(*children.first()?).get(PARENT)?).ok()?;
        let all: Vec<_> = children.into_iter().chain([server]).map(Self::by).collect();
        let sum = |field: fn(&Self) -> Option<f64>| all.iter().filter_map(field).reduce(f64::add);
        Some(Self {
            cpu_seconds: Some(sum(|it| it.cpu_seconds)? + cpu_seconds(server, CHILDRENS_TIME)?),
            written_bytes: sum(|it| it.written_bytes),
            // They share most of theirs.
            peak_memory_mib: None,
        })
    }
}

fn row(name: &str, process: u32, disk_bytes: Option<u64>) -> Value {
    let used = Used::by(process);
    json!({
        "process": name,
        "peak_memory_mib": used.peak_memory_mib,
        "cpu_seconds": used.cpu_seconds,
        "disk_bytes": disk_bytes,
    })
}

pub(super) fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}
