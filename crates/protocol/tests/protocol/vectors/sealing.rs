//! Between a meter and its provider.

use gridseal_protocol::seal::{Head, Notice, Receipt, Sealed, SeriesKey, Tally};
use gridseal_protocol::{Entity, Purpose, SecretKey, Suite};

use super::sessions::{COMMAND_RESULT, ONE_INTERVAL};
use crate::spec::*;
use crate::spec_suites::Notes;
use crate::world::{Authority, START};

/// Its low six bits are `25`.
const SERIES: u64 = START + 0xe5;

pub(super) fn seal() -> Notes {
    let (mut notes, mut ca) = (Notes::default(), Authority::new(1));
    let meter = ca.credential(Entity::Meter, "flat-12", Purpose::Suite(Suite::Peas));
    let d_m = notes.put("d_m", private(&meter));
    let d_p = notes.put("d_p", sample("provider", 32));
    let q_p = notes.put("Q_p", public(&d_p));
    let certificate = notes.put("meter_certificate", meter.certificate().as_bytes());
    let series = notes.put("series", SERIES.to_be_bytes());
    let shared = notes.put("DH(d_m, Q_p)", dh(&d_m, &q_p));
    let k = notes.put(
        "K",
        kdf("seal/key", &[&shared, &certificate, &q_p, &series]),
    );
    notes.put("tag_key", kdf("seal/tag-key", &[&k]));
    notes.put("receipt_key", kdf("seal/receipt-key", &[&k]));

    let secret = SecretKey::from_bytes(&d_p).unwrap();
    let provider = secret.public_key();
    let at_meter = SeriesKey::for_meter(&meter, &provider, SERIES);
    let at_provider = SeriesKey::for_provider((&secret, &provider), meter.certified_key(), SERIES);
    assert_eq!(at_meter.expose()[..], k);

    let reading = notes.put("reading_contents", hex::decode(ONE_INTERVAL).unwrap());
    let result = notes.put("result_contents", hex::decode(COMMAND_RESULT).unwrap());
    let gone = item(9, &[vec![3], varints(&[1, 200])].concat());
    let gone = notes.put("notice_contents", gone);
    assert_eq!(Notice::Gone(1..200).to_contents(), gone);
    assert_eq!(Notice::from_contents(&gone), Some(Notice::Gone(1..200)));

    let mut tally = Tally::default();
    let none = &[][..];
    for (name, flags, number, contents, clear) in [
        ("reading_0_payload", 0x25, 0, &reading[..], none),
        ("ask_300_payload", 0x65, 300, none, none),
        ("notice_300_payload", 0xa5, 300, &gone[..], none),
        ("result_305_payload", 0xa5, 305, &result[..], &result[..]),
    ] {
        let head = Head {
            number,
            is_urgent: flags & 0x80 != 0,
            asks: flags & 0x40 != 0,
        };
        let sealed = sealed_item(&k, &[vec![flags], varints(&[number])].concat(), contents);
        assert_eq!(at_meter.seal(head, contents).unwrap(), sealed);
        let payload = notes.put(name, [&sealed[..], clear].concat());
        let arrived = Sealed::in_payload(&payload).unwrap();
        assert_eq!((arrived.head, arrived.series_bits), (head, 0x25));
        assert_eq!(at_provider.open(&arrived).unwrap(), contents);
        tally.note(head, !contents.is_empty());
    }

    // The answer to those four. Items 301 to 304 may only have been overtaken.
    tally.give_up(1..200);
    let counter = START * 1_000_000;
    let numbers = varints(&[306, 300, 200, 300, 301, 305]);
    let said = [&[0x25], &counter.to_be_bytes()[..], &numbers].concat();
    let bytes = notes.put("receipt", receipt(&k, &said));
    let told = Receipt { counter, tally };
    assert_eq!(at_provider.write_receipt(&told), bytes);
    assert_eq!(at_meter.read_receipt(&bytes), Ok(told));
    let ack = notes.put("receipt_payload", item(10, &bytes));
    assert_eq!(Receipt::in_downlink(&ack), Some(&bytes[..]));
    assert_eq!(Receipt::blank(SERIES), notes.put("blank_receipt", [0x25]));
    notes
}
