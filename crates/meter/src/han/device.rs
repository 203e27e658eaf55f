//! A home device. Like one without a battery, it has no clock and takes the time from its meter.

use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use gridseal_protocol::Now;
use gridseal_protocol::frame::MAX_FRAME;
use gridseal_protocol::han::{self, DeviceId, Event, InstallCode};
use gridseal_protocol::meter::Timing;
use gridseal_protocol::payload::{self, Item, Uplink};
use gridseal_protocol::reading::Reading;
use gridseal_store::{Format, file};
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout, timeout_at};
use zeroize::Zeroize;

const FILE: &str = "device.key";
const LOCK_FILE: &str = "device.lock";
const FORMAT: Format = Format {
    kind: "han device file",
    version: 1,
};

#[derive(prost::Message)]
#[prost(skip_debug)]
struct Stored {
    #[prost(fixed64, tag = "1")]
    id: u64,
    /// Until it has paired.
    #[prost(bytes, tag = "2")]
    code: Vec<u8>,
    /// From then on.
    #[prost(bytes, tag = "3")]
    seed: Vec<u8>,
}

impl Drop for Stored {
    fn drop(&mut self) {
        self.code.zeroize();
        self.seed.zeroize();
    }
}

/// An appliance or display. It pairs on its way to its first delivery.
pub struct Device {
    path: PathBuf,
    _lock: File,
    id: u64,
    engine: han::Device,
    socket: UdpSocket,
    meter: SocketAddr,
    started: Instant,
    patience: Duration,
    handshake_bytes: usize,
}

impl Device {
    /// Makes a device in `dir`, and returns what its label would say. With `reset`, a device that
    /// is there forgets its pairing and gets a new code.
    pub fn create(dir: &Path, reset: bool) -> Result<(DeviceId, InstallCode)> {
        file::create_dir(dir)?;
        let (_lock, path) = (lock(dir)?, dir.join(FILE));
        let earlier = file::load::<Stored>(&path, FORMAT)?;
        ensure!(
            reset || earlier.is_none(),
            "{} already holds a device; pass --reset to give it a new install code",
            dir.display()
        );
        let code = InstallCode::generate(&mut rand::rng());
        let stored = Stored {
            id: earlier.map_or_else(rand::random, |earlier| earlier.id),
            code: code.as_bytes().to_vec(),
            seed: Vec::new(),
        };
        file::save(&path, FORMAT, &stored)?;
        Ok((DeviceId(stored.id.to_be_bytes()), code))
    }

    /// `patience` is for each record.
    pub async fn open(dir: &Path, meter: SocketAddr, patience: Duration) -> Result<Self> {
        let path = dir.join(FILE);
        let missing = || {
            anyhow!(
                "{} is missing; run `gridseal-meter device new` with this --dir first",
                path.display()
            )
        };
        ensure!(path.exists(), missing());
        let lock = lock(dir)?;
        let stored: Stored = file::load(&path, FORMAT)?.ok_or_else(missing)?;
        let engine = if stored.seed.is_empty() {
            InstallCode::from_bytes(&stored.code).map(|code| {
                let id = DeviceId(stored.id.to_be_bytes());
                han::Device::unpaired(id, code, b"", Timing::default())
            })
        } else {
            han::Device::from_bytes(&stored.seed, Timing::default())
        };
        let socket = crate::transport::udp::connect(meter).await;
        let socket = socket.with_context(|| format!("cannot reach {meter}"))?;
        Ok(Self {
            engine: engine.with_context(|| format!("{} is damaged", path.display()))?,
            path,
            _lock: lock,
            id: stored.id,
            socket,
            meter,
            started: Instant::now(),
            patience,
            handshake_bytes: 0,
        })
    }

    /// Returns once `readings` are on the meter's disk.
    pub async fn send(&mut self, mut readings: &[Reading]) -> Result<()> {
        while !readings.is_empty() {
            let mut uplink = Uplink::new();
            readings = &readings[uplink.push_readings(readings)?..];
            self.deliver(uplink.as_bytes()).await?;
        }
        Ok(())
    }

    /// The meter's time, in Unix seconds.
    pub async fn time(&mut self) -> Result<u64> {
        self.deliver(&[]).await?;
        Ok(self.engine.time(self.now()))
    }

    /// The home's latest intervals of import and export. Only a display is given any.
    pub async fn consumption(&mut self) -> Result<Vec<Reading>> {
        let items = payload::decode(&self.deliver(&[]).await?)?;
        let intervals = items.into_iter().filter_map(|item| match item {
            Item::Reading(reading) if reading.seconds > 0 => Some(reading),
            _ => None,
        });
        Ok(intervals.collect())
    }

    /// Of the frames of the last handshake, both ways.
    pub fn handshake_bytes(&self) -> usize {
        self.handshake_bytes
    }

    async fn deliver(&mut self, payload: &[u8]) -> Result<Vec<u8>> {
        self.engine.send(payload)?;
        let meter = self.meter;
        timeout(self.patience, self.until_acknowledged()).await.map_err(|_| {
            anyhow!(
                "the meter at {meter} does not answer; check that it runs with --han-listen and that `gridseal-meter han list` shows this device, and see its log"
            )
        })?
    }

    async fn until_acknowledged(&mut self) -> Result<Vec<u8>> {
        let (mut buffer, mut last_sent) = ([0; MAX_FRAME + 1], 0);
        loop {
            self.save_seed()?;
            let frame = self.engine.poll_transmit(self.now(), &mut rand::rng());
            if let Some(frame) = frame {
                last_sent = frame.len();
                let _ = self.socket.send(&frame).await;
            }
            let due = self.started + self.engine.deadline().unwrap_or_default();
            let Ok(Ok(length)) = timeout_at(due, self.socket.recv(&mut buffer)).await else {
                continue;
            };
            match self.engine.receive(&buffer[..length], self.now()) {
                Ok(Event::Acknowledged(downlink)) => return Ok(downlink),
                Ok(Event::Connected) => self.handshake_bytes = last_sent + length,
                Ok(_) | Err(_) => {}
            }
        }
    }

    fn save_seed(&mut self) -> Result<()> {
        if let Some(seed) = self.engine.unstored() {
            let stored = Stored {
                id: self.id,
                code: Vec::new(),
                seed: seed.to_vec(),
            };
            file::save(&self.path, FORMAT, &stored)?;
            self.engine.mark_stored();
        }
        Ok(())
    }

    fn now(&self) -> Now {
        let monotonic = self.started.elapsed();
        Now {
            unix: monotonic.as_secs(),
            monotonic,
        }
    }
}

/// Two programs that stepped one seed could leave an old one on disk, and lock the device out.
fn lock(dir: &Path) -> Result<File> {
    let lock = super::lock_file(&dir.join(LOCK_FILE))?;
    lock.try_lock()
        .with_context(|| format!("another program is using the device in {}", dir.display()))?;
    Ok(lock)
}
