//! What can go wrong, and how each trouble ends.

use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rustix::process::Signal;

use super::home::Happening;
use super::replicas::SECOND;
use super::site::{CALLED, DESTRUCTIBLE, HOMES, REVOCABLE, SERVICES, STATIONS, Site, Storage};

/// In seconds: right, a stale boot, a little ahead, and years off either way.
const CLOCK_ERRORS: [i64; 6] = [0, -3000, 3000, 120, -63_000_000, 63_000_000];

/// Services and disks are known by name, and homes by their place in [`HOMES`].
#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    /// The service is killed or stopped, with a command sent meanwhile. It may be killed again this far into its start.
    Outage {
        service: &'static str,
        signal: Signal,
        cut_short_after: Option<Duration>,
        home: usize,
    },
    BadLine {
        to: &'static str,
        fault: LineFault,
    },
    BadAir {
        at: &'static str,
        loss: f64,
        longest_delay: Duration,
    },
    FullDisk {
        of: &'static str,
    },
    /// [`REVOCABLE`] is revoked, a home is moved away, and the station comes back on its old directory.
    StationRevoked {
        home: usize,
    },
    /// The station is destroyed with a backlog that `above` has not taken, and later replaced.
    DiskLost {
        station: &'static str,
        above: &'static str,
    },
    /// The provider is backed up, and later restored from that. Or its database's standby begins to
    /// lag, and later takes over.
    ProviderRestored,
    SecondReplicaKilled,
    DatabaseRestarted,
    /// The meter is revoked, and later enrols again.
    MeterRevoked {
        home: usize,
    },
    Move {
        home: usize,
        to: &'static str,
    },
    Disconnection {
        home: usize,
    },
    Command {
        home: usize,
    },
    Reboot {
        home: usize,
        cut_short_after: Option<Duration>,
        clock_error: i64,
    },
    Visit {
        home: usize,
    },
    Tamper {
        home: usize,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) enum LineFault {
    Cut,
    Silent,
    Slow {
        bits_per_second: u32,
        delay: Duration,
    },
}

impl Event {
    /// What even a short schedule should not be without.
    pub(super) fn fixed_at(number: u64, storage: Storage) -> Option<Self> {
        let lost = |(station, above)| Self::DiskLost { station, above };
        let is_replicated = storage == Storage::Replicated;
        match number {
            0 if is_replicated => Some(Self::SecondReplicaKilled),
            25 if is_replicated => Some(Self::Outage {
                service: "provider",
                signal: Signal::KILL,
                cut_short_after: None,
                home: 0,
            }),
            5 | 45 if is_replicated => Some(Self::DatabaseRestarted),
            10 => Some(Self::ProviderRestored),
            20 => Some(lost(DESTRUCTIBLE[0])),
            30 => Some(lost(DESTRUCTIBLE[1])),
            _ => None,
        }
    }

    pub(super) fn draw(rng: &mut StdRng, storage: Storage) -> Self {
        if storage == Storage::Replicated && rng.random_ratio(1, 20) {
            return *[Self::SecondReplicaKilled, Self::DatabaseRestarted]
                .choose(rng)
                .unwrap();
        }
        let home = rng.random_range(0..HOMES.len());
        let moment = Duration::from_millis(rng.random_range(0..150));
        let cut_short_after = rng.random_bool(0.5).then_some(moment);
        let (service, station) = (
            *SERVICES.choose(rng).unwrap(),
            *STATIONS.choose(rng).unwrap(),
        );
        match rng.random_range(0..28) {
            0..4 => {
                let signal = *[Signal::KILL, Signal::KILL, Signal::TERM]
                    .choose(rng)
                    .unwrap();
                Self::Outage {
                    service,
                    signal,
                    cut_short_after,
                    home,
                }
            }
            4..7 => {
                let slow = LineFault::Slow {
                    bits_per_second: *[9600, 48_000].choose(rng).unwrap(),
                    delay: Duration::from_millis(rng.random_range(0..600)),
                };
                Self::BadLine {
                    to: CALLED.choose(rng).unwrap(),
                    fault: *[LineFault::Cut, LineFault::Silent, slow, slow]
                        .choose(rng)
                        .unwrap(),
                }
            }
            7..9 => Self::BadAir {
                at: station,
                loss: rng.random_range(0.1..0.6),
                longest_delay: Duration::from_millis(rng.random_range(0..1000)),
            },
            9 | 10 => Self::FullDisk { of: service },
            11 => Self::FullDisk {
                of: HOMES[home].name,
            },
            12 => Self::StationRevoked { home },
            13 => Self::MeterRevoked { home },
            14 | 15 => Self::Move { home, to: station },
            16 => Self::Disconnection { home },
            17..20 => {
                let clock_error = *CLOCK_ERRORS.choose(rng).unwrap();
                Self::Reboot {
                    home,
                    cut_short_after,
                    clock_error,
                }
            }
            20 | 21 => Self::Visit { home },
            22 => Self::Tamper { home },
            23 | 24 => {
                let (station, above) = *DESTRUCTIBLE.choose(rng).unwrap();
                Self::DiskLost { station, above }
            }
            25 => Self::ProviderRestored,
            _ => Self::Command { home },
        }
    }

    pub(super) fn lasts(&self) -> bool {
        !self.subjects().is_empty()
    }

