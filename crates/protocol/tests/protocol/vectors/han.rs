//! Between a device and its meter: pairing, a handshake, a record, and a resync.

use crate::home::{DISPLAY, Home, ID};
use crate::spec::*;
use crate::spec_suites::Notes;
use crate::world::START;

/// Requires one question of the device and one answer of the meter, given their random draws.
fn exchange(home: &mut Home, question: (&[u8], &[&[u8]]), answer: (&[u8], &[&[u8]])) {
    home.store_device();
    let sent = home
        .device
        .poll_transmit(home.device_now(), &mut scripted(question.1));
    assert_eq!(sent.unwrap(), question.0);
    let now = home.meter_now();
    if let Some(record) = home
        .meter
        .receive(question.0, now, &mut scripted(answer.1))
        .unwrap()
    {
        home.meter.acknowledge(record.ticket, DISPLAY, now).unwrap();
    }
    home.store_meter();
    assert_eq!(home.meter.poll_transmit().unwrap(), answer.0);
    home.device.receive(answer.0, home.device_now()).unwrap();
}

pub(super) fn han() -> Notes {
    let (mut notes, mut home) = (Notes::default(), Home::new(1));
    let (id, ks) = (notes.put("ID", ID.0), notes.put("ks", home.code.as_bytes()));
    let (r, password) = (
        notes.put("pairing_R", sample("han pairing R", 32)),
        notes.put("password", "password"),
    );
    let (own_x, y) = (
        notes.put("x", sample("han x", 32)),
        notes.put("y", sample("han y", 32)),
    );
    let (time, stamp) = (
        notes.put("time", START.to_be_bytes()),
        notes.put("T", (START as u32).to_be_bytes()),
    );
    let payload = notes.put("payload", "reading");
    home.device.send(&payload).unwrap();

    let seed = notes.put("seed_0", xor(&r, &hash("han/password", &[&id, &password])));
    let tag = mac(
        8,
        &kdf("han/hello-key", &[&ks]),
        "han/hello",
        &[&id, &x(&own_x)],
    );
    let hello = notes.put("hello", [&[0x30], &id[..], &x(&own_x), &tag].concat());
    let k = notes.put("K", kdf("han/pair", &[&ks, &dh(&own_x, &x(&y))]));
    let mut offer = [&[0x31], &x(&y)[..]].concat();
    offer.extend(mac(
        8,
        &k,
        "han/offer",
        &[&hash("han/pair-transcript", &[&hello, &offer])],
    ));
    exchange(
        &mut home,
        (&hello, &[&r, &own_x]),
        (&notes.put("offer", &offer), &[&y]),
    );
    let transcript = hash("han/pair-transcript", &[&hello, &offer]);
    let sent = seal(
        &kdf("han/seed", &[&k, &transcript]),
        &[&[0x32], &id[..]].concat(),
        &seed,
    );
    let paired = seal(&kdf("han/paired", &[&k, &transcript]), &[0x33], &time);
    exchange(
        &mut home,
        (&notes.put("seed", sent), &[]),
        (&notes.put("paired", paired), &[]),
    );

    let n = notes.put(
        "N",
        mac(32, &seed, "han/otp", &[&(START as u32 / 30).to_be_bytes()]),
    );
    let (r, m) = (
        notes.put("R", sample("han R", 16)),
        notes.put("M", sample("han M", 16)),
    );
    let cid = mask(&r, "han/mask", &[&n, &id, &stamp]);
    let p = notes.put("P", kdf("han/p", &[&n, &cid]));
    let s = mac(8, &n, "han/start", &[&id, &stamp, &cid, &r, &p]);
    let start = notes.put("start", [&[0x34], &id[..], &stamp, &cid, &s].concat());
    let v = mac(8, &p, "han/reply", &[&cid, &stamp, &m]);
    let reply = notes.put("reply", [&[0x35], &stamp[..], &m, &v].concat());
    exchange(&mut home, (&start, &[&r]), (&reply, &[&m]));
    let key = kdf(
        "han/session",
        &[&n, &r, &m, &hash("han/transcript", &[&start, &reply])],
    );
    let step = RecordKeys::new(&notes.put("key", key));
    let ack = step.ack(&notes.put("ack_payload", DISPLAY));
    exchange(
        &mut home,
        (&notes.put("record", step.record(&payload)), &[]),
        (&notes.put("ack", ack), &[]),
    );

    home.crash_device();
    home.device.send(&payload).unwrap();
    let seed_1 = notes.put("seed_1", kdf("han/ratchet", &[&seed]));
    let seed_2 = notes.put("seed_2", kdf("han/ratchet", &[&seed_1]));
    let nonce = sample("han nonce", 16);
    let ask = notes.put("resync_ask", [&[0x36], &id[..], &nonce].concat());
    let [first, second] = [seed_1, seed_2].map(|seed| mac(8, &seed, "han/resync", &[&ask, &time]));
    let answer = notes.put(
        "resync_answer",
        [&[0x37], &time[..], &first, &second].concat(),
    );
    exchange(&mut home, (&ask, &[&nonce]), (&answer, &[]));
    notes
}
