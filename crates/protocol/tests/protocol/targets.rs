//! Every decoder behind one kind of entry point, shared by the property tests and by `fuzz/`.
//!
//! An input's first byte picks a genuine sample and says whether the rest is XORed onto that or
//! stands alone. So random input reaches the deep checks, and no corpus is needed.

use std::cell::RefCell;

use gridseal_protocol::command::{Body, Command, Ledger, Recipient, SignedCommand};
use gridseal_protocol::meter::{Client, Profile};
use gridseal_protocol::payload::{self, Item, Uplink};
use gridseal_protocol::seal::{
    Head, MAX_CONTENTS, MAX_RECEIPT, Notice, Receipt, Sealed, SeriesKey,
};
use gridseal_protocol::station::Downlink;
use gridseal_protocol::*;

use crate::home::Home;
use crate::spec::{self, Bytes, RecordKeys, scripted};
use crate::spec_suites::{Notes, filtered, handshake};
use crate::world::{START, World, client, seeded};

struct Fixture {
    world: World,
    runs: Vec<(Profile, Notes)>,
    gateway: Credential,
    provider: Credential,
    registry: SecretKey,
}

thread_local! {
    static FIXTURE: RefCell<Fixture> = RefCell::new({
        let mut world = World::new();
        let runs = Suite::ALL.map(|suite| {
            let profile = world.enrol(suite);
            let notes = handshake(&world, &profile);
            (profile, notes)
        });
        Fixture {
            gateway: world.ca.credential(Entity::Gateway, "north", Purpose::Link),
            provider: world.ca.credential(Entity::Provider, "acme", Purpose::Command),
            registry: SecretKey::generate(&mut world.rng),
            runs: runs.into(),
            world,
        }
    });
}

struct Input<'a> {
    choice: usize,
    alone: bool,
    rest: &'a [u8],
}

impl<'a> Input<'a> {
    fn of(data: &'a [u8]) -> Option<Self> {
        let (first, rest) = data.split_first()?;
        Some(Self {
            choice: usize::from(first & 0x7f),
            alone: first & 0x80 != 0,
            rest,
        })
    }

    fn over(&self, sample: &[u8]) -> Bytes {
        if self.alone {
            return self.rest.to_vec();
        }
        let at = |bytes: &[u8], index: usize| bytes.get(index).copied().unwrap_or(0);
        (0..sample.len().max(self.rest.len()))
            .map(|index| at(sample, index) ^ at(self.rest, index))
            .collect()
    }
}

