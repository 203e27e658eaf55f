//! Streams of telegrams: what is reported, when, and under which time.

use std::io::{self, Read, Write};

use gridseal_formats::series::Periods;
use gridseal_formats::{Error, Event, LiveContext, ReadOptions, Reader, Receipt};
use gridseal_protocol::reading::Quality::{Actual, ClockSuspect};
use gridseal_protocol::reading::Quantity::{Gas, Import};

use crate::history::History;
use crate::support::*;

/// A telegram every ten seconds, whose register counts them.
fn capture(count: u64) -> Vec<String> {
    (1..=count)
        .map(|n| simple_telegram("A", &format!("19032412{:02}{:02}W", n / 6, n % 6 * 10), n))
        .collect()
}

fn next_value(reader: &mut Reader<impl Read>) -> Result<u64, Error> {
    loop {
        if let Event::Reading { reading, .. } = reader.next().unwrap()? {
            return Ok(reading.value / 1000);
        }
    }
}

#[test]
fn the_first_the_last_and_one_per_interval_are_reported() {
    let input = capture(14).concat();
    let found = read(&input);
    assert_eq!(found.values(Import), [1, 6, 12, 14]);
    assert_eq!(
        (found.readings[0].time, found.readings[0].quality),
        (at("2019-03-24T11:00:10Z"), Actual)
    );
    assert_eq!(
        read_with(&input, &with(|o| o.live.report_interval = Some(0)))
            .readings
            .len(),
        14
    );
}

#[test]
fn a_live_port_yields_each_telegram_without_waiting_for_the_next() {
    let (port, mut meter) = io::pipe().unwrap();
    let telegrams = capture(5);
    let mut send = |range: std::ops::Range<usize>| {
        meter
            .write_all(telegrams[range].concat().as_bytes())
            .unwrap()
    };
    let context = context();
    let reporting = context.reporting.clone();
    send(0..1);
    let mut reader = Reader::with_context(port, &ReadOptions::default(), context).unwrap();
    assert_eq!(next_value(&mut reader).unwrap(), 1);
    reporting.report_next();
    send(1..2);
    assert_eq!(next_value(&mut reader).unwrap(), 2);
    reporting.set_interval(20);
    send(2..4);
    assert_eq!(next_value(&mut reader).unwrap(), 4);
}

#[test]
fn an_unplugged_port_gives_its_last_telegram_and_then_the_error() {
    struct Unplugged;
    impl Read for Unplugged {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::BrokenPipe.into())
        }
    }
    let input = capture(3).concat();
    let mut reader =
        Reader::new(input.as_bytes().chain(Unplugged), &ReadOptions::default()).unwrap();
    assert_eq!(
        [
            next_value(&mut reader).unwrap(),
            next_value(&mut reader).unwrap()
        ],
        [1, 3]
    );
    assert!(matches!(next_value(&mut reader), Err(Error::Io(_))));
    assert!(reader.next().is_none());
}

#[test]
fn an_implausible_clock_gives_way_to_the_time_of_receipt() {
    for stamp in ["000101010000W", "000000000000W", "260601120000S"] {
        let found = read([1, 2].map(|wh| simple_telegram("A", stamp, wh)).concat());
        let times: Vec<_> = found.readings.iter().map(|r| (r.time, r.quality)).collect();
        assert_eq!(
            times,
            [(at(NOW), ClockSuspect), (at(NOW) + 1, ClockSuspect)],
            "{stamp}"
        );
    }
}

#[test]
fn a_clock_that_lags_stands_or_goes_back_is_suspect() {
    let last_quality = |stamps: &[&str], options: &ReadOptions| {
        let input: String = (1..)
            .zip(stamps)
            .map(|(wh, stamp)| simple_telegram("A", stamp, wh))
            .collect();
        read_with(input, options).readings.last().unwrap().quality
    };
    let (march, default) = ("250301120000W", ReadOptions::default());
    assert_eq!(
        last_quality(&[march], &with(|o| o.live.max_clock_lag = Some(3600))),
        ClockSuspect
    );
    assert_eq!(last_quality(&[march, march], &default), Actual);
    assert_eq!(last_quality(&[march, march, march], &default), ClockSuspect);
    assert_eq!(
        last_quality(&[march, "250101120000W"], &default),
        ClockSuspect
    );
    assert!(
        read(capture(200).concat().repeat(2))
            .readings
            .iter()
            .all(|r| r.quality == Actual)
    );
}

