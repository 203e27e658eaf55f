//! A meter's enrolment, and its renewal through its station. The protobuf is spelled out here, and
//! `tests/system/vectors.rs` requires it of the generated code.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use gridseal_protocol::meter::Profile;
use gridseal_protocol::payload::{DownMessage, UpMessage};
use gridseal_protocol::station::{DirectoryEntry, Downlink, MeterKey};
use gridseal_protocol::*;
use sha2::{Digest, Sha256};

use super::services::relay_exchange;
use crate::spec::*;
use crate::spec_suites::Notes;
use crate::world::{DAY, GRACE, START, World, YEAR, client};

const X509_ROOT: &str = "\
    308201843082012ba00302010202143f5dccb301385b9726891245857848fad828d8c1300a06082a8648ce3d0403\
    0230173115301306035504030c0c4578616d706c6520726f6f743020170d3236313232313136303932385a180f32\
    303536313231333136303932385a30173115301306035504030c0c4578616d706c6520726f6f743059301306072a\
    8648ce3d020106082a8648ce3d030107034200049210f4709d349e0877360ddd83aec89116558569e9e25464b082\
    e7f3f8b8c94dc5389d7a5e12b7714e4d2b06f8540849319309ed732015ed4cddecd60eff6740a3533051301d0603\
    551d0e0416041469af12c849a386f8c9daafe6df2192c2ad51efc1301f0603551d2304183016801469af12c849a3\
    86f8c9daafe6df2192c2ad51efc1300f0603551d130101ff040530030101ff300a06082a8648ce3d040302034700\
    3044022054950085394cf37895d6cb50b8772ec05c00f9c68fe3c6e8f03a5f8642c9c40b02204a744c6789367562\
    6820ddb56b14a052f8c15612d6e9d7221732586a4877ac23";
const HANDLE: &[u8] = b"a handle";
const REVISION: u64 = 7;
const SERIES: u64 = START + 0xe5;
const METER_ROLE: u64 = 6;
/// How much of a message fits in a record, and in an ack that also says "more waiting".
const PART_UP: usize = 91;
const PART_DOWN: usize = 97;

/// A protobuf field that holds a number or a flag.
fn number(field: u32, value: u64) -> Bytes {
    varints(&[field << 3, value.try_into().unwrap()])
}

/// A protobuf field that holds bytes, text or a message.
fn bytes(field: u32, value: &[u8]) -> Bytes {
    [&varints(&[field << 3 | 2, value.len() as u32]), value].concat()
}

/// Notes `k` and its request, and gives that, the `Grant` that answers it, and the credential.
fn certify(world: &mut World, notes: &mut Notes, context: &[u8]) -> (Bytes, Bytes, Credential) {
    let k = notes.put("k", hash("vector", &[context]));
    let proof = sign(&k, "request", &[&public(&k), context]);
    let request = notes.put("key_request", [public(&k), proof].concat());
    let proven = Request::from_bytes(&request).unwrap().verify(context);
    let (ca, now) = (&mut world.ca, world.now.unix);
    let identity = Identity {
        entity: Entity::Meter,
        name: "flat-12",
        purpose: Purpose::Suite(Suite::Peas),
        serial: Serial::generate(&mut ca.rng),
        issued: now,
        expires: now + YEAR,
    };
    let issued = (ca.key.issue(&proven.unwrap(), &identity, &mut ca.rng)).unwrap();
    let grant = [
        bytes(2, &issued.to_bytes()),
        number(3, now),
        number(4, now + YEAR),
        bytes(5, &identity.serial.0),
    ];
    let secret = RequestSecret::from_bytes(&k).unwrap();
    let credential = secret.accept(&issued, &ca.public).unwrap();
    notes.put("d", private(&credential));
    (request, grant.concat(), credential)
}

fn meter_profile(world: &World) -> Bytes {
    let certificate = |purpose| world.credential(purpose).certificate().as_bytes();
    let provider_key = public(&sample("provider", 32));
    [
        number(1, REVISION),
        bytes(2, HANDLE),
        bytes(3, b"acme"),
        bytes(4, b"north.example:7402"),
        bytes(5, certificate(Purpose::Suite(Suite::Peas))),
        bytes(6, certificate(Purpose::Time)),
        bytes(7, world.neighbourhood.as_bytes()),
        bytes(9, &public(&sample("registry", 32))),
        bytes(20, &[number(1, SERIES), bytes(2, &provider_key)].concat()),
    ]
    .concat()
}

