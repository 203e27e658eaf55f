//! The services, lines, disks and homes of the field test.
//!
//! ```text
//! building ══▶ gateway ══▶ aggregator ══▶ provider
//!                south ══▶ east ════════▶
//! ```

use std::collections::BTreeMap;

use gridseal_api::v1::Role;

use super::air::Air;
use super::home::{Home, Plan};
use super::reader::Reader;
use super::replicas::{Replicas, SECOND};
use crate::support::{Backhaul, SmallDisk, System, eventually};

pub(super) const SERVICES: [&str; 8] = [
    "ca",
    "registry",
    "provider",
    "aggregator",
    "gateway",
    "south",
    "building",
    "east",
];
pub(super) const STATIONS: [&str; 4] = ["aggregator", "gateway", "building", REVOCABLE];
/// The station that gets revoked and replaced.
pub(super) const REVOCABLE: &str = "south";
/// The stations that can lose their disks, each with the service above it. `building` keeps its
/// keys, so the meter that has only a radio can always learn the others' new ones there.
pub(super) const DESTRUCTIBLE: [(&str, &str); 3] = [
    ("aggregator", "provider"),
    ("gateway", "aggregator"),
    (REVOCABLE, "east"),
];
/// Those with a line in front of them.
pub(super) const CALLED: [&str; 5] = ["provider", "aggregator", "gateway", "building", REVOCABLE];

#[rustfmt::skip]
pub(super) const HOMES: [Plan; 5] = [
    Plan { name: "flat", suite: "peas", station: "gateway", standby: None, flags: "--transport udp", is_live: true },
    Plan { name: "farm", suite: "salem", station: "gateway", standby: Some("building"), flags: "--transport udp --radio-only", is_live: true },
    Plan { name: "shop", suite: "laka", station: REVOCABLE, standby: Some("gateway"), flags: "--transport grpc", is_live: true },
    Plan { name: "loft", suite: "ban", station: "building", standby: Some(REVOCABLE), flags: "--transport udp", is_live: false },
    Plan { name: "mill", suite: "peas", station: "aggregator", standby: None, flags: "--transport grpc", is_live: false },
];

/// Short, so that everything renews again and again while the rest goes on.
const LIFETIMES: [(&str, &str); 2] = [("METER_LIFETIME", "40s"), ("SERVICE_LIFETIME", "150s")];

/// What the provider keeps its data in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Storage {
    Directory,
    Replicated,
}

pub(super) struct Site {
    pub(super) homes: Vec<Home>,
    pub(super) lines: BTreeMap<&'static str, Backhaul>,
    pub(super) airs: BTreeMap<&'static str, Air>,
    /// By the name of a service or a home.
    pub(super) disks: BTreeMap<&'static str, SmallDisk>,
    /// Counts commands, so that each can be told from all others.
    pub(super) commands_sent: u32,
    /// The numbered commands that the provider has accepted, oldest first.
    pub(super) commands: Vec<Accepted>,
    /// How many of those its last backup holds.
    pub(super) commands_backed_up: usize,
    pub(super) reader: Reader,
    pub(super) system: System,
    /// With [`Storage::Replicated`].
    pub(super) replicas: Option<Replicas>,
}

pub(super) struct Accepted {
    pub(super) home: &'static str,
    pub(super) watts: u32,
    /// The provider has since been restored from an earlier backup. The command may run all the same.
    pub(super) is_forgotten: bool,
}

impl Site {
    pub(super) async fn build(seed: u64, storage: Storage) -> Self {
        let mut system = System::configured(&LIFETIMES);
        let mut disks = BTreeMap::new();
        let dirs = SERVICES.map(|name| (name, system.path(name)));
        let homes = HOMES.map(|home| (home.name, system.path("meters").join(home.name)));
        for (name, dir) in dirs.into_iter().chain(homes) {
            disks.insert(name, SmallDisk::mount(&dir, 128).await);
        }
        let mut replicas = match storage {
            Storage::Directory => None,
            Storage::Replicated => Some(Replicas::plan(&mut system).await),
        };
        system.cluster.start().await.unwrap();
        system.add(Role::Aggregator, "east", "").await;
        system.add(Role::Gateway, REVOCABLE, "east").await;
        system.add(Role::Gateway, "building", "gateway").await;

        let (mut lines, mut airs) = (BTreeMap::new(), BTreeMap::new());
        for name in CALLED {
            let line = match &mut replicas {
                Some(replicas) if name == "provider" => {
                    replicas.start_second(&system).await;
                    let others = [replicas.second_address];
                    Backhaul::in_front_of_replicas(&system, name, &others).await
                }
                _ => Backhaul::in_front_of(&system, name).await,
            };
            if STATIONS.contains(&name) {
                let station = system.cluster.address(name).unwrap();
                airs.insert(name, Air::between(line.address, station, seed).await);
            }
            lines.insert(name, line);
        }
        let mut homes = Vec::new();
        for (number, plan) in (0..).zip(HOMES) {
            homes.push(Home::move_in(&system, plan, seed * 100 + number).await);
        }
        if replicas.is_some() {
            eventually("each replica has an aggregator", async || {
                lines["provider"].is_connected_to_every_target()
            })
            .await;
        } else {
            system.back_up("provider").await;
        }
        Self {
            homes,
            lines,
            airs,
            disks,
            commands_sent: 0,
            commands: Vec::new(),
            commands_backed_up: 0,
            reader: Reader::start(&system),
            system,
            replicas,
        }
    }

    /// The services that have ended by themselves.
    pub(super) fn exited(&mut self) -> Vec<String> {
        let mut exited = self.system.cluster.exited();
        if self
            .replicas
            .as_mut()
            .is_some_and(Replicas::has_second_ended_by_itself)
        {
            exited.push(SECOND.into());
        }
        exited
    }

    /// After a replica has come back, gives it an aggregator again.
    pub(super) fn spread_links(&self) {
        if self.replicas.is_some() {
            self.lines["provider"].hang_up();
        }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        for home in HOMES {
            let log =
                std::fs::read_to_string(self.system.path(&format!("meters/{}.log", home.name)));
            eprintln!("--- {}\n{}", home.name, log.unwrap_or_default());
        }
        for name in SERVICES.into_iter().chain([SECOND]) {
            eprintln!("--- all of {name}\n{}", self.system.log(name));
        }
    }
}
