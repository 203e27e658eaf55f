//! Single telegrams, and their framing.

use gridseal_formats::ProblemKind;
use gridseal_protocol::reading::Quantity::{Export, Gas, Import, ReactiveImport, Water};
use gridseal_protocol::reading::{Quality, Reading};

use crate::support::*;

const CLOCK_AND_REGISTER: &str = "0-0:1.0.0(240110120000W) 1-0:1.8.1(000010.500*kWh)";
const OLD_TELEGRAM: &str = "/OLD5 X\r\n\r\n1-0:1.8.1(00100.000*kWh)\r\n1-0:1.8.2(00020.500*kWh)\r\n0-1:24.1.0(3)\r\n\
    0-1:24.3.0(120701150000)(2C)(60)(1)(0-1:24.2.1)(m3)\r\n(00321.500)\r\n!\r\n";

#[test]
fn the_season_letter_gives_the_offset_whatever_the_zone() {
    for (stamp, utc) in [
        ("241027023000S", "2024-10-27T00:30Z"),
        ("241027023000W", "2024-10-27T01:30Z"),
    ] {
        let found = read_with(simple_telegram("A", stamp, 1), &zone("Asia/Tokyo"));
        assert_eq!(found.readings[0].time, at(utc));
    }
}

#[test]
fn nordic_meters_stay_on_winter_time() {
    let may = telegram(
        "0-0:1.0.0(240524120000W) 1-0:1.8.0(00000001.000*kWh) 1-0:3.8.0(00000002.000*kVArh)",
    );
    let swedish = read(&may);
    assert_eq!(
        swedish.readings[0],
        Reading::register(Import, at("2024-05-24T11:00Z"), 1_000_000)
    );
    assert_eq!(swedish.values(ReactiveImport), [2000]);
    let finnish = read_with(&may, &with(|o| o.live.winter_offset = Some(2)));
    assert_eq!(finnish.readings[0].time, at("2024-05-24T10:00Z"));
}

#[test]
fn placeholder_gas_is_absent_and_the_electricity_stays() {
    for gas in [
        "(632525252525W)(00000.000)",
        "(700101010000W)(00000000)",
        "(700101010000W)(00000.000*m3)",
    ] {
        let found = read(telegram(&format!(
            "{CLOCK_AND_REGISTER} 0-1:24.1.0(003) 0-1:24.2.1{gas}"
        )));
        assert_eq!(
            (found.values(Import), found.values(Gas)),
            (vec![10_500], vec![])
        );
        assert!(found.summary.get("gas_litres").is_none());
    }
}

#[test]
fn old_meters_have_no_crc_and_gas_on_the_next_line() {
    let found = read_with(OLD_TELEGRAM, &zone("Europe/Amsterdam"));
    assert_eq!(found.values(Import), [100_000, 20_500]);
    assert_eq!(
        found.of(Gas),
        [Reading::register(Gas, at("2012-07-01T13:00Z"), 321_500_000)]
    );
    assert_eq!(read(OLD_TELEGRAM).of(Gas)[0].quality, Quality::ClockSuspect);
}

#[test]
fn an_old_telegram_that_lost_a_character_is_dropped() {
    for damaged in [
        OLD_TELEGRAM.replace("00100.000", "0010.000"),
        OLD_TELEGRAM.replace("1.8.2(", "1.8.2"),
    ] {
        let found = read(damaged);
        assert_eq!((found.readings.len(), found.problems.len()), (0, 1));
    }
}

#[test]
fn a_new_meter_may_not_leave_out_its_crc() {
    let whole = telegram(CLOCK_AND_REGISTER);
    let found = read(&whole[..=whole.find('!').unwrap()]);
    assert!(found.readings.is_empty() && found.problems[0].message.contains("CRC is missing"));
}

#[test]
fn a_bad_crc_is_counted_and_dropped_unless_ignored() {
    let flipped = telegram(CLOCK_AND_REGISTER).replace("10.500", "18.500");
    let found = read(&flipped);
    assert_eq!(
        (found.readings.len(), found.problems[0].kind),
        (0, ProblemKind::DroppedTelegram)
    );
    assert_eq!(found.summary["dropped_telegrams"], 1);
    assert_eq!(
        read_with(&flipped, &with(|o| o.live.ignore_crc = true)).values(Import),
        [18_500]
    );
}

#[test]
fn the_crc_survives_changed_line_endings() {
    for ending in ["\n", "\r", "\r\r\n", "\n\n", "  \n"] {
        assert_eq!(
            read(telegram(CLOCK_AND_REGISTER).replace("\r\n", ending)).values(Import),
            [10_500],
            "{ending:?}"
        );
    }
}

#[test]
fn cuts_cost_only_the_telegrams_that_they_hit() {
    let [a, b, c] = [1, 2, 3].map(|n| simple_telegram("A", &format!("240110120{n}00W"), n));
    let found = read([&a[30..], &a, &b[..50], &b, &c[30..], &c].concat());
    assert_eq!(found.values(Import), [1, 2, 3]);
    assert_eq!(found.summary["dropped_telegrams"], 2);
}

#[test]
fn a_long_message_that_is_not_text_is_passed_over() {
    let head = b"/TST5\r\n\r\n1-0:1.8.1(000001.000*kWh)\r\n0-0:96.13.0(".as_slice();
    let found = read(sealed(
        [head, &[0xff; 2048], b")\r\n9-9:99.99.9(x)\r\n!"].concat(),
    ));
    assert_eq!(found.values(Import), [1000]);
}

#[test]
fn gas_is_found_by_device_type_and_the_live_meter_wins() {
    let found = read(telegram(&format!(
        "{CLOCK_AND_REGISTER} 0-1:24.1.0(007) 0-1:24.2.1(240110115900W)(00005.000*m3)
         0-2:24.1.0(003) 0-2:24.2.3(240110115500W)(00002.000*m3)
         0-3:24.1.0(003) 0-3:24.2.3(220301080000W)(09000.000*m3)"
    )));
    assert_eq!(
        found.of(Gas),
        [Reading::register(Gas, at("2024-01-10T10:55Z"), 2_000_000)]
    );
    assert_eq!(found.values(Water), [5000]);
}

#[test]
fn a_total_and_its_tariffs_are_kept_apart_and_never_added() {
    let found = read(telegram(
        "0-0:42.0.0(4C5558) 1-0:1.8.0(30*Wh) 1-0:1.8.1(10*Wh) 1-0:1.8.2(20*Wh) 1-0:2.8.0(0.007*kWh)",
    ));
    let tariffs: Vec<_> = found
        .of(Import)
        .iter()
        .map(|r| (r.channel.tariff, r.value))
        .collect();
    assert_eq!(tariffs, [(0, 30_000), (1, 10_000), (2, 20_000)]);
    assert_eq!(
        (&found.summary["import_wh"], found.values(Export)),
        (&30.into(), vec![7])
    );
    assert_eq!(found.sources[0], "LUX");
}
