//! Endless and hostile inputs.

use std::io::{self, Read};

use gridseal_formats::{Error, ReadOptions};
use gridseal_protocol::reading::Quantity::Import;

use crate::support::*;

/// `head`, then `tail` for ever. Fails the test if it is read far beyond any limit.
struct Endless {
    head: Vec<u8>,
    tail: Vec<u8>,
    position: usize,
    budget: usize,
}

impl Read for Endless {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        assert!(
            self.position < self.budget,
            "still reading after {} bytes",
            self.position
        );
        for byte in buffer.iter_mut() {
            let in_tail = || self.tail[(self.position - self.head.len()) % self.tail.len()];
            *byte = self
                .head
                .get(self.position)
                .copied()
                .unwrap_or_else(in_tail);
            self.position += 1;
        }
        Ok(buffer.len())
    }
}

#[track_caller]
fn assert_limit(head: &str, tail: &str, budget_kib: usize, limit: &str) {
    let input = Endless {
        head: head.into(),
        tail: tail.into(),
        position: 0,
        budget: budget_kib * 1024,
    };
    match try_read(input, &ReadOptions::default()) {
        Err(Error::Limit(message)) => assert!(message.contains(limit), "{message}"),
        other => panic!("{other:?}"),
    }
}

#[test]
fn an_endless_line_is_refused() {
    for head in ["", "time,kWh\n\"", "100,NEM12,,,\n300,"] {
        assert_limit(head, "1,", 100, "64 KiB");
    }
}

#[test]
fn an_endless_telegram_is_refused_and_a_long_one_dropped() {
    for tail in ["1-0:1.8.1(000001.000*kWh)\r\n", "0", "/TST5\r\n"] {
        assert_limit("/TST5\r\n\r\n", tail, 300, "256 KiB");
    }
    let long = telegram(&format!("0-0:96.13.0({})", "0".repeat(17_000)));
    let found = read(long + &simple_telegram("A", "240110120000W", 7));
    assert_eq!((found.values(Import), found.problems.len()), (vec![7], 1));
    assert!(found.problems[0].message.contains("16 KiB"));
}

#[test]
fn deep_or_endless_xml_is_refused() {
    assert_limit("<feed>", "<a>", 20, "32 elements");
    for (head, tail) in [
        ("<feed>", "x"),
        ("<feed><a b=\"", "x"),
        ("<feed><!--", "x"),
        ("<?xml?><!DOCTYPE a [", "<!ENTITY a 'b'>"),
    ] {
        assert_limit(head, tail, 100, "64 KiB");
    }
    assert_limit("<feed>", "&amp;", 400, "64 KiB");
    assert_limit(
        "<feed><entry>",
        "<link rel='related' href='a'/>",
        200,
        "256 KiB",
    );
    assert_limit("<feed><entry>", "<IntervalReading/>", 2200, "110000 values");
}

#[test]
fn entities_are_never_expanded() {
    let options = ReadOptions::default();
    assert_refused(
        "<!DOCTYPE feed [<!ENTITY a 'aa'><!ENTITY b '&a;&a;'>]><feed>&b;</feed>",
        &options,
        "DOCTYPE is not allowed",
    );
    assert_refused("<feed>&b;</feed>", &options, "entity \"b\" is not allowed");
}

#[test]
fn what_is_not_meter_data_is_named() {
    for (input, words) in [(&b" \n"[..], "empty"), (b"PK\x03\x04....", "ZIP")] {
        assert_refused(input, &ReadOptions::default(), words);
    }
}
