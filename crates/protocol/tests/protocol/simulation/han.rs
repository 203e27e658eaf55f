//! A device and its meter, from before pairing. A crash loses whatever was not yet stored.

use super::{Air, KeyWatch, PATIENCE};
use crate::home::Home;
use gridseal_protocol::han::Event;

const READINGS: u8 = 12;

#[derive(Clone, Copy)]
enum To {
    Meter,
    Device,
}

/// Gives the number of handshakes.
fn run(seed: u64) -> usize {
    let (mut home, mut air, mut watch) = (Home::new(seed), Air::new(seed), KeyWatch::default());
    let (mut acknowledged, mut handshakes) = (0, 0);
    for _ in 0..PATIENCE {
        if air.percent(4) {
            home.crash_device();
        }
        if air.percent(4) {
            home.crash_meter();
        }
        home.store_device();
        if home.device.is_idle() {
            home.device.send(&[acknowledged]).unwrap();
        }
        let next = air
            .next_arrival()
            .into_iter()
            .chain(home.device.deadline())
            .min();
        home.elapsed = home.elapsed.max(next.unwrap());
        match air.arrived(home.elapsed) {
            None => {
                let frame = home.next_frame();
                watch.question(&frame);
                air.send(To::Meter, &frame, home.elapsed);
            }
            Some((To::Meter, frame)) if home.give_to_meter(&frame).is_ok() => {
                // The disk may fail, and the meter may then die with its state unstored.
                if air.percent(90) {
                    home.store_meter();
                }
                if let Some(answer) = home.meter.poll_transmit() {
                    watch.answer(&frame, &answer);
                    air.send(To::Device, &answer, home.elapsed);
                }
            }
            Some((To::Meter, _)) => {}
            Some((To::Device, frame)) => match home.device.receive(&frame, home.device_now()) {
                Ok(Event::Connected) => handshakes += 1,
                Ok(Event::Acknowledged(_)) => {
                    assert!(home.stored.contains(&vec![acknowledged]), "seed {seed}");
                    acknowledged += 1;
                }
                _ => {}
            },
        }
        assert_eq!(watch.reuses, 0, "seed {seed}");
        if acknowledged == READINGS {
            return handshakes;
        }
    }
    panic!("seed {seed}: the device is locked out");
}

#[test]
fn every_reading_arrives_and_the_device_is_never_locked_out() {
    let handshakes: usize = (0..200).map(run).sum();
    assert!(handshakes > 1000, "{handshakes}");
}
