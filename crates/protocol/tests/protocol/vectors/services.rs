//! Credentials, and what the services sign and exchange.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use gridseal_protocol::command::{Body, Command, SignedCommand};
use gridseal_protocol::*;

use crate::spec::*;
use crate::spec_suites::Notes;
use crate::world::{Authority, START, YEAR};

pub(super) fn credential() -> Notes {
    let mut notes = Notes::default();
    let (s, k) = (
        notes.put("s", sample("s", 32)),
        notes.put("k", sample("k", 32)),
    );
    let (big_k, context) = (
        notes.put("K", public(&k)),
        notes.put("context", sample("context", 32)),
    );
    let request = notes.put(
        "request",
        [big_k.clone(), sign(&k, "request", &[&big_k, &context])].concat(),
    );
    let serial = Serial(*b"12345678");
    let times = [START, START + YEAR].map(u64::to_be_bytes);
    let id = notes.put(
        "ID",
        [
            &[1, 1, 1],
            &serial.0[..],
            times.as_flattened(),
            &[7],
            b"flat-12",
        ]
        .concat(),
    );
    let fresh = sample("fresh", 32);
    let a = notes.put(
        "a",
        kdf("issue", &[&s, &[&id[..], &big_k].concat(), &fresh]),
    );
    let c = notes.put("C", compressed(point(&big_k) + G * scalar(&a)));
    let h = scalar(&notes.put("h", hash("certificate", &[&id, &c])));
    let r = notes.put("r", scalar_bytes(scalar(&a) + scalar(&s) * h));
    let d = notes.put("d", scalar_bytes(scalar(&k) + scalar(&r)));
    let pk = notes.put("PK", public(&s));
    let q = notes.put("Q", compressed(point(&c) + point(&pk) * h));

    let (ca, secret) = (
        CaKey::from_bytes(&s).unwrap(),
        RequestSecret::from_bytes(&k).unwrap(),
    );
    assert_eq!(secret.request(&context).to_bytes(), request);
    let proven = Request::from_bytes(&request)
        .unwrap()
        .verify(&context)
        .unwrap();
    let (entity, purpose) = (Entity::Meter, Purpose::Suite(Suite::Peas));
    let identity = Identity {
        entity,
        name: "flat-12",
        purpose,
        serial,
        issued: START,
        expires: START + YEAR,
    };
    let issued = ca
        .issue(&proven, &identity, &mut scripted(&[&fresh]))
        .unwrap();
    assert_eq!(issued.to_bytes(), notes.put("issued", [id, c, r].concat()));
    let credential = secret.accept(&issued, &ca.public_key()).unwrap();
    assert_eq!(private(&credential), d);
    assert_eq!(credential.certified_key().public_key().to_bytes()[..], q);
    notes
}

pub(super) fn revocations() -> Notes {
    let mut notes = Notes::default();
    let key = notes.put("private_key", sample("revocations", 32));
    notes.put("public_key", public(&key));
    let [number, issued, drop_after] = [7, START, START + YEAR].map(u64::to_be_bytes);
    let mut list = [
        &[1],
        &number[..],
        &issued,
        &[0, 0, 0, 2],
        &[1; 8],
        &drop_after,
        &[2; 8],
        &drop_after,
    ]
    .concat();
    list.extend(sign(&key, "revocations", &[&list]));

    let entries = [2, 1].map(|byte| Revocation {
        serial: Serial([byte; 8]),
        drop_after: START + YEAR,
    });
    let signed = RevocationList::sign(&SecretKey::from_bytes(&key).unwrap(), 7, START, entries);
    assert_eq!(signed.unwrap().to_bytes(), notes.put("list", list));
    notes
}

pub(super) fn command() -> Notes {
    let (mut notes, mut ca) = (Notes::default(), Authority::new(1));
    let signer = ca.credential(Entity::Provider, "acme", Purpose::Command);
    notes.put("PK", ca.public.to_bytes());
    let (d, meter) = (notes.put("d", private(&signer)), Serial(*b"12345678"));
    let bodies: [(_, _, &[u8]); 6] = [
        ("disconnect", Body::Disconnect, &[1]),
        ("reconnect", Body::Reconnect, &[2]),
        ("set_tariff_2", Body::SetTariff(2), &[3, 2]),
        (
            "set_load_limit_3000",
            Body::SetLoadLimit(3000),
            &[4, 0, 0, 0x0b, 0xb8],
        ),
        (
            "set_reporting_interval_900",
            Body::SetReportingInterval(900),
            &[5, 0, 0, 3, 0x84],
        ),
        ("read_now", Body::ReadNow, &[6]),
    ];
    for (number, (name, body, encoded)) in (1..).zip(bodies) {
        let numbers = [number, START + 3600].map(u64::to_be_bytes);
        let mut bytes = [
            &[1],
            signer.certificate().as_bytes(),
            &meter.0,
            numbers.as_flattened(),
            encoded,
        ]
        .concat();
        bytes.extend(sign(&d, "command", &[&bytes]));
        let signed = SignedCommand::sign(
            &signer,
            &Command {
                meter,
                number,
                expires: START + 3600,
                body,
            },
        )
        .unwrap();
        assert_eq!(
            (signed.as_bytes(), signed.body()),
            (&notes.put(name, bytes)[..], Some(body))
        );
    }
    notes
}

/// One link frame, and its b.
fn greeting(
    kind: u8,
    label: &str,
    own: &Credential,
    binding: &[u8],
    x_own: &[u8],
) -> (Bytes, Bytes) {
    let (d, time) = (private(own), (START as u32).to_be_bytes());
    let mut frame = [&[kind], own.certificate().as_bytes(), &time, &x(x_own)].concat();
    let b = kdf("link/nonce", &[&d, binding, &frame, &sample(label, 32)]);
    frame.extend(public(&b));
    frame.extend(scalar_bytes(
        scalar(&b) + scalar(&d) * scalar(&hash(label, &[binding, &frame])),
    ));
    (frame, b)
}

