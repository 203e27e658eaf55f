//! Linky's TIC.

use gridseal_ports::{Content, Settings};
use gridseal_protocol::reading::Quantity::{Export, Import};

use crate::frames::*;
use crate::support::*;

fn replaced(bytes: &[u8], from: &str, to: &str) -> Vec<u8> {
    String::from_utf8_lossy(bytes).replace(from, to).into()
}

#[test]
fn standard_mode_has_totals_and_a_clock() {
    let found = telegram(&tic(&standard_lines(1234, 0)), &Settings::default());
    assert_eq!(
        (registers(&found, Import), registers(&found, Export)),
        (vec![(0, 1_234_000)], vec![(0, 7000)])
    );
    assert_eq!(
        (found.id.as_deref(), found.time),
        (Some("012345678901"), at("2024-07-01T10:00Z"))
    );
    let time = |letter| {
        telegram(
            &tic(&replaced(&standard_lines(1, 0), "E24", letter)),
            &Settings::default(),
        )
        .time
    };
    assert_eq!([time("H24"), time("e24")], [at("2024-07-01T11:00Z"), None]);
}

#[test]
fn any_checksum_is_read_even_a_space() {
    let values = 1_999_990..2_000_000;
    let frames: Vec<_> = (10_151_170..10_151_190)
        .chain(values)
        .map(|wh| (wh, tic(&historic_lines(wh))))
        .collect();
    assert!(
        frames
            .iter()
            .any(|(_, frame)| frame.windows(3).any(|end| end == b"  \r"))
    );
    for (wh, frame) in frames {
        assert_eq!(imports(&frame, &Settings::default()), [u64::from(wh)]);
    }
}

#[test]
fn a_contract_needs_all_of_its_registers_but_no_other_group() {
    let frame = tic(b"ADCO 012345678901\nHCHC 000000010\nHCHP 000000020\nPAPP 00740");
    let tariffs = |bytes: &[u8]| registers(&telegram(bytes, &Settings::default()), Import);
    assert_eq!(
        tariffs(&replaced(&frame, "00740", "00741")),
        [(1, 10_000), (2, 20_000)]
    );
    assert_dropped(
        &replaced(&frame, "00020", "00021"),
        &Settings::default(),
        "checksum",
    );
    assert_dropped(
        &tic(b"ADCO 012345678901\nBASE 00000010"),
        &Settings::default(),
        "missing",
    );
}

#[test]
fn short_and_interrupted_frames_stop_nothing() {
    let (short, whole) = (
        tic(b"ADIR1 061\nADCO 012345678901\nIINST1 061"),
        tic(&historic_lines(5)),
    );
    assert_eq!(decode(&short, &Settings::default()), [Content::NoEnergy]);
    assert_eq!(
        imports(
            &[&whole[..45], &[4], &short, &whole].concat(),
            &Settings::default()
        ),
        [5]
    );
}
