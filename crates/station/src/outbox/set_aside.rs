//! The deliveries that the service above has refused. They are kept by meter, so that each meter's
//! can be offered again without the others', and then in the order in which they were received.

use std::collections::BTreeMap;

use gridseal_api::Result;
use gridseal_api::v1::{Batch, Delivery};
use gridseal_store::{Queue, Span, Table, Txn, key};
use prost::Message;

use super::{Priority, into_entries};

/// By queue, meter and position. An entry's deliveries are of one meter and one second.
const ENTRIES: Table<Batch> = Table::new("outbox set aside");
/// The second of each entry, by queue and position, for finding the oldest.
const SECONDS: Table<u64> = Table::new("outbox set aside seconds");
/// By queue.
const BYTES: Table<u64> = Table::new("outbox set aside bytes");
/// The counter that orders the entries of one second.
const SEQUENCE: &str = "outbox set aside";
/// Version 1 of the store kept all that an upstream had refused in one queue.
const VERSION_1: Table<Batch> = Table::new("outbox refused");

/// A position is the second of receipt and a sequence number, as 8 bytes each.
const POSITION_BYTES: usize = 16;
const ENTRIES_PER_SCAN: usize = 16;
const ENTRIES_PER_MIGRATION: usize = 128;

/// Deliveries that one station received from one meter in one second.
pub(crate) struct SetAsideEntry {
    key: Vec<u8>,
    pub(crate) meter: String,
    pub(crate) received_at: u64,
    pub(crate) batch: Batch,
}

impl SetAsideEntry {
    fn new((key, batch): (Vec<u8>, Batch)) -> Self {
        let first = batch.deliveries.first().cloned().unwrap_or_default();
        Self {
            key,
            meter: first.meter,
            received_at: first.received_at,
            batch,
        }
    }
}

#[derive(Clone)]
pub(crate) struct SetAside {
    name: String,
    version_1: Option<Queue<Batch>>,
}

impl SetAside {
    pub(super) fn new(upstream: &str, priority: Priority) -> Self {
        let (suffix, version_1) = match priority {
            Priority::Urgent => ("urgent", None),
            Priority::Bulk => ("bulk", Some(Queue::new(VERSION_1, upstream))),
        };
        Self {
            name: format!("{upstream}/{suffix}"),
            version_1,
        }
    }

    /// Takes over some of what version 1 has left, and says whether there was any.
    pub(crate) fn migrate_some(&self, txn: &mut Txn) -> Result<bool> {
        let Some(queue) = &self.version_1 else {
            return Ok(false);
        };
        let entries = queue.front(txn, ENTRIES_PER_MIGRATION)?;
        if entries.is_empty() {
            return Ok(false);
        }
        queue.pop(txn, entries.len())?;
        for entry in entries {
            self.push(txn, entry.deliveries)?;
        }
        Ok(true)
    }

