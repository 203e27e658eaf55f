//! The registry's calls to the CA.

use std::time::Duration;

use gridseal_api::v1::ca_service_client::CaServiceClient;
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::{
    GetStatusRequest, GetStatusResponse, RevokeBatchRequest, RevokeRequest, RotateKeysRequest,
    Subject, SyncRevocationsRequest, Trust,
};
use gridseal_api::{Error, MAX_REVOCATIONS, Result};
use gridseal_process::Backoff;
use gridseal_runtime::Node;
use gridseal_runtime::server::MAX_LIST_MESSAGE;
use gridseal_store::{Span, Table, Txn};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::{Registry, fleet};

pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// On top of that for each revocation in a batch, which a slow CA would otherwise never finish.
const TIMEOUT_PER_REVOCATION: Duration = Duration::from_millis(10);
const SYNC_INTERVAL: Duration = Duration::from_secs(5);
/// Revocations that the CA has yet to list, by generation.
const UNLISTED: Table<RevokeRequest> = Table::new("unlisted revocations");

/// Records that every holder of the subject's name up to now is revoked. That takes in those whom
/// this registry has lost to a restore.
pub(crate) fn note_revocation(
    txn: &mut Txn,
    subject: Subject,
    serials: Vec<Vec<u8>>,
) -> Result<RevokeRequest> {
    let request = RevokeRequest {
        subject: Some(Subject {
            generation: fleet::tick(txn)?,
            ..subject
        }),
        serials,
    };
    txn.put(&UNLISTED, unlisted_key(&request), &request);
    Ok(request)
}

fn unlisted_key(request: &RevokeRequest) -> [u8; 8] {
    request
        .subject
        .as_ref()
        .map_or(0, |subject| subject.generation)
        .to_be_bytes()
}

impl Registry {
    /// Has the CA list revocations that [`note_revocation`] has recorded.
    pub(crate) async fn list_as_revoked(&self, requests: Vec<RevokeRequest>) -> Result<()> {
        let outcome = match requests.len() {
            1 => "it is marked as revoked, and goes".to_owned(),
            count => format!("{count} are marked as revoked, and go"),
        };
        let listed = async {
            self.sync_with_ca().await?;
            self.revoke_at_ca(requests).await
        };
        listed.await.map_err(|error| {
            Error::Unavailable(format!(
                "{outcome} on the revocation list when the CA is back: {error}"
            ))
        })
    }

    async fn revoke_at_ca(&self, requests: Vec<RevokeRequest>) -> Result<()> {
        let batch = RevokeBatchRequest {
            requests: requests.clone(),
        };
        let timeout = CALL_TIMEOUT + TIMEOUT_PER_REVOCATION * requests.len() as u32;
        let listed = call_within(&self.node, timeout, |mut ca| async move {
            ca.revoke_batch(batch).await
        });
        match listed.await {
            Err(error) if lacks_batches(&error) => {}
            listed => {
                let keys = requests.iter().map(unlisted_key).collect();
                return self.note_listed(keys, listed?.revocations).await;
            }
        }
        for request in requests {
            let key = unlisted_key(&request);
            let listed = call(&self.node, |mut ca| async move { ca.revoke(request).await }).await?;
            self.note_listed(vec![key], listed.revocations).await?;
        }
        Ok(())
    }

    async fn note_listed(&self, keys: Vec<[u8; 8]>, list: Vec<u8>) -> Result<()> {
        self.node.revocations().adopt(&list).await?;
        let done = self.write(move |_, txn| {
            keys.iter().for_each(|key| txn.delete(&UNLISTED, key));
            Ok(())
        });
        done.await
    }

    async fn catch_up_with_ca(&self) -> Result<()> {
        self.sync_with_ca().await?;
        loop {
            let rows = self.read(|_, txn| Ok(txn.scan(&UNLISTED, Span::all(), MAX_REVOCATIONS)?));
            let rows = rows.await?;
            let requests: Vec<_> = rows.into_iter().map(|(_, request)| request).collect();
            let is_last = requests.len() < MAX_REVOCATIONS;
            if !requests.is_empty() {
                self.revoke_at_ca(requests).await?;
            }
            // What has come since is being listed by the call that brought it.
            if is_last {
                return Ok(());
            }
        }
    }

