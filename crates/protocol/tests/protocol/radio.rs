//! What slow and small radios need: late answers, short acks and a budget of airtime.

use std::time::Duration;

use gridseal_protocol::airtime::{Airtime, Budget, Claim};
use gridseal_protocol::meter::{Client, Event};
use gridseal_protocol::payload::{DownMessage, UpMessage};
use gridseal_protocol::seal::{MAX_RECEIPT, Receipt};
use gridseal_protocol::station::{Downlink, Extras};
use gridseal_protocol::{Now, Suite};
use rand::RngExt;

use crate::world::{DAY, START, World, client, seeded};

#[test]
fn a_late_time_answer_sets_a_clock_at_most_five_seconds_back_or_ten_ahead() {
    for (up, down, error) in [(0, 5, -5), (3, 3, -2), (0, 15, -5), (15, 0, 10)] {
        let mut world = World::new();
        let mut meter = world.meter(Suite::Peas);
        let unset = |now| Now { unix: 0, ..now };
        meter.send(b"").unwrap();
        let ask = meter.poll_transmit(unset(world.now), &mut world.rng);
        world.advance_secs(up);
        let answer = world.answer(&ask.unwrap()).unwrap();
        world.advance_secs(down);
        meter.receive(&answer, unset(world.now)).unwrap();
        let time = meter.time(unset(world.now));
        assert_eq!(time as i64 - world.now.unix as i64, error);
    }
}

#[test]
fn a_station_holds_a_handshake_and_an_ack_longer_for_a_slow_link() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    meter.send(b"").unwrap();
    let start = world.next_frame(&mut meter);
    world.advance_secs(4);
    let reply = world.answer(&start).unwrap();
    meter.receive(&reply, world.now).unwrap();
    let record = world.next_frame(&mut meter);
    world.advance_secs(100);
    let ack = world.answer(&record).unwrap();
    world.advance_secs(179);
    assert_eq!(world.answer(&record), Ok(ack));
    world.advance_secs(1);
    assert!(world.answer(&record).is_err());
}

fn limited(world: &mut World, len: u8) -> Client {
    let mut meter = world.meter(Suite::Peas);
    meter.limit_acks(len);
    world.deliver(&mut meter, b"");
    meter
}

#[test]
fn a_receipt_of_any_length_arrives_in_acks_within_the_limit() {
    let mut world = World::new();
    let refresh = DownMessage::RefreshProfile;
    for (limit, message) in [(32, None), (51, None), (51, Some((0, &refresh)))] {
        let mut meter = limited(&mut world, limit);
        for len in 1..=MAX_RECEIPT {
            let receipt = vec![7; len];
            let mut offered = Some(&receipt[..]);
            loop {
                meter.send(b"").unwrap();
                let frame = world.next_record(&mut meter);
                let (record, now) = (world.open(&frame), world.now);
                assert!(message.is_some() || record.delivered.is_none());
                let (downlink, extras) = (
                    Downlink {
                        message,
                        more: false,
                    },
                    Extras {
                        receipt: offered.take(),
                        poll_interval: None,
                    },
                );
                let ack = (world.station).acknowledge_with(record.ticket, downlink, extras, now);
                let frame = ack.unwrap();
                assert!(frame.len() <= limit.into());
                let Ok(Event::Acknowledged(ack)) = meter.receive(&frame, now) else {
                    panic!("the ack was refused");
                };
                if let Some(arrived) = Receipt::in_downlink(&ack.payload) {
                    assert_eq!(arrived, receipt);
                    break;
                }
                assert!(ack.more_waiting, "{len}");
            }
        }
    }
}

#[test]
fn the_limit_is_no_data_and_is_told_again_after_either_side_restarts() {
    let mut world = World::new();
    let mut meter = limited(&mut world, 40);
    // A message of a type that earlier releases drop.
    let limit = [5, 4, 0x80, 0, 4, 40];
    world.restart_station();
    world.deliver(&mut meter, b"data");
    assert_eq!(world.stored, [&limit[..], b"", &limit, b"data"]);

    // Stopped while it tells the limit, it must not take that record's ack for its message's.
    let request = UpMessage::Relay(vec![1; 10]);
    meter.reconnect();
    meter.send_message(&request).unwrap();
    world.next_record(&mut meter);
    let mut restored = client(meter.profile());
    restored
        .restore(&meter.save(&mut world.rng), world.now)
        .unwrap();
    restored.limit_acks(40);
    for message in [None, Some(request)] {
        let frame = world.next_record(&mut restored);
        let record = world.open(&frame);
        assert_eq!((&record.message, record.carries_data()), (&message, false));
        let ack = world.acknowledge(&mut restored, record, Downlink::default());
        assert_eq!(ack.complete, message.is_some());
    }
}

#[test]
fn a_greedy_sender_fills_most_of_its_share_and_never_more_of_any_hour() {
    let airtime = Airtime::new(1000, Duration::from_millis(50), 10_000).unwrap();
    assert_eq!(airtime.of(22), Duration::from_millis(250));
    assert_eq!(airtime.spacing(22), Duration::from_secs(100));
    let (mut budget, mut rng) = (Budget::new(airtime), seeded(START));
    let (mut now, mut sent) = (Duration::ZERO, Vec::new());
    while now.as_secs() < 100 * 3600 {
        let len = rng.random_range(13..=116);
        if budget.spend(len, Claim::Alarm, now) {
            sent.push((now, airtime.of(len)));
        }
        now += Duration::from_millis(rng.random_range(1000..20_000));
    }
    for (first, (from, _)) in sent.iter().enumerate() {
        let is_within = |(at, _): &&(Duration, _)| (*at - *from).as_secs() < 3700;
        let hour = sent[first..].iter().take_while(is_within);
        assert!(hour.map(|(_, span)| span).sum::<Duration>() <= Duration::from_secs(36));
    }
    let total: Duration = sent.iter().map(|(_, span)| span).sum();
    assert!(total > Duration::from_secs(100 * 32), "{total:?}");
    assert_eq!(budget.used(now + Duration::from_secs(DAY)), Duration::ZERO);
}

#[test]
fn a_radio_that_could_never_send_is_refused() {
    for (bit_rate, overhead, share) in [
        (0, 0, 10_000),
        (1000, 0, 0),
        (1000, 0, u32::MAX),
        (250, 0, 1000),
        (1000, u64::MAX, 10_000),
    ] {
        assert!(Airtime::new(bit_rate, Duration::from_secs(overhead), share).is_err());
    }
    assert!(Airtime::new(u32::MAX, Duration::ZERO, 1_000_000).is_ok());
}
