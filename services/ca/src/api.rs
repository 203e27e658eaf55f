//! The calls that the registry makes.

use std::sync::Arc;

use gridseal_api::Error;
use gridseal_api::v1::ca_service_server::CaService;
use gridseal_api::v1::{
    IssueRequest, IssueResponse, RevokeRequest, RevokeResponse, Role, RotateKeysRequest,
    RotateKeysResponse, Subject, SyncRevocationsRequest, SyncRevocationsResponse,
};
use gridseal_protocol::Serial;
use gridseal_runtime::server::Reply;
use tonic::{Request, Response};

use crate::authority::Authority;
use crate::ledger::Revoker;
use crate::rotation::Rotator;

pub(crate) struct Api {
    pub(crate) authority: Arc<Authority>,
    pub(crate) revoker: Arc<Revoker>,
    pub(crate) rotator: Rotator,
}

#[tonic::async_trait]
impl CaService for Api {
    async fn issue(&self, request: Request<IssueRequest>) -> Reply<IssueResponse> {
        let request = request.into_inner();
        managed(request.subject.as_ref())?;
        Ok(Response::new(IssueResponse {
            grant: Some(self.authority.issue(request).await?),
        }))
    }

    async fn revoke(&self, request: Request<RevokeRequest>) -> Reply<RevokeResponse> {
        let request = request.into_inner();
        let known = request
            .serials
            .iter()
            .map(|serial| Serial::from_bytes(serial))
            .collect::<Result<_, _>>()
            .map_err(Error::from)?;
        self.revoker
            .revoke(managed(request.subject.as_ref())?.clone(), known)
            .await?;
        Ok(Response::new(RevokeResponse {
            revocations: self.revoker.node.revocations().to_bytes(),
        }))
    }

    async fn sync_revocations(
        &self,
        request: Request<SyncRevocationsRequest>,
    ) -> Reply<SyncRevocationsResponse> {
        let (offered, held) = (
            request.into_inner().revocations,
            self.revoker.node.revocations(),
        );
        if let Some(list) = held.verify_offered(&offered)? {
            self.revoker.merge(&list).await?;
        }
        let revocations = Some(held.to_bytes())
            .filter(|newest| *newest != offered)
            .unwrap_or_default();
        Ok(Response::new(SyncRevocationsResponse { revocations }))
    }

    async fn rotate_keys(&self, request: Request<RotateKeysRequest>) -> Reply<RotateKeysResponse> {
        let trust = self.rotator.rotate(request.into_inner()).await?;
        // A list under the old key is dropped with that key. After a restore it can name new certificates.
        if trust.next_is_active {
            self.revoker.sign_anew().await?;
        }
        let trust = Some(trust);
        Ok(Response::new(RotateKeysResponse { trust }))
    }
}

/// The registry decides about everyone but the CA and itself.
fn managed(subject: Option<&Subject>) -> Result<&Subject, Error> {
    let subject = subject.ok_or_else(|| Error::missing("subject"))?;
    match subject.role() {
        role @ (Role::Ca | Role::Registry) => Err(Error::Denied(format!(
            "the certificates of the {role} are not the registry's to manage"
        ))),
        _ => Ok(subject),
    }
}