    /// Their trace ends here. Kept with each small entry, it could double what is held.
    pub(crate) fn push(&self, txn: &mut Txn, deliveries: Vec<Delivery>) -> Result<()> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for delivery in deliveries {
            let group = (delivery.meter.clone(), delivery.received_at);
            groups.entry(group).or_default().push(delivery);
        }
        for ((meter, second), group) in groups {
            for entry in into_entries(group, "") {
                let position = [second, txn.next(SEQUENCE, 0)?].map(u64::to_be_bytes);
                txn.put(&ENTRIES, self.key(&meter, position.concat()), &entry);
                txn.put(&SECONDS, key(&self.name, position.concat()), &second);
                self.count(txn, entry.encoded_len(), 0)?;
            }
        }
        Ok(())
    }

    /// Forgets the deliveries of `entry`, but for those that were `refused` again.
    pub(crate) fn settle(
        &self,
        txn: &mut Txn,
        entry: &SetAsideEntry,
        refused: Vec<Delivery>,
    ) -> Result<()> {
        txn.use_reserve();
        if refused.is_empty() {
            let position = &entry.key[entry.key.len().saturating_sub(POSITION_BYTES)..];
            txn.delete(&ENTRIES, &entry.key);
            txn.delete(&SECONDS, key(&self.name, position));
            self.count(txn, 0, entry.batch.encoded_len())?;
        } else if refused.len() < entry.batch.deliveries.len() {
            let rest = Batch {
                deliveries: refused,
                ..Batch::default()
            };
            txn.put(&ENTRIES, &entry.key, &rest);
            self.count(txn, rest.encoded_len(), entry.batch.encoded_len())?;
        }
        Ok(())
    }

    pub(crate) fn bytes(&self, txn: &Txn) -> Result<u64> {
        let unmigrated = self.version_1.as_ref().map(|queue| queue.bytes(txn));
        Ok(txn.get(&BYTES, &self.name)?.unwrap_or(0) + unmigrated.transpose()?.unwrap_or(0))
    }

    /// When the station of its meter received the oldest delivery.
    pub(crate) fn oldest(&self, txn: &Txn) -> Result<Option<u64>> {
        let first = txn.first(&SECONDS, Span::of(&self.name))?;
        Ok(first.map(|(_, second)| second))
    }

    pub(super) fn holds_meter(&self, txn: &Txn, meter: &str) -> Result<bool> {
        Ok(txn.first(&ENTRIES, self.span(meter, 0))?.is_some())
    }

    /// Whether it holds something of the same meter and the same second as `delivery`.
    pub(crate) fn holds_second_of(&self, txn: &Txn, delivery: &Delivery) -> Result<bool> {
        let first = self.entries(txn, &delivery.meter, delivery.received_at, 0)?;
        Ok(first
            .first()
            .is_some_and(|entry| entry.received_at == delivery.received_at))
    }

    /// The next meter by name that has something here.
    pub(crate) fn meter_after(&self, txn: &Txn, meter: Option<&str>) -> Result<Option<String>> {
        let start = meter.map(|meter| self.end_of(meter)).unwrap_or_default();
        let first = txn.first(&ENTRIES, Span::of(&self.name).from(start))?;
        Ok(first.map(|row| SetAsideEntry::new(row).meter))
    }

    /// The meter's first entry from the second `from` on, and those after it that fit in `max_bytes`.
    pub(crate) fn entries(
        &self,
        txn: &Txn,
        meter: &str,
        from: u64,
        max_bytes: usize,
    ) -> Result<Vec<SetAsideEntry>> {
        let (mut entries, mut bytes) = (Vec::<SetAsideEntry>::new(), 0);
        loop {
            let rows = match entries.last() {
                None => txn.scan(&ENTRIES, self.span(meter, from), 1)?,
                Some(_) if bytes >= max_bytes => Vec::new(),
                Some(last) => {
                    let rest = self.span(meter, from).after(&last.key);
                    txn.scan(&ENTRIES, rest, ENTRIES_PER_SCAN)?
                }
            };
            if rows.is_empty() {
                return Ok(entries);
            }
            for row in rows {
                bytes += row.1.encoded_len();
                if bytes > max_bytes && !entries.is_empty() {
                    return Ok(entries);
                }
                entries.push(SetAsideEntry::new(row));
            }
        }
    }

    fn count(&self, txn: &mut Txn, added: usize, removed: usize) -> Result<()> {
        let bytes = txn.get(&BYTES, &self.name)?.unwrap_or(0) + added as u64;
        txn.put(&BYTES, &self.name, &bytes.saturating_sub(removed as u64));
        Ok(())
    }

    fn key(&self, meter: &str, position: impl AsRef<[u8]>) -> Vec<u8> {
        key(&self.name, key(meter, position))
    }

    /// The first key after all of the meter's.
    fn end_of(&self, meter: &str) -> Vec<u8> {
        key(&self.name, [meter.as_bytes(), &[1]].concat())
    }

    fn span(&self, meter: &str, from: u64) -> Span {
        let start = self.key(meter, from.to_be_bytes());
        Span::all().from(start).before(self.end_of(meter))
    }
}

#[cfg(test)]
mod tests {
    use gridseal_api::v1::delivery::Content;
    use gridseal_store::{Format, Store};

    use super::*;

    fn delivery(meter: &str, received_at: u64, mark: u8) -> Delivery {
        Delivery {
            meter: meter.into(),
            received_at,
            content: Some(Content::Payload(vec![mark; 90])),
            enrolment: Some(1),
        }
    }

    #[tokio::test]
    async fn what_version_1_set_aside_comes_out_whole_by_meter_and_in_order() {
        let dir = tempfile::tempdir().unwrap();
        let format = Format {
            kind: "test",
            version: 1,
        };
        let store = Store::open(dir.path(), format, 1 << 20).unwrap();
        let checked = store.write(|txn| -> Result<()> {
            let mut all: Vec<_> = (0..=255)
                .flat_map(|n| ["ab", "a", ""].map(|name| delivery(name, 9 - u64::from(n / 100), n)))
                .collect();
            for deliveries in all.chunks(5).map(<[_]>::to_vec) {
                let entry = into_entries(deliveries, "").remove(0);
                Queue::new(VERSION_1, "up").push(txn, &entry)?;
            }
            let set_aside = SetAside::new("up", Priority::Bulk);
            assert!(set_aside.bytes(txn)? > 768 * 90);
            while set_aside.migrate_some(txn)? {}
            assert_eq!(set_aside.oldest(txn)?, Some(7));
            assert!(set_aside.holds_second_of(txn, &delivery("a", 8, 0))?);
            assert!(!set_aside.holds_second_of(txn, &delivery("a", 6, 0))?);

            let (mut found, mut last) = (Vec::new(), None);
            while let Some(meter) = set_aside.meter_after(txn, last.as_deref())? {
                for entry in set_aside.entries(txn, &meter, 0, usize::MAX)? {
                    set_aside.settle(txn, &entry, Vec::new())?;
                    found.extend(entry.batch.deliveries);
                }
                last = Some(meter);
            }
            all.sort_by_key(|delivery| (delivery.meter.clone(), delivery.received_at));
            assert_eq!(found, all);
            assert_eq!((set_aside.bytes(txn)?, set_aside.oldest(txn)?), (0, None));
            Ok(())
        });
        checked.await.unwrap();
    }
}
