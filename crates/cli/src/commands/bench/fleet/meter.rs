//! A meter of the benchmark: the real client and real sealing, with everything in memory.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gridseal_api::time;
use gridseal_protocol::curve::Accelerated;
use gridseal_protocol::frame::MAX_FRAME;
use gridseal_protocol::meter::{self, Ack, DEFAULT_POLL_INTERVAL, Event, Timing};
use gridseal_protocol::payload::{MAX_UPLINK, Uplink};
use gridseal_protocol::reading::{Origin, Reading};
use gridseal_protocol::seal::{Head, SeriesKey};
use gridseal_protocol::{Now, PublicKey};
use tokio::net::UdpSocket;

use super::enrol::Enrolled;

const GIVE_UP: Duration = Duration::from_secs(600);
/// On one machine a late answer is not a lost one.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// How long after an ask the agent of a large fleet polls for the receipt. It would try twice more,
/// but outside compressed time a receipt is there by then.
const RECEIPT_PAUSE: Duration = Duration::from_millis(400);

/// Real meters bring their own processors. On the portable back end, these would take most of the
/// machine from the services that are being measured.
type Client = meter::Client<Accelerated>;

/// Whatever it sends, it gives how long that took to be acknowledged.
pub(super) struct Meter {
    client: Client,
    /// Unless it does not seal.
    key: Option<SeriesKey>,
    next_item: u32,
    poll_interval: Duration,
    /// When it would next poll, by its radio's clock.
    pub(super) poll_at: Duration,
}

impl Meter {
    pub(super) fn new(Enrolled { profile, series }: Enrolled) -> Result<Self> {
        let derive = |series: gridseal_api::v1::MeterSeries| {
            let provider = PublicKey::from_bytes(&series.provider_key);
            provider.map(|provider| SeriesKey::for_meter(&profile.credential, &provider, series.id))
        };
        let timing = Timing {
            first_wait: FIRST_WAIT,
            ..Timing::default()
        };
        Ok(Self {
            key: series.map(derive).transpose()?,
            client: Client::with_backend(profile, timing)?,
            next_item: 0,
            poll_interval: Duration::ZERO,
            poll_at: Duration::ZERO,
        })
    }

    /// A handshake, and the empty record that completes it.
    pub(super) async fn connect(&mut self, radio: &Radio) -> Result<Duration> {
        self.client.reconnect();
        self.poll(radio).await
    }

    pub(super) async fn poll(&mut self, radio: &Radio) -> Result<Duration> {
        self.deliver(radio, &[]).await
    }

    /// Asks for a receipt.
    pub(super) async fn ask(&mut self, radio: &Radio) -> Result<Duration> {
        let (_, latency) = self.send(radio, &[]).await?;
        self.poll_at = self.poll_at.min(radio.elapsed() + RECEIPT_PAUSE);
        Ok(latency)
    }

    /// One record of the first `readings`, and how many it holds.
    pub(super) async fn send(
        &mut self,
        radio: &Radio,
        readings: &[Reading],
    ) -> Result<(usize, Duration)> {
        let (payload, packed) = self.pack(readings)?;
        Ok((packed, self.deliver(radio, &payload).await?))
    }

    /// As if it had been polling for long, and so is anywhere between two polls.
    pub(super) fn resume_polling(&mut self, radio: &Radio) {
        self.poll_at = radio.elapsed() + self.poll_interval.mul_f64(rand::random());
    }

    /// A sealed payload of no readings asks for a receipt.
    fn pack(&mut self, readings: &[Reading]) -> Result<(Vec<u8>, usize)> {
        // Each takes a byte at least.
        let fitting = readings.iter().take(MAX_UPLINK);
        let readings: Vec<_> = fitting.map(|it| (*it, Origin::default())).collect();
        let mut uplink = Uplink::new();
        let Some(key) = &self.key else {
            let packed = uplink.push_with_origins(&readings)?;
            return Ok((uplink.as_bytes().to_vec(), packed));
        };
        let packed = uplink.push_for_sealing(&readings)?;
        let head = Head {
            number: self.next_item,
            is_urgent: false,
            asks: packed == 0,
        };
        self.next_item += u32::from(packed > 0);
        Ok((key.seal(head, uplink.as_bytes())?, packed))
    }

    async fn deliver(&mut self, radio: &Radio, payload: &[u8]) -> Result<Duration> {
        let began = radio.elapsed();
        let ack = radio.deliver(&mut self.client, payload).await?;
        let now = radio.elapsed();
        self.poll_interval = ack.poll_interval().unwrap_or(DEFAULT_POLL_INTERVAL);
        self.poll_at = match ack.more_waiting {
            true => now,
            false => now + self.poll_interval,
        };
        Ok(now - began)
    }
}

/// A socket to a gateway, which carries one meter's frames at a time.
pub(super) struct Radio {
    socket: UdpSocket,
    started: Instant,
}

impl Radio {
    pub(super) async fn to(station: SocketAddr) -> Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        socket.connect(station).await?;
        Ok(Self {
            socket,
            started: Instant::now(),
        })
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn now(&self) -> Now {
        Now {
            unix: time::now(),
            monotonic: self.elapsed(),
        }
    }

    /// The client opens a new session by itself if the last has ended or been lost.
    async fn deliver(&self, meter: &mut Client, payload: &[u8]) -> Result<Ack> {
        let (began, mut buffer) = (Instant::now(), [0; MAX_FRAME]);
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
                .saturating_sub(self.elapsed());
            if let Ok(Ok(length)) = tokio::time::timeout(wait, self.socket.recv(&mut buffer)).await
                && let Ok(Event::Acknowledged(ack)) = meter.receive(&buffer[..length], self.now())
            {
                return Ok(ack);
            }
        }
    }
}
