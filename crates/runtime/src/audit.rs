//! A log of who did what, in which each entry's hash covers all the entries before it.

use gridseal_api::paging::Page;
use gridseal_api::v1::audit_service_server::{AuditService, AuditServiceServer};
use gridseal_api::v1::{AuditEntry, ListAuditEntriesRequest, ListAuditEntriesResponse};
use gridseal_api::{Result, time};
use gridseal_store::{Span, Store, Table, Txn};
use sha2::{Digest, Sha256};
use tonic::{Request, Response};

use crate::server::Reply;

const ENTRIES: Table<AuditEntry> = Table::new("audit");
const HEAD: Table<Head> = Table::new("audit head");

/// The end of a chain.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Head {
    #[prost(uint64, tag = "1")]
    pub sequence: u64,
    #[prost(bytes, tag = "2")]
    pub hash: Vec<u8>,
}

impl Head {
    /// Moves on to `entry` if it is the true next link.
    pub fn follow(&mut self, entry: &AuditEntry) -> bool {
        let follows = entry.sequence == self.sequence + 1 && entry.hash == self.hash_of(entry);
        if follows {
            *self = Self {
                sequence: entry.sequence,
                hash: entry.hash.clone(),
            };
        }
        follows
    }

    fn hash_of(&self, entry: &AuditEntry) -> Vec<u8> {
        let mut hash = Sha256::new_with_prefix(&self.hash);
        hash.update(entry.sequence.to_be_bytes());
        hash.update(entry.time.unwrap_or_default().seconds.to_be_bytes());
        for text in [&entry.actor, &entry.action, &entry.subject, &entry.detail] {
            hash.update((text.len() as u64).to_be_bytes());
            hash.update(text);
        }
        hash.finalize().to_vec()
    }
}

/// Logs a deed in the transaction that does it, so that neither exists without the other.
pub fn record(
    txn: &mut Txn,
    actor: &str,
    action: &str,
    subject: &str,
    detail: String,
) -> Result<()> {
    let head = txn.get(&HEAD, "")?.unwrap_or_default();
    let mut entry = AuditEntry {
        sequence: head.sequence + 1,
        time: time::timestamp(time::now()),
        actor: actor.to_owned(),
        action: action.to_owned(),
        subject: subject.to_owned(),
        detail,
        hash: Vec::new(),
    };
    entry.hash = head.hash_of(&entry);
    txn.put(&ENTRIES, entry.sequence.to_be_bytes(), &entry);
    txn.put(
        &HEAD,
        "",
        &Head {
            sequence: entry.sequence,
            hash: entry.hash,
        },
    );
    Ok(())
}

/// Logs that the store, private keys and all, is about to be copied. The copy holds the entry too.
pub async fn record_export(store: &Store, actor: String, action: &'static str) -> Result<()> {
    let recorded = store.write(move |txn| {
        // A full disk is a good reason for a backup.
        txn.use_reserve();
        record(txn, &actor, action, "store", "with its private keys".into())
    });
    recorded.await
}

/// Serves the log in `store`.
pub(crate) fn server(store: &Store) -> AuditServiceServer<impl AuditService> {
    AuditServiceServer::new(Log(store.clone()))
}

struct Log(Store);

#[tonic::async_trait]
impl AuditService for Log {
    async fn list_audit_entries(
        &self,
        request: Request<ListAuditEntriesRequest>,
    ) -> Reply<ListAuditEntriesResponse> {
        let page = Page::parse(request.get_ref().page_size, &request.get_ref().page_token)?;
        let (entries, next_page_token) = self
            .0
            .read(move |txn| txn.page(&ENTRIES, Span::all(), &page, Some))
            .await?;
        Ok(Response::new(ListAuditEntriesResponse {
            entries,
            next_page_token,
        }))
    }
}

#[cfg(test)]
mod tests {
    use gridseal_store::Format;

    use super::*;

    #[tokio::test]
    async fn changing_dropping_or_swapping_entries_breaks_the_chain() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(
            dir.path(),
            Format {
                kind: "test",
                version: 1,
            },
            1 << 20,
        )
        .unwrap();
        let written = store.write(|txn| {
            ["a", "b", "c"]
                .iter()
                .try_for_each(|meter| record(txn, "admin/x", "meter.revoke", meter, String::new()))
        });
        written.await.unwrap();
        let log: Vec<_> = store
            .peek(|txn| txn.scan(&ENTRIES, Span::all(), 9))
            .unwrap()
            .into_iter()
            .map(|(_, entry)| entry)
            .collect();
        let holds = |tamper: fn(&mut Vec<AuditEntry>)| {
            let (mut log, mut head) = (log.clone(), Head::default());
            tamper(&mut log);
            log.iter().all(|entry| head.follow(entry))
        };
        assert!(holds(|_| {}));
        assert!(!holds(|log| log[1].actor = "admin/y".into()));
        assert!(!holds(|log| log[1].time = None));
        assert!(!holds(
            |log| (log[1].subject, log[1].detail) = (String::new(), "b".into())
        ));
        assert!(!holds(|log| drop(log.remove(1))));
        assert!(!holds(|log| log.swap(0, 1)));
    }
}
