//! The revocation list on disk.
//!
//! It is kept in small rows. sled rewrites a page whenever a few of its keys have changed, so one
//! large value would be written again and again with its busy neighbours. A new list also writes
//! only the rows that differ.

use std::collections::BTreeMap;

use gridseal_api::v1::Trust;
use gridseal_api::{Error, Result};
use gridseal_protocol::{Revocation, RevocationList, Serial};
use gridseal_store::{Span, Table, Txn};

use super::under_any_key;

const HEAD: Table<Head> = Table::new("revocation head");
/// By the first 12 bits of their serials, which are random. The longest list has 256 in a row.
const ENTRIES: Table<Entries> = Table::new("revocation entries");
/// The signed list in one piece, as version 1 of each store has it, and version 2 of a provider's.
const WHOLE: Table<Vec<u8>> = Table::new("revocations");

#[derive(prost::Message)]
struct Head {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(uint64, tag = "2")]
    issued: u64,
    #[prost(bytes, tag = "3")]
    signature: Vec<u8>,
}

#[derive(PartialEq, prost::Message)]
struct Entries {
    #[prost(fixed64, repeated, tag = "1")]
    serials: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    drop_after: Vec<u64>,
}

/// A replica of an earlier release may still write the list in one piece, so the newer form counts.
pub(super) fn load(txn: &Txn, trust: &Trust) -> Result<Option<RevocationList>> {
    let unless_retired = |list| match list {
        Err(Error::Protocol(gridseal_protocol::Error::NotAuthentic(_))) if trust.key_set > 0 => {
            Ok(None)
        }
        list => list,
    };
    let lists = [
        unless_retired(load_rows(txn, trust))?,
        unless_retired(load_whole(txn, trust))?,
    ];
    Ok(lists
        .into_iter()
        .flatten()
        .max_by_key(RevocationList::number))
}

/// A service that joins a new CA with its data leaves the former one's list behind.
pub(crate) fn forget_if_foreign(txn: &mut Txn, trust: &Trust) -> Result<()> {
    if let Err(Error::Protocol(gridseal_protocol::Error::NotAuthentic(_))) = load(txn, trust) {
        txn.delete_span(&ENTRIES, Span::all(), usize::MAX)?;
        txn.delete(&HEAD, "");
        txn.delete(&WHOLE, "");
    }
    Ok(())
}

pub(super) fn save(txn: &mut Txn, list: &RevocationList) -> Result<()> {
    let mut rows = BTreeMap::<Vec<u8>, Entries>::new();
    for entry in list.entries() {
        let [first, second, ..] = entry.serial.0;
        let row = rows.entry(vec![first, second >> 4]).or_default();
        row.serials.push(u64::from_be_bytes(entry.serial.0));
        row.drop_after.push(entry.drop_after);
    }
    for (key, held) in txn.scan(&ENTRIES, Span::all(), usize::MAX)? {
        match rows.get(&key) {
            None => txn.delete(&ENTRIES, key),
            Some(row) if *row == held => drop(rows.remove(&key)),
            Some(_) => {}
        }
    }
    rows.iter()
        .for_each(|(key, row)| txn.put(&ENTRIES, key, row));
    let head = Head {
        number: list.number(),
        issued: list.issued(),
        signature: list.signature().to_vec(),
    };
    txn.put(&HEAD, "", &head);
    txn.delete(&WHOLE, "");
    Ok(())
}

/// Splits a list that is stored in one piece.
pub(super) fn migrate(txn: &mut Txn, trust: &Trust) -> Result<()> {
    if txn.get(&WHOLE, "")?.is_some()
        && let Some(list) = load(txn, trust)?
    {
        save(txn, &list)?;
    }
    Ok(())
}

fn load_whole(txn: &Txn, trust: &Trust) -> Result<Option<RevocationList>> {
    let signed = txn.get(&WHOLE, "")?;
    Ok(signed
        .map(|signed| under_any_key(trust, |key| RevocationList::from_bytes(&signed, key)))
        .transpose()?)
}

fn load_rows(txn: &Txn, trust: &Trust) -> Result<Option<RevocationList>> {
    let Some(head) = txn.get(&HEAD, "")? else {
        return Ok(None);
    };
    let rows = txn.scan(&ENTRIES, Span::all(), usize::MAX)?;
    let entries = rows
        .into_iter()
        .flat_map(|(_, row)| row.serials.into_iter().zip(row.drop_after))
        .map(|(serial, drop_after)| Revocation {
            serial: Serial(serial.to_be_bytes()),
            drop_after,
        });
    let signature = (head.signature.try_into())
        .map_err(|_| gridseal_store::Error::Damaged("the revocation list".into()))?;
    let entries: Vec<_> = entries.collect();
    let list = under_any_key(trust, |key| {
        RevocationList::from_parts(head.number, head.issued, entries.clone(), signature, key)
    })?;
    Ok(Some(list))
}

#[cfg(test)]
mod tests {
    use gridseal_protocol::SecretKey;
    use gridseal_store::{Format, Store};

    use super::*;

    #[tokio::test]
    async fn a_list_in_one_piece_is_split_and_later_ones_replace_it_exactly() {
        let dir = tempfile::tempdir().unwrap();
        let format = Format {
            kind: "test",
            version: 1,
        };
        let store = Store::open(dir.path(), format, 1 << 20).unwrap();
        let ca = SecretKey::generate(&mut rand::rng());
        let list = |number, serials: std::ops::Range<u64>| {
            let entries = serials.map(|n| Revocation {
                serial: Serial(n.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()),
                drop_after: n,
            });
            RevocationList::sign(&ca, number, 0, entries).unwrap()
        };
        let (released, later) = (list(1, 0..9000), list(2, 6000..9100));
        let trust = super::super::tests::trusting(&ca, 0);
        let checked = store.write(move |txn| -> Result<()> {
            txn.put(&WHOLE, "", &released.to_bytes());
            assert_eq!(load(txn, &trust)?.as_ref(), Some(&released));
            migrate(txn, &trust)?;
            assert_eq!(
                (txn.get(&WHOLE, "")?, load(txn, &trust)?),
                (None, Some(released))
            );
            save(txn, &later)?;
            assert_eq!(load(txn, &trust)?, Some(later));
            Ok(())
        });
        checked.await.unwrap();
    }
}