    /// Whether the two cannot be under way together, because each would end the other.
    pub(super) fn clashes_with(&self, other: &Self) -> bool {
        let held = other.subjects();
        self.subjects().iter().any(|subject| held.contains(subject))
    }

    /// What a lasting trouble has hold of.
    fn subjects(&self) -> Vec<(&'static str, &'static str)> {
        match *self {
            Self::Outage { service, .. } => vec![("process", service)],
            Self::StationRevoked { .. } => vec![("process", REVOCABLE)],
            Self::DiskLost { station, .. } => vec![("process", station), ("disk", station)],
            Self::ProviderRestored => vec![("backup", "provider")],
            Self::SecondReplicaKilled => vec![("process", SECOND)],
            Self::BadLine { to, .. } => vec![("line", to)],
            Self::BadAir { at, .. } => vec![("air", at)],
            Self::FullDisk { of } => vec![("disk", of)],
            Self::MeterRevoked { home } => vec![("enrolment", HOMES[home].name)],
            Self::Disconnection { home } => vec![("supply", HOMES[home].name)],
            Self::Move { .. }
            | Self::Command { .. }
            | Self::Reboot { .. }
            | Self::Visit { .. }
            | Self::DatabaseRestarted
            | Self::Tamper { .. } => Vec::new(),
        }
    }

    pub(super) async fn begin(&self, site: &mut Site) {
        match *self {
            Self::Outage {
                service,
                signal,
                home,
                ..
            } => {
                site.system.cluster.signal(service, signal).await.unwrap();
                site.send_numbered_command(home).await;
            }
            Self::BadLine { to, fault } => match fault {
                LineFault::Cut => site.lines[to].cut(),
                LineFault::Silent => site.lines[to].silence(),
                LineFault::Slow {
                    bits_per_second,
                    delay,
                } => {
                    site.lines[to].set_rate(Some(bits_per_second));
                    site.lines[to].set_delay(delay);
                }
            },
            Self::BadAir {
                at,
                loss,
                longest_delay,
            } => site.airs[at].set(loss, longest_delay),
            Self::FullDisk { of } => site.disks[of].fill(),
            Self::StationRevoked { home } => {
                site.attempt(&format!("service revoke {REVOCABLE}")).await;
                site.move_home(home, "gateway").await;
            }
            Self::DiskLost { station, above } => site.destroy(station, above).await,
            Self::ProviderRestored => site.back_up_provider().await,
            Self::SecondReplicaKilled => site.replicas.as_mut().unwrap().kill_second().await,
            Self::DatabaseRestarted => {
                site.replicas
                    .as_ref()
                    .unwrap()
                    .servers
                    .restart_primary()
                    .await
            }
            Self::MeterRevoked { home } => {
                site.attempt(&format!("meter revoke {}", HOMES[home].name))
                    .await;
            }
            Self::Move { home, to } => site.move_home(home, to).await,
            Self::Disconnection { home } => {
                site.attempt(&format!("command send {} disconnect", HOMES[home].name))
                    .await;
            }
            Self::Command { home } => site.send_numbered_command(home).await,
            Self::Reboot {
                home,
                cut_short_after,
                clock_error,
            } => {
                site.homes[home].tell(Happening::Reboot {
                    cut_short_after,
                    clock_error,
                });
            }
            Self::Visit { home } => site.homes[home].tell(Happening::Visit),
            Self::Tamper { home } => site.homes[home].tell(Happening::Tamper),
        }
    }

    /// Says whether it has ended. What takes an operator cannot while a service that they need is away.
    pub(super) async fn end(&self, site: &mut Site) -> bool {
        match *self {
            Self::Outage {
                service,
                cut_short_after,
                ..
            } => {
                let cluster = &mut site.system.cluster;
                if let Some(moment) = cut_short_after {
                    let _ = tokio::time::timeout(moment, cluster.launch(service)).await;
                    let _ = cluster.signal(service, Signal::KILL).await;
                }
                site.system.launch(service).await;
                if service == "provider" {
                    site.spread_links();
                }
            }
            Self::SecondReplicaKilled => {
                site.replicas
                    .as_mut()
                    .unwrap()
                    .start_second(&site.system)
                    .await;
                site.spread_links();
            }
            Self::BadLine { to, .. } => {
                site.lines[to].restore();
                site.lines[to].set_rate(None);
                site.lines[to].set_delay(Duration::ZERO);
            }
            Self::BadAir { at, .. } => site.airs[at].set(0.0, Duration::ZERO),
            Self::FullDisk { of } => site.disks[of].make_room(),
            Self::StationRevoked { .. } => return site.replace_revoked().await,
            Self::DiskLost { station, .. } => return site.replace_destroyed(station).await,
            Self::ProviderRestored => return site.restore_provider().await,
            Self::MeterRevoked { home } => {
                let Some(token) = site
                    .attempt(&format!("meter replace {}", HOMES[home].name))
                    .await
                else {
                    return false;
                };
                site.homes[home].tell(Happening::Enrol(token));
            }
            Self::Disconnection { home } => {
                let reconnect = format!("command send {} reconnect", HOMES[home].name);
                site.attempt(&reconnect).await;
            }
            Self::Move { .. }
            | Self::Command { .. }
            | Self::Reboot { .. }
            | Self::Visit { .. }
            | Self::DatabaseRestarted
            | Self::Tamper { .. } => {}
        }
        true
    }
}
