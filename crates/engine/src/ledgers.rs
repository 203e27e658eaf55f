//! The stored command ledgers: one for each issuing key of the CA.
//!
//! A thief of one key can fill its ledger with signers that shut out all others. Keeping the ledgers
//! apart ends that with the key, and forgets nothing that could be replayed.

use alloc::vec::Vec;

use gridseal_protocol::command::Ledger;

use crate::protobuf::{self, Wrapped};
use crate::{Result, Table, Tables, outbox};

pub(crate) fn load(tables: &mut dyn Tables, issuing_key: &[u8]) -> Result<Ledger> {
    let stored = tables.get(Table::Ledgers, issuing_key)?;
    stored.map_or_else(|| Ok(Ledger::new()), |row| decode(&row))
}

pub(crate) fn save(tables: &mut dyn Tables, issuing_key: &[u8], ledger: &Ledger) -> Result<()> {
    let bytes = ledger.to_bytes();
    protobuf::put(tables, Table::Ledgers, issuing_key, &Wrapped { bytes })
}

/// For a meter that begins to seal: its provider no longer believes the results that are on their way.
pub(crate) fn report_again(tables: &mut dyn Tables) -> Result<()> {
    for_each(tables, &mut |tables, _, ledger| {
        (ledger.results()).try_for_each(|result| outbox::add_result(tables, result))
    })
}

/// Deletes the ledgers of keys that are not `trusted`, which are oldest first. The first release knew
/// one key, and kept its ledger under no name. A damaged ledger is an error here, where that is noticed.
pub(crate) fn settle(tables: &mut dyn Tables, trusted: &[Vec<u8>]) -> Result<()> {
    for_each(tables, &mut |tables, key, ledger| {
        if let ([], [oldest, ..]) = (key, trusted) {
            save(tables, oldest, &ledger)?;
        }
        match trusted.iter().any(|trusted| trusted == key) {
            true => Ok(()),
            false => tables.delete(Table::Ledgers, key),
        }
    })
}

type Visit<'a> = dyn FnMut(&mut dyn Tables, &[u8], Ledger) -> Result<()> + 'a;

fn for_each(tables: &mut dyn Tables, visit: &mut Visit<'_>) -> Result<()> {
    let mut from = Vec::new();
    while let Some((key, row)) = tables.first(Table::Ledgers, &from)? {
        visit(tables, &key, decode(&row)?)?;
        from = key;
        from.push(0);
    }
    Ok(())
}

fn decode(row: &[u8]) -> Result<Ledger> {
    Ok(Ledger::from_bytes(
        &protobuf::decode_row::<Wrapped>(row)?.bytes,
    )?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MemoryStorage;

    #[test]
    fn a_ledger_that_refuses_every_signer_lasts_only_as_long_as_its_key() -> Result<()> {
        let tables = &mut MemoryStorage::default();
        // An empty ledger ends with the expiry up to which signers are refused.
        let mut closed = Ledger::new().to_bytes();
        closed[3..].fill(0xff);
        save(tables, b"", &Ledger::from_bytes(&closed)?)?;
        for _ in 0..2 {
            settle(tables, &[b"old".to_vec()])?;
            assert_eq!(load(tables, b"old")?.to_bytes(), closed);
            assert_eq!(load(tables, b"new")?, Ledger::new());
        }
        settle(tables, &[b"new".to_vec()])?;
        assert_eq!(tables.first(Table::Ledgers, &[])?, None);
        Ok(())
    }
}
