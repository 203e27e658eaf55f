//! A gateway under more than it should get.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use gridseal_api::v1::ExchangeRequest;
use gridseal_api::v1::meter_service_client::MeterServiceClient;
use gridseal_client::{Dialer, Target};
use gridseal_protocol::meter::{Client, Timing};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::{PATIENCE, Radio, System};

const MIN_FRAMES: usize = 60_000;
const MAX_FRAMES: usize = 1_000_000;

fn peak_mib(system: &System, name: &str) -> u64 {
    let status = std::fs::read_to_string(format!(
        "/proc/{}/status",
        system.cluster.process_id(name).unwrap()
    ))
    .unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap()
        .trim()
        .trim_end_matches(" kB")
        .parse::<u64>()
        .unwrap()
        / 1024
}

#[tokio::test]
async fn honest_meters_get_through_junk_replays_and_one_meters_handshakes() {
    let system = System::start().await;
    let mut noisy = Radio::enrolled(&system, "noisy", "").await;
    noisy.deliver(0).await;
    let (gateway, before) = (
        system.cluster.address("gateway").unwrap(),
        peak_mib(&system, "gateway"),
    );
    let honest = [
        system.meter("udp", "").await,
        system.meter("grpc", "--suite salem").await,
    ];

    let delivered = Arc::new(AtomicBool::new(false));
    let is_over = delivered.clone();
    let flood = std::thread::spawn(move || {
        let (socket, mut rng) = (
            UdpSocket::bind("127.0.0.1:0").unwrap(),
            StdRng::seed_from_u64(1),
        );
        for sent in (0..MAX_FRAMES)
            .take_while(|sent| *sent < MIN_FRAMES || !is_over.load(Ordering::Relaxed))
        {
            let frame = match sent % 20 {
                0 => {
                    let mut client =
                        Client::new(noisy.client.profile().clone(), Timing::default()).unwrap();
                    client.send(&[]).unwrap();
                    std::thread::sleep(Duration::from_micros(500));
                    client.poll_transmit(noisy.now(), &mut rand::rng()).unwrap()
                }
                1..8 => noisy.transcript[sent % noisy.transcript.len()].clone(),
                // Junk with the type and length of a true frame, and junk with neither.
                8..16 => noisy.transcript[sent % noisy.transcript.len()]
                    .iter()
                    .enumerate()
                    .map(|(at, byte)| if at == 0 { *byte } else { rng.random() })
                    .collect(),
                _ => (0..rng.random_range(0..200))
                    .map(|_| rng.random())
                    .collect(),
            };
            socket.send_to(&frame, gateway).unwrap();
        }
    });
    tokio::join!(
        honest[0].send(0..3000, "--transport udp").succeeds(),
        honest[1].send(0..3000, "--transport grpc").succeeds()
    );
    delivered.store(true, Ordering::Relaxed);
    flood.join().unwrap();

    for name in ["udp", "grpc"] {
        system.summary_at(name, 3000).await;
    }
    system.summary_at("noisy", 1).await;
    assert!(
        peak_mib(&system, "gateway") < before + 32,
        "it grew from {before} to {} MiB",
        peak_mib(&system, "gateway")
    );
}

#[tokio::test]
async fn slow_and_idle_connections_are_closed_and_an_oversized_message_is_refused() {
    let system = System::start().await;
    let gateway = system.cluster.address("gateway").unwrap();
    let root = pem::parse(std::fs::read(system.path("operator/ca.pem")).unwrap()).unwrap();

    // The idle connection passes through here, so that its end can be seen.
    let tap = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let target = Target {
        address: tap.local_addr().unwrap().to_string(),
        role: None,
        name: None,
    };
    let idle = tokio::spawn(async move {
        let (mut near, mut far) = (
            tap.accept().await.unwrap().0,
            TcpStream::connect(gateway).await.unwrap(),
        );
        let _ = tokio::io::copy_bidirectional(&mut near, &mut far).await;
    });
    let mut stranger = MeterServiceClient::new(
        Dialer::trusting(root.contents())
            .connect(&target)
            .await
            .unwrap(),
    );
    let refusal = stranger
        .exchange(ExchangeRequest {
            frame: vec![0; 1 << 20],
        })
        .await
        .unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::OutOfRange, "{refusal}");

    let mut slow = TcpStream::connect(gateway).await.unwrap();
    slow.write_all(&[0x16, 0x03, 0x01]).await.unwrap();
    tokio::time::timeout(PATIENCE, slow.read_to_end(&mut Vec::new()))
        .await
        .unwrap()
        .unwrap();
    assert!(!idle.is_finished());
    tokio::time::timeout(PATIENCE, idle).await.unwrap().unwrap();
}
