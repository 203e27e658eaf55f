use std::net::SocketAddr;
use std::time::{Duration, Instant};

use gridseal_api::time;
use gridseal_protocol::Now;
use gridseal_protocol::meter::{Client, Event, Profile, Timing};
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
    /// Enrols a meter, and returns what it knows and where its station is.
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
        let (keys, answer) = gridseal_runtime::identity::enroll_from(
            tempfile::tempdir().unwrap().path(),
            &token,
            "",
        )
        .await
        .unwrap();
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
                if matches!(event, Event::Acknowledged(_)) {
                    return true;
                }
            }
        }
        false
    }

    pub(crate) async fn deliver(&mut self, n: u32) {
        self.load(n);
        assert!(
            self.gets_through(PATIENCE).await,
            "reading {n} was not acknowledged"
        );
    }
}
