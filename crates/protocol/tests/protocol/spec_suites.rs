//! The four handshakes as `docs/protocol.md` states them, with every secret in view.

use std::collections::BTreeMap;

use gridseal_protocol::Suite;
use gridseal_protocol::curve::Backend;
use gridseal_protocol::meter::Profile;

use crate::spec::*;
use crate::world::World;

/// Every input, intermediate value and frame of one run, by name.
#[derive(Default)]
pub(crate) struct Notes(pub(crate) BTreeMap<&'static str, Bytes>);

impl Notes {
    pub(crate) fn put(&mut self, name: &'static str, value: impl AsRef<[u8]>) -> Bytes {
        self.0.insert(name, value.as_ref().to_vec());
        value.as_ref().to_vec()
    }

    pub(crate) fn all<const N: usize>(&self, names: [&str; N]) -> [Bytes; N] {
        names.map(|name| self[name].clone())
    }

    /// TH of a meter suite.
    pub(crate) fn transcript(&self, suite: Suite, start: &[u8], reply: &[u8]) -> Bytes {
        let parts = [
            &self["meter_certificate"],
            &self["station_certificate"],
            start,
            reply,
        ];
        hash(&format!("{suite}/transcript"), &parts)
    }
}

impl std::ops::Index<&str> for Notes {
    type Output = Bytes;

    fn index(&self, name: &str) -> &Bytes {
        &self.0[name]
    }
}

/// Appends the filter.
pub(crate) fn filtered(suite: Suite, neighbourhood: &[u8], head: &[u8]) -> Bytes {
    [
        head,
        &mac(4, neighbourhood, &format!("{suite}/filter"), &[head]),
    ]
    .concat()
}

/// The handshake of `profile` at the world's present time, with fixed ephemerals `e` and `f`.
pub(crate) fn handshake<B: Backend>(world: &World<B>, profile: &Profile) -> Notes {
    let (meter, suite) = (
        profile.credential.certificate(),
        world.directory[&profile.handle].suite,
    );
    let station = world.credential(meter.purpose());
    let mut notes = Notes::default();
    notes.put("meter_certificate", meter.as_bytes());
    notes.put("station_certificate", station.certificate().as_bytes());
    notes.put("serial", meter.serial().0);
    notes.put("handle", profile.handle.0);
    notes.put("NK", profile.neighbourhood.as_bytes());
    let (d_m, d_s) = (
        notes.put("d_m", private(&profile.credential)),
        notes.put("d_s", private(station)),
    );
    notes.put("Q_m", public(&d_m));
    notes.put("Q_s", public(&d_s));
    let (e, f) = (
        notes.put("e", sample(&format!("{suite} e"), 32)),
        notes.put("f", sample(&format!("{suite} f"), 32)),
    );
    let (big_e, big_f) = (notes.put("E", x(&e)), notes.put("F", x(&f)));
    let t1 = notes.put("T1", (world.now.unix as u32).to_be_bytes());
    let t2 = notes.put("T2", (world.now.unix as u32 + 1).to_be_bytes());
    notes.put("ee", dh(&e, &big_f));
    let kind = 0x22 + 2 * suite as u8;
    let (start, reply) = (
        [&[kind], &big_e[..], &t1].concat(),
        [&[kind + 1], &big_f[..], &t2].concat(),
    );
    match suite {
        Suite::Peas => peas(&mut notes, start, reply),
        Suite::Laka => laka(&mut notes, &world.master.to_bytes()[..], start, reply),
        Suite::Salem => salem(&mut notes, start, reply),
        Suite::Ban => ban(&mut notes, start, reply),
    }
    notes
}

fn es_and_se(notes: &mut Notes) -> [Bytes; 2] {
    [
        notes.put("es", dh(&notes["e"], &notes["Q_s"])),
        notes.put("se", dh(&notes["f"], &notes["Q_m"])),
    ]
}

/// Notes the finished reply, and gives TH over both frames.
fn close(notes: &mut Notes, suite: Suite, reply: &[u8]) -> Bytes {
    notes.put("reply", reply);
    notes.put("TH", notes.transcript(suite, &notes["start"], reply))
}

fn peas(notes: &mut Notes, mut start: Bytes, mut reply: Bytes) {
    let [es, se] = es_and_se(notes);
    let [e, t1, handle, serial, nk, ee] = notes.all(["E", "T1", "handle", "serial", "NK", "ee"]);
    start.extend(mask(&handle, "peas/mask", &[&es, &e]));
    start.extend(mac(
        8,
        &kdf("peas/start-key", &[&es]),
        "peas/start",
        &[&e, &t1, &handle, &serial],
    ));
    let start = notes.put("start", filtered(Suite::Peas, &nk, &start));
    let transcript = notes.transcript(Suite::Peas, &start, &reply);
    reply.extend(mac(
        8,
        &kdf("peas/reply-key", &[&es, &se, &ee]),
        "peas/reply",
        &[&transcript],
    ));
    let transcript = close(notes, Suite::Peas, &reply);
    notes.put("key", kdf("peas/session", &[&es, &se, &ee, &transcript]));
}

fn laka(notes: &mut Notes, master: &[u8], mut start: Bytes, reply: Bytes) {
    let [e, f, t1, t2, handle, smid, nk, ee] =
        notes.all(["E", "F", "T1", "T2", "handle", "serial", "NK", "ee"]);
    let sum = scalar(&notes.put("Mk", master)) + scalar(&hash("laka/sigma", &[&smid]));
    let smpr = notes.put("SMpr", compressed(G * sum.invert().unwrap()));
    let st = notes.put("ST", kdf("laka/token", &[master, &handle, &smid]));
    let b = notes.put("B", dh(&notes["e"], &smpr));
    let l1 = notes.put("L1", kdf("laka/l1", &[&b, &smid, &nk, &e, &t1]));
    start.extend(mask(&handle, "laka/mask", &[&nk, &e]));
    let mut start = seal(&kdf("laka/q1", &[&st, &e, &t1]), &start, &smid);
    start.extend(mac(
        8,
        &l1,
        "laka/start",
        &[&notes.transcript(Suite::Laka, &start, &[])],
    ));
    let start = notes.put("start", filtered(Suite::Laka, &nk, &start));
    let mut reply = seal(&kdf("laka/q2", &[&st, &e, &f, &t2]), &reply, &[]);
    let transcript = notes.transcript(Suite::Laka, &start, &reply);
    reply.extend(mac(
        8,
        &kdf("laka/reply-key", &[&l1, &ee]),
        "laka/reply",
        &[&transcript],
    ));
    let transcript = close(notes, Suite::Laka, &reply);
    notes.put("key", kdf("laka/session", &[&ee, &l1, &st, &transcript]));
}

fn salem(notes: &mut Notes, mut start: Bytes, mut reply: Bytes) {
    let [es, se] = es_and_se(notes);
    let [e, t1, handle, nk, ee] = notes.all(["E", "T1", "handle", "NK", "ee"]);
    let [meter, station] = notes.all(["meter_certificate", "station_certificate"]);
    let signature = notes.put(
        "meter_signature",
        sign(&notes["d_m"], "salem/start", &[&e, &t1, &meter, &station]),
    );
    start.extend(mask(
        &[handle, signature].concat(),
        "salem/start-mask",
        &[&es, &e, &t1],
    ));
    let start = notes.put("start", filtered(Suite::Salem, &nk, &start));
    let transcript = notes.transcript(Suite::Salem, &start, &reply);
    let signature = notes.put(
        "station_signature",
        sign(&notes["d_s"], "salem/reply", &[&transcript]),
    );
    reply.extend(mask(
        &[&station[3..11], &signature].concat(),
        "salem/reply-mask",
        &[&se, &ee, &transcript],
    ));
    let transcript = close(notes, Suite::Salem, &reply);
    notes.put("key", kdf("salem/session", &[&es, &se, &ee, &transcript]));
}

fn ban(notes: &mut Notes, mut start: Bytes, mut reply: Bytes) {
    let [e, handle, nk, ee] = notes.all(["E", "handle", "NK", "ee"]);
    let ss = notes.put("ss", dh(&notes["d_m"], &notes["Q_s"]));
    let k = notes.put("K", kdf("ban/static", &[&ss]));
    start.extend(mask(&handle, "ban/mask", &[&nk, &e]));
    start.extend(mac(
        8,
        &k,
        "ban/start",
        &[&notes.transcript(Suite::Ban, &start, &[])],
    ));
    let start = notes.put("start", filtered(Suite::Ban, &nk, &start));
    let transcript = notes.transcript(Suite::Ban, &start, &reply);
    reply.extend(mac(
        8,
        &kdf("ban/reply-key", &[&k, &ee]),
        "ban/reply",
        &[&transcript],
    ));
    let transcript = close(notes, Suite::Ban, &reply);
    notes.put("key", kdf("ban/session", &[&ee, &k, &transcript]));
}
