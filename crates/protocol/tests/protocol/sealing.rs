//! Sealed items and receipts: what opens, and how long it is on the air.

use gridseal_protocol::meter::Event;
use gridseal_protocol::payload::{DownMessage, MAX_UPLINK, Uplink};
use gridseal_protocol::reading::{Origin, Quantity, Reading};
use gridseal_protocol::seal::*;
use gridseal_protocol::station::{Downlink, Extras};
use gridseal_protocol::{Entity, Error, Purpose, SecretKey, Suite, frame};

use crate::spec::{item, varints};
use crate::world::{Authority, START, World, contains, damaged, seeded};

const SERIES: u64 = START + 5;
const HIGHEST: u32 = u32::MAX - 1;

fn key() -> SeriesKey {
    SeriesKey::from_bytes(&[7; 32], SERIES).unwrap()
}

pub(crate) fn plain(number: u32) -> Head {
    Head {
        number,
        is_urgent: false,
        asks: false,
    }
}

fn open(key: &SeriesKey, payload: &[u8]) -> Option<Vec<u8>> {
    key.open(&Sealed::in_payload(payload)?).ok()
}

fn one_reading() -> Vec<u8> {
    let reading = Reading::interval(Quantity::Import, START as u32, 1800, 509_000);
    let mut uplink = Uplink::new();
    let packed = uplink.push_for_sealing(&[(reading, Origin::default())]);
    assert_eq!(packed, Ok(1));
    uplink.as_bytes().to_vec()
}

/// It has every range that it may, and every number takes five bytes.
fn longest_receipt() -> Receipt {
    let bounds = (0..12).map(|index| HIGHEST - 100 + index);
    let numbers: Vec<_> = [HIGHEST; 2].into_iter().chain(bounds).collect();
    Receipt {
        counter: u64::MAX,
        tally: Tally::from_bytes(&varints(&numbers)).unwrap(),
    }
}

#[test]
fn every_changed_bit_of_an_item_is_refused() {
    let key = key();
    for contents in [vec![], one_reading(), vec![0; MAX_CONTENTS]] {
        for number in [0, 300, HIGHEST] {
            let payload = key.seal(plain(number), &contents).unwrap();
            assert_eq!(open(&key, &payload), Some(contents.clone()));
            let changed = damaged(&payload).filter(|copy| copy.len() <= payload.len());
            let resized = damaged(&payload[2..]).filter(|body| body.len() + 2 != payload.len());
            for copy in changed.chain(resized.map(|body| item(8, &body))) {
                assert_eq!(open(&key, &copy), None, "{}", hex::encode(&copy));
            }
        }
    }
}

#[test]
fn every_changed_bit_of_a_receipt_is_refused() {
    let key = key();
    let shortest = Receipt {
        counter: 1,
        tally: Tally::default(),
    };
    for receipt in [shortest, longest_receipt()] {
        let bytes = key.write_receipt(&receipt);
        assert_eq!(key.read_receipt(&bytes), Ok(receipt));
        for copy in damaged(&bytes).chain([Receipt::blank(SERIES), vec![]]) {
            assert!(key.read_receipt(&copy).is_err(), "{}", hex::encode(&copy));
        }
    }
}

#[test]
fn another_meter_series_or_provider_key_is_refused() {
    let (mut ca, mut rng) = (Authority::new(1), seeded(2));
    let [meter, renewed, neighbour] = ["flat-12", "flat-12", "flat-13"]
        .map(|name| ca.credential(Entity::Meter, name, Purpose::Suite(Suite::Peas)));
    let [provider, rival] = [(); 2].map(|()| SecretKey::generate(&mut rng));
    let own = SeriesKey::for_meter(&meter, &provider.public_key(), SERIES);
    let payload = own.seal(plain(0), &one_reading()).unwrap();

    for (provider, meter, series, is_genuine) in [
        (&provider, &meter, SERIES, true),
        (&provider, &renewed, SERIES, false),
        (&provider, &neighbour, SERIES, false),
        (&provider, &meter, SERIES + 1, false),
        // It shows the same low bits.
        (&provider, &meter, SERIES + 64, false),
        (&rival, &meter, SERIES, false),
    ] {
        let keys = (provider, &provider.public_key());
        let key = SeriesKey::for_provider(keys, meter.certified_key(), series);
        assert_eq!(open(&key, &payload).is_some(), is_genuine);
        let receipt = key.write_receipt(&longest_receipt());
        assert_eq!(own.read_receipt(&receipt).is_ok(), is_genuine);
    }
}

