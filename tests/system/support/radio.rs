//! A meter that the test drives frame by frame.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use gridseal_api::time;
use gridseal_api::v1::Role;
use gridseal_protocol::Now;
use gridseal_protocol::meter::{Ack, Client, Event, Profile, Timing};
use gridseal_protocol::payload::Uplink;
use gridseal_protocol::reading::{Quantity, Reading};
use tokio::net::UdpSocket;

use super::{PATIENCE, System};

/// A meter whose every frame is in the test's hands.
pub(crate) struct Radio {
    pub(crate) client: Client,
    socket: UdpSocket,
    started: Instant,
    /// Its frames and the answers that it took, in order.
    pub(crate) transcript: Vec<Vec<u8>>,
}

impl Radio {
    /// Enrols a meter that does not seal, and returns what it knows and where its station is.
    pub(crate) async fn profile(
        system: &System,
        name: &str,
        choices: &str,
    ) -> (Profile, SocketAddr) {
        let token = system
            .cli("meter add")
            .arg(name)
            .words(choices)
            .succeeds()
            .await
            .parse()
            .unwrap();
        let keys = gridseal_client::NewKeys::generate(Role::Meter).unwrap();
        let enrolled = gridseal_client::enroll(&token, &keys, Default::default());
        let answer = enrolled.await.unwrap();
        let (trust, given) = (answer.trust.unwrap(), answer.profile.unwrap());
        let credential = keys
            .accept(&answer.grant.unwrap(), &trust)
            .unwrap()
            .remove(0);
        let profile = given.for_client(credential, &trust).unwrap();
        (profile, given.station_address.parse().unwrap())
    }

    /// It keeps repeating a frame and never falls back, so a lost session cannot go unnoticed.
    pub(crate) async fn new(profile: Profile, station: SocketAddr) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        socket.connect(station).await.unwrap();
        let timing = Timing {
            attempts: u32::MAX,
            longest_wait: Duration::from_secs(1),
            ..Timing::default()
        };
        Self {
            client: Client::new(profile, timing).unwrap(),
            socket,
            started: Instant::now(),
            transcript: Vec::new(),
        }
    }

    pub(crate) async fn enrolled(system: &System, name: &str, choices: &str) -> Self {
        let (profile, station) = Self::profile(system, name, choices).await;
        Self::new(profile, station).await
    }

    pub(crate) fn now(&self) -> Now {
        Now {
            unix: time::now(),
            monotonic: self.started.elapsed(),
        }
    }

    /// Gives the client half hour `n` of 1970 to deliver.
    pub(crate) fn load(&mut self, n: u32) {
        let mut uplink = Uplink::new();
        uplink
            .push_readings(&[Reading::interval(Quantity::Import, n * 1800, 1800, 1000)])
            .unwrap();
        self.client.send(uplink.as_bytes()).unwrap();
    }

    /// Whether what was loaded is acknowledged within `patience`.
    pub(crate) async fn gets_through(&mut self, patience: Duration) -> bool {
        self.ack_within(patience).await.is_some()
    }

    /// Sends one record, and returns its ack.
    pub(crate) async fn exchange(&mut self, payload: &[u8]) -> Ack {
        self.client.send(payload).unwrap();
        let ack = self.ack_within(PATIENCE).await;
        ack.expect("the record was not acknowledged")
    }

    async fn ack_within(&mut self, patience: Duration) -> Option<Ack> {
        let (deadline, mut buffer) = (Instant::now() + patience, [0; 256]);
        while Instant::now() < deadline {
            if let Some(frame) = self.client.poll_transmit(self.now(), &mut rand::rng()) {
                let _ = self.socket.send(&frame).await;
                self.transcript.push(frame);
            }
            let Ok(Ok(length)) =
                tokio::time::timeout(Duration::from_millis(50), self.socket.recv(&mut buffer))
                    .await
            else {
                continue;
            };
            if let Ok(event) = self.client.receive(&buffer[..length], self.now()) {
                self.transcript.push(buffer[..length].to_vec());
                if let Event::Acknowledged(ack) = event {
                    return Some(ack);
                }
            }
        }
        None
    }

    /// Returns once the station has all of `readings`.
    pub(crate) async fn send(&mut self, mut readings: &[Reading]) {
        while !readings.is_empty() {
            let mut uplink = Uplink::new();
            readings = &readings[uplink.push_readings(readings).unwrap()..];
            self.exchange(uplink.as_bytes()).await;
        }
    }

    /// Sends what [`super::Meter::send`] does.
    pub(crate) async fn send_half_hours(&mut self, half_hours: std::ops::Range<u32>) {
        let reading = |n: u32| {
            Reading::interval(
                Quantity::Import,
                1_704_067_200 + 1800 * n,
                1800,
                u64::from(n + 1) * 1000,
            )
        };
        self.send(&Vec::from_iter(half_hours.map(reading))).await;
    }

    pub(crate) async fn deliver(&mut self, n: u32) {
        self.load(n);
        assert!(
            self.gets_through(PATIENCE).await,
            "reading {n} was not acknowledged"
        );
    }
}
