//! Meters and stations on serial lines.

use std::path::Path;
use std::sync::atomic::Ordering;

use gridseal_serial::framing::Decoder;
use rustix::termios::tcgetattr;
use tokio::task::JoinSet;

use crate::support::modem::{Modem, air};
use crate::support::{Meter, System, eventually};

const SUITES: [&str; 4] = ["peas", "laka", "salem", "ban"];

fn through(port: &Path) -> String {
    format!("--radio-only --transport serial:{}", port.display())
}

/// Starts a station again, with these serial ports.
async fn attach(system: &mut System, station: &str, ports: &[&Path]) {
    let config = system.path("serial.toml");
    std::fs::write(&config, format!("serial = {ports:?}\nserial_baud = 57600")).unwrap();
    system.stop(station).await;
    system.cluster.environment = vec![("GRIDSEAL_CONFIG".into(), config.display().to_string())];
    system.launch(station).await;
}

#[tokio::test]
async fn all_four_suites_share_one_noisy_line() {
    let (mut system, air) = (System::start().await, air());
    let station = Modem::plug_in(&air, system.path("station-port"), true);
    attach(&mut system, "gateway", &[&station.path]).await;
    let mut homes = Vec::new();
    for suite in SUITES {
        let meter = system.meter(suite, &format!("--suite {suite}")).await;
        homes.push((meter, Modem::plug_in(&air, system.path(suite), true)));
    }
    let send =
        |(meter, modem): &(Meter, Modem)| meter.send(0..150, &through(&modem.path)).succeeds();
    JoinSet::from_iter(homes.iter().map(send)).join_all().await;

    for suite in SUITES {
        assert_eq!(
            system.summary_at(suite, 150).await["import_wh"],
            150 * 151 / 2
        );
    }
    let mut modems = homes.iter().map(|(_, modem)| modem).chain([&station]);
    assert!(modems.all(|modem| modem.damaged.load(Ordering::Relaxed) > 0));
}

#[tokio::test]
async fn an_aggregator_answers_each_of_two_lines_on_that_line() {
    let (mut system, lines) = (System::start().await, [air(), air()]);
    let ports = [0, 1].map(|n| Modem::plug_in(&lines[n], system.path(&format!("port-{n}")), false));
    attach(&mut system, "aggregator", &[&ports[0].path, &ports[1].path]).await;
    for (line, suite, reply) in [(&lines[0], "salem", 0x29), (&lines[1], "ban", 0x2b)] {
        let choices = format!("--suite {suite} --station aggregator");
        let meter = system.meter(suite, &choices).await;
        let (modem, mut listener) = (
            Modem::plug_in(line, system.path(suite), false),
            line.subscribe(),
        );
        meter.send(0..48, &through(&modem.path)).succeeds().await;
        system.summary_at(suite, 48).await;

        let bytes = std::iter::from_fn(|| listener.try_recv().ok()).flat_map(|(_, bytes)| bytes);
        let mut decoder = Decoder::default();
        let mut frames = bytes.filter_map(|byte| decoder.push(byte));
        assert!(frames.any(|frame| frame[0] == reply));
    }
    let baud = tcgetattr(&ports[1].port).unwrap().output_speed();
    assert_eq!(baud, 57_600);
}

#[tokio::test]
async fn modems_may_come_late_and_be_unplugged_at_both_ends() {
    let (mut system, air) = (System::start().await, air());
    let ports = ["station-port", "meter-port"].map(|name| system.path(name));
    attach(&mut system, "gateway", &[&ports[0]]).await;
    let (meter, transport) = (system.meter("flat", "").await, through(&ports[1]));
    meter
        .fails_to_send(0..10, &transport, 2, &["meter-port", "plugged in"])
        .await;

    let running = meter.command("run --poll-interval 200ms --log error");
    let running = running.words(&transport).spawn();
    for round in 1..=2 {
        let warnings = || {
            system
                .log("gateway")
                .matches("cannot use a serial port")
                .count()
        };
        eventually("the gateway misses its port", async || warnings() == round).await;
        let _modems = ports.clone().map(|port| Modem::plug_in(&air, port, false));
        let command = system.cli("command send flat read-now --wait");
        command.succeeds().await;
    }
    running.stop().await;

    let _modems = ports.map(|port| Modem::plug_in(&air, port, false));
    meter.send(0..10, &transport).succeeds().await;
    system.summary_at("flat", 10).await;
}
