//! The registry's calls to the CA.

use std::time::Duration;

use gridseal_api::v1::ca_service_client::CaServiceClient;
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::{
    GetStatusRequest, GetStatusResponse, Grant, IssueRequest, RevokeRequest, RotateKeysRequest,
    Subject, SyncRevocationsRequest, Trust,
};
use gridseal_api::{Error, Result};
use gridseal_client::Peer;
use gridseal_process::Backoff;
use gridseal_runtime::server::MAX_LIST_MESSAGE;
use gridseal_store::{Span, Table, Txn};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::{Registry, fleet};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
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
    txn.use_reserve();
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
    pub(crate) async fn issue(&self, request: IssueRequest) -> Result<Grant> {
        let scope = request
            .subject
            .as_ref()
            .map(|subject| subject.provider.clone());
        let response = self
            .call(|mut ca| async move { ca.issue(request).await })
            .await?;
        let grant = response
            .grant
            .ok_or_else(|| Error::internal("the CA answered without certificates"))?;
        // A CA that knows no scopes would certify a scoped person for every provider.
        if Peer::parse(&grant.x509).and_then(|holder| holder.scope)
            != scope.filter(|it| !it.is_empty())
        {
            return Err(Error::NotReady(
                "the CA cannot scope a login to a provider; upgrade it".into(),
            ));
        }
        Ok(grant)
    }

    /// Has the CA list a revocation that [`note_revocation`] has recorded.
    pub(crate) async fn list_as_revoked(&self, request: RevokeRequest) -> Result<()> {
        let listed = async {
            self.sync_with_ca().await?;
            self.revoke_at_ca(request).await
        };
        listed.await.map_err(|error| Error::Unavailable(format!("it is marked as revoked, and goes on the revocation list when the CA is back: {error}")))
    }

    async fn revoke_at_ca(&self, request: RevokeRequest) -> Result<()> {
        let key = unlisted_key(&request);
        let response = self
            .call(|mut ca| async move { ca.revoke(request).await })
            .await?;
        self.node.revocations().adopt(&response.revocations).await?;
        let done = self.write(move |_, txn| {
            txn.delete(&UNLISTED, key);
            Ok(())
        });
        done.await
    }

    async fn catch_up_with_ca(&self) -> Result<()> {
        self.sync_with_ca().await?;
        while let Some((_, request)) = self
            .read(|_, txn| Ok(txn.first(&UNLISTED, Span::all())?))
            .await?
        {
            self.revoke_at_ca(request).await?;
        }
        Ok(())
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
        let newest = self
            .call(|mut ca| async move { ca.sync_revocations(request).await })
            .await?
            .revocations;
        self.node
            .revocations()
            .adopt(if newest.is_empty() { &offered } else { &newest })
            .await
    }

    pub(crate) async fn rotate_at_ca(&self, request: RotateKeysRequest) -> Result<Trust> {
        let response = self
            .call(|mut ca| async move { ca.rotate_keys(request).await })
            .await?;
        response
            .trust
            .ok_or_else(|| Error::internal("the CA answered without its keys"))
    }

    pub(crate) async fn ca_status(&self) -> Result<GetStatusResponse> {
        let mut ca = OperationsServiceClient::new(self.node.issuer_channel().await?);
        self.call(|_| ca.get_status(GetStatusRequest {})).await
    }

    async fn call<T, F>(&self, call: impl FnOnce(CaServiceClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let client = CaServiceClient::new(self.node.issuer_channel().await?)
            .max_decoding_message_size(MAX_LIST_MESSAGE);
        let outcome = tokio::time::timeout(CALL_TIMEOUT, call(client)).await;
        let outcome =
            outcome.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer in time")));
        outcome
            .map(Response::into_inner)
            .map_err(|status| match status.code() {
                Code::InvalidArgument => Error::Invalid(status.message().to_owned()),
                Code::PermissionDenied => Error::Denied(status.message().to_owned()),
                _ => Error::Unavailable(format!(
                    "the CA failed: {}; check that it is running",
                    gridseal_process::describe(&status.into())
                )),
            })
    }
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