fn enrol(world: &mut World) -> (Notes, Profile) {
    let mut notes = Notes::default();
    let secret = notes.put("secret", sample("token", 24));
    let root = notes.put("x509_root", hex::decode(X509_ROOT).unwrap());
    let token = [
        bytes(1, b"registry.example:7401"),
        bytes(2, &Sha256::digest(&root)),
        bytes(3, &secret),
        number(4, METER_ROLE),
    ];
    let token = notes.put("JoinToken", token.concat());
    notes.put(
        "token",
        format!("gs1_{}", BASE64_URL_SAFE_NO_PAD.encode(token)),
    );

    let context = notes.put("context", Sha256::digest(&secret));
    let (request, grant, credential) = certify(world, &mut notes, &context);
    let request = [
        bytes(1, &secret),
        bytes(2, &bytes(2, &request)),
        number(20, 1),
        number(40, 1),
    ];
    notes.put("EnrollRequest", request.concat());
    let trust = [
        bytes(1, &root),
        bytes(2, &world.ca.public.to_bytes()),
        bytes(3, &public(&sample("revocations", 32))),
        number(4, GRACE),
    ];
    let response = [
        bytes(1, b"flat-12"),
        bytes(2, &grant),
        bytes(3, &trust.concat()),
        number(4, START),
        bytes(5, &meter_profile(world)),
    ];
    notes.put("EnrollResponse", response.concat());

    let handle = Handle::from_bytes(HANDLE).unwrap();
    let entry = DirectoryEntry {
        suite: Suite::Peas,
        current: MeterKey::new(credential.certified_key().clone(), START + YEAR + GRACE),
        previous: None,
    };
    world.directory.insert(handle, entry);
    (notes, world.profile(handle, credential))
}

pub(super) fn enrolment() -> Notes {
    enrol(&mut World::new()).0
}

/// The items that carry a relay message.
fn parts(body: &[u8], room: usize) -> Vec<Bytes> {
    let message = [&[1], body].concat();
    let part = |(index, data): (usize, &[u8])| {
        let offset = index * room;
        let is_last = offset + data.len() == message.len();
        let position = offset as u16 | u16::from(is_last) << 15;
        item(5, &[&position.to_be_bytes(), data].concat())
    };
    message.chunks(room).enumerate().map(part).collect()
}

pub(super) fn renewal() -> Notes {
    let (mut world, mut notes) = (World::new(), Notes::default());
    let (_, profile) = enrol(&mut world);
    world.advance_secs(240 * DAY);
    let (request, grant, _) = certify(&mut world, &mut notes, b"renew");
    let question = [
        number(1, REVISION),
        bytes(2, &request),
        number(20, 1),
        number(21, SERIES),
        number(40, 0),
    ];
    let news = [
        bytes(1, &meter_profile(&world)),
        bytes(2, &grant),
        number(3, world.now.unix),
    ];
    let (holder, bodies) = (&profile.credential, [question.concat(), news.concat()]);
    (notes.0).extend(relay_exchange("renewal", holder, &world.ca.public, bodies).0);
    let [request, answer] = notes.all(["request", "answer"]);

    let (mut meter, mut arrived) = (client(&profile), None);
    let request_message = UpMessage::Relay(request.clone());
    meter.send_message(&request_message).unwrap();
    for (index, payload) in parts(&request, PART_UP).iter().enumerate() {
        let frame = world.next_record(&mut meter);
        let record = world.open(&frame);
        let name = format!("record_payload_{index}").leak();
        assert_eq!(record.payload, notes.put(name, payload));
        arrived = record.message.clone();
        world.acknowledge(&mut meter, record, Downlink::default());
    }
    assert_eq!(arrived, Some(request_message));

    let (answer_message, mut arrived) = (DownMessage::Relay(answer.clone()), None);
    for (index, part) in parts(&answer, PART_DOWN).into_iter().enumerate() {
        meter.send(&[]).unwrap();
        let frame = world.next_record(&mut meter);
        let poll = world.open(&frame);
        let downlink = Downlink {
            message: (index == 0).then_some((0, &answer_message)),
            more: true,
        };
        let ack = world.acknowledge(&mut meter, poll, downlink);
        let name = format!("ack_payload_{index}").leak();
        assert_eq!(ack.payload, notes.put(name, [part, item(6, &[])].concat()));
        arrived = ack.message;
    }
    assert_eq!(arrived, Some(answer_message));
    notes
}