fn with(data: &[u8], target: impl FnOnce(&mut Fixture, Input<'_>)) {
    let Some(input) = Input::of(data) else {
        return;
    };
    FIXTURE.with_borrow_mut(|fixture| {
        fixture.world.crash_station();
        (fixture.world.rng, fixture.world.stored) = (seeded(1), Vec::new());
        target(fixture, input);
    });
}

/// A client that has sent the `start` of `notes`.
fn started(profile: &Profile, notes: &Notes, now: Now) -> Client {
    let mut meter = client(profile);
    meter.send(&[]).unwrap();
    meter
        .poll_transmit(now, &mut scripted(&[&notes["e"]]))
        .unwrap();
    meter
}

/// Frames at a station, from outside the neighbourhood and from inside it.
pub(crate) fn station(data: &[u8]) {
    with(data, |Fixture { world, runs, .. }, input| {
        let (suite, (_, notes)) = (Suite::ALL[input.choice % 4], &runs[input.choice % 4]);
        let frame = input.over(&notes["start"]);
        let refiltered = filtered(suite, &notes["NK"], &frame[..frame.len().saturating_sub(4)]);
        let serial = world.credential(Purpose::Time).certificate().serial();
        let mut ask = input.over(&[&[0x22], &notes["E"][..]].concat());
        ask.extend(spec::mac(
            4,
            &notes["NK"],
            "time/filter",
            &[&ask, &serial.0],
        ));
        for frame in [frame, refiltered] {
            assert!(world.answer(&frame).is_err() || frame == notes["start"]);
        }
        _ = world.answer(&ask);
        assert_eq!(world.station.occupancy().live_sessions, 0);
    });
}

/// Frames at a meter that waits for a reply, an ack or the time.
pub(crate) fn meter(data: &[u8]) {
    with(data, |Fixture { world, runs, .. }, input| {
        let (profile, notes) = &runs[input.choice % 4];
        let (mut meter, mut now) = (started(profile, notes, world.now), world.now);
        let genuine = match input.choice / 4 % 3 {
            0 => notes["reply"].clone(),
            1 => {
                meter.receive(&notes["reply"], now).unwrap();
                meter.poll_transmit(now, &mut world.rng).unwrap();
                RecordKeys::new(&notes["key"]).ack(b"payload")
            }
            _ => {
                meter.reconnect();
                now.unix = 0;
                let ask = meter.poll_transmit(now, &mut world.rng).unwrap();
                world.answer(&ask).unwrap()
            }
        };
        let frame = input.over(&genuine);
        assert_eq!(meter.receive(&frame, now).is_ok(), frame == genuine);
    });
}

/// Uplink payloads at a provider.
pub(crate) fn payload(data: &[u8]) {
    with(data, |_, input| {
        let samples: [&[u8]; 3] = [
            b"\x01\x0d\x00\x03\x6b\x49\xd2\x00\x88\x0e\xfd\x03\xc5\x03\x5a\x03\x05\x6b\x49\xd2\x00\x02",
            b"\x02\x0d\x11\x2b\x01\x6b\x49\xd2\x00\xac\x02\xb9\x60\x0e\x01",
            b"\x04\x15serial..number..\x01time",
        ];
        let items = payload::decode(&input.over(samples[input.choice % 3])).unwrap_or_default();
        assert!(items.len() <= payload::MAX_READINGS);
        for item in items {
            if let Item::Reading(reading) = item {
                let mut again = Uplink::new();
                assert_eq!(again.push_readings(&[reading]), Ok(1));
                assert_eq!(payload::decode(again.as_bytes()).unwrap(), [item]);
            }
        }
    });
}

/// Successive payloads of an authenticated but hostile peer, at a station and at a meter.
pub(crate) fn messages(data: &[u8]) {
    with(data, |Fixture { world, runs, .. }, input| {
        let (profile, notes) = &runs[3];
        let (mut sender, mut receiver) = (client(profile), started(profile, notes, world.now));
        receiver.receive(&notes["reply"], world.now).unwrap();
        receiver.cancel();
        let mut step = RecordKeys::new(&notes["key"]);
        let parts =
            input.over(b"\x05\x06\x00\x00\x01abc\x05\x06\x00\x04defg\x05\x04\x80\x08hi\x06\x00");
        for payload in parts.chunks(8 + input.choice % 88).take(64) {
            sender.send(payload).unwrap();
            let frame = world.next_record(&mut sender);
            let record = world.open(&frame);
            assert_eq!(record.payload, payload);
            record.carries_data();
            world.acknowledge(&mut sender, record, Downlink::default());

            receiver.send(&[]).unwrap();
            world.next_frame(&mut receiver);
            receiver.receive(&step.ack(payload), world.now).unwrap();
            step = RecordKeys::new(&step.next);
        }
    });
}

/// Certificates, requests, keys and revocation lists.
pub(crate) fn credentials(data: &[u8]) {
    with(
        data,
        |Fixture {
             world,
             runs,
             registry,
             ..
         },
         input| {
            let (profile, secret) = (&runs[1].0, RequestSecret::from_bytes(&[7; 32]).unwrap());
            let (certificate, ca) = (
                profile.credential.certificate().as_bytes(),
                &world.ca.public,
            );
            match input.choice % 6 {
                0 => {
                    let bytes = input.over(certificate);
                    if let Ok(parsed) = Certificate::from_bytes(&bytes) {
                        assert!(parsed.as_bytes() == bytes && !parsed.identity().name.is_empty());
                        _ = ca.reconstruct(parsed);
                    }
                }
                1 => {
                    _ = Request::from_bytes(&input.over(&secret.request(b"").to_bytes()))
                        .map(|request| request.verify(b""))
                }
                2 => {
                    _ = Issued::from_bytes(&input.over(&[certificate, &[7; 32]].concat()))
                        .map(|issued| secret.accept(&issued, ca))
                }
                3 => {
                    _ = Credential::from_bytes(&input.over(&profile.credential.to_bytes()));
                    _ = CertifiedKey::from_trusted_bytes(&input.over(&profile.station.to_bytes()));
                }
                4 => {
                    _ = LakaSecrets::from_bytes(
                        &input.over(&profile.laka.as_ref().unwrap().to_bytes()),
                    )
                }
                _ => {
                    let entries = [1, 2].map(|byte| Revocation {
                        serial: Serial([byte; 8]),
                        drop_after: START,
                    });
                    let list = RevocationList::sign(registry, 1, START, entries).unwrap();
                    let parsed = RevocationList::from_bytes(
                        &input.over(&list.to_bytes()),
                        &registry.public_key(),
                    );
                    assert!(parsed.is_err() || parsed.unwrap().entries() == entries);
                }
            }
        },
    );
}

/// Commands and the stored ledger.
pub(crate) fn command(data: &[u8]) {
    with(
        data,
        |Fixture {
             world, provider, ..
         },
         input| {
            let meter = Serial([1; 8]);
            let command = Command {
                meter,
                number: 7,
                expires: START + 1,
                body: Body::SetLoadLimit(3000),
            };
            let genuine = SignedCommand::sign(provider, &command).unwrap();
            let recipient = Recipient {
                ca: &world.ca.public,
                provider: "acme",
                serials: &[meter],
            };
            if input.choice % 2 == 0 {
                let parsed = SignedCommand::from_bytes(&input.over(genuine.as_bytes()));
                if let Some(parsed) = parsed
                    .ok()
                    .filter(|parsed| parsed.verify(&recipient).is_ok())
                {
                    assert_eq!((parsed.number(), parsed.body()), (7, Some(command.body)));
                }
                return;
            }
            let (verified, mut ledger) = (genuine.verify(&recipient).unwrap(), Ledger::new());
            _ = ledger.admit(&verified, START);
            if let Ok(mut ledger) = Ledger::from_bytes(&input.over(&ledger.to_bytes())) {
                _ = ledger.admit(&verified, START);
                assert_eq!(Ledger::from_bytes(&ledger.to_bytes()), Ok(ledger));
            }
        },
    );
}

/// A link's hello, welcome and first message.
pub(crate) fn link(data: &[u8]) {
    with(data, |Fixture { world, gateway, .. }, input| {
        let (ca, rng) = (&world.ca.public, &mut world.rng);
        let initiator = link::Initiator::new(gateway, "north", START, rng).unwrap();
        let mut accept = |hello: &[u8]| link::Hello::parse(hello)?.accept(gateway, ca, START, rng);
        if input.choice % 2 == 0 {
            let hello = input.over(initiator.hello());
            return assert_eq!(accept(&hello).is_ok(), hello == initiator.hello());
        }
        let (pending, genuine) = accept(initiator.hello()).unwrap();
        let welcome = input.over(&genuine);
        let finished =
            link::Welcome::parse(&welcome).and_then(|parsed| initiator.finish(parsed, ca, START));
        assert_eq!(finished.is_ok(), welcome == genuine);
        assert!(pending.confirm(&welcome).is_err());
    });
}

/// A relay's request and answer, and what an outsider can seal in place of a certificate.
pub(crate) fn relay(data: &[u8]) {
    with(
        data,
        |Fixture {
             world,
             runs,
             registry,
             ..
         },
         input| {
            let (credential, e, public) = (
                &runs[0].0.credential,
                &runs[0].1["e"],
                registry.public_key(),
            );
            let asking =
                relay::Asking::new(credential, &public, b"renew", &mut scripted(&[e])).unwrap();
            let verify = |request: &[u8]| {
                relay::Unverified::parse(request, registry)?.verify(&world.ca.public)
            };
            let request = match input.choice % 3 {
                0 => input.over(asking.request()),
                1 => {
                    let mut padded = input.over(credential.certificate().as_bytes());
                    padded.resize(Certificate::MAX_LEN, 0);
                    let (opening, q) = (&asking.request()[..33], public.to_bytes());
                    let transcript = spec::hash("relay/transcript", &[&q, opening, &[]]);
                    let key = spec::kdf("relay/certificate", &[&spec::dh(e, &q), &transcript]);
                    [
                        &spec::seal(&key, opening, &padded),
                        &asking.request()[170..],
                    ]
                    .concat()
                }
                _ => {
                    let genuine = verify(asking.request())
                        .unwrap()
                        .answer(b"done", &mut world.rng)
                        .unwrap();
                    let answer = input.over(&genuine);
                    return assert_eq!(asking.open(&answer).is_ok(), answer == genuine);
                }
            };
            assert_eq!(verify(&request).is_ok(), request == asking.request());
        },
    );
}

/// Each `han` frame in its turn, and both stored states.
pub(crate) fn han(data: &[u8]) {
    with(data, |_, input| {
        let mut home = Home::new(1);
        for turn in 0..=input.choice % 5 {
            if turn == 4 {
                home.crash_device();
            }
            _ = home.device.send(b"reading");
            let (question, now) = (home.next_frame(), home.device_now());
            let answer = home.answer(&question).unwrap();
            if turn < input.choice % 5 {
                home.device.receive(&answer, now).unwrap();
            } else {
                _ = home.answer(&input.over(&question));
                _ = home.device.receive(&input.over(&answer), now);
            }
        }
        assert!(home.stored.iter().all(|payload| payload == b"reading") && home.stored.len() <= 1);
        _ = han::Device::from_bytes(
            &input.over(&home.device_disk.take().unwrap_or_default()),
            Default::default(),
        );
        if let Ok(meter) = han::Meter::from_bytes(&input.over(&home.meter_disk)) {
            home.meter = meter;
            _ = home.device.send(b"");
            let question = home.next_frame();
            _ = home.answer(&question);
        }
    });
}

/// Saved sessions, changed outside the seal and inside it.
pub(crate) fn saved(data: &[u8]) {
    with(data, |Fixture { world, runs, .. }, input| {
        let (profile, now) = (&runs[3].0, world.now);
        let mut meter = client(profile);
        meter
            .send_message(&payload::UpMessage::Relay(vec![1; 100]))
            .unwrap();
        let first = world.next_record(&mut meter);
        let record = world.open(&first);
        let message = payload::DownMessage::Relay(vec![2; 100]);
        world.acknowledge(
            &mut meter,
            record,
            Downlink {
                message: Some((1, &message)),
                more: false,
            },
        );
        let second = world.next_frame(&mut meter);

        let owner = &profile.credential;
        let variants = |saved: Bytes, label, context: &[u8]| {
            let key = spec::kdf(label, &[&spec::private(owner), context, &saved[1..33]]);
            let state = input.over(&spec::open(&key, &saved, 33).unwrap());
            [input.over(&saved), spec::seal(&key, &saved[..33], &state)]
        };
        let context = profile.station.certificate().as_bytes();
        for saved in variants(meter.save(&mut world.rng), "storage/meter", context) {
            let mut meter = client(profile);
            if meter.restore(&saved, now).is_ok() {
                meter.poll_transmit(now, &mut world.rng);
            }
        }
        for saved in variants(
            world.station.save(owner, now, &mut world.rng),
            "storage/station",
            &[],
        ) {
            world.crash_station();
            if world.station.restore(&saved, owner, now).is_ok() {
                _ = (world.answer(&first), world.answer(&second));
                world.station.end_sessions(profile.handle);
            }
        }
    });
}

/// Sealed items, notices and receipts, changed outside their MACs and inside them.
pub(crate) fn sealing(data: &[u8]) {
    let Some(input) = Input::of(data) else {
        return;
    };
    // libFuzzer learns whatever is compared, so nothing but its one sample is made under `secret`.
    let [secret, key] =
        [input.choice as u8, 0xff].map(|byte| SeriesKey::from_bytes(&[byte; 32], 5).unwrap());
    match input.choice % 2 {
        0 => sealed_items(&secret, &key, &input),
        _ => receipts(&secret, &key, &input),
    }
}

fn sealed_items(secret: &SeriesKey, key: &SeriesKey, input: &Input<'_>) {
    let samples: [(&[u8], &[u8]); 4] = [
        (
            b"\x05\x00",
            b"\x01\x0a\x00\x03\x6b\x49\xd2\x00\x88\x0e\xfd\x03",
        ),
        (b"\x85\xac\x02", b"\x09\x04\x03\x01\xc8\x01"),
        (b"\x85\x80\x80\x01", b"\x09\x01\x01"),
        (b"\x45\xfe\xff\xff\xff\x0f", b""),
    ];
    let (head, contents) = samples[input.choice / 2 % 4];
    let genuine = spec::sealed_item(secret.expose(), head, contents);
    let forged = input.over(&genuine);
    if let Some(sealed) = Sealed::in_payload(&forged) {
        assert_eq!(secret.open(&sealed).is_ok(), forged.starts_with(&genuine));
    }

    let mut text = input.over(&[head, contents].concat());
    text.truncate(payload::MAX_UPLINK);
    let (head, contents) = text.split_at(head.len().min(text.len()));
    let made = spec::sealed_item(key.expose(), head, contents);
    let Some(sealed) = Sealed::in_payload(&made) else {
        return;
    };
    let is_whole_head = head[1..] == spec::varints(&[sealed.head.number]);
    assert_eq!(
        key.open(&sealed).ok().as_deref(),
        is_whole_head.then_some(contents)
    );
    if is_whole_head && sealed.series_bits == 5 && contents.len() <= MAX_CONTENTS {
        assert_eq!(key.seal(sealed.head, contents).unwrap(), made);
    }
    if let Some(notice) = Notice::from_contents(contents) {
        assert_eq!(notice.to_contents(), contents);
    }
    assert!(payload::Contents::of(contents).items.len() <= payload::MAX_READINGS);
}

fn receipts(secret: &SeriesKey, key: &SeriesKey, input: &Input<'_>) {
    let numbers = spec::varints(&[300, 290, 1, 3, 5, 7, 9, 11, 20, 30, 40, 200, 280, 299]);
    let said = [&b"\x05counter."[..], &numbers].concat();
    let genuine = spec::receipt(secret.expose(), &said);
    let ack = input.over(&spec::item(10, &genuine));
    if let Some(forged) = Receipt::in_downlink(&ack) {
        assert_eq!(secret.read_receipt(forged).is_ok(), forged == genuine);
    }

    let made = spec::receipt(key.expose(), &input.over(&said));
    let read = key.read_receipt(&made);
    assert!(read.iter().all(|read| key.write_receipt(read) == made));

    // No numbers that a meter chooses bring a tally to a state that cannot be sent or stored.
    let mut receipt = read.or_else(|_| secret.read_receipt(&genuine)).unwrap();
    for step in input.rest.chunks_exact(5).take(32) {
        let (how, wide) = (step[0], u32::from_le_bytes(step[1..].try_into().unwrap()));
        // Small numbers fall among the sample's ranges.
        let number = if how & 1 == 0 { wide % 320 } else { wide };
        let head = Head {
            number: number.min(u32::MAX - 1),
            is_urgent: how & 2 != 0,
            asks: false,
        };
        match (how >> 2) & 3 {
            0 => _ = (receipt.tally).give_up(number..number.wrapping_add((how >> 4).into())),
            kind => _ = receipt.tally.note(head, kind != 1),
        }
        let bytes = key.write_receipt(&receipt);
        assert!(bytes.len() <= MAX_RECEIPT);
        assert_eq!(key.read_receipt(&bytes).as_ref(), Ok(&receipt));
    }
}