pub(super) fn link() -> Notes {
    let (mut notes, mut ca) = (Notes::default(), Authority::new(1));
    let gateway = ca.credential(Entity::Gateway, "north", Purpose::Link);
    let aggregator = ca.credential(Entity::Aggregator, "city", Purpose::Link);
    notes.put("PK", ca.public.to_bytes());
    notes.put("d1", private(&gateway));
    notes.put("d2", private(&aggregator));
    let (x1, x2) = (
        notes.put("x1", sample("x1", 32)),
        notes.put("x2", sample("x2", 32)),
    );
    let (hello, b1) = greeting(0x2c, "link/hello", &gateway, b"city", &x1);
    let (welcome, b2) = greeting(0x2d, "link/welcome", &aggregator, &hello, &x2);
    notes.put("b1", b1);
    notes.put("b2", b2);
    let (shared, transcript) = (
        dh(&x1, &x(&x2)),
        hash("link/transcript", &[&hello, &welcome]),
    );
    let up = notes.put(
        "initiator_key",
        kdf("link/initiator", &[&shared, &transcript]),
    );
    let down = notes.put(
        "responder_key",
        kdf("link/responder", &[&shared, &transcript]),
    );
    let message = notes.put("message", "readings");
    let sealed = |key: &[u8], count: u8| {
        let (mut text, mut nonce) = (message.clone(), [0; 12]);
        nonce[11] = count;
        let cipher = Aes256Gcm::new_from_slice(key).unwrap();
        let tag = cipher.encrypt_inout_detached(&nonce.into(), &[], text.as_mut_slice().into());
        [&text[..], &tag.unwrap()].concat()
    };

    let rng = &mut scripted(&[
        &x1,
        &sample("link/hello", 32),
        &x2,
        &sample("link/welcome", 32),
    ]);
    let initiator = link::Initiator::new(&gateway, "city", START, rng).unwrap();
    assert_eq!(initiator.hello(), notes.put("hello", &hello));
    let accepted = link::Hello::parse(&hello)
        .unwrap()
        .accept(&aggregator, &ca.public, START, rng);
    let (pending, sent) = accepted.unwrap();
    assert_eq!(sent, notes.put("welcome", welcome));
    let (mut sealer, _) = initiator
        .finish(link::Welcome::parse(&sent).unwrap(), &ca.public, START)
        .unwrap();
    assert_eq!(
        sealer.seal(&message).unwrap(),
        notes.put("initiator_sealed_0", sealed(&up, 0))
    );
    assert_eq!(
        sealer.seal(&message).unwrap(),
        notes.put("initiator_sealed_1", sealed(&up, 1))
    );
    let (mut sealer, ..) = pending.confirm(&sealed(&up, 0)).unwrap();
    assert_eq!(
        sealer.seal(&message).unwrap(),
        notes.put("responder_sealed_0", sealed(&down, 0))
    );
    notes
}

pub(super) fn relay() -> Notes {
    let mut ca = Authority::new(1);
    let meter = ca.credential(Entity::Meter, "flat-12", Purpose::Suite(Suite::Peas));
    let bodies = ["renew", "renewed"].map(Bytes::from);
    relay_exchange("relay", &meter, &ca.public, bodies)
}

/// A request and its answer around the two bodies. The ephemeral keys follow from `name`.
pub(super) fn relay_exchange(
    name: &str,
    meter: &Credential,
    ca: &CaPublicKey,
    [question, body]: [Bytes; 2],
) -> Notes {
    let mut notes = Notes::default();
    let (d_m, d_r) = (
        notes.put("d_m", private(meter)),
        notes.put("d_r", sample("registry", 32)),
    );
    let (e, f) = (
        notes.put("e", sample(&format!("{name} e"), 32)),
        notes.put("f", sample(&format!("{name} f"), 32)),
    );
    let (q_r, question, body) = (
        notes.put("Q_r", public(&d_r)),
        notes.put("request_body", question),
        notes.put("answer_body", body),
    );
    let transcript =
        |request: &[u8], answer: &[u8]| hash("relay/transcript", &[&q_r, request, answer]);
    let (es, ss, ee, se) = (
        dh(&e, &q_r),
        dh(&d_m, &q_r),
        dh(&e, &x(&f)),
        dh(&d_m, &x(&f)),
    );
    let mut padded = notes.put("meter_certificate", meter.certificate().as_bytes());
    padded.resize(125, 0);
    let request = [&[0x2e], &x(&e)[..]].concat();
    let request = seal(
        &kdf("relay/certificate", &[&es, &transcript(&request, &[])]),
        &request,
        &padded,
    );
    let request = seal(
        &kdf("relay/request", &[&es, &ss, &transcript(&request, &[])]),
        &request,
        &question,
    );
    let answer = [&[0x2f], &x(&f)[..]].concat();
    let answer = seal(
        &kdf(
            "relay/answer",
            &[&es, &ss, &ee, &se, &transcript(&request, &answer)],
        ),
        &answer,
        &body,
    );

    let (registry, rng) = (
        SecretKey::from_bytes(&d_r).unwrap(),
        &mut scripted(&[&e, &f]),
    );
    let asking = relay::Asking::new(meter, &registry.public_key(), &question, rng).unwrap();
    assert_eq!(asking.request(), notes.put("request", &request));
    let verified = relay::Unverified::parse(&request, &registry)
        .unwrap()
        .verify(ca)
        .unwrap();
    assert_eq!(
        verified.answer(&body, rng).unwrap(),
        notes.put("answer", answer)
    );
    notes
}
