//! IEC 62056-21. The tests of `gridseal-formats` cover P1.

use gridseal_ports::{Decoder, Protocol, Settings};
use gridseal_protocol::reading::Quantity::{Export, Import};

use crate::frames::*;
use crate::support::*;

#[test]
fn short_codes_are_read_and_past_periods_are_not() {
    let lines =
        b"F.F(00)\r\n0.0.0(4711)\r\n1.8.1(01.5*kWh)1.8.2(02.5*kWh)\r\n1.8.1*03(00.5*kWh)\r\n\
        1.8.2&12(00.7*kWh)\r\n1.8.3()\r\n1-1:2.8.0*255(0.001*MWh)\r\n1.6.0(2.4*kW)(1703100930)\r\n";
    let found = telegram(&mode_c(lines), &Settings::default());
    assert_eq!(registers(&found, Import), [(1, 1_500_000), (2, 2_500_000)]);
    assert_eq!(
        (registers(&found, Export), found.id.as_deref()),
        (vec![(0, 1_000_000)], Some("4711"))
    );
}

#[test]
fn the_block_check_counts() {
    let mut bytes = mode_c(&iec_lines(5));
    *bytes.last_mut().unwrap() ^= 1;
    assert_dropped(&bytes, &Settings::default(), "--ignore-crc");
    assert_eq!(imports(&bytes, &with(|s| s.ignore_crc = true)), [5]);
}

#[test]
fn a_value_without_a_unit_is_assumed_to_be_in_kwh() {
    let bytes = mode_d(b"1-0:1.8.1*255(000012.3456)\r\n");
    let found = telegram(&bytes, &Settings::default());
    assert_eq!(registers(&found, Import), [(1, 12_345_600)]);
    assert!(found.assumptions[0].contains("--scale 1kWh"));
    assert_eq!(
        imports(&bytes, &with(|s| s.scale = "Wh".parse().ok())),
        [12]
    );
    assert_dropped(
        &p1(b"1-0:1.8.1(000012.3456)\r\n"),
        &Settings::default(),
        "not an amount",
    );
}

#[test]
fn it_is_told_from_p1() {
    let protocol = |bytes: &[u8]| {
        let mut decoder = Decoder::new(&Settings::default());
        [decoder.push(bytes), decoder.finish()].concat()[0].protocol
    };
    assert_eq!(protocol(&mode_d(&p1_lines(5))), Protocol::P1);
    assert_eq!(protocol(&mode_d(&iec_lines(5))), Protocol::Iec62056);
    assert_eq!(protocol(&mode_c(&p1_lines(5))), Protocol::Iec62056);
}

#[test]
fn period_zero_is_the_present_only_where_nothing_else_is() {
    let pafal = b"/PAF5EC3gr\r\n\x06000\r\n1.8.0*00(000783.16)\r\n0.2.2(:::::G11)!\r\n";
    assert_eq!(imports(pafal, &Settings::default()), [783_160]);
    let landis = mode_c(b"1-1:1.8.0(0094.5*kWh)\r\n1-1:1.8.0*00(0000.0)\r\n");
    assert_eq!(imports(&landis, &Settings::default()), [94_500]);
}
