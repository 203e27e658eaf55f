//! Faults 12 to 14.

use std::collections::HashMap;

use gridseal_protocol::han::InstallCode;
use gridseal_protocol::station::Refusal;
use gridseal_protocol::{Handle, RequestSecret, Suite};

use super::h;
use crate::home::{Home, unpaired};
use crate::spec::*;
use crate::world::{World, client};

fn xor_all(values: &[&[u8]]) -> Bytes {
    values
        .iter()
        .fold(vec![0; 32], |sum, value| xor(&sum, value))
}

/// Equation 10, with every value 32 bytes wide.
struct Published {
    id: Bytes,
    time: Bytes,
    cid: Bytes,
    s: Bytes,
}

impl Published {
    fn otp(seed: &[u8], time: &[u8]) -> Bytes {
        h(&[seed, time])
    }

    fn new(seed: &[u8], r: &[u8]) -> Self {
        let (id, time) = (sample("ID", 32), sample("T_D", 32));
        let n = Self::otp(seed, &time);
        let cid = xor(r, &h(&[&xor_all(&[&id, &time, &n])]));
        let s = h(&[&xor_all(&[r, &h(&[&xor(&cid, &n)]), &time, &n])]);
        Self { id, time, cid, s }
    }

    fn verifies(&self, seed: &[u8], r: &[u8]) -> bool {
        let n = Self::otp(seed, &self.time);
        self.s == h(&[&xor_all(&[r, &h(&[&xor(&self.cid, &n)]), &self.time, &n])])
    }

    /// The true inverse of equation 10.
    fn unmask(&self, seed: &[u8]) -> Bytes {
        xor(
            &self.cid,
            &h(&[&xor_all(&[
                &self.id,
                &self.time,
                &Self::otp(seed, &self.time),
            ])]),
        )
    }
}

#[test]
fn fault_12_the_meter_cannot_recover_r_so_honest_runs_fail() {
    let seed = sample("seed", 32);
    let honest = Published::new(&seed, &sample("R", 32));
    // Equation 12: R = CID ⊕ T_D ⊕ N
    let r = xor_all(&[
        &honest.cid,
        &honest.time,
        &Published::otp(&seed, &honest.time),
    ]);
    assert!(!honest.verifies(&seed, &r));
    assert!(honest.verifies(&seed, &honest.unmask(&seed)));

    assert_eq!(Home::new(1).deliver(b"reading").len(), 8);
}

#[test]
fn fault_13_an_opened_device_gives_up_every_past_session() {
    let (seed, r) = (sample("seed", 32), sample("R", 32));
    assert_eq!(Published::new(&seed, &r).unmask(&seed), r);

    let mut home = Home::new(1);
    let seed_on_disk = |home: &Home| home.device_disk.as_ref().unwrap()[9..].to_vec();
    home.deliver(b"");
    let before = seed_on_disk(&home);
    home.crash_device();
    let frames = home.deliver(b"reading");
    let (start, reply, record) = (&frames[2], &frames[3], &frames[4]);
    let opens_with = |seed: &[u8]| {
        let (id, time, cid) = (&start[1..9], &start[9..13], &start[13..29]);
        let period = u32::from_be_bytes(time.try_into().unwrap()) / 30;
        let n = mac(32, seed, "han/otp", &[&period.to_be_bytes()]);
        let (r, transcript) = (
            mask(cid, "han/mask", &[&n, id, time]),
            hash("han/transcript", &[start, reply]),
        );
        opens(
            &kdf("han/session", &[&n, &r, &reply[5..21], &transcript]),
            record,
        )
    };
    assert!(!opens_with(&seed_on_disk(&home)));
    assert!(opens_with(&before) && !crate::world::contains(&home.meter_disk, &before));
}

#[test]
fn fault_14_anyone_can_register_any_address() {
    // Equations 1 and 2: the message needs only the server's public key, and is stored as it comes.
    let (address, mut server) = (sample("MAC address", 32), HashMap::new());
    for key in [&b"the meter's"[..], b"the impostor's"] {
        let n_a = xor(&address, &h(&[key]));
        server.insert(address.clone(), xor(&n_a, &address));
    }
    assert_eq!(server[&address], h(&[b"the impostor's"]));

    // Here a certificate takes a request made for the token, which the registry spends; a station
    // knows only what the registry lists; and a device needs its install code.
    let mut world = World::new();
    let request = RequestSecret::generate(&mut world.rng).request(b"a guess at the token");
    assert!(request.verify(b"the token").is_err());
    let credential = world.enrol(Suite::Peas).credential;
    let mut unlisted = client(&world.profile(Handle([1; 8]), credential));
    unlisted.send(b"").unwrap();
    let start = world.next_frame(&mut unlisted);
    assert_eq!(world.answer(&start), Err(Refusal::UnknownMeter));

    let mut home = Home::new(1);
    home.device = unpaired(&InstallCode::generate(&mut home.rng));
    home.device.send(b"").unwrap();
    let hello = home.next_frame();
    assert_eq!(home.answer(&hello), Err(Refusal::BadProof));
}
