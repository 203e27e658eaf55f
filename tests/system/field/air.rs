//! The radio between meters and a station, as a UDP relay that loses and delays frames.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::net::UdpSocket;
use tokio::task::JoinSet;

struct Weather {
    loss: f64,
    longest_delay: Duration,
    rng: StdRng,
}

pub(super) struct Air {
    weather: Arc<Mutex<Weather>>,
    _relay: JoinSet<()>,
}

impl Air {
    /// Carries what comes to `address` to `station`, and the answers back.
    pub(super) async fn between(address: SocketAddr, station: SocketAddr, seed: u64) -> Self {
        let front = Arc::new(UdpSocket::bind(address).await.unwrap());
        let weather = Arc::new(Mutex::new(Weather {
            loss: 0.0,
            longest_delay: Duration::ZERO,
            rng: StdRng::seed_from_u64(seed),
        }));
        let mut relay = JoinSet::new();
        relay.spawn(carry_up(front, station, weather.clone()));
        Self {
            weather,
            _relay: relay,
        }
    }

    /// Delays differ from frame to frame, so frames also overtake each other.
    pub(super) fn set(&self, loss: f64, longest_delay: Duration) {
        let mut weather = self.weather.lock().unwrap();
        (weather.loss, weather.longest_delay) = (loss, longest_delay);
    }
}

async fn carry_up(front: Arc<UdpSocket>, station: SocketAddr, weather: Arc<Mutex<Weather>>) {
    let (mut backs, mut answers, mut buffer) = (HashMap::new(), JoinSet::new(), [0; 256]);
    while let Ok((length, meter)) = front.recv_from(&mut buffer).await {
        let back = backs.entry(meter).or_insert_with(|| {
            let back = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
            back.set_nonblocking(true).unwrap();
            let back = Arc::new(UdpSocket::from_std(back).unwrap());
            answers.spawn(carry_down(
                back.clone(),
                front.clone(),
                meter,
                weather.clone(),
            ));
            back
        });
        transmit(&buffer[..length], back, station, &weather);
    }
}

async fn carry_down(
    back: Arc<UdpSocket>,
    front: Arc<UdpSocket>,
    meter: SocketAddr,
    weather: Arc<Mutex<Weather>>,
) {
    let mut buffer = [0; 256];
    while let Ok(length) = back.recv(&mut buffer).await {
        transmit(&buffer[..length], &front, meter, &weather);
    }
}

fn transmit(frame: &[u8], from: &Arc<UdpSocket>, to: SocketAddr, weather: &Mutex<Weather>) {
    let Weather {
        loss,
        longest_delay,
        rng,
    } = &mut *weather.lock().unwrap();
    if !rng.random_bool(*loss) {
        let (frame, from, delay) = (
            frame.to_vec(),
            from.clone(),
            longest_delay.mul_f64(rng.random()),
        );
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            let _ = from.send_to(&frame, to).await;
        });
    }
}
