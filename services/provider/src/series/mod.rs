//! What the provider has of each series of sealed items.

mod keys;
mod opening;

use gridseal_api::v1::{Series, SeriesStatus};
use gridseal_api::{Result, time};
use gridseal_protocol::seal::Tally;
use gridseal_runtime::directory::METERS;
use gridseal_store::{Span, Table, Txn, key};

use self::keys::DerivedKey;
pub(crate) use self::keys::Keys;
pub(crate) use self::opening::{Opened, Opener};
use crate::readings::ItemId;

/// By meter and series. An erasure leaves it, or the meter would send everything again.
pub(crate) const ACCOUNTS: Table<Account> = Table::new("series").claimed();

#[derive(prost::Message)]
#[prost(skip_debug)]
pub(crate) struct Account {
    #[prost(bytes, tag = "1")]
    tally: Vec<u8>,
    /// That of the last receipt.
    #[prost(uint64, tag = "2")]
    counter: u64,
    /// When its first item opened; 0 until then.
    #[prost(uint64, tag = "3")]
    first_at: u64,
    #[prost(uint32, tag = "4")]
    lost: u32,
    #[prost(uint64, tag = "5")]
    unopened: u64,
    #[prost(message, repeated, tag = "6")]
    keys: Vec<DerivedKey>,
    /// Since when the item `stuck_at` has been the first that is overdue; 0 if none is.
    #[prost(uint64, tag = "7")]
    stuck_since: u64,
    #[prost(uint32, tag = "8")]
    stuck_at: u32,
    /// When an item last opened; 0 until then.
    #[prost(uint64, tag = "9")]
    last_at: u64,
}

impl Account {
    /// Stores `tally`, and says for how many seconds its first gap has been open.
    fn set_tally(&mut self, tally: &Tally, now: u64) -> u64 {
        self.tally = tally.to_bytes();
        match tally.gaps().next() {
            None => (self.stuck_at, self.stuck_since) = (0, 0),
            Some(gap) if self.stuck_since != 0 && gap.start == self.stuck_at => {
                return now.saturating_sub(self.stuck_since);
            }
            Some(gap) => (self.stuck_at, self.stuck_since) = (gap.start, now),
        }
        0
    }

    fn load(txn: &Txn, meter: &str, series: u64) -> Result<Self> {
        let account = txn.get(&ACCOUNTS, key(meter, series.to_be_bytes()))?;
        Ok(account.unwrap_or_default())
    }

    fn save(&self, txn: &mut Txn, meter: &str, series: u64) {
        txn.put(&ACCOUNTS, key(meter, series.to_be_bytes()), self);
    }

    fn tally(&self) -> Result<Tally> {
        if self.tally.is_empty() {
            return Ok(Tally::default());
        }
        Ok(Tally::from_bytes(&self.tally)?)
    }
}

/// Says that the meter's accounts will be read. Any past the first few are fetched when they are.
pub(crate) fn expect(txn: &Txn, meter: &str) {
    txn.expect_span(&ACCOUNTS, &Span::of(meter), 32);
}

/// For each of the meter's latest series, the first item that the provider does not know of.
pub(crate) fn first_unseen(txn: &Txn, meter: &str) -> Result<Vec<ItemId>> {
    const MAX_LIVE_SERIES: usize = 16;
    let first = |(key, account): (Vec<u8>, Account)| {
        Ok(ItemId {
            series: key.last_chunk().copied().map_or(0, u64::from_be_bytes),
            number: account.tally()?.next(),
        })
    };
    let latest = txn.scan(&ACCOUNTS, Span::of(meter).backwards(), MAX_LIVE_SERIES)?;
    latest.into_iter().map(first).collect()
}

/// Each of the meter's live series, as operators see it.
pub(crate) fn describe(txn: &Txn, meter: &str) -> Result<Vec<SeriesStatus>> {
    let describe = |series: &Series| {
        let account = Account::load(txn, meter, series.id)?;
        let tally = account.tally()?;
        let items = tally.next().max(series.reported_items());
        Ok(SeriesStatus {
            id: series.id,
            items,
            missing: tally.missing_count() + (items - tally.next()),
            lost: account.lost,
            unopened: account.unopened,
            end_time: time::timestamp(series.ended_at).filter(|_| series.has_ended()),
            update_time: time::timestamp(account.last_at).filter(|_| account.last_at != 0),
            end_verified: series.reported_items.is_some(),
        })
    };
    let entry = txn.get(&METERS, meter)?.unwrap_or_default();
    entry.series.iter().map(describe).collect()
}

#[cfg(test)]
mod tests {
    use gridseal_protocol::seal::Head;

    use super::*;

    #[test]
    fn a_gap_ages_only_while_its_first_item_stays_away() {
        let (mut account, mut tally) = (Account::default(), Tally::default());
        let ages =
            [(2, 100), (3, 150), (0, 160), (4, 190), (1, 200), (5, 900)].map(|(number, now)| {
                tally.note(
                    Head {
                        number,
                        is_urgent: false,
                        asks: false,
                    },
                    true,
                );
                account.set_tally(&tally, now)
            });
        assert_eq!(ages, [0, 50, 0, 30, 0, 0]);
    }
}
