//! The command ledgers on disk: one for each issuing key of the CA.
//!
//! A thief of one key can fill its ledger with signers that shut out all others. Keeping the ledgers
//! apart ends that with the key, and forgets nothing that could be replayed.

use anyhow::Result;
use gridseal_api::v1::Trust;
use gridseal_protocol::command::Ledger;
use gridseal_protocol::payload::CommandResult;
use gridseal_store::{Span, Table, Txn};

/// By issuing key. The first release knew one key, and kept its ledger under no name.
const LEDGERS: Table<Vec<u8>> = Table::new("command ledger");

pub(crate) fn load(txn: &Txn, issuing_key: &[u8]) -> Result<Ledger> {
    let stored = txn.get(&LEDGERS, issuing_key)?;
    Ok(stored.map_or_else(|| Ok(Ledger::new()), |bytes| Ledger::from_bytes(&bytes))?)
}

pub(crate) fn save(txn: &mut Txn, issuing_key: &[u8], ledger: &Ledger) {
    txn.put(&LEDGERS, issuing_key, &ledger.to_bytes());
}

/// All the results that they remember.
pub(crate) fn results(txn: &Txn) -> Result<Vec<CommandResult>> {
    let mut results = Vec::new();
    for (_, bytes) in txn.scan(&LEDGERS, Span::all(), usize::MAX)? {
        results.extend(Ledger::from_bytes(&bytes)?.results().copied());
    }
    Ok(results)
}

/// Names the first release's ledger, and deletes those of retired keys.
pub(crate) fn settle(txn: &mut Txn, trust: &Trust) -> Result<()> {
    txn.use_reserve();
    for (key, bytes) in txn.scan(&LEDGERS, Span::all(), usize::MAX)? {
        if key.is_empty() {
            txn.put(&LEDGERS, &trust.issuing_key, &bytes);
        }
        if trust.issuing_keys().all(|trusted| trusted != &key[..]) {
            txn.delete(&LEDGERS, &key);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use gridseal_store::{Format, Store};

    use super::*;

    #[tokio::test]
    async fn a_ledger_that_refuses_every_signer_lasts_only_as_long_as_its_key() {
        let dir = tempfile::tempdir().unwrap();
        let format = Format {
            kind: "test",
            version: 1,
        };
        let store = Store::open(dir.path(), format, 1 << 20).unwrap();
        let trusting = |key: &[u8]| Trust {
            issuing_key: key.to_vec(),
            ..Default::default()
        };
        // An empty ledger ends with the expiry up to which signers are refused.
        let mut closed = Ledger::new().to_bytes();
        closed[3..].fill(0xff);
        let checked = store.write(move |txn| -> Result<()> {
            txn.put(&LEDGERS, "", &closed);
            for _ in 0..2 {
                settle(txn, &trusting(b"old"))?;
                assert_eq!(load(txn, b"old")?.to_bytes(), closed);
                assert_eq!(load(txn, b"new")?, Ledger::new());
            }
            settle(txn, &trusting(b"new"))?;
            assert_eq!(txn.first(&LEDGERS, Span::all())?, None);
            Ok(())
        });
        checked.await.unwrap();
    }
}
