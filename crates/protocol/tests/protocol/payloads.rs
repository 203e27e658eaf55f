//! The payload codec.

use gridseal_protocol::frame::RECORD_OVERHEAD;
use gridseal_protocol::payload::*;
use gridseal_protocol::reading::{Channel, Kind, Origin, Quality, Quantity, Reading};
use proptest::prelude::*;

use crate::decoders::config;

const TIME: u32 = 1_800_000_000;

fn readings_of(payload: &[u8]) -> Vec<Reading> {
    let reading = |item| match item {
        Item::Reading(reading) => Some(reading),
        _ => None,
    };
    decode(payload)
        .unwrap()
        .into_iter()
        .filter_map(reading)
        .collect()
}

fn packed(readings: &[Reading]) -> (usize, usize) {
    let mut uplink = Uplink::new();
    let count = uplink.push_readings(readings).unwrap();
    (count, RECORD_OVERHEAD + uplink.as_bytes().len())
}

fn half_hour(quantity: Quantity, index: u32, value: u64) -> Reading {
    Reading::interval(quantity, TIME + 1800 * index, 1800, value)
}

#[test]
fn a_single_typical_reading_makes_a_frame_of_at_most_36_bytes() {
    let mut tariff = Reading::register(Quantity::Import, TIME, 999_999_999_000);
    tariff.channel.tariff = 2;
    let mut appliance = half_hour(Quantity::Import, 0, 1_234_567);
    appliance.channel.device = 3;
    let register = Reading::register(Quantity::Import, TIME, 999_999_999_999);
    for reading in [
        half_hour(Quantity::Import, 0, 509_000),
        appliance,
        register,
        tariff,
    ] {
        assert!(matches!(packed(&[reading]), (1, ..=36)), "{reading:?}");
    }
}

#[test]
fn a_backlog_packs_densely() {
    let series =
        |reading: &dyn Fn(u32) -> Reading| packed(&(0..200).map(reading).collect::<Vec<_>>()).0;
    let watt_hours = |index: u32| u64::from(200 + index * 7919 % 9000) * 1000;
    assert!(series(&|index| half_hour(Quantity::Import, index, watt_hours(index))) >= 40);
    assert!(series(&|index| half_hour(Quantity::Import, index, watt_hours(index) / 10 + 1)) >= 28);
    let total = |index: u32| 12_345_678_000 + (0..index).map(watt_hours).sum::<u64>() / 2000 * 1000;
    assert!(
        series(&|index| Reading::register(Quantity::Import, TIME + 1800 * index, total(index)))
            >= 40
    );
    let either = |index: u32| [Quantity::Import, Quantity::Export][index as usize % 2];
    assert!(series(&|index| half_hour(either(index), index / 2, watt_hours(index))) >= 36);
    assert_eq!(
        series(&|index| Reading::interval(Quantity::Gas, TIME + index, 1, 0)),
        MAX_READINGS
    );
}

#[test]
fn an_invalid_reading_is_never_packed() {
    let good = half_hour(Quantity::Import, 0, 1);
    let register = Reading {
        seconds: 1,
        ..Reading::register(Quantity::Gas, TIME, 1)
    };
    for bad in [
        Reading { seconds: 0, ..good },
        Reading {
            value: 1 << 53,
            ..good
        },
        register,
    ] {
        assert_eq!(packed(&[good, bad, good]).0, 1);
        assert!(Uplink::new().push_readings(&[bad, good]).is_err());
    }
}

#[test]
fn a_payload_that_breaks_an_invariant_is_refused_whole() {
    let good = "01080000000000000101";
    for (why, bad) in [
        ("an interval of no length", "01080000000000000001"),
        ("no value", "010700000000000001"),
        ("two registers at one time", "0209000000000000000102"),
        ("a register below zero", "0209000000000000010103"),
        ("a value of 2^53", "010f000000000000018080808080808010"),
        (
            "a value that overflows when scaled",
            "010f00070000000001ffffffffffffff0f",
        ),
        ("a time past 2106", "01090000ffffffff010101"),
        ("an unknown quality", "01080700000000000101"),
        ("an unknown quantity", "0108f800000000000101"),
        ("a reserved flag", "01080040000000000101"),
        ("a padded varint", "0109000000000000018100"),
        ("an item cut short", "0305000000"),
        (
            "an unknown outcome",
            "0415000000000000000000000000000000000900000000",
        ),
    ] {
        assert!(
            decode(&hex::decode(format!("{good}{bad}")).unwrap()).is_err(),
            "{why}"
        );
    }
    assert_eq!(readings_of(&hex::decode(good).unwrap()).len(), 1);
}

#[test]
fn what_a_later_release_adds_passes_through() {
    let alarm = Alarm {
        time: TIME,
        kind: AlarmKind(200),
    };
    let mut uplink = Uplink::new();
    assert!(uplink.push_alarm(&alarm));
    let payload = [&[99, 2, 0xff, 0xff], uplink.as_bytes()].concat();
    assert_eq!(
        decode(&payload).unwrap(),
        [Item::Unknown(99), Item::Alarm(alarm)]
    );
    assert_eq!((0..20).filter(|_| uplink.push_alarm(&alarm)).count(), 12);
}

