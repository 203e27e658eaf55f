//! A provider's word to a meter on which of its items have arrived.

use alloc::vec;
use alloc::vec::Vec;

use super::tally::MAX_TALLY_LEN;
use super::{SeriesKey, Tally, series_bits};
use crate::payload::{self, RECEIPT};
use crate::symmetric::{TAG_LEN, kdf, mac, same};
use crate::wire::Reader;
use crate::{Error, Secret};

/// The longest receipt. Its first byte is the [`series_bits`] of its series.
pub const MAX_RECEIPT: usize = 1 + 8 + MAX_TALLY_LEN + TAG_LEN;

const WHAT: &str = "receipt";

/// What a provider has of one series.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// Higher in each receipt of the series, so that a meter can ignore one that is replayed.
    pub counter: u64,
    /// Which items it has.
    pub tally: Tally,
}

impl Receipt {
    /// What a provider answers to an ask that does not open. Anyone can make one, so it only tells
    /// the meter to check its profile for a new key.
    pub fn blank(series: u64) -> Vec<u8> {
        vec![series_bits(series)]
    }

    /// The bytes of the receipt that an ack's payload carries, if it does.
    pub fn in_downlink(payload: &[u8]) -> Option<&[u8]> {
        let mut items = payload::items(payload).flatten();
        items.find_map(|(kind, body)| (kind == RECEIPT).then_some(body))
    }
}

impl SeriesKey {
    /// The bytes of `receipt`, with its MAC.
    pub fn write_receipt(&self, receipt: &Receipt) -> Vec<u8> {
        let mut bytes = vec![series_bits(self.series)];
        bytes.extend(receipt.counter.to_be_bytes());
        bytes.extend(receipt.tally.to_bytes());
        bytes.extend(self.receipt_tag(&bytes));
        bytes
    }

    /// The receipt, if it was made under this key just as it is.
    pub fn read_receipt(&self, bytes: &[u8]) -> Result<Receipt, Error> {
        let parts = bytes.split_last_chunk::<TAG_LEN>();
        let (said, tag) = parts.ok_or(Error::Malformed(WHAT))?;
        if !same(&self.receipt_tag(said), tag) {
            return Err(Error::NotAuthentic(WHAT));
        }
        let mut reader = Reader::after(series_bits(self.series), said, WHAT)?;
        Ok(Receipt {
            counter: reader.u64()?,
            tally: Tally::from_bytes(reader.rest())?,
        })
    }

    fn receipt_tag(&self, said: &[u8]) -> [u8; TAG_LEN] {
        let key: Secret = kdf("gridseal/1/seal/receipt-key", &[&self.key.0]);
        mac(&key.0, "gridseal/1/seal/receipt", &[said])
    }
}
