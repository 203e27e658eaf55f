use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gridseal_api::time;
use gridseal_meter::Household;
use gridseal_protocol::Now;
use gridseal_protocol::curve::Accelerated;
use gridseal_protocol::meter::{self, Event, Profile, Timing};
use gridseal_protocol::payload::Uplink;
use indicatif::ProgressBar;
use tokio::net::UdpSocket;

/// The start of 2024.
pub(super) const FIRST_READING: u32 = 1_704_067_200;
const HALF_HOUR: u32 = 1800;
const GIVE_UP: Duration = Duration::from_secs(600);

/// Real meters bring their own processors. On the portable back end, these would take most of the
/// machine from the services that are being measured.
type Client = meter::Client<Accelerated>;

/// What every meter does.
#[derive(Clone, Copy)]
pub(super) enum Task {
    /// A handshake, and the empty record that completes it.
    Connect,
    /// So many readings, one to a record.
    Records(u32),
    /// So many readings, in full frames.
    Backlog(u32),
}

impl Task {
    pub(super) fn count(self) -> u64 {
        match self {
            Self::Connect => 1,
            Self::Records(count) | Self::Backlog(count) => count.into(),
        }
    }
}

/// One socket, and the meters that take turns at it.
pub(super) struct Worker {
    radio: Radio,
    meters: Vec<Client>,
    /// How many readings each has sent.
    sent: u32,
}

struct Radio {
    socket: UdpSocket,
    started: Instant,
}

impl Worker {
    pub(super) async fn share(
        profiles: Vec<Profile>,
        count: usize,
        station: SocketAddr,
    ) -> Result<Vec<Self>> {
        let (each, mut profiles, mut workers) = (
            profiles.len().div_ceil(count),
            profiles.into_iter(),
            Vec::new(),
        );
        // On one machine a late answer is not a lost one.
        let timing = Timing {
            first_wait: Duration::from_secs(2),
            ..Timing::default()
        };
        while profiles.len() > 0 {
            let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
            socket.connect(station).await?;
            let meters = profiles
                .by_ref()
                .take(each)
                .map(|profile| Client::with_backend(profile, timing.clone()))
                .collect::<Result<_, _>>()?;
            workers.push(Self {
                radio: Radio {
                    socket,
                    started: Instant::now(),
                },
                meters,
                sent: 0,
            });
        }
        Ok(workers)
    }

    /// Returns how long each payload took to be acknowledged.
    pub(super) async fn perform(
        &mut self,
        task: Task,
        progress: &ProgressBar,
    ) -> Result<Vec<Duration>> {
        let (count, at_once) = match task {
            Task::Connect => (0, 0),
            Task::Records(count) => (count, 1),
            Task::Backlog(count) => (count, usize::MAX),
        };
        let mut latencies = Vec::new();
        for meter in &mut self.meters {
            if matches!(task, Task::Connect) {
                meter.reconnect();
                latencies.push(self.radio.deliver(meter, &[]).await?);
                progress.inc(1);
            }
            // Even seeds are homes without solar panels, so no run of zeros flatters the figures.
            let home = Household::new(u64::from(rand::random::<u16>()) * 2);
            let readings: Vec<_> = (self.sent..self.sent + count)
                .map(|n| home.readings(FIRST_READING + n * HALF_HOUR, HALF_HOUR)[0])
                .collect();
            let mut rest = &readings[..];
            while !rest.is_empty() {
                let mut uplink = Uplink::new();
                let packed = uplink.push_readings(&rest[..rest.len().min(at_once)])?;
                latencies.push(self.radio.deliver(meter, uplink.as_bytes()).await?);
                progress.inc(packed as u64);
                rest = &rest[packed..];
            }
        }
        self.sent += count;
        Ok(latencies)
    }
}

impl Radio {
    fn now(&self) -> Now {
        Now {
            unix: time::now(),
            monotonic: self.started.elapsed(),
        }
    }

    async fn deliver(&self, meter: &mut Client, payload: &[u8]) -> Result<Duration> {
        let (began, mut buffer) = (Instant::now(), [0; 128]);
        meter.send(payload)?;
        loop {
            ensure!(
                began.elapsed() < GIVE_UP,
                "the gateway has stopped answering"
            );
            let frame = meter.poll_transmit(self.now(), &mut rand::rng());
            if let Some(frame) = frame {
                let _ = self.socket.send(&frame).await;
            }
            let wait = meter
                .deadline()
                .unwrap_or_default()
                .saturating_sub(self.started.elapsed());
            if let Ok(Ok(length)) = tokio::time::timeout(wait, self.socket.recv(&mut buffer)).await
                && let Ok(Event::Acknowledged(_)) = meter.receive(&buffer[..length], self.now())
            {
                return Ok(began.elapsed());
            }
        }
    }
}
