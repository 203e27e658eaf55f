//! The real agent and gateway on links that are slow, or short of airtime.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use gridseal_protocol::airtime::Airtime;
use gridseal_protocol::frame::FrameKind;
use gridseal_serial::framing::Decoder;
use tokio::net::UdpSocket;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::support::modem::{Modem, air};
use crate::support::{GRIDSEAL, Program, System, eventually};

const ONE_WAY: Duration = Duration::from_secs(3);

/// Holds up each frame and its answer, and counts the frames.
async fn delay(near: UdpSocket, station: SocketAddr, frames: Arc<AtomicUsize>) {
    let (near, mut under_way) = (Arc::new(near), JoinSet::new());
    loop {
        let (near, mut buffer) = (near.clone(), [0; 128]);
        let (length, meter) = near.recv_from(&mut buffer).await.unwrap();
        frames.fetch_add(1, Ordering::Relaxed);
        under_way.spawn(async move {
            sleep(ONE_WAY).await;
            let far = UdpSocket::bind("127.0.0.1:0").await?;
            far.send_to(&buffer[..length], station).await?;
            let length = far.recv(&mut buffer).await?;
            sleep(ONE_WAY).await;
            near.send_to(&buffer[..length], meter).await
        });
    }
}

#[tokio::test]
#[ignore = "needs libfaketime, and waits for most of a minute"]
async fn a_day_and_the_time_cross_six_seconds_of_round_trip_in_twenty_frames() {
    let system = System::start().await;
    let deliver = async |name: &str, clock_error: i64| {
        let meter = system.meter(name, "").await;
        let near = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let flags = format!(
            "--timeout 170 --transport udp --station-address {}",
            near.local_addr().unwrap()
        );
        let (frames, mut relay) = (Arc::new(AtomicUsize::new(0)), JoinSet::new());
        let gateway = system.cluster.address("gateway").unwrap();
        relay.spawn(delay(near, gateway, frames.clone()));
        let run = meter.send(0..48, &flags).with_clock_off_by(clock_error);
        run.succeeds().await;
        assert_eq!(system.summary_at(name, 48).await["import_wh"], 48 * 49 / 2);
        let frames = frames.load(Ordering::Relaxed);
        println!("{name}: {frames} frames");
        assert!(frames <= 20, "{name}: {frames}");
    };
    // A station takes no handshake from a meter that is a month out, until it has taken the time.
    tokio::join!(deliver("right", 0), deliver("behind", -30 * 86_400));
}

#[tokio::test]
async fn a_gateway_keeps_to_its_duty_cycle_and_to_a_meters_limit_on_acks() {
    let (mut system, air) = (System::start().await, air());
    let ports = ["station", "meter"].map(|name| Modem::plug_in(&air, system.path(name), false));
    let mut listener = air.subscribe();
    let config = system.path("radio.toml");
    let radio = "duty_cycle = '0.01%'\nradio_bit_rate = 80000";
    std::fs::write(&config, format!("serial = [{:?}]\n{radio}", ports[0].path)).unwrap();
    system.stop("gateway").await;
    system.cluster.environment = vec![
        ("GRIDSEAL_CONFIG".into(), config.display().to_string()),
        ("GRIDSEAL_LOG".into(), "debug".into()),
    ];
    system.launch("gateway").await;

    let meter = system.meter("flat", "").await;
    let flags = format!(
        "--radio-only --max-ack 40 --transport serial:{}",
        ports[1].path.display()
    );
    let send = meter.send(0..48, &flags);
    send.words("--duty-cycle 10% --radio-bit-rate 80000")
        .succeeds()
        .await;
    let greedy = meter.command("run --poll-interval 10ms --log error");
    let greedy = greedy.words(&flags).spawn();
    let airtime = Airtime::new(80_000, Duration::ZERO, 100).unwrap();
    eventually("the gateway has used its airtime", async || {
        system.log("gateway").contains("airtime")
    })
    .await;
    greedy.stop().await;

    let (mut decoders, mut used) = (std::collections::HashMap::new(), Duration::ZERO);
    while let Ok((sender, bytes)) = listener.try_recv() {
        let decoder: &mut Decoder = decoders.entry(sender).or_default();
        for frame in bytes.into_iter().filter_map(|byte| decoder.push(byte)) {
            match FrameKind::of(&frame) {
                Some(FrameKind::Ack) => assert!(frame.len() <= 40),
                Some(FrameKind::Reply(_) | FrameKind::TimeAnswer) => {}
                _ => continue,
            }
            used += airtime.of(frame.len());
        }
    }
    assert!((200..=360).contains(&used.as_millis()), "{used:?}");
}

#[tokio::test]
async fn a_radio_that_is_half_described_or_cannot_fit_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    for (flags, expected) in [
        ("--duty-cycle 1%", "give --radio-bit-rate"),
        (
            "--duty-cycle 0.1% --radio-bit-rate 250",
            "no room for the longest frame",
        ),
        ("--duty-cycle 1% --radio-bit-rate 1000", "give --serial"),
    ] {
        let serve = Program::new(GRIDSEAL)
            .words("serve gateway --dir")
            .arg(dir.path());
        serve.words(flags).fails(&[expected]).await;
    }
}
