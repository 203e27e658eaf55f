//! DLMS push: its lists, its clock, its segments and its keys.

use gridseal_ports::{Content, Keys, Settings};
use gridseal_protocol::reading::Quantity::{Export, Import, ReactiveImport};
use jiff::tz::{TimeZone, offset};

use crate::frames::*;
use crate::support::*;

fn pushed(items: &[&[u8]]) -> Vec<u8> {
    hdlc(&notification(&[], &structure(items)), 100).concat()
}

/// Noon on 1 July 2024.
fn noon(deviation: i16) -> Vec<u8> {
    [
        &[7, 232, 7, 1, 1, 12, 0, 0, 255][..],
        &deviation.to_be_bytes(),
        &[0],
    ]
    .concat()
}

#[test]
fn a_stated_scaler_is_applied_and_no_flag_overrides_it() {
    let bytes = pushed(&[
        &IMPORT,
        &unsigned(1234),
        &[2, 2, 15, 1, 22, 30],
        &EXPORT,
        &unsigned(55),
        &[2, 2, 15, 255, 22, 30],
    ]);
    let found = telegram(&bytes, &with(|s| s.scale = "kWh".parse().ok()));
    assert_eq!(
        (registers(&found, Import), registers(&found, Export)),
        (vec![(0, 12_340_000)], vec![(0, 5500)])
    );
    assert_eq!(found.assumptions, [""; 0]);
    assert_dropped(
        &pushed(&[&IMPORT, &unsigned(1), &[2, 2, 15, 0, 22, 27]]),
        &with_keys(),
        "unit",
    );
}

#[test]
fn a_scale_that_is_assumed_is_announced_and_can_be_set() {
    for (list, assumed, value) in [
        ("Kamstrup_V0001", "--scale 10Wh", 50_000),
        ("Other", "--scale 1Wh", 5000),
    ] {
        let bytes = pushed(&[
            &octets(list.as_bytes()),
            &octets(&[1, 1, 1, 8, 0, 255]),
            &unsigned(5),
        ]);
        let found = telegram(&bytes, &Settings::default());
        assert_eq!(registers(&found, Import), [(0, value)]);
        assert!(found.assumptions[0].contains(assumed));
        let found = telegram(&bytes, &with(|s| s.scale = "0.1kWh".parse().ok()));
        assert_eq!(
            (registers(&found, Import), found.assumptions.len()),
            (vec![(0, 500_000)], 0)
        );
    }
}

#[test]
fn values_follow_a_list_of_their_objects() {
    let described =
        |code: &[u8], attribute| structure(&[&[18, 0, 3], code, &[15, attribute], &[18, 0, 0]]);
    let (itself, import, scaler) = (
        described(&octets(&[0, 8, 25, 9, 0, 255]), 2),
        described(&IMPORT, 2),
        described(&IMPORT, 3),
    );
    let (value, ten_wh) = (unsigned(77), [2, 2, 15, 1, 22, 30]);
    let found = |items: &[&[u8]]| imports(&pushed(items), &Settings::default());
    assert_eq!(found(&[&structure(&[&itself, &import]), &value]), [77]);
    assert_eq!(
        found(&[&structure(&[&import, &scaler]), &value, &ten_wh]),
        [770]
    );
    // Neither a guess at the place, nor the attribute's number, may pass for the value.
    assert_eq!(
        found(&[&structure(&[&import]), &value, &value, &value]),
        [0; 0]
    );
    assert_eq!(found(&[&value, &structure(&[&import]), &value]), [0; 0]);
}

#[test]
fn kaifas_hourly_list_is_read_by_position_for_one_phase_and_for_three() {
    for instantaneous in [6, 10] {
        let mut items = vec![octets(b"KFM_001"), octets(b"6970"), octets(b"MA105H2E")];
        items.extend(vec![unsigned(9); instantaneous]);
        let list = |items: &[Vec<u8>]| pushed(&items.iter().map(Vec::as_slice).collect::<Vec<_>>());
        assert_eq!(
            decode(&list(&items), &Settings::default()),
            [Content::NoEnergy]
        );
        items.extend([
            octets(&noon(-120)),
            unsigned(1),
            unsigned(2),
            unsigned(3),
            unsigned(4),
        ]);
        let found = telegram(&list(&items), &Settings::default());
        let values =
            [Import, Export, ReactiveImport].map(|quantity| registers(&found, quantity)[0].1);
        assert_eq!(
            (values, found.id.as_deref(), found.time),
            ([1000, 2000, 3000], Some("6970"), at("2024-07-01T10:00Z"))
        );
    }
}

#[test]
fn an_operators_own_list_is_read_only_as_the_user_says() {
    let bytes = pushed(&[&octets(&noon(-60)), &unsigned(11), &unsigned(22)]);
    assert_eq!(decode(&bytes, &Settings::default()), [Content::NoEnergy]);
    let found = telegram(
        &bytes,
        &with(|s| {
            s.positions = ["3=1.8.0", "2=2.8.1"]
                .map(|text| text.parse().unwrap())
                .into()
        }),
    );
    assert_eq!(
        (registers(&found, Import), registers(&found, Export)),
        (vec![(0, 22_000)], vec![(1, 11_000)])
    );
    assert_eq!(found.time, at("2024-07-01T11:00Z"));
}