#[test]
fn a_number_that_is_used_twice_has_two_masks() {
    let [first, second] = [0, 1].map(|last| {
        let contents = [&[0; 16][..], &[last]].concat();
        key().seal(plain(9), &contents).unwrap()
    });
    // Behind the type, the length, the head and the tag, these are the masks themselves.
    assert!(first[16..32].chunks(4).all(|part| !contains(&second, part)));
}

#[test]
fn one_reading_is_at_most_52_bytes_on_the_air() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    for (number, length) in [(0, 49), ((1 << 28) - 1, 52), (1 << 28, 53)] {
        let payload = key().seal(plain(number), &one_reading()).unwrap();
        let frames = world.deliver(&mut meter, &payload);
        assert_eq!(frames[frames.len() - 2].len(), length);
    }
}

#[test]
fn the_longest_contents_fit_a_frame_under_the_highest_number() {
    let (mut world, key) = (World::new(), key());
    let mut meter = world.meter(Suite::Peas);
    let payload = key.seal(plain(HIGHEST), &[1; 75]).unwrap();
    assert_eq!(payload.len(), MAX_UPLINK);
    let frames = world.deliver(&mut meter, &payload);
    assert_eq!(frames[frames.len() - 2].len(), frame::MAX_FRAME);
    assert_eq!(open(&key, &world.stored[0]), Some(vec![1; 75]));

    let too_large = Err(Error::TooLarge("sealed item"));
    assert_eq!(key.seal(plain(0), &[1; 76]), too_large);
    assert_eq!(key.seal(plain(u32::MAX), &[]), too_large);
}

#[test]
fn the_longest_receipt_fits_an_ack_beside_a_call_to_refresh() {
    let mut world = World::new();
    let mut meter = world.meter(Suite::Peas);
    let receipt = key().write_receipt(&longest_receipt());
    assert_eq!(receipt.len(), MAX_RECEIPT);

    meter.send(&[]).unwrap();
    let record = world.next_record(&mut meter);
    let (ticket, now) = (world.open(&record).ticket, world.now);
    let downlink = Downlink {
        message: Some((0, &DownMessage::RefreshProfile)),
        more: true,
    };
    let extras = Extras {
        receipt: Some(&receipt),
        poll_interval: None,
    };
    let ack = (world.station).acknowledge_with(ticket, downlink, extras, now);
    let Ok(Event::Acknowledged(ack)) = meter.receive(&ack.unwrap(), now) else {
        panic!("the ack was refused");
    };
    assert_eq!(ack.message, Some(DownMessage::RefreshProfile));
    assert_eq!(Receipt::in_downlink(&ack.payload), Some(&receipt[..]));
}

#[test]
fn a_notice_is_one_whole_item_of_a_known_kind() {
    for (notice, body) in [
        (Notice::Overdue, &[1][..]),
        (Notice::RolledBack, &[2]),
        (Notice::Gone(4..5), &[3, 4, 5]),
    ] {
        assert_eq!(notice.to_contents(), item(9, body));
        assert_eq!(Notice::from_contents(&item(9, body)), Some(notice));
    }
    for body in [&[][..], &[4], &[1, 0], &[3, 4], &[3, 4, 4], &[3, 5, 4]] {
        assert_eq!(Notice::from_contents(&item(9, body)), None);
    }
    let followed = [item(9, &[1]), one_reading()].concat();
    assert_eq!(Notice::from_contents(&followed), None);
}
