//! The calls that the registry makes.

use std::sync::Arc;

use gridseal_api::paging::MAX_SIZE;
use gridseal_api::v1::ca_service_server::CaService;
use gridseal_api::v1::*;
use gridseal_api::{Error, MAX_REVOCATIONS};
use gridseal_protocol::Serial;
use gridseal_runtime::server::Reply;
use tonic::{Request, Response, Status};

use crate::authority::Authority;
use crate::ledger::{Order, Revoker};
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

    async fn issue_batch(&self, request: Request<IssueBatchRequest>) -> Reply<IssueBatchResponse> {
        let requests = at_most(MAX_SIZE as usize, request.into_inner().requests)?;
        let checked = requests.into_iter().map(|request| -> Result<_, Error> {
            managed(request.subject.as_ref())?;
            Ok(request)
        });
        let checked = checked.collect();
        let outcomes = self.authority.issue_all(checked).await?;
        let results = outcomes.into_iter().map(result).collect();
        Ok(Response::new(IssueBatchResponse { results }))
    }

    async fn revoke(&self, request: Request<RevokeRequest>) -> Reply<RevokeResponse> {
        let revocations = self.revoke_all(vec![request.into_inner()]).await?;
        Ok(Response::new(RevokeResponse { revocations }))
    }

    async fn revoke_batch(
        &self,
        request: Request<RevokeBatchRequest>,
    ) -> Reply<RevokeBatchResponse> {
        let requests = at_most(MAX_REVOCATIONS, request.into_inner().requests)?;
        let revocations = self.revoke_all(requests).await?;
        Ok(Response::new(RevokeBatchResponse { revocations }))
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

impl Api {
    /// Returns the signed list.
    async fn revoke_all(&self, requests: Vec<RevokeRequest>) -> Result<Vec<u8>, Error> {
        let orders = requests.iter().map(order).collect::<Result<_, _>>()?;
        self.revoker.revoke(orders).await?;
        Ok(self.revoker.node.revocations().to_bytes())
    }
}

fn order(request: &RevokeRequest) -> Result<Order, Error> {
    let serials = request.serials.iter();
    let serials = serials.map(|serial| Serial::from_bytes(serial));
    let subject = managed(request.subject.as_ref())?.clone();
    Ok((subject, serials.collect::<Result<_, _>>()?))
}

fn result(outcome: Result<Grant, Error>) -> IssueResult {
    match outcome.map_err(Status::from) {
        Ok(grant) => IssueResult {
            grant: Some(grant),
            ..Default::default()
        },
        Err(status) => IssueResult {
            grant: None,
            code: status.code().into(),
            error: status.message().to_owned(),
        },
    }
}

fn at_most<T>(limit: usize, requests: Vec<T>) -> Result<Vec<T>, Error> {
    match requests.len() <= limit {
        true => Ok(requests),
        false => Err(Error::Invalid(format!(
            "send at most {limit} requests in one call"
        ))),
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
