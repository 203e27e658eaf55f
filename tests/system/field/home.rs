//! One home: its meter, its agent as a process, and the switch that commands act on.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::electricity::{Archive, LiveMeter};
use crate::support::{Background, Meter, Program, System};

/// How a home is set up.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub(super) name: &'static str,
    pub(super) suite: &'static str,
    pub(super) station: &'static str,
    pub(super) standby: Option<&'static str>,
    pub(super) flags: &'static str,
    /// It has a P1 port. Otherwise its readings come in files.
    pub(super) is_live: bool,
}

impl Plan {
    /// The flags that place it at `station`. At its standby, its first station stands by instead.
    pub(super) fn placed_at(&self, station: &str) -> String {
        match self.standby {
            None => format!("--station {station}"),
            Some(standby) if standby == station => {
                format!("--station {station} --standby {}", self.station)
            }
            Some(standby) => format!("--station {station} --standby {standby}"),
        }
    }
}

/// What happens at a home. Each home works through its own in turn, while the others go on.
#[derive(Debug)]
pub(super) enum Happening {
    /// A power cut, perhaps another this far into the start, and then a boot with the clock this many seconds ahead.
    Reboot {
        cut_short_after: Option<Duration>,
        clock_error: i64,
    },
    /// Other equipment for a live meter, and the next file for any other.
    Visit,
    Tamper,
    /// The agent enrols again with this token.
    Enrol(String),
}

/// What a home knows when it is all over.
pub(super) struct Truth {
    pub(super) watt_hours: u64,
    pub(super) tampers: usize,
}

enum Source {
    Live(LiveMeter),
    Files(Archive),
}

struct Household {
    meter: Meter,
    flags: String,
    source: Source,
    agent: Option<Background>,
    clock_error: i64,
    tampers: usize,
}

pub(super) struct Home {
    pub(super) plan: Plan,
    pub(super) dir: PathBuf,
    happenings: mpsc::UnboundedSender<Happening>,
    life: JoinHandle<(Household, u64)>,
}

impl Home {
    pub(super) async fn move_in(system: &System, plan: Plan, seed: u64) -> Self {
        let choices = format!("--suite {} {}", plan.suite, plan.placed_at(plan.station));
        let meter = system.meter(plan.name, &choices).await;
        let switch = meter.dir.with_extension("switch");
        std::fs::write(&switch, "#!/bin/sh\necho \"$@\" >> \"$0.log\"\n").unwrap();
        std::fs::set_permissions(&switch, Permissions::from_mode(0o700)).unwrap();
        let (dir, (happenings, told)) = (meter.dir.clone(), mpsc::unbounded_channel());
        let household = Household {
            meter,
            flags: format!("{} --command-program {}", plan.flags, switch.display()),
            source: match plan.is_live {
                true => Source::Live(LiveMeter::install(seed).await),
                false => Source::Files(Archive::new(seed)),
            },
            agent: None,
            clock_error: 0,
            tampers: 0,
        };
        Self {
            plan,
            dir,
            happenings,
            life: tokio::spawn(household.live(told)),
        }
    }

    pub(super) fn tell(&self, happening: Happening) {
        let told = self.happenings.send(happening);
        told.unwrap_or_else(|_| panic!("{} has failed", self.plan.name));
    }

    /// Takes the last reading, and leaves the agent running with no input until it is dropped.
    pub(super) async fn last_reading(self) -> (Truth, Background) {
        drop(self.happenings);
        let (mut household, watt_hours) = self.life.await.unwrap();
        let tampers = household.tampers;
        (
            Truth {
                watt_hours,
                tampers,
            },
            household.agent.take().unwrap(),
        )
    }
}

impl Household {
    /// Returns the home's true use in watt-hours.
    async fn live(mut self, mut happenings: mpsc::UnboundedReceiver<Happening>) -> (Self, u64) {
        let first = self.take_reading().await;
        self.start(true);
        while let Some(happening) = happenings.recv().await {
            self.undergo(happening).await;
            if self.agent.is_none() {
                self.start(true);
            }
        }
        self.cut_power().await;
        let mut used = self.take_reading().await - first;
        if matches!(self.source, Source::Files(_)) {
            while self.load_next_file().await {}
            used = Archive::true_use();
        }
        self.start(false);
        (self, used)
    }

    async fn undergo(&mut self, happening: Happening) {
        match happening {
            Happening::Reboot {
                cut_short_after,
                clock_error,
            } => {
                self.cut_power().await;
                self.clock_error = clock_error;
                if let Some(moment) = cut_short_after {
                    self.start(true);
                    tokio::time::sleep(moment).await;
                    self.cut_power().await;
                }
            }
            Happening::Visit => {
                self.cut_power().await;
                if let Source::Live(meter) = &self.source {
                    for telegram in meter.swap().await {
                        self.store(&telegram).await;
                    }
                }
                self.load_next_file().await;
            }
            Happening::Tamper => {
                let alarm = self.meter.command("alarm tamper");
                alarm.with_clock_off_by(self.clock_error).succeeds().await;
                self.tampers += 1;
                // Alarms of one second are one alarm, and putting their times right can move each by a second.
                tokio::time::sleep(Duration::from_secs(3)).await;
            }
            Happening::Enrol(token) => {
                self.cut_power().await;
                loop {
                    let output = self.meter.enroll(&token).arg("--replace").output().await;
                    let said = String::from_utf8_lossy(&output.stderr);
                    // If it has been revoked again since, another token is on its way.
                    if output.status.success() || said.contains("has been withdrawn") {
                        break;
                    }
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        }
    }

    fn agent(&self, flags: &str) -> Program {
        let agent = self
            .meter
            .command("run --poll-interval 1s --report-interval 1 --receipt-interval 15s");
        agent
            .words(&self.flags)
            .words(flags)
            .with_clock_off_by(self.clock_error)
    }

    fn start(&mut self, with_input: bool) {
        let mut agent = match &self.source {
            Source::Live(meter) if with_input => {
                self.agent(&format!("--input tcp:{}", meter.address))
            }
            _ => self.agent(""),
        };
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.meter.dir.with_extension("log"));
        agent.0.stderr(log.unwrap());
        self.agent = Some(agent.spawn());
    }

    async fn cut_power(&mut self) {
        if let Some(mut agent) = self.agent.take() {
            let ended = agent.child.try_wait().unwrap();
            assert_eq!(
                ended, None,
                "the agent of {:?} ended by itself",
                self.meter.dir
            );
            agent.child.kill().await.unwrap();
        }
    }

    /// Stores a live meter's register as it stands, and returns the use so far.
    async fn take_reading(&self) -> u64 {
        let Source::Live(meter) = &self.source else {
            return 0;
        };
        let (telegram, used) = meter.read();
        self.store(&telegram).await;
        used
    }

    async fn load_next_file(&mut self) -> bool {
        let Source::Files(archive) = &mut self.source else {
            return false;
        };
        let Some(file) = archive.next_file() else {
            return false;
        };
        self.store(&file).await;
        true
    }

    /// Gives the agent a file until it says that it has all of it, delivered or not.
    async fn store(&self, content: &str) {
        let path = self.meter.dir.with_extension("input");
        std::fs::write(&path, content).unwrap();
        for timeout in 2.. {
            let run = self.agent(&format!("--once --log error --timeout {timeout} --input"));
            let output = run.arg(&path).output().await;
            let said = String::from_utf8_lossy(&output.stderr);
            if output.status.success() || said.contains("the rest stay in the outbox") {
                return;
            }
            assert!(
                said.contains("give it again"),
                "{:?}: {said}",
                self.meter.dir
            );
        }
    }
}
