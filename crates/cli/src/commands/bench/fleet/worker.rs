//! Drives a share of the benchmark's meters against a gateway.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gridseal_api::time;
use gridseal_meter::Household;
use gridseal_protocol::curve::Accelerated;
use gridseal_protocol::meter::{self, Event, Timing};
use gridseal_protocol::payload::Uplink;
use gridseal_protocol::reading::{Origin, Reading};
use gridseal_protocol::seal::{Head, SeriesKey};
use gridseal_protocol::{Now, PublicKey};
use indicatif::ProgressBar;
use tokio::net::UdpSocket;

use super::enrol::Enrolled;

/// The start of 2024.
pub(crate) const FIRST_READING: u32 = 1_704_067_200;
const HALF_HOUR: u32 = 1800;
pub(crate) const QUARTERS_A_DAY: u32 = 96;
const GIVE_UP: Duration = Duration::from_secs(600);

/// Real meters bring their own processors. On the portable back end, these would take most of the
/// machine from the services that are being measured.
type Client = meter::Client<Accelerated>;

/// What every meter does.
#[derive(Clone, Copy)]
pub(crate) enum Task {
    /// A handshake, and the empty record that completes it.
    Connect,
    /// Asking for a receipt, as a meter does at its start. The first has the provider derive its key.
    Ask,
    /// So many readings, one to a record.
    Records(u32),
    /// So many readings, in full frames.
    Backlog(u32),
    /// The [`quarter_hours`] of so many days, in full frames.
    Days(u32),
}

impl Task {
    pub(crate) fn count(self) -> u64 {
        match self {
            Self::Connect | Self::Ask => 1,
            Self::Records(count) | Self::Backlog(count) => count.into(),
            Self::Days(days) => (days * QUARTERS_A_DAY).into(),
        }
    }
}

/// The import and export of the meter with this number, from the first reading on.
pub(crate) fn quarter_hours(meter: u32, days: u32) -> impl Iterator<Item = [Reading; 2]> {
    let home = Household::new(meter.into());
    (0..days * QUARTERS_A_DAY).map(move |n| home.readings(FIRST_READING + n * 900, 900))
}

/// Only homes with odd numbers have solar panels, and so send export as well.
pub(crate) fn quantities_sent(meter: u32) -> usize {
    1 + meter as usize % 2
}

/// One socket, and the meters that take turns at it.
pub(crate) struct Worker {
    radio: Radio,
    meters: Vec<Meter>,
    /// The number of the first; the others follow.
    first: u32,
    /// How many readings each has sent.
    sent: u32,
}

struct Meter {
    client: Client,
    /// Unless it does not seal.
    key: Option<SeriesKey>,
    next_item: u32,
}

impl Meter {
    fn new(Enrolled { profile, series }: Enrolled, timing: &Timing) -> Result<Self> {
        let derive = |series: gridseal_api::v1::MeterSeries| {
            let provider = PublicKey::from_bytes(&series.provider_key);
            provider.map(|provider| SeriesKey::for_meter(&profile.credential, &provider, series.id))
        };
        Ok(Self {
            key: series.map(derive).transpose()?,
            client: Client::with_backend(profile, timing.clone())?,
            next_item: 0,
        })
    }

    /// A payload of the first `readings`, and how many it holds. One of none asks for a receipt.
    fn pack(&mut self, readings: &[(Reading, Origin)]) -> Result<(Vec<u8>, usize)> {
        let mut uplink = Uplink::new();
        let Some(key) = &self.key else {
            let packed = uplink.push_with_origins(readings)?;
            return Ok((uplink.as_bytes().to_vec(), packed));
        };
        let packed = uplink.push_for_sealing(readings)?;
        let head = Head {
            number: self.next_item,
            is_urgent: false,
            asks: packed == 0,
        };
        self.next_item += u32::from(packed > 0);
        Ok((key.seal(head, uplink.as_bytes())?, packed))
    }
}

struct Radio {
    socket: UdpSocket,
    started: Instant,
}

impl Worker {
    pub(crate) async fn share(
        profiles: Vec<Enrolled>,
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
                .map(|enrolled| Meter::new(enrolled, &timing))
                .collect::<Result<_>>()?;
            workers.push(Self {
                radio: Radio {
                    socket,
                    started: Instant::now(),
                },
                meters,
                first: u32::try_from(workers.len() * each)?,
                sent: 0,
            });
        }
        Ok(workers)
    }

    /// Returns how long each payload took to be acknowledged.
    pub(crate) async fn perform(
        &mut self,
        task: Task,
        progress: &ProgressBar,
    ) -> Result<Vec<Duration>> {
        let (count, at_once) = match task {
            Task::Connect | Task::Ask => (0, 0),
            Task::Records(count) => (count, 1),
            Task::Backlog(count) => (count, usize::MAX),
            Task::Days(_) => (0, usize::MAX),
        };
        let mut latencies = Vec::new();
        for (number, meter) in (self.first..).zip(&mut self.meters) {
            if matches!(task, Task::Connect) {
                meter.client.reconnect();
                latencies.push(self.radio.deliver(&mut meter.client, &[]).await?);
            } else if matches!(task, Task::Ask) {
                let (ask, _) = meter.pack(&[])?;
                latencies.push(self.radio.deliver(&mut meter.client, &ask).await?);
            }
            let readings: Vec<_> = if let Task::Days(days) = task {
                let series =
                    |quantity: usize| quarter_hours(number, days).map(move |both| both[quantity]);
                (0..quantities_sent(number)).flat_map(series).collect()
            } else {
                // Even seeds are homes without solar panels, so no run of zeros flatters the figures.
                let home = Household::new(u64::from(rand::random::<u16>()) * 2);
                (self.sent..self.sent + count)
                    .map(|n| home.readings(FIRST_READING + n * HALF_HOUR, HALF_HOUR)[0])
                    .collect()
            };
            let readings: Vec<_> = readings
                .into_iter()
                .map(|it| (it, Origin::default()))
                .collect();
            let mut rest = &readings[..];
            while !rest.is_empty() {
                let (payload, packed) = meter.pack(&rest[..rest.len().min(at_once)])?;
                latencies.push(self.radio.deliver(&mut meter.client, &payload).await?);
                rest = &rest[packed..];
            }
            progress.inc(task.count());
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