#[test]
fn a_clock_without_an_offset_needs_a_zone() {
    let found = |deviation, settings: &Settings| {
        let message = notification(&noon(deviation), &structure(&[&IMPORT, &unsigned(1)]));
        telegram(&hdlc(&message, 100).concat(), settings)
    };
    let zoned = with(|s| s.zone = Some(TimeZone::fixed(offset(1))));
    assert_eq!(found(-120, &zoned).time, at("2024-07-01T10:00Z"));
    for unknown in [i16::MIN, 0] {
        assert_eq!(found(unknown, &zoned).time, at("2024-07-01T11:00Z"));
        let found = found(unknown, &Settings::default());
        assert!(found.time.is_none() && found.assumptions.concat().contains("--timezone"));
    }
}

#[test]
fn lists_with_different_serial_numbers_are_not_different_meters() {
    let list = |code: u8, id: &[u8]| {
        pushed(&[
            &octets(&[0, 0, 96, 1, code, 255]),
            &octets(id),
            &IMPORT,
            &unsigned(1),
        ])
    };
    let id = |content| match content {
        Content::Telegram(telegram) => telegram.id,
        other => panic!("{other:?}"),
    };
    let heard = decode(
        &[list(0, b"A"), list(1, b"B"), list(0, b"C")].concat(),
        &Settings::default(),
    );
    assert_eq!(
        heard.into_iter().map(id).collect::<Vec<_>>(),
        [Some("A".into()), None, Some("C".into())]
    );
}

#[test]
fn a_message_that_lost_or_repeated_a_part_gives_nothing() {
    for (is_numbered, split) in [false, true, true].into_iter().zip([hdlc, blocks, mbus]) {
        let (parts, next) = (split(&dlms_list(5), 20), split(&dlms_list(6), 20).concat());
        for index in 1..parts.len() - 1 {
            let mut faults = vec![vec![0; parts[index].len()]];
            if is_numbered {
                faults.extend([Vec::new(), parts[index].repeat(2)]);
            }
            for fault in faults {
                let bytes = [
                    parts[..index].concat(),
                    fault,
                    parts[index + 1..].concat(),
                    next.clone(),
                ];
                assert_eq!(imports(&bytes.concat(), &with_keys()), [6]);
            }
        }
    }
}

#[test]
fn frames_may_share_a_flag_and_an_mbus_length_may_overflow() {
    let [first, second] = [1, 2].map(|wh| hdlc(&dlms_list(wh), 500).concat());
    assert_eq!(
        imports(&[&first, &second[1..]].concat(), &with_keys()),
        [1, 2]
    );
    let long = notification(
        &[],
        &structure(&[&octets(&[b'x'; 250]), &IMPORT, &unsigned(3)]),
    );
    assert_eq!(imports(&mbus(&long, 252).concat(), &with_keys()), [3]);
}

#[test]
fn no_key_a_wrong_key_and_a_wrong_authentication_key_are_told_apart() {
    let (list, text) = (dlms_list(5), p1(&p1_lines(5)));
    let (tagged, untagged) = (
        hdlc(&encrypted(0x30, &list), 500).concat(),
        mbus(&encrypted(0x21, &list), 200).concat(),
    );
    let bare = encrypted(0x30, &text);
    let advice = |bytes: &[u8], settings| match decode(bytes, &settings)[..] {
        [Content::WrongKey(advice)] => advice,
        ref other => panic!("{other:?}"),
    };
    for bytes in [&tagged, &untagged, &bare] {
        assert_eq!(decode(bytes, &Settings::default()), [Content::NoKey]);
        assert!(advice(bytes, keyed(Some(AUTH_KEY), Some(KEY))).contains("check --key"));
        let unchecked = telegram(bytes, &keyed(Some(KEY), None));
        assert!(unchecked.assumptions.concat().contains("not authenticated"));
        assert_eq!(unchecked.id.as_deref(), Some("TST0102030405"));
    }
    for bytes in [&tagged, &bare] {
        assert!(advice(bytes, keyed(Some(KEY), Some(KEY))).contains("check --auth-key"));
        assert_eq!(telegram(bytes, &with_keys()).assumptions, [""; 0]);
    }
}

#[test]
fn a_key_file_is_read_and_never_shown() {
    let keys: Keys = format!(
        "# flat 1\n{}\r\n\n{AUTH_KEY} # authentication\n",
        ["4B"; 16].join(" ")
    )
    .parse()
    .unwrap();
    let settings = Settings {
        keys,
        ..Settings::default()
    };
    assert_eq!(
        telegram(&encrypted(0x30, &dlms_list(5)), &settings).assumptions,
        [""; 0]
    );
    assert_eq!(
        format!("{:?}", settings.keys),
        "Keys { encryption: Some(Key(..)), authentication: Some(Key(..)) }"
    );
    for bad in [String::new(), KEY[1..].into(), [KEY; 3].join("\n")] {
        assert!(bad.parse::<Keys>().is_err());
    }
}

#[test]
fn a_mistyped_key_is_described_and_not_quoted() {
    let refusal = |text: String| text.parse::<gridseal_ports::Keys>().unwrap_err();
    assert_eq!(
        refusal(format!("# Ours\n{}", &KEY[1..])),
        "line 2: a key is 32 hex digits, and this has 31"
    );
    assert_eq!(
        refusal(format!("\u{feff}0x{KEY}\n4bO{}", &KEY[3..])),
        "line 2: a key is 32 hex digits, and character 3 of this is none"
    );
}
