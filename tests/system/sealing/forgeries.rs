//! What a captured station can make of the items and receipts that it has seen.

use gridseal_api::time;
use gridseal_api::v1::Delivery;
use gridseal_protocol::command::SignedCommand;
use gridseal_protocol::payload::{AlarmKind, CommandResult, Outcome, Uplink};
use gridseal_protocol::seal::{Head, Notice, Receipt, Sealed, SeriesKey, Tally};

use super::station::delivery;
use super::{half_hour, reading, unsealed, unsealed_alarm};

/// Where a sealed payload has its flags and its series.
const FLAGS: usize = 2;
const SERIES_BITS: u8 = 0x3f;
const TAG_BYTES: usize = 12;
/// Where the contents begin while numbers take one byte.
const CONTENTS: usize = FLAGS + 2 + TAG_BYTES;

/// Whether a payload is a sealed item with contents, and so not an ask.
pub(super) fn is_item(payload: &[u8]) -> bool {
    Sealed::in_payload(payload).is_some_and(|sealed| !sealed.head.asks)
}

/// What a station can tell of a series from its items.
struct Observed {
    bits: u8,
    next: u32,
    /// The best that it can do for the series' key.
    key: SeriesKey,
}

impl Observed {
    fn in_payloads(payloads: &[Vec<u8>]) -> Self {
        let items = payloads.iter().filter(|payload| is_item(payload));
        let items = items.filter_map(|payload| Sealed::in_payload(payload));
        let last = items.max_by_key(|item| item.head.number).unwrap();
        Self {
            bits: last.series_bits,
            next: last.head.number + 1,
            key: SeriesKey::from_bytes(&[7; 32], last.series_bits.into()).unwrap(),
        }
    }
}

fn head(number: u32) -> Head {
    Head {
        number,
        is_urgent: false,
        asks: false,
    }
}

/// What it would like a provider to believe: other values, further ones, an alarm and a loss.
pub(super) fn lies() -> Vec<Vec<u8>> {
    let times = [half_hour(0), half_hour(30), time::now(), 60];
    let mut lies = Vec::from(times.map(|time| unsealed(reading(time, 666))));
    lies.push(unsealed_alarm(AlarmKind::POWER_RESTORED));
    lies.push(Notice::Gone(0..1000).to_contents());
    lies
}

pub(super) fn results_of(command: &SignedCommand) -> [Vec<u8>; 2] {
    [Outcome::Failed, Outcome::Executed].map(|outcome| {
        let mut uplink = Uplink::new();
        assert!(uplink.push_result(&CommandResult {
            signer: command.signer().serial(),
            number: command.number(),
            outcome,
            time: time::now() as u32,
        }));
        uplink.as_bytes().to_vec()
    })
}

/// Payloads for a meter that has sent `own`, and whose neighbour has sent `others`.
pub(super) fn payloads(own: &[Vec<u8>], others: &[Vec<u8>], lies: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let series = Observed::in_payloads(own);
    // Replayed, the newest first.
    let mut forged: Vec<_> = own.iter().rev().cloned().collect();
    // Altered in each byte, and in each flag.
    let first = own.iter().find(|payload| is_item(payload)).unwrap();
    let flips = (0..first.len()).map(|at| (at, 1));
    for (at, bit) in flips.chain([(FLAGS, 0x40), (FLAGS, 0x80)]) {
        let mut altered = first.clone();
        altered[at] ^= bit;
        forged.push(altered);
    }
    // Given the next number, and stripped of the seal.
    for item in own.iter().filter(|payload| is_item(payload)) {
        let mut renumbered = item.clone();
        renumbered[FLAGS + 1] = series.next as u8;
        forged.extend([renumbered, item[CONTENTS..].to_vec()]);
    }
    // The neighbour's, as they are and passed off as of this series.
    for item in others {
        let mut relabelled = item.clone();
        relabelled[FLAGS] = (item[FLAGS] & !SERIES_BITS) | series.bits;
        forged.extend([item.clone(), relabelled]);
    }
    // Invented: with no seal, with a wrong one, and riding behind a true one.
    let shortest = own.iter().min_by_key(|payload| payload.len()).unwrap();
    for lie in lies {
        let sealed = series.key.seal(head(series.next), lie).unwrap();
        forged.extend([lie.clone(), sealed, [&shortest[..], lie].concat()]);
    }
    forged
}

/// `payload` with true and false times of receipt and enrolments.
pub(super) fn deliveries(meter: &str, payload: &[u8]) -> [Delivery; 5] {
    let now = time::now();
    [
        (now, None),
        (0, Some(0)),
        (now - 3600, Some(u32::MAX)),
        (now + 3600, None),
        (u64::MAX, Some(1)),
    ]
    .map(|(received_at, enrolment)| Delivery {
        received_at,
        enrolment,
        ..delivery(meter, payload.to_vec())
    })
}

/// Receipts for a meter that has sent `own`. They say that all has arrived, or more than all.
pub(super) fn receipts(own: &[Vec<u8>], true_ones: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let series = Observed::in_payloads(own);
    let mut forged = vec![Receipt::blank(series.bits.into())];
    let has_tag = |receipt: &&Vec<u8>| receipt[0] == series.bits && receipt.len() > TAG_BYTES;
    let true_one = true_ones.iter().rfind(has_tag).unwrap();
    for next in [series.next, series.next + 50] {
        let mut tally = Tally::default();
        for number in 0..next {
            tally.note(head(number), true);
        }
        let counter = u64::MAX;
        let made_up = series.key.write_receipt(&Receipt { counter, tally });
        let said = &made_up[..made_up.len() - TAG_BYTES];
        forged.push([said, &true_one[true_one.len() - TAG_BYTES..]].concat());
        forged.push(made_up);
    }
    // Its own again, and its neighbours' as if they were its own.
    let relabelled = |receipt: &Vec<u8>| [&[series.bits], &receipt[1..]].concat();
    forged.extend(true_ones.iter().map(relabelled));
    forged
}
