//! `vectors.json`. Each value is computed from the documented formula, and each frame is then
//! required of the library. Run with `GRIDSEAL_WRITE_VECTORS=1` to add to the file.

mod enrolment;
mod han;
mod sealing;
mod services;
mod sessions;

use std::collections::BTreeMap;

use gridseal_protocol::Suite;
use gridseal_protocol::curve::Portable;

use crate::spec::*;
use crate::spec_suites::Notes;

fn primitives() -> Notes {
    let mut notes = Notes::default();
    let (key, a, b) = (
        notes.put("key", sample("key", 32)),
        notes.put("a", "abc"),
        notes.put("b", [1, 2]),
    );
    notes.put("H(example; a, b)", hash("example", &[&a, &b]));
    notes.put("KDF_40(example; a, b)", kdf_n(40, "example", &[&a, &b]));
    notes.put(
        "MAC_8(key, example; a, b)",
        mac(8, &key, "example", &[&a, &b]),
    );
    notes.put("a | Seal(key; b)", seal(&key, &a, &b));
    notes.put("Sign(key, example; a, b)", sign(&key, "example", &[&a, &b]));
    notes
}

#[test]
fn the_committed_vectors_are_what_the_formulas_and_the_library_give() {
    let suites = Suite::ALL.map(|suite| (suite.name(), sessions::suite::<Portable>(suite)));
    let others = [
        ("primitives", primitives()),
        ("time", sessions::time::<Portable>()),
        ("payload", sessions::payloads()),
        ("seal", sealing::seal()),
        ("credential", services::credential()),
        ("revocations", services::revocations()),
        ("command", services::command()),
        ("link", services::link()),
        ("relay", services::relay()),
        ("enrolment", enrolment::enrolment()),
        ("renewal", enrolment::renewal()),
        ("han", han::han()),
    ];
    let in_hex = |notes: Notes| {
        notes
            .0
            .into_iter()
            .map(|(name, value)| (name, hex::encode(value)))
    };
    let sections = suites.into_iter().chain(others);
    let vectors: BTreeMap<_, BTreeMap<_, _>> = sections
        .map(|(name, notes)| (name, in_hex(notes).collect()))
        .collect();
    let text = serde_json::to_string_pretty(&vectors).unwrap() + "\n";

    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/vectors.json");
    let committed = std::fs::read_to_string(path).unwrap_or_default();
    if std::env::var_os("GRIDSEAL_WRITE_VECTORS").is_some() {
        std::fs::write(path, &text).unwrap();
    }
    assert!(committed == text, "vectors.json was out of date");
}