#[test]
fn gas_is_reported_once_per_capture_and_not_in_the_future() {
    let with_gas = |minute, gas| {
        telegram(&format!(
            "0-0:1.0.0(24011012{minute}00W) 1-0:1.8.1(1*Wh) 0-1:24.1.0(3) 0-1:24.2.1{gas}"
        ))
    };
    let (steady, ahead) = ("(240110120000W)(1*m3)", "(250110120500W)(2*m3)");
    let found = read(
        [
            with_gas("01", steady),
            with_gas("02", steady),
            with_gas("06", ahead),
        ]
        .concat(),
    );
    let times: Vec<_> = found.of(Gas).iter().map(|r| (r.time, r.quality)).collect();
    assert_eq!(
        times,
        [
            (at("2024-01-10T11:00Z"), Actual),
            (at("2024-01-10T11:06Z"), ClockSuspect)
        ]
    );
}

#[test]
fn a_swapped_meter_restarts_its_registers_and_no_use_is_lost() {
    let telegrams = [
        ("OLD", 5000),
        ("OLD", 5007),
        ("NEW", 90_000),
        ("NEW", 90_002),
    ];
    let input: String = (10..)
        .zip(telegrams)
        .map(|(s, (id, wh))| simple_telegram(id, &format!("2401101200{s}W"), wh))
        .collect();
    let found = collect(
        Reader::new(input.as_bytes(), &ReadOptions::default())
            .unwrap()
            .one_meter(),
    )
    .unwrap();
    assert_eq!(
        found
            .readings
            .iter()
            .map(|r| r.restarted)
            .collect::<Vec<_>>(),
        [false, false, true, false]
    );
    let always = Periods::new(0..u32::MAX, None);
    let used = History::new(found.readings).figures(Import, always, 100);
    assert_eq!(used[&0].value, 9000);
}

#[test]
fn a_swap_is_noticed_across_a_restart_of_the_agent() {
    let stored =
        serde_json::to_string(&read(simple_telegram("OLD", "240110120000W", 5)).equipment).unwrap();
    assert_eq!(stored, r#"{"electricity":"OLD"}"#);
    for (id, restarted) in [("OLD", false), ("NEW", true)] {
        let context = LiveContext {
            equipment: serde_json::from_str(&stored).unwrap(),
            ..context()
        };
        let input = simple_telegram(id, "240111120000W", 9);
        let reader = Reader::with_context(input.as_bytes(), &ReadOptions::default(), context);
        assert_eq!(
            collect(reader.unwrap()).unwrap().readings[0].restarted,
            restarted
        );
    }
}

#[test]
fn an_unconfirmed_clock_overrules_nothing_and_leaves_what_it_doubts_for_later() {
    let unconfirmed = |input: String, now: &'static str| {
        let context = LiveContext {
            clock: Box::new(move || Receipt::Unconfirmed(at(now))),
            ..context()
        };
        collect(Reader::with_context(input.as_bytes(), &ReadOptions::default(), context).unwrap())
            .unwrap()
    };
    let settled = |found: &Outcome, received| -> Vec<_> {
        assert!(found.readings.is_empty());
        let readings = found.provisional[0].clone().settle(at(received));
        readings.iter().map(|(r, _)| (r.time, r.quality)).collect()
    };
    let (eleven, nine) = ("2024-01-10T11:00Z", "2024-01-10T09:00Z");
    let timed = || simple_telegram("A", "240110120000W", 1);
    assert_eq!(unconfirmed(timed(), eleven).readings[0].quality, Actual);

    let disputed = unconfirmed(timed(), "2024-01-10T10:10Z");
    assert_eq!(
        settled(&disputed, "2024-01-10T11:01Z"),
        [(at(eleven), Actual)]
    );
    assert_eq!(settled(&disputed, nine), [(at(nine), ClockSuspect)]);

    let only_gas_has_a_time = telegram("1-0:1.8.1(1*Wh) 0-1:24.2.1(240110100000W)(1*m3)");
    let found = unconfirmed(only_gas_has_a_time, "1970-01-01T00:01Z");
    assert_eq!(
        settled(&found, eleven),
        [(at(eleven), ClockSuspect), (at(nine), Actual)]
    );
}

#[test]
fn registers_that_come_in_telegrams_of_their_own_are_each_reported() {
    let minute = |n: u32| {
        let export = telegram(&format!(
            "0-0:1.0.0(19032412{n:02}00W) 1-0:2.8.1(000000007*Wh)"
        ));
        export
            + &telegram(&format!(
                "0-0:1.0.0(19032412{n:02}05W) 1-0:1.8.1({n:09}*Wh)"
            ))
    };
    let input: String = (1..=4).map(minute).collect();
    assert_eq!(read(&input).values(Import), [1, 2, 3, 4]);
}