#[test]
fn what_cannot_be_read_is_set_apart_with_its_origin() {
    let (run, later_run) = ("01080000000000000101", "0108f800000000000101");
    let (origin, later_origin, alarm) = ("07050200000009", "070108", "03056b49d20002");
    for (parts, readable, unread) in [
        (vec![origin, run], 1, vec![]),
        (
            vec![origin, run, later_run, "6300"],
            1,
            vec![origin, later_run, "6300"],
        ),
        (
            vec![run, later_origin, run, alarm],
            2,
            vec![later_origin, run],
        ),
        (vec![run, "0305000000"], 0, vec![run, "0305000000"]),
    ] {
        let contents = Contents::of(&hex::decode(parts.concat()).unwrap());
        assert_eq!(contents.items.len(), readable, "{parts:?}");
        assert_eq!(hex::encode(contents.unread), unread.concat());
    }
}

#[test]
fn an_entry_that_holds_more_than_readings_is_not_repacked() {
    let [run, alarm, broken] =
        ["01080000000000000101", "03056b49d20002", "01"].map(|text| hex::decode(text).unwrap());
    for other in [alarm, broken] {
        assert_eq!(repack([&run, &run, &other]).entries, 2);
        let alone = repack([&other, &run]);
        assert_eq!((alone.entries, alone.payload), (1, other));
    }
}

#[test]
fn a_telegram_with_gas_fits_one_frame_with_its_equipment() {
    let register = |quantity, tariff, id| {
        let mut reading = Reading::register(quantity, TIME, 99_999_999_000);
        reading.channel.tariff = tariff;
        (reading, Origin::default().with_equipment(id))
    };
    let telegram = [
        register(Quantity::Import, 1, "E1"),
        register(Quantity::Import, 2, "E1"),
        register(Quantity::Export, 1, "E1"),
        register(Quantity::Export, 2, "E1"),
        register(Quantity::Gas, 0, "G1"),
    ];
    assert_eq!(Uplink::new().push_with_origins(&telegram), Ok(5));
}

fn origin() -> impl Strategy<Value = Origin> {
    let none = Origin::default();
    let all = none.with_equipment("b").with_version(0).with_loaded(TIME);
    prop_oneof![4 => Just(none), 4 => Just(none.with_equipment("a")), 1 => Just(all)]
}

/// Few channels and times, so that runs, repeats and corrections all occur.
fn reading() -> impl Strategy<Value = Reading> {
    let rare = |common: u8| prop_oneof![8 => Just(common), 1 => any::<u8>()];
    let channel = (rare(0), rare(0), any::<bool>(), rare(0));
    let time = prop_oneof![6 => (0..6u32).prop_map(|index| TIME + 900 * index), 1 => any::<u32>(), 1 => Just(u32::MAX)];
    let seconds = prop_oneof![8 => Just(900), 1 => 1..=u32::MAX];
    let scaled = (0..3000u64, 0..10u32).prop_map(|(digits, scale)| digits * 10u64.pow(scale));
    let value =
        prop_oneof![6 => scaled, 1 => 0..=Reading::MAX_VALUE, 1 => Just(Reading::MAX_VALUE)];
    (channel, time, seconds, value, rare(0), rare(0)).prop_map(
        |((device, quantity, register, tariff), time, seconds, value, quality, restarted)| {
            let (kind, seconds) = if register {
                (Kind::Register, 0)
            } else {
                (Kind::Interval, seconds)
            };
            let quantity = Quantity::from_code(quantity % 6).unwrap();
            let (quality, restarted) =
                (Quality::from_code(quality % 6).unwrap(), restarted % 2 == 1);
            Reading {
                channel: Channel {
                    device,
                    quantity,
                    kind,
                    tariff,
                },
                time,
                seconds,
                value,
                quality,
                restarted,
            }
        },
    )
}

proptest! {
    #![proptest_config(config(1000))]

    #[test]
    fn any_readings_come_back_in_each_channels_order(
        mut readings in prop::collection::vec(reading(), 1..60),
        sorted: bool,
        alarms in 0..4,
    ) {
        if sorted {
            readings.sort_by_key(|reading| reading.time);
            readings.dedup_by_key(|reading| (reading.channel, reading.time));
        }
        let (mut rest, mut decoded) = (&readings[..], Vec::new());
        while !rest.is_empty() {
            let mut uplink = Uplink::new();
            (0..alarms).for_each(|_| assert!(uplink.push_alarm(&Alarm { time: 1, kind: AlarmKind::TAMPER })));
            let count = uplink.push_readings(rest).unwrap();
            prop_assert!(count > 0);
            decoded.extend(readings_of(uplink.as_bytes()));
            rest = &rest[count..];
        }
        readings.sort_by_key(|reading| reading.channel);
        decoded.sort_by_key(|reading| reading.channel);
        prop_assert_eq!(decoded, readings);
    }

    #[test]
    fn origins_survive_packing_and_repacking(mut sent in prop::collection::vec((reading(), origin()), 1..60)) {
        let entry = |pair: &[(Reading, Origin)]| {
            let mut uplink = Uplink::new();
            pair.iter().for_each(|one| assert_eq!(uplink.push_with_origins(&[*one]), Ok(1)));
            uplink.as_bytes().to_vec()
        };
        let entries: Vec<_> = sent.chunks(2).map(entry).collect();
        let (mut rest, mut read) = (&entries[..], Vec::new());
        while !rest.is_empty() {
            let repacked = repack(rest);
            let contents = Contents::of(&repacked.payload);
            prop_assert_eq!(contents.items.len(), repacked.readings);
            read.extend(readings_of(&repacked.payload).into_iter().zip(contents.items.iter().map(|(_, origin)| *origin)));
            rest = &rest[repacked.entries..];
        }
        sent.sort_by_key(|(reading, _)| reading.channel);
        read.sort_by_key(|(reading, _)| reading.channel);
        prop_assert_eq!(read, sent);
    }
}
