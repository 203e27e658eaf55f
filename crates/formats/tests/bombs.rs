//! Archives that expand hugely are refused within a cap on memory. Alone in its binary, since the
//! cap is on the process.

#![cfg(target_os = "linux")]

#[path = "formats/pack.rs"]
mod pack;

use std::io::{self, Read};

use gridseal_formats::{ReadOptions, check};
use rustix::process::{Resource, Rlimit, setrlimit};

use self::pack::*;

const CAP: u64 = 128 << 20;
const HEADER: &[u8] =
    b"<worksheet><sheetData><row><c t='str'><v>time</v></c><c t='str'><v>Wh</v></c></row>";

fn workbook(texts: Packed, sheet: Packed) -> Vec<u8> {
    let [index, links] = workbook_index("", &["name='A'"]);
    zip(&[index, links, texts, sheet])
}

#[test]
fn archives_that_expand_hugely_are_refused_under_a_memory_cap() {
    let cap = Rlimit {
        current: Some(CAP),
        maximum: Some(CAP),
    };
    setrlimit(Resource::Data, cap).unwrap();
    assert!(
        Vec::<u8>::new().try_reserve(CAP as usize).is_err(),
        "the cap does not hold"
    );

    let blank = deflated("a.csv", b"start,Wh\n", &[b'\n'; 1 << 16], 40 << 4);
    let small = Packed {
        size: 1 << 20,
        ..blank.clone()
    };
    let texts = |head: &str, tail: &str, count| {
        deflated(
            "xl/sharedStrings.xml",
            head.as_bytes(),
            tail.as_bytes(),
            count,
        )
    };
    let long_text = format!("<si><t>{}</t></si>", "x".repeat(60_000));
    let sheet = |row: &str, count| deflated("xl/0.xml", HEADER, row.as_bytes(), count);
    let one_text = texts(&format!("<sst>{long_text}</sst>"), "", 0);
    // Bytes that are stored as they are make the archive large enough to be allowed its long texts.
    let padded = stored("xl/0.xml", vec![b' '; 400_000]);
    for (archive, words) in [
        (
            zip(std::slice::from_ref(&blank)),
            "expands to more than the limit of 32 MiB",
        ),
        (
            zip(&[Packed {
                size: u32::MAX - 1,
                ..blank
            }]),
            "expands to more than the limit",
        ),
        (
            zip(std::slice::from_ref(&small)),
            "beyond the size that it claims",
        ),
        (
            zip(&vec![deflated("a.zip", &zip(&[small]), b"", 0); 40]),
            "expands to more than the limit",
        ),
        (
            workbook(texts("<sst>", &long_text, 600), padded),
            "limit of 32 MiB of memory",
        ),
        (
            workbook(
                one_text.clone(),
                sheet("<row><c t='s'><v>0</v></c></row>", 1000),
            ),
            "limit of 4 times",
        ),
        (
            workbook(one_text, sheet("<row><c r='XFD1'><v>1</v></c></row>", 1000)),
            "limit of 4 times",
        ),
    ] {
        let refusal = check(&archive[..], &ReadOptions::default())
            .unwrap_err()
            .to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
    let endless = check(
        b"PK\x03\x04".as_slice().chain(io::repeat(0)),
        &ReadOptions::default(),
    );
    assert!(
        endless
            .unwrap_err()
            .to_string()
            .contains("limit of 32 MiB of memory")
    );
}
