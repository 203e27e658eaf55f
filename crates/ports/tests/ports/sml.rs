//! SML.

use crc::{CRC_16_KERMIT, Crc};
use gridseal_ports::{Content, Settings};
use gridseal_protocol::reading::Quantity::Import;

use crate::frames::*;
use crate::support::*;

#[test]
fn scalers_are_exact_and_the_id_is_as_printed_on_the_meter() {
    let entries = [
        sml_entry(1, 1, -4, 123_456_785),
        sml_entry(1, 2, 3, 2043),
        sml_entry(16, 0, 0, -5),
    ];
    let found = telegram(&sml_frame(&sml_list(&entries)), &Settings::default());
    assert_eq!(
        registers(&found, Import),
        [(1, 12_345_679), (2, 2_043_000_000)]
    );
    assert_eq!(found.id.as_deref(), Some("1TST0000012345"));
}

#[test]
fn an_escape_may_be_data() {
    // The second entry puts the first one's value at each position within a word.
    for shift in 0..4 {
        let filler = [&[0x71, 1 + shift][..], &vec![b'x'; shift.into()]].concat();
        let frame = sml_frame(&sml_list(&[filler, sml_entry(1, 0, -3, 0x1b1b_1b1b)]));
        assert_eq!(
            registers(&telegram(&frame, &Settings::default()), Import),
            [(0, 0x1b1b_1b1b)]
        );
    }
}

#[test]
fn holleys_crc_is_accepted_and_a_wrong_one_is_not() {
    let frame = sml_frame(&sml_messages(5));
    let covered = &frame[..frame.len() - 2];
    let kermit = Crc::<u16>::new(&CRC_16_KERMIT).checksum(covered);
    assert_eq!(
        imports(
            &[covered, &kermit.to_be_bytes()].concat(),
            &Settings::default()
        ),
        [5]
    );
    assert_dropped(&[covered, &[0, 0]].concat(), &Settings::default(), "CRC");
}

#[test]
fn a_negative_register_is_refused_and_a_list_without_energy_is_told() {
    assert_dropped(
        &sml_frame(&sml_list(&[sml_entry(1, 0, 0, -1)])),
        &Settings::default(),
        "negative",
    );
    assert_eq!(
        decode(&sml_frame(&sml_list(&[])), &Settings::default()),
        [Content::NoEnergy]
    );
}
