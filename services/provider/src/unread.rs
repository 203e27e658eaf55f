//! What meters have sent and this release cannot read. It is kept until an upgrade can.

use std::ops::Range;

use gridseal_api::Result;
use gridseal_runtime::telemetry;
use gridseal_store::{Span, Store, Table, Txn, key};
use sha2::{Digest, Sha256};

use crate::readings::{ItemId, Source};

/// By meter, time of receipt and a digest, so that a repeat is kept once.
pub(crate) const UNREAD: Table<Unread> = Table::new("unread");
/// By meter, and under the empty name for all.
const COUNTS: Table<u64> = Table::new("unread counts");

const MAX_FOR_ONE_METER: u64 = 100_000;
const MAX_IN_ALL: u64 = 2_000_000;
/// Several times what a frame of this release holds.
const MAX_BYTES: usize = 512;

#[derive(Clone, prost::Message)]
pub(crate) struct Unread {
    #[prost(string, tag = "1")]
    pub(crate) meter: String,
    #[prost(uint64, tag = "2")]
    pub(crate) received_at: u64,
    #[prost(uint32, tag = "3")]
    pub(crate) enrolment: u32,
    #[prost(bytes, tag = "4")]
    pub(crate) payload: Vec<u8>,
    #[prost(message, required, tag = "5")]
    pub(crate) item: ItemId,
}

impl Unread {
    pub(crate) fn source(&self) -> Source {
        Source {
            enrolment: self.enrolment,
            received_at: self.received_at,
            item: self.item,
            only_fills: false,
        }
    }

    fn key(&self) -> Vec<u8> {
        let digest = Sha256::digest(&self.payload);
        key(
            &self.meter,
            [&self.received_at.to_be_bytes(), &digest[..16]].concat(),
        )
    }

    /// Says whether there was room. If not, the payload must stay with its sender.
    pub(crate) fn keep(&self, txn: &mut Txn) -> Result<bool> {
        if txn.get(&UNREAD, self.key())?.is_some() {
            return Ok(true);
        }
        let (own, all) = (count(txn, &self.meter)?, count(txn, "")?);
        let has_room =
            own < MAX_FOR_ONE_METER && all < MAX_IN_ALL && self.payload.len() <= MAX_BYTES;
        if has_room {
            txn.put(&UNREAD, self.key(), self);
            txn.put(&COUNTS, &self.meter, &(own + 1));
            txn.put(&COUNTS, "", &(all + 1));
        }
        Ok(has_room)
    }

    pub(crate) fn delete(&self, txn: &mut Txn) -> Result<()> {
        txn.delete(&UNREAD, self.key());
        for name in [&self.meter, ""] {
            match count(txn, name)? {
                0 | 1 => txn.delete(&COUNTS, name),
                count => txn.put(&COUNTS, name, &(count - 1)),
            }
        }
        Ok(())
    }
}

fn count(txn: &Txn, name: &str) -> Result<u64> {
    Ok(txn.get(&COUNTS, name)?.unwrap_or(0))
}

/// Deletes up to `limit` of a meter's payloads that were received in `range`, and returns how many.
pub(crate) fn erase_some(
    txn: &mut Txn,
    meter: &str,
    range: &Range<u64>,
    limit: usize,
) -> Result<usize> {
    let at = |time: u64| key(meter, time.to_be_bytes());
    let found = txn.scan(
        &UNREAD,
        Span::all().from(at(range.start)).before(at(range.end)),
        limit,
    )?;
    found
        .iter()
        .try_for_each(|(_, unread)| unread.delete(txn))?;
    Ok(found.len())
}

pub(crate) fn measure(store: &Store) {
    let store = store.clone();
    telemetry::gauge(
        "gridseal.unread.payloads",
        "Payloads that are kept until an upgrade can read them",
        move |gauge| {
            if let Ok(count) = store.peek(|txn| count(txn, "")) {
                gauge.observe(count, &[]);
            }
        },
    );
}
