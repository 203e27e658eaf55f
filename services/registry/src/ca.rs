//! The registry's calls to the CA.

use std::time::Duration;

use gridseal_api::v1::ca_service_client::CaServiceClient;
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::{
    GetStatusRequest, GetStatusResponse, Grant, IssueRequest, RevokeRequest, Subject,
    SyncRevocationsRequest,
};
use gridseal_api::{Error, Result};
use gridseal_runtime::server::MAX_LIST_MESSAGE;
use gridseal_runtime::{Backoff, process};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::Registry;

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const SYNC_INTERVAL: Duration = Duration::from_secs(30);

impl Registry {
    pub(crate) async fn issue(&self, request: IssueRequest) -> Result<Grant> {
        let response = self
            .call(|mut ca| async move { ca.issue(request).await })
            .await?;
        response
            .grant
            .ok_or_else(|| Error::internal("the CA answered without certificates"))
    }

    /// Puts the certificates of `subject` on the revocation list.
    pub(crate) async fn list_as_revoked(
        &self,
        subject: Subject,
        serials: Vec<Vec<u8>>,
    ) -> Result<()> {
        let listed = async {
            self.sync_revocations(self.node.revocations().to_bytes())
                .await?;
            let request = RevokeRequest {
                subject: Some(subject),
                serials,
            };
            let response = self
                .call(|mut ca| async move { ca.revoke(request).await })
                .await?;
            self.node.revocations().adopt(&response.revocations).await
        };
        listed.await.map_err(|error| Error::Unavailable(format!("it is marked as revoked but is not on the revocation list yet, so repeat this command later: {error}")))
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
                    process::describe(&status.into())
                )),
            })
    }
}

/// Keeps the list the same as the CA's, whichever of the two has been restored from a backup.
pub(crate) async fn follow_revocations(registry: Registry) {
    let mut backoff = Backoff::reconnect();
    loop {
        match registry
            .sync_revocations(registry.node.revocations().to_bytes())
            .await
        {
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
