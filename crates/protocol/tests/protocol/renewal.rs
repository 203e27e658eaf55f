//! Certificates that are being replaced, and those that have expired.

use gridseal_protocol::meter::Profile;
use gridseal_protocol::station::{Refusal, SessionInfo};
use gridseal_protocol::{Error, Now, Suite};

use crate::world::{GRACE, START, World, YEAR, client};

fn connect(world: &mut World, profile: &Profile) -> SessionInfo {
    world.deliver(&mut client(profile), b"");
    *world.station.live_session(profile.handle).unwrap()
}

#[test]
fn either_meter_certificate_works_with_any_station_credential() {
    for suite in Suite::ALL {
        let mut world = World::new();
        let oldest = world.enrol(suite);
        let keys = world.keys();
        keys.precompute(world.directory.get_mut(&oldest.handle).unwrap())
            .unwrap();
        connect(&mut world, &oldest);
        let new_meter = world.certify(oldest.handle, suite);
        world.renew_station();
        world.renew_station();
        let new_station = world.profile(oldest.handle, oldest.credential.clone());
        let newest = world.profile(oldest.handle, new_meter.credential.clone());

        for profile in [oldest, new_meter, new_station, newest] {
            let expected = SessionInfo {
                handle: profile.handle,
                suite,
                meter_serial: profile.credential.certificate().serial(),
                station_serial: profile.station.certificate().serial(),
                in_grace: false,
            };
            assert_eq!(connect(&mut world, &profile), expected);
        }
    }
}

#[test]
fn a_meter_that_knows_only_an_older_time_credential_is_told_the_time() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    world.renew_station();
    let unset = Now {
        unix: 0,
        ..world.now
    };
    meter.send(b"").unwrap();
    let ask = meter.poll_transmit(unset, &mut world.rng).unwrap();
    meter.receive(&world.answer(&ask).unwrap(), unset).unwrap();
    assert_eq!(meter.time(unset), START);
}

#[test]
fn a_session_ends_at_expiry_and_one_in_the_grace_period_says_so() {
    for suite in Suite::ALL {
        let mut world = World::new();
        world.ca.expires = START + 100;
        let profile = world.enrol(suite);
        assert!(!connect(&mut world, &profile).in_grace);
        world.advance_secs(100);
        world.station.sweep(world.now);
        assert_eq!(world.station.live_session(profile.handle), None);

        world.advance_secs(GRACE - 1);
        assert!(connect(&mut world, &profile).in_grace);
        world.advance_secs(1);
        let mut meter = client(&profile);
        meter.send(b"").unwrap();
        let ask = world.next_frame(&mut meter);
        meter
            .receive(&world.answer(&ask).unwrap(), world.now)
            .unwrap();
        let start = world.next_frame(&mut meter);
        assert_eq!(world.answer(&start), Err(Refusal::CertificateExpired));
        assert_eq!(world.station.live_session(profile.handle), None);
    }
}

#[test]
fn a_meter_believes_an_expired_station_only_within_its_grace() {
    let mut world = World::new();
    world.ca.expires = START + 2 * YEAR;
    let profile = world.enrol(Suite::Peas);
    world.advance_secs(YEAR + 10);
    connect(&mut world, &profile);

    let mut strict = client(&Profile {
        grace: 10,
        ..profile
    });
    strict.send(b"").unwrap();
    let [_, reply] = [(); 2].map(|()| {
        let frame = world.next_frame(&mut strict);
        strict.receive(&world.answer(&frame).unwrap(), world.now)
    });
    assert_eq!(reply, Err(Error::Expired("the station's certificate")));
}

#[test]
fn handshakes_work_while_the_four_byte_time_wraps() {
    let mut world = World::new();
    world.now.unix = (1 << 32) + 5;
    (world.ca.issued, world.ca.expires) = (world.now.unix - YEAR, world.now.unix + YEAR);
    world.renew_station();
    let mut meter = world.meter(Suite::Peas);
    meter.set_time((1 << 32) - 5, world.now);
    let frames = world.deliver(&mut meter, b"");
    assert_eq!(frames.len(), 4);
    assert_eq!(world.answer(&frames[0]).unwrap(), frames[1]);
}
