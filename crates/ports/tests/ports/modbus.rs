//! Register maps, and captures of a Modbus line.

use gridseal_ports::modbus::Map;
use gridseal_ports::{Content, Settings};
use gridseal_protocol::reading::Quantity::{Export, Import};

use crate::frames::*;
use crate::support::*;

fn mapped(map: &str) -> Settings {
    with(|s| s.modbus = Some(Map::built_in(map).unwrap_or_else(|| map.parse().unwrap())))
}

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// An inverter and then a meter, each behind a common model of its own.
fn sunspec_models() -> Vec<u8> {
    let header = |address, model, length| modbus(3, address, &words(&[model, length]));
    let chain = [
        header(40_002, 1, 65),
        header(40_069, 103, 50),
        header(40_121, 1, 65),
        header(40_188, 203, 105),
    ];
    let serial_number = |address, text: &[u8]| modbus(3, address, &[text, &[0; 27]].concat());
    [
        modbus(3, 40_000, b"SunS"),
        chain.concat(),
        serial_number(40_052, b"INVER"),
        serial_number(40_171, b"METER"),
    ]
    .concat()
}

fn sunspec_registers(import: u16, exponent: i16) -> Vec<u8> {
    let mut block = [0; 17];
    (block[1], block[9], block[16]) = (7, import, exponent as u16);
    modbus(3, 40_226, &words(&block))
}

#[test]
fn a_capture_in_either_framing_gives_the_exact_float() {
    let floats = [100_000.06f32, 0.5].map(f32::to_be_bytes).concat();
    let tcp = [
        &[0, 9, 0, 0, 0, 6, 1, 4, 0, 0x48, 0, 4][..],
        &[0, 9, 0, 0, 0, 11, 1, 4, 8],
        &floats,
    ]
    .concat();
    for bytes in [modbus(4, 0x48, &floats), tcp] {
        let found = telegram(&[noise(1, 50), bytes.clone()].concat(), &mapped("sdm"));
        assert_eq!(
            (registers(&found, Import), registers(&found, Export)),
            (vec![(0, 100_000_062_500)], vec![(0, 500_000)])
        );
        assert_dropped(&bytes, &Settings::default(), "--modbus MAP");
    }
}

#[test]
fn another_unit_zeros_and_what_is_no_number_give_no_reading() {
    let other = Settings {
        modbus_unit: Some(2),
        ..mapped("sdm")
    };
    assert_eq!(decode(&sdm(5000), &other), [Content::NoEnergy]);
    assert_eq!(
        decode(&modbus(4, 0x48, &[0; 8]), &mapped("sdm")),
        [Content::NoEnergy]
    );
    for bad in [f32::NAN, f32::INFINITY, -1.0, 1e30] {
        assert_dropped(
            &modbus(4, 0x48, &bad.to_be_bytes().repeat(2)),
            &mapped("sdm"),
            "address 72 is negative, too large or no number",
        );
    }
}

#[test]
fn a_float_with_its_words_in_the_wrong_order_names_the_setting_and_the_right_value() {
    // Read with their high words first, these are huge, tiny and negative.
    for (kwh, wh) in [
        (1234.875f32, 1_234_875),
        (1232.25, 1_232_250),
        (1238.5, 1_238_500),
    ] {
        let [a, b, c, d] = kwh.to_be_bytes();
        let advice =
            format!("it is {wh} Wh, so if the meter shows that, set low_word_first = true");
        assert_dropped(
            &modbus(4, 0x48, &[c, d, a, b].repeat(2)),
            &mapped("sdm"),
            &advice,
        );
    }
}

#[test]
fn sunspec_takes_the_meters_own_serial_number_and_each_value_with_its_exponent() {
    let rounds = [
        sunspec_registers(1234, 0),
        sunspec_registers(124, 1),
        sunspec_registers(125, i16::MIN),
    ];
    let bytes = [sunspec_models(), rounds.concat()].concat();
    assert_eq!(imports(&bytes, &mapped("sunspec")), [1234, 1240]);
    let is_the_meters = |content: &Content| matches!(content, Content::Telegram(t) if t.id.as_deref() == Some("METER"));
    assert!(decode(&bytes, &mapped("sunspec")).iter().any(is_the_meters));
}

#[test]
fn a_users_map_is_read_and_its_faults_are_named() {
    let map = "[[register]]\nquantity = 'import'\ntariff = 2\ntable = 'holding'\naddress = 0x34\n\
        type = 'int32'\nlow_word_first = true\nscale = '0.1kWh'\n";
    let found = telegram(&modbus(3, 0x34, &words(&[2, 1])), &mapped(map));
    assert_eq!(registers(&found, Import), [(2, 65_538 * 100_000)]);
    for (bad, words) in [
        (map.replace("tariff", "tarif"), "line 3"),
        (
            map.replace("scale = '0.1kWh'", ""),
            "needs a quantity and a scale",
        ),
        (map.replace("0.1kWh", "kW"), "step"),
        (map.replace("0x34", "0xffff"), "last address"),
        (format!("{map}exponent_address = 500"), "too far"),
        (map.repeat(2), "register 2"),
    ] {
        let error = bad.parse::<Map>().unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}