    /// Takes on the CA's keys, and makes the two revocation lists the same.
    pub(crate) async fn sync_with_ca(&self) -> Result<()> {
        let (status, revocations) = (self.ca_status().await?, self.node.revocations());
        if let Some(trust) = status.trust {
            self.follow_ca(trust).await?;
        }
        // A list can be megabytes long, and its number tells it from every other.
        if status.revocation_number == revocations.number() {
            return Ok(());
        }
        self.sync_revocations(revocations.to_bytes()).await
    }

    /// Offers the CA a signed list, and adopts the CA's.
    pub(crate) async fn sync_revocations(&self, offered: Vec<u8>) -> Result<()> {
        let request = SyncRevocationsRequest {
            revocations: offered.clone(),
        };
        let newest = call(&self.node, |mut ca| async move {
            ca.sync_revocations(request).await
        })
        .await?
        .revocations;
        self.node
            .revocations()
            .adopt(if newest.is_empty() { &offered } else { &newest })
            .await
    }

    pub(crate) async fn rotate_at_ca(&self, request: RotateKeysRequest) -> Result<Trust> {
        let response = call(
            &self.node,
            |mut ca| async move { ca.rotate_keys(request).await },
        )
        .await?;
        response
            .trust
            .ok_or_else(|| Error::internal("the CA answered without its keys"))
    }

    pub(crate) async fn ca_status(&self) -> Result<GetStatusResponse> {
        let mut ca = OperationsServiceClient::new(self.node.issuer_channel().await?);
        call(&self.node, |_| ca.get_status(GetStatusRequest {})).await
    }
}

pub(crate) async fn call<T, F>(
    node: &Node,
    call: impl FnOnce(CaServiceClient<Channel>) -> F,
) -> Result<T>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    call_within(node, CALL_TIMEOUT, call).await
}

async fn call_within<T, F>(
    node: &Node,
    timeout: Duration,
    call: impl FnOnce(CaServiceClient<Channel>) -> F,
) -> Result<T>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    let client = CaServiceClient::new(node.issuer_channel().await?)
        .max_decoding_message_size(MAX_LIST_MESSAGE);
    let outcome = tokio::time::timeout(timeout, call(client)).await;
    let outcome = outcome.unwrap_or_else(|_| Err(no_answer()));
    outcome.map(Response::into_inner).map_err(failure)
}

pub(crate) fn no_answer() -> Status {
    Status::deadline_exceeded("no answer in time")
}

/// What the registry's own caller is told of the CA's `status`.
pub(crate) fn failure(status: Status) -> Error {
    match status.code() {
        Code::InvalidArgument => Error::Invalid(status.message().to_owned()),
        Code::PermissionDenied => Error::Denied(status.message().to_owned()),
        _ => Error::Unavailable(format!(
            "the CA failed: {}; check that it is running",
            gridseal_process::describe(&status.into())
        )),
    }
}

/// Whether a whole batch has failed as it does at a CA of the first release, which denies every
/// method that it does not know.
pub(crate) fn lacks_batches(error: &Error) -> bool {
    matches!(error, Error::Denied(_))
}

/// Follows the CA's keys, and keeps the list the same as the CA's, whichever of the two has been
/// restored from a backup.
pub(crate) async fn follow(registry: Registry) {
    let mut backoff = Backoff::reconnect();
    loop {
        match registry.catch_up_with_ca().await {
            Ok(()) => {
                backoff.reset();
                tokio::time::sleep(SYNC_INTERVAL).await;
            }
            Err(error) => {
                if backoff.is_fresh() {
                    tracing::warn!(%error, "cannot get the revocation list");
                }
                backoff.pause().await;
            }
        }
    }
}
