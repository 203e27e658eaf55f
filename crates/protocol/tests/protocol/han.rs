//! Devices in the home.

use std::time::Duration;

use gridseal_protocol::han::{DeviceId, Event, InstallCode, Meter};
use gridseal_protocol::station::Refusal;

use crate::home::{Home, ID, unpaired};
use crate::world::{START, damaged};

fn lengths(frames: &[Vec<u8>]) -> Vec<usize> {
    frames.iter().map(Vec::len).collect()
}

#[test]
fn a_device_pairs_learns_the_time_and_delivers() {
    let mut home = Home::new(1);
    assert_eq!(home.meter.devices().collect::<Vec<_>>(), [(ID, false)]);
    assert_eq!(
        lengths(&home.deliver(&[1; 95])),
        [49, 41, 53, 21, 37, 29, 116, 18]
    );
    assert_eq!(home.device.time(home.device_now()), START);
    assert_eq!(home.meter.devices().collect::<Vec<_>>(), [(ID, true)]);

    home.crash_device();
    home.crash_meter();
    assert_eq!(lengths(&home.deliver(b"")), [25, 25, 37, 29, 21, 18]);
}

#[test]
fn a_changed_bit_in_any_frame_does_not_advance_either_side() {
    let mut home = Home::new(1);
    for _ in 0..2 {
        home.device.send(b"reading").unwrap();
        while !home.device.is_idle() {
            let (question, now) = (home.next_frame(), home.device_now());
            for frame in damaged(&question) {
                // A resync ask carries no proof: the answer to a changed one fits no device.
                if let Ok(answer) = home.answer(&frame) {
                    assert_eq!(frame[0], 0x36);
                    assert!(home.device.receive(&answer, now).is_err());
                }
            }
            let answer = home.answer(&question).unwrap();
            // Of a resync answer's two MACs, the device can check only its own.
            let checked = |frame: &Vec<u8>| {
                answer[0] != 0x37 || frame[..17] != answer[..17] || frame.len() != 25
            };
            assert!(
                damaged(&answer)
                    .filter(checked)
                    .all(|frame| home.device.receive(&frame, now).is_err())
            );
            home.device.receive(&answer, now).unwrap();
        }
        home.store_device();
        home.crash_device();
    }
    assert_eq!(home.stored, [b"reading"; 2]);
}

#[test]
fn pairing_takes_the_right_code_and_spends_it() {
    let mut home = Home::new(1);
    let hello = |home: &mut Home, code: &InstallCode| {
        let mut stranger = unpaired(code);
        stranger.send(b"").unwrap();
        let frame = stranger
            .poll_transmit(home.device_now(), &mut home.rng)
            .unwrap();
        home.answer(&frame).err()
    };
    let (right, wrong) = (home.code.clone(), InstallCode::generate(&mut home.rng));
    assert_eq!(hello(&mut home, &wrong), Some(Refusal::BadProof));
    assert_eq!(hello(&mut home, &right), None);
    home.deliver(b"");
    home.crash_meter();
    assert_eq!(hello(&mut home, &right), Some(Refusal::UnknownMeter));
}

#[test]
fn a_delayed_seed_from_an_earlier_try_does_not_undo_a_pairing() {
    let mut home = Home::new(1);
    let up_to_seed = |home: &mut Home| {
        home.crash_device();
        home.device.send(b"").unwrap();
        let hello = home.next_frame();
        let offer = home.answer(&hello).unwrap();
        home.device.receive(&offer, home.device_now()).unwrap();
        (hello, home.next_frame())
    };
    let ((old_hello, old_seed), (_, seed)) = (up_to_seed(&mut home), up_to_seed(&mut home));
    let paired = home.answer(&seed).unwrap();
    home.answer(&old_hello).unwrap();
    assert_eq!(home.answer(&old_seed), Err(Refusal::BadProof));
    assert_eq!(
        home.device.receive(&paired, home.device_now()),
        Ok(Event::Paired)
    );
    home.store_device();
    home.crash_device();
    home.deliver(b"");
}

#[test]
fn neither_side_speaks_before_its_state_is_stored() {
    let mut home = Home::new(1);
    home.device.send(b"").unwrap();
    let mut held = Vec::new();
    while !home.device.is_idle() {
        let question = home.next_frame();
        home.give_to_meter(&question).unwrap();
        let meter_holds = home.meter.unstored().is_some();
        let early = home.meter.poll_transmit();
        assert_eq!(early.is_none(), meter_holds);
        home.store_meter();
        let answer = early.or_else(|| home.meter.poll_transmit()).unwrap();
        home.device.receive(&answer, home.device_now()).unwrap();
        let device_holds = home.device.unstored().is_some();
        if device_holds {
            assert_eq!(
                home.device.poll_transmit(home.device_now(), &mut home.rng),
                None
            );
        }
        held.push((meter_holds, device_holds));
    }
    assert_eq!(
        held,
        [(false, false), (true, true), (false, true), (true, false)]
    );
}

#[test]
fn a_device_whose_first_records_are_always_lost_stays_in_step() {
    let mut home = Home::new(1);
    home.deliver(b"");
    let mut delayed = Vec::new();
    for _ in 0..5 {
        home.crash_device();
        home.device.send(b"delayed").unwrap();
        for _ in 0..2 {
            let question = home.next_frame();
            let answer = home.answer(&question).unwrap();
            home.device.receive(&answer, home.device_now()).unwrap();
        }
        delayed.push(home.next_frame());
    }
    // The meter must not step back, or a second time, for a record that turns up late.
    home.answer(&delayed[2]).unwrap();
    home.crash_meter();
    home.crash_device();
    assert_eq!(home.deliver(b"").len(), 6);
}

#[test]
fn a_start_is_answered_the_same_within_the_window_and_not_after() {
    let mut home = Home::new(1);
    let frames = home.deliver(b"once");
    assert_eq!(home.answer(&frames[4]).unwrap(), frames[5]);
    assert_eq!(home.answer(&frames[6]).unwrap(), frames[7]);
    home.elapsed += Duration::from_secs(31);
    assert_eq!(home.answer(&frames[4]), Err(Refusal::Stale));
    assert_eq!(home.answer(&frames[6]), Err(Refusal::UnknownSession));
    assert_eq!(home.deliver(b"next").len(), 2);
    assert_eq!(home.stored, [b"once", b"next"]);
}

#[test]
fn unpairing_ends_the_session_and_survives_a_restart() {
    let mut home = Home::new(1);
    home.deliver(b"");
    assert!(home.meter.unpair(ID));
    home.store_meter();
    home.device.send(b"").unwrap();
    for _ in 0..9 {
        let frame = home.next_frame();
        assert!(home.answer(&frame).is_err());
    }
    home.crash_meter();
    assert_eq!(home.meter.devices().count(), 0);
}

#[test]
fn the_list_of_devices_is_bounded() {
    let (mut meter, code) = (Meter::new(), InstallCode::from_bytes(&[1; 16]).unwrap());
    let invited = (0..40).filter(|byte| meter.invite(DeviceId([*byte; 8]), code.clone()).is_ok());
    assert_eq!(invited.count(), Meter::MAX_DEVICES);
    let loaded = Meter::from_bytes(&meter.unstored().unwrap()).unwrap();
    assert_eq!(loaded.devices().count(), Meter::MAX_DEVICES);
}
